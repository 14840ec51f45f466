"""summary.json, and the self-contained report.html."""

from __future__ import annotations

import base64
import io
import math
import platform
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment
from matplotlib.figure import Figure

from .. import plot
from .._version import __version__
from ..estimators import Analysis
from ..estimators.analysis.evidence import ROTATION
from ..estimators.analysis.strategies import Method
from ..estimators.mixture.covariance_types import network_names

MOST_SAMPLES, MOST_FEATURES = 500, 20
"""The rows of the report's tables of samples and of features. The CSV files have all."""

MARKERS_PER_CLUSTER, MOST_IN_HEAT_MAP, N_BEST_K = 5, 50, 4
"""The markers that are listed for each cluster, the signature's features that are drawn, and the Ks that are listed."""

PICTURE_INCHES, DOTS_PER_INCH = (5.2, 3.9), 160
"""The size of a picture. The heat map is as wide as two, and as tall as its features need."""

MOST_NETWORKS = 6
"""The most clusters whose networks are drawn."""


def describe(
    result: Analysis, method: Method, data: pd.DataFrame, settings: dict[str, Any], notes: list[str], reading: list[str]
) -> dict[str, Any]:
    """Return the record of a run, as JSON data."""
    packages = {name: version(name) for name in ("torch", "numpy", "scikit-learn", "pandas")}
    own = _own_steps(settings)
    return {
        "summary": result.summary,
        "reading": reading,
        "preparation": [*[f"As asked, {own}."] * bool(own), *result.preparation],
        "verdict": result.verdict,
        "outliers": list(map(str, result.outliers)),
        "follows": result.associations["annotation"][result.associations["follows"]].tolist(),
        "significant": result.significant,
        "test": method.test.name,
        "pvalue": result.pvalue,
        "pvalue_rotation": float(result.tests["pvalue_rotation"].iloc[0]),
        "pvalue_soft": None if math.isnan(result.pvalue_soft) else result.pvalue_soft,
        "n_clusters": result.n_clusters,
        "cluster_sizes": {str(name): int(size) for name, size in result.clusters["cluster"].value_counts().items()},
        "n_samples": len(data),
        "n_features": data.shape[1],
        "n_selected": int(result.features["selected"].sum()),
        "signature": list(map(str, result.signature)),
        "signature_accuracy": None if math.isnan(result.signature_accuracy) else result.signature_accuracy,
        "model": type(getattr(result.model, "clustering_", result.model)).__name__,
        "methods": f"We first {own}. " * bool(own) + result.methods,
        "references": result.references,
        "notes": notes,
        "settings": settings | {"clip": settings["clip"] and [str(limit) for limit in settings["clip"]]},
        "versions": {"torchclust": __version__, "python": platform.python_version()} | packages,
    }


def _own_steps(settings: dict[str, Any]) -> str:
    steps = {
        "impute": "filled missing cells with their feature's {impute}",
        "clip": "limited the values to {clip}",
        "dudoit": "dropped the features that fail Dudoit's filter",
        "log": "took log2(x + {log_offset:g})",
        "top_features": "kept the {top_features} most variable features",
        "standardize": "scaled each feature to a variance of 1",
    }
    return "; ".join(text.format(**settings) for name, text in steps.items() if settings[name])


def render(result: Analysis, method: Method, data: pd.DataFrame, record: dict[str, Any]) -> str:
    """Return the report on rows as the clustering saw them. Every name is escaped, and every picture is inside it."""
    figures: dict[str, list[tuple[str, str]]] = {
        name: [] for name in ("verdict", "k", "signature", "clusters", "features", "tests")
    }
    for section, caption, draw in _plots(result, method, data):
        height = 2.2 + 0.13 * min(len(result.signature), MOST_IN_HEAT_MAP)
        inches = (2 * PICTURE_INCHES[0], height) if section == "signature" else PICTURE_INCHES
        figures[section].append((caption, _picture(draw, inches)))
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = _cell
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    columns = ["test", "pvalue_scan", "pvalue_rotation", "pvalue_soft", "cutoff"]
    columns += ["significant", "verdict", "kind", "n_samples", "statistic", "n_sim"] + ["note"] * bool(
        result.tests["note"].any()
    )
    best = result.by_k.sort_values(["selected", "score"], ascending=False).head(N_BEST_K)
    return template.render(
        record=record,
        method=method,
        name=Path(record["settings"]["file"]).name,
        figures=figures,
        pairs=result.pairs.drop(columns="decisive").rename(columns={"n_a": "size_a", "n_b": "size_b"}),
        outliers=result.outlier_table.assign(cluster=result.labels[result.clusters["outlier"]]),
        associations=result.associations.rename(columns={"pvalue": "p"}),
        by_k=best[["k", "score", "stability", "silhouette", "agreement", "separation", "smallest"]].rename(
            columns={"k": "K"}
        ),
        samples=result.clusters.sort_values("confidence", kind="stable").head(MOST_SAMPLES).reset_index(),
        markers=result.markers.groupby("cluster", sort=False).head(MARKERS_PER_CLUSTER),
        features=result.features[result.features["selected"]]
        .head(MOST_FEATURES)
        .drop(columns="selected")
        .reset_index(),
        tests=result.tests.filter(columns),
    )


def _plots(result: Analysis, method: Method, data: pd.DataFrame) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    model = getattr(result.model, "clustering_", result.model)
    yield from _verdict_plots(result, method, data)
    if result.n_clusters > 1:
        shown = f"The first {MOST_IN_HEAT_MAP} features of the" if len(result.signature) > MOST_IN_HEAT_MAP else "The"
        caption = f"{shown} signature in each sample, after the preparation. Red is above a feature's mean."
        draw = partial(plot.heatmap, data, model, top=MOST_IN_HEAT_MAP, columns=result.signature_columns)
        yield "signature", caption, draw
        caption = "How firmly each sample belongs. A column of one colour is certain."
        yield "clusters", caption, partial(plot.confidence, model, data)
        if result.features["weight"].any():
            yield "features", "The features that count most.", partial(plot.feature_weights, model)
        if "leading markers" in method.pictures and len(result.signature) < MOST_FEATURES:
            draw = partial(plot.heatmap, data, model, top=MOST_FEATURES)
            yield "features", "The leading markers in each sample.", draw
        if len(result.by_k) > 1:
            yield "k", "The score of every K. The one in use is ringed.", partial(plot.tuning_curve, model)
            caption = "How the clusters split as K grows. Colours are the clusters in use, whose bars are black."
            yield "k", caption, partial(plot.levels, result)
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
        yield "tests", caption, partial(plot.noise, data, result.soft)


def _verdict_plots(
    result: Analysis, method: Method, data: pd.DataFrame
) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    if len(result.pairs):
        caption = (
            "The two clusters that decide the verdict, along the direction that best parts them. Distinct groups "
            "leave a gap between the colours, and the parts of a gradient meet."
        )
        yield "verdict", caption, partial(plot.gap, result)
    yield "verdict", method.test.caption, partial(plot.null_distribution, result)
    caption = (
        "The samples on the two leading components of all features."
        + " Outliers are ringed, and do not shape the components." * bool(result.outliers)
    )
    yield (
        "clusters",
        caption,
        partial(plot.components, data, result.labels, marked=result.clusters["outlier"].to_numpy()),
    )


def _picture(draw: Callable[..., Any], inches: tuple[float, float]) -> str:
    figure, buffer = Figure(figsize=inches, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show such names in full.
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
