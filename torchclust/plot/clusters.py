"""Plots of clusters and of the features behind them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from ..estimators.analysis import Analysis, feature_importance
from ..estimators.base import as_clustered
from ..estimators.preparation.sheets import as_sheet
from ..estimators.validation import as_table, encode_labels, per_row, to_numpy
from ..models.factor import principal_components
from .maps import MOST_IN_LEGEND, draw_points
from .networks import network as network  # Programs import it from here too.
from .style import BLUE, RED, axes, colour, plain
from .tracks import draw_tracks

MOST_NAMED = 30
"""A heat map names its samples if there are at most this many."""


def _model_of(estimator: Any) -> Any:
    return estimator.model if isinstance(estimator, Analysis) else estimator


def tuning_curve(estimator: Any, ax: Axes | None = None) -> Axes:
    """Plot the criterion of a consensus, a sparse clustering or a search, or the bounds that resampling chose."""
    estimator = _model_of(estimator)
    if "agreement" in getattr(estimator, "results_", ()):
        return _scores_by_k(estimator.results_, axes(ax, "Number of clusters", "Score (higher is better)"))
    if hasattr(estimator, "l1_bounds_"):
        ax, counts = axes(ax, "L1 bound", "Subsamples that chose it"), pd.Series(estimator.l1_bounds_).value_counts()
        ax.bar(counts.index, counts, 0.12 * counts.index, color=BLUE)
        return ax
    if not hasattr(estimator, "results_"):
        raise ValueError("This estimator tuned nothing. Pass a fitted SparseKMeans or MixtureSearch.")
    table = estimator.results_
    if "l1_bound" in table:
        criterion = getattr(estimator, "criterion", "gap")
        x, y = "l1_bound", criterion if criterion in table else "objective"
        ax = axes(ax, "L1 bound", y.replace("_", " ").replace("bic", "BIC"))
        ax.errorbar(table[x], table[y], table.get("standard_error"), marker=".", color=BLUE)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    else:
        x = next((name for name in table if name.endswith("_strength")), "n_components")
        y, subject = "held_out" if "held_out" in table else "relaxed_bic", x.removesuffix("_strength")
        ax = axes(
            ax,
            f"Strength of the {subject} penalty" if subject != x else "Number of clusters",
            "Held-out log-likelihood" if y == "held_out" else "BIC",
        )
        for index, (size, part) in enumerate(table[~table["collapsed"] | table["selected"]].groupby("n_components")):
            best = part.groupby(x)[y].agg("max" if y == "held_out" else "min")
            if len(best) == 1 and subject != x:  # One cluster is the same at every strength.
                ax.axhline(best.iloc[0], linestyle="--", color=colour(index), label=f"K = {size}")
            else:
                ax.plot(best.index, best, marker=".", color=colour(index), label=f"K = {size}")
    chosen = table[table["selected"]]
    ax.scatter(chosen[x], chosen[y], s=120, facecolors="none", edgecolors=RED, linewidths=2, label="Chosen", zorder=3)
    ax.legend(frameon=False)
    return ax


def _scores_by_k(table: pd.DataFrame, ax: Axes) -> Axes:
    ax.plot(table["k"], table["score"], marker="o", color=BLUE)
    chosen = table[table["selected"]]
    ax.scatter(chosen["k"], chosen["score"], s=160, facecolors="none", edgecolors=RED, linewidths=2, zorder=3)
    ax.set_xticks(table["k"][table["k"] > 1][:: len(table) // 17 + 1])
    return ax


def feature_weights(estimator: Any, ax: Axes | None = None, *, top: int = 20) -> Axes:
    """Plot the `top` features: their weights, or how much a mixture's clusters differ in each."""
    estimator = _model_of(estimator)
    weights = feature_importance(estimator)
    order = np.argsort(-weights, kind="stable")[:top]
    order = order[weights[order] > 0][::-1]
    ax = axes(ax, "Weight")
    ax.barh(range(len(order)), weights[order], color=BLUE)
    ax.set_yticks(range(len(order)), map(plain, estimator._feature_names()[order]), fontsize=8)
    ax.locator_params(axis="x", nbins=5)
    return ax


