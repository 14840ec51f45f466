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

from .. import __version__, plot
from ..estimators import Analysis
from ..estimators.problem import DENSE

_MOST_SAMPLES = 500


def describe(result: Analysis, data: pd.DataFrame, settings: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Return the record of a run, as JSON data."""
    packages = {name: version(name) for name in ("torch", "numpy", "scikit-learn", "pandas")}
    return {
        "summary": result.summary,
        "significant": result.significant,
        "pvalue_rotation": result.pvalue,
        "pvalue_soft": None if math.isnan(result.pvalue_soft) else result.pvalue_soft,
        "n_clusters": result.n_clusters,
        "cluster_sizes": {str(name): int(size) for name, size in result.clusters["cluster"].value_counts().items()},
        "n_samples": len(data),
        "n_features": data.shape[1],
        "n_selected": int(result.features["selected"].sum()),
        "model": type(result.model).__name__,
        "notes": notes,
        "settings": settings | {"clip": settings["clip"] and [str(limit) for limit in settings["clip"]]},
        "versions": {"torchclust": __version__, "python": platform.python_version()} | packages,
    }


def render(result: Analysis, data: pd.DataFrame, record: dict[str, Any]) -> str:
    """Return the report. Every name is escaped, and every picture is inside it."""
    figures: dict[str, list[tuple[str, str]]] = {"clusters": [], "features": [], "tests": []}
    for section, caption, draw in _plots(result, data):
        figures[section].append((caption, _picture(draw)))
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = _cell
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    columns = ["test", "pvalue_rotation", "pvalue_soft", "cutoff", "significant", "kind", "n_samples", "statistic"]
    tests = result.tests[columns + ["n_sim"] + ["note"] * bool(result.tests["note"].any())]
    return template.render(
        record=record,
        name=Path(record["settings"]["file"]).name,
        figures=figures,
        samples=result.clusters.sort_values("confidence", kind="stable").head(_MOST_SAMPLES).reset_index(),
        features=result.features[result.features["selected"]].head(20).drop(columns="selected").reset_index(),
        tests=tests,
    )


def _plots(result: Analysis, data: pd.DataFrame) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    model = result.model
    yield (
        "clusters",
        "The samples on the two leading components of all features.",
        partial(plot.components, data, result.labels),
    )
    if result.n_clusters > 1:
        caption = "How firmly each sample belongs. A column of one colour is certain."
        yield "clusters", caption, partial(plot.confidence, model, data)
        if result.features["weight"].any():
            yield "features", "The features that count most.", partial(plot.feature_weights, model)
            yield "features", "Their values in each sample.", partial(plot.heatmap, data, model)
        if hasattr(model, "results_") or hasattr(model, "l1_bounds_"):
            yield "features", "How the amount of selection was chosen.", partial(plot.tuning_curve, model)
    if getattr(model, "covariance_type", None) in DENSE:
        for name in model.classes_[: 1 if model.covariance_type == "tied" else 6]:
            caption = f"The strongest partial correlations in cluster {name}: red positive, blue negative."
            yield "features", caption, partial(plot.network, model, name)
    caption = "The rotation test: the best split of the data, against those of Gaussian data with the same eigenvalues."
    yield "tests", caption, partial(plot.null_distribution, result.tree)
    caption = "The tested splits. They count the clusters, unless a number was given; the model assigns the samples."
    yield "tests", caption, partial(plot.dendrogram, result.tree)
    if result.soft is not None:
        yield "tests", "The eigenvalues behind soft SigClust.", partial(plot.eigenvalues, result.soft)
        yield (
            "tests",
            "The noise that soft SigClust assumes. The rotation test assumes none.",
            partial(plot.noise, data, result.soft),
        )


def _picture(draw: Callable[..., Any]) -> str:
    figure, buffer = Figure(figsize=(5.2, 3.9), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show such names in full.
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
