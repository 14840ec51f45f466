"""The pictures in the report of an analysis."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from .. import plot
from ..estimators import Analysis
from ..estimators.analysis.evidence import ROTATION
from ..estimators.analysis.exhibit import Exhibit
from ..estimators.analysis.strategies import Method
from ..estimators.mixture.covariance_types import network_names
from ..estimators.validation import encode_labels
from ..plot.clusters import draw_components, draw_heatmap, draw_shares
from ..plot.maps import MOST_MAPPED
from ..plot.significance import draw_noise
from .pages import PICTURE_INCHES, figure

MOST_NETWORKS = 6
"""The most clusters whose networks are drawn."""

MOST_ON_COMPONENTS = 4
"""Two components seldom part more clusters than this, so those also get a map."""

Picture = tuple[str, str, Callable[..., Any]]
"""A section, a caption, and a function that draws."""


def pictures(result: Analysis, method: Method, tracks: pd.DataFrame) -> dict[str, list[tuple[str, str]]]:
    """Return each section's captions and pictures, given the annotations to draw above the heat map."""
    exhibit, found = result.exhibit, dict[str, list[tuple[str, str]]]()
    assert exhibit is not None
    for section, caption, draw in (*_of_samples(result, method, exhibit), *_of_model(result, method, exhibit)):
        found.setdefault(section, []).append(figure(caption, draw))
    if result.n_clusters > 1:
        found["heat map"] = [_heat_map(result, exhibit, tracks)]
    if result.n_clusters > MOST_ON_COMPONENTS:
        caption = (
            "A map of the samples by t-SNE. Neighbours stay together, but its distances and gaps mean nothing."
            + _sampled(result, MOST_MAPPED)
        )
        found["map"] = [figure(caption, partial(plot.sample_map, result), (2 * PICTURE_INCHES[0], 6))]
    return found


def _sampled(result: Analysis, count: int) -> str:
    return f" About {count} of the samples are drawn." * (len(result.clusters) > count)


def _heat_map(result: Analysis, exhibit: Exhibit, tracks: pd.DataFrame) -> tuple[str, str]:
    codes, names = encode_labels(result.labels)
    values, count = exhibit.values, min(len(result.signature), exhibit.values.shape[1])
    which = "The signature" if count == len(result.signature) else f"The first {count} features of the signature"
    which += ", in bold, and further markers" * (count < values.shape[1])
    caption = f"{which}, after the preparation. Red is above a feature's mean.{_sampled(result, len(values))}"
    scores, bold = (values - values.mean()) / values.std(), count * (count < values.shape[1])
    draw = partial(draw_heatmap, scores, codes[exhibit.rows], names, tracks.iloc[exhibit.rows], bold)
    return figure(caption, draw, (2 * PICTURE_INCHES[0], 2.2 + 0.13 * values.shape[1] + 0.35 * tracks.shape[1]))


def _of_samples(result: Analysis, method: Method, exhibit: Exhibit) -> Iterator[Picture]:
    (codes, names), own = encode_labels(result.labels), result.clusters.iloc[exhibit.rows]
    caption = "The samples on the two leading components of all features." + _sampled(result, len(own))
    caption += " Outliers are ringed, and do not shape the components." * bool(result.outliers)
    points = exhibit.scores, exhibit.variances, codes[exhibit.rows], names, own.index, own["outlier"].to_numpy()
    yield "samples", caption, partial(draw_components, *points)
    if result.n_clusters == 1:
        return
    if "consensus matrix" in method.pictures:
        caption = (
            "The consensus matrix: how much of the vote puts two samples together. Firm clusters are dark squares."
        )
        yield "samples", caption, partial(plot.consensus, result)
    elif exhibit.shares is not None:
        caption = "How firmly each sample belongs. A column of one colour is certain."
        yield "samples", caption, partial(draw_shares, exhibit.shares, result.model)
    if result.survival is not None:
        caption = "Kaplan-Meier curves. Ticks mark censored times, and any bands are 95% limits."
        yield "survival", caption, partial(plot.survival, result)


def _of_model(result: Analysis, method: Method, exhibit: Exhibit) -> Iterator[Picture]:
    model = getattr(result.model, "clustering_", result.model)
    if len(result.pairs):
        caption = (
            "The two clusters that decide the verdict, along the direction that best parts them. Distinct groups "
            "leave a gap between the colours, and the parts of a gradient meet."
        )
        yield "verdict", caption, partial(plot.gap, result)
    yield "verdict", method.test.caption, partial(plot.null_distribution, result)
    if result.n_clusters > 1:
        if len(result.by_k) > 1:
            yield "k", "The score of every K. The one in use is ringed.", partial(plot.tuning_curve, model)
            caption = "How the clusters split as K grows. Colours are the clusters in use, whose bars are black."
            yield "k", caption, partial(plot.levels, result)
        if "tuning" in method.pictures and result.features["weight"].any():
            yield "features", "The features that count most.", partial(plot.feature_weights, model)
        if "tuning" in method.pictures and (hasattr(model, "results_") or hasattr(model, "l1_bounds_")):
            yield "features", "How the amount of selection was chosen.", partial(plot.tuning_curve, model)
    for name in network_names(model)[:MOST_NETWORKS]:
        caption = f"The strongest partial correlations in cluster {name}: red positive, blue negative."
        yield "features", caption, partial(plot.network, model, name)
    if "rotation test" in method.pictures:
        yield "tests", ROTATION.caption, partial(plot.null_distribution, result.tree)
    if "splits" in method.pictures:
        caption = (
            "The tested splits. They count the clusters, unless a number was given; the model assigns the samples."
        )
        yield "tests", caption, partial(plot.dendrogram, result.tree)
    if "soft test" in method.pictures and result.soft is not None:
        yield "tests", "The eigenvalues behind soft SigClust.", partial(plot.eigenvalues, result.soft)
        caption = "The noise that soft SigClust assumes. The rotation test assumes none."
        yield "tests", caption, partial(draw_noise, exhibit.entries, result.soft)
