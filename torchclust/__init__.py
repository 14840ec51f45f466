"""Clustering for wide data: the clusters, the features behind them, and whether they are real."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import datasets, inference, models, penalties, plot, testing
    from .estimators import (
        AutoPreparation,
        Clip,
        ConsensusClustering,
        DudoitFilter,
        Log,
        MixtureSearch,
        MostVariable,
        PenalizedGaussianMixture,
        PenalizedMixture,
        Preparation,
        ResampledSparseKMeans,
        SparseHierarchical,
        SparseKMeans,
        analyze,
        annotations_of,
        assign,
        posterior_eigenvalues,
        regularization_path,
        replicate,
        sigclust,
        sigclust_pairs,
        sigclust_tree,
    )
    from .io import load, read_labels, read_matrix, read_sheet, save
    from .report import write_report

__all__ = [
    "AutoPreparation",
    "Clip",
    "ConsensusClustering",
    "DudoitFilter",
    "Log",
    "MixtureSearch",
    "MostVariable",
    "PenalizedGaussianMixture",
    "PenalizedMixture",
    "Preparation",
    "ResampledSparseKMeans",
    "SparseHierarchical",
    "SparseKMeans",
    "analyze",
    "annotations_of",
    "assign",
    "datasets",
    "inference",
    "load",
    "models",
    "penalties",
    "plot",
    "posterior_eigenvalues",
    "read_labels",
    "read_matrix",
    "read_sheet",
    "regularization_path",
    "replicate",
    "save",
    "sigclust",
    "sigclust_pairs",
    "sigclust_tree",
    "testing",
    "write_report",
]

_moved.install()

_SUBPACKAGES = ("datasets", "estimators", "inference", "io", "models", "penalties", "plot", "report", "testing")
_HOMES = dict.fromkeys(("load", "read_labels", "read_matrix", "read_sheet", "save"), ".io") | {
    "write_report": ".report"
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `torchclust --help` does not wait for torch.
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(import_module(_HOMES.get(name, ".estimators"), __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
