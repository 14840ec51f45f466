"""Plots. Each takes an `ax`, makes one if there is none, and returns it.

`components`, `confidence`, `feature_weights`, `heatmap`, `null_distribution` and `tuning_curve` also take the result
of `analyze`, in place of its labels, model or test.
"""

from .clusters import components, confidence, feature_weights, heatmap, tuning_curve
from .hierarchies import hierarchy
from .levels import levels
from .maps import consensus, sample_map
from .networks import network
from .outcomes import replication, survival
from .paths import path
from .significance import dendrogram, eigenvalues, gap, noise, null_distribution

__all__ = [
    "components",
    "confidence",
    "consensus",
    "dendrogram",
    "eigenvalues",
    "feature_weights",
    "gap",
    "heatmap",
    "hierarchy",
    "levels",
    "network",
    "noise",
    "null_distribution",
    "path",
    "replication",
    "sample_map",
    "survival",
    "tuning_curve",
]