def _labelled(X: Any, labels: Any) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    table = as_table(X, allow_nan=True)
    codes, names = encode_labels(per_row(labels, "labels", table.index, len(table.values)))
    return pd.DataFrame(to_numpy(table.values), table.index, table.columns), codes, names


def standard_scores(
    X: Any, estimator: Any, top: int, columns: Sequence[int] | None, adjust_for: Any = None
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the Z-scores of a heat map's features, and each row's cluster as a code into the clusters' names."""
    rows = as_clustered(estimator, X, adjust_for)
    frame, codes, names = _labelled(estimator._ordered(rows), estimator.labels_)
    weights = feature_importance(estimator)
    ranked = np.argsort(-weights, kind="stable")[: max((weights > 0).sum(), 1)] if columns is None else columns
    chosen = np.asarray(ranked)[:top]
    if not len(chosen):
        raise ValueError("columns is empty, as is the signature of one cluster. Leave it out.")
    part = frame.iloc[:, chosen]
    return (part - part.mean()) / part.std(), codes, names


def draw_scores(scores: pd.DataFrame, ax: Axes) -> AxesImage:
    """Draw Z-scores with a named line per feature."""
    image = ax.imshow(scores.T, "RdBu_r", vmin=-3, vmax=3, aspect="auto", interpolation="nearest")
    ax.set_yticks(range(scores.shape[1]), map(plain, scores.columns), fontsize=7)
    return image


def heatmap(
    X: Any,
    estimator: Any,
    ax: Axes | None = None,
    *,
    top: int = 30,
    columns: Sequence[int] | None = None,
    adjust_for: Any = None,
    annotations: Any = None,
) -> Axes:
    """Plot the standardized values of the `top` features in the (n, p) rows that `estimator` was fitted on.

    Features are ranked by weight, or in the order of the positions in `columns`, such as an analysis'
    `signature_columns`. A model that prepares its rows is shown on the prepared scale. If it adjusted them, pass the
    sample sheet as `adjust_for`. Each column of the sheet `annotations` gets a track above the samples.
    """
    scores, codes, names = standard_scores(X, _model_of(estimator), top, columns, adjust_for)
    if annotations is not None:
        index = None if isinstance(scores.index, pd.RangeIndex) and not isinstance(X, pd.DataFrame) else scores.index
        annotations = as_sheet(annotations, "annotations", index, len(scores))
    return draw_heatmap(scores, codes, names, annotations, 0, ax)


def draw_heatmap(
    scores: pd.DataFrame, codes: np.ndarray, names: np.ndarray, sheet: pd.DataFrame | None, bold: int, ax: Axes | None
) -> Axes:
    """Draw Z-scores by cluster, with tracks for any sheet, and the names of the first features in `bold`."""
    features = np.argsort(scores.groupby(codes).mean().fillna(0).to_numpy().argmax(0), kind="stable")
    ax, order, sizes = axes(ax, "Samples, by cluster"), np.argsort(codes, kind="stable"), np.bincount(codes)
    image = draw_scores(scores.iloc[order, features], ax)
    for label, place in zip(ax.get_yticklabels(), features):
        label.set_fontweight("bold" if place < bold else "normal")
    for edge in sizes.cumsum()[:-1]:
        ax.axvline(edge - 0.5, color="black", linewidth=1 if len(sizes) <= MOST_IN_LEGEND else 0.5)
    ax.set_xticks(
        sizes.cumsum() - sizes / 2 - 0.5, map(plain, names), fontsize=10 if len(sizes) <= MOST_IN_LEGEND else 7
    )
    above = ax if sheet is None else draw_tracks(codes[order], sheet.iloc[order], ax)
    if len(scores) <= MOST_NAMED and not isinstance(scores.index, pd.RangeIndex):
        above.secondary_xaxis("top").set_xticks(
            range(len(scores)), map(plain, scores.index[order]), fontsize=7, rotation=90
        )
    ax.figure.colorbar(image, ax=ax, label="Z-score", shrink=0.7)
    return ax


def _two_components(frame: pd.DataFrame, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all rows' (n, 2) scores on the components of those in the mask, and the (2,) shares of their variance."""
    centered = as_table((frame - frame[fitted].mean()).fillna(0)).values.double()
    own, squares = map(to_numpy, principal_components(centered[fitted]))
    own, squares = np.pad(own, ((0, 0), (0, 1)))[:, :2], np.append(squares, 0)
    directions = to_numpy(centered[fitted]).T @ own / np.where(squares[:2] > 0, squares[:2], np.inf)
    scores = to_numpy(centered) @ directions
    scores[fitted] = own
    return scores, squares[:2] / squares.sum()


def components(X: Any, labels: Any, ax: Axes | None = None, *, marked: Any = None, adjust_for: Any = None) -> Axes:
    """Plot the samples on the first two principal components of all features. Missing cells count as the mean.

    The samples in the (n,) mask `marked`, such as outliers, are ringed, and the first few are named. They are
    projected on the components of the others, since one far sample would take up a whole axis.

    In place of the (n,) `labels` you can pass the result of `analyze`. The raw rows are then prepared as they were in
    it, with the sample sheet `adjust_for` if it adjusted them, and its outliers are marked.
    """
    X = as_clustered(_model_of(labels), X, adjust_for)
    if isinstance(labels, Analysis):
        marked = labels.clusters.get("outlier") if marked is None else marked
        labels = labels.labels
    frame, codes, names = _labelled(X, labels)
    index, apart = X.index if isinstance(X, pd.DataFrame) else None, np.zeros(len(frame), dtype=bool)
    if marked is not None:
        apart = np.asarray(per_row(marked, "marked", index, len(frame)), dtype=bool)
    scores, shares = _two_components(frame, ~apart if (~apart).sum() > 2 else np.ones_like(apart))
    return draw_components(scores, shares, codes, names, frame.index, None if marked is None else apart, ax)


def draw_components(
    scores: np.ndarray, shares: np.ndarray, codes: np.ndarray, names: Any, samples: Any, marked: Any, ax: Axes | None
) -> Axes:
    """Draw the first two of (n, d) component scores, whose (d,) `shares` of the variance are known."""
    scores, shares = np.pad(scores, ((0, 0), (0, 1))), np.append(shares, 0)
    ax = axes(ax, *(f"Component {index + 1} ({shares[index]:.0%} of variance)" for index in (0, 1)))
    return draw_points(scores[:, :2], codes, names, samples, marked, ax)


def confidence(estimator: Any, X: Any = None, ax: Axes | None = None) -> Axes:
    """Plot each sample's share in each cluster: from a vote, or a mixture's probabilities for (n, p) `X`."""
    estimator = _model_of(estimator)
    if hasattr(estimator, "confidence_"):
        shares = estimator.confidence_
    elif X is not None and hasattr(estimator, "predict_proba"):
        shares = estimator.predict_proba(X)
    else:
        raise ValueError("Pass a fitted ConsensusClustering or ResampledSparseKMeans, or a mixture together with X.")
    return draw_shares(shares, estimator, ax)


def draw_shares(shares: np.ndarray, estimator: Any, ax: Axes | None) -> Axes:
    """Draw (n, K) shares in an estimator's clusters."""
    names = getattr(getattr(estimator, "best_estimator_", estimator), "classes_", range(shares.shape[1]))
    shares = shares[np.lexsort((-shares.max(1), shares.argmax(1)))]
    ax, tops, edges = axes(ax, "Samples, by cluster", "Confidence"), shares.cumsum(1), np.arange(len(shares) + 1)
    bands = [
        ax.stairs(top, edges, baseline=top - share, fill=True, color=colour(index), linewidth=0)
        for index, (top, share) in enumerate(zip(tops.T, shares.T))
    ]
    ax.set(xlim=(0, len(shares)), ylim=(0, 1))
    ax.legend(bands, list(map(plain, names)), title="Cluster", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
