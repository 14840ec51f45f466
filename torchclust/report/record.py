"""summary.json: the record of an analysis, from Python or from the command."""

from __future__ import annotations

import math
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from .._version import __version__
from ..estimators import Analysis
from ..estimators.analysis.plan import Plan
from ..estimators.analysis.strategies import Method


@dataclass(frozen=True)
class Run:
    """What a command knows of an analysis beyond its result.

    Attributes:
        name: What the data is called in the title, or None.
        reading: What was read, in sentences.
        own_steps: The preparation that the options asked for, in words.
        notes: Every warning.
        settings: The options, in place of the arguments of `analyze`.
        model: What to save, in place of the result's model.
    """

    name: str | None = None
    reading: list[str] = field(default_factory=list)
    own_steps: str = ""
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] | None = None
    model: Any = None


def method_of(result: Analysis) -> Method:
    """Return the method that made a result."""
    assert result.record is not None
    return Plan.of(result.record.settings["method"], None, result.record.settings["covariance_type"], False).method


def describe(result: Analysis, run: Run) -> dict[str, Any]:
    """Return the record as JSON data."""
    assert result.record is not None
    packages = {name: version(name) for name in ("torch", "numpy", "scikit-learn", "pandas")}
    own, shape = run.own_steps, (len(result.clusters), len(result.features))
    return {
        "headline": result.headline,
        "summary": result.summary,
        "reading": run.reading or [f"The data has {shape[0]} samples of {shape[1]} features."],
        "preparation": [*[f"As asked, {own}."] * bool(own), *result.preparation],
        "verdict": result.verdict,
        "outliers": list(map(str, result.outliers)),
        "follows": result.associations["annotation"][result.associations["follows"]].tolist(),
        "significant": result.significant,
        "test": method_of(result).test.name,
        "pvalue": result.pvalue,
        "pvalue_rotation": float(result.tests["pvalue_rotation"].iloc[0]),
        "pvalue_soft": _number(result.pvalue_soft),
        "pvalue_log_rank": None if result.survival is None else _number(result.survival.pvalue),
        "n_clusters": result.n_clusters,
        "cluster_sizes": {str(name): int(size) for name, size in result.clusters["cluster"].value_counts().items()},
        "n_samples": shape[0],
        "n_features": shape[1],
        "n_selected": int(result.features["selected"].sum()),
        "signature": list(map(str, result.signature)),
        "signature_accuracy": _number(result.signature_accuracy),
        "model": type(getattr(result.model, "clustering_", result.model)).__name__,
        "methods": f"We first {own}. " * bool(own) + result.methods,
        "references": result.references,
        "notes": run.notes or result.notes,
        "settings": run.settings or result.record.settings,
        "versions": {"torchclust": __version__, "python": platform.python_version()} | packages,
    }


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value
