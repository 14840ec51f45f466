"""The analyst's interface: validation, names, scaling and result tables."""

from functools import partial

from .._moved import old_module
from .analysis import Analysis, analyze
from .cohorts import assign, replicate
from .containers import annotations_of
from .mixture import (
    MixtureSearch,
    PenalizedGaussianMixture,
    PenalizedMixture,
    Posterior,
    RegularizationPath,
    fit_posterior,
    regularization_path,
)
from .partition import ConsensusClustering, PreparedClustering, ResampledSparseKMeans, SparseHierarchical, SparseKMeans
from .preparation import AutoPreparation, Clip, CovariateAdjustment, DudoitFilter, Log, MostVariable, Preparation
from .significance import SigClustResult, SigClustTree, posterior_eigenvalues, sigclust, sigclust_pairs, sigclust_tree

__all__ = [
    "Analysis",
    "AutoPreparation",
    "Clip",
    "ConsensusClustering",
    "CovariateAdjustment",
    "DudoitFilter",
    "Log",
    "MixtureSearch",
    "MostVariable",
    "PenalizedGaussianMixture",
    "PenalizedMixture",
    "Posterior",
    "Preparation",
    "PreparedClustering",
    "RegularizationPath",
    "ResampledSparseKMeans",
    "SigClustResult",
    "SigClustTree",
    "SparseHierarchical",
    "SparseKMeans",
    "analyze",
    "annotations_of",
    "assign",
    "fit_posterior",
    "posterior_eigenvalues",
    "regularization_path",
    "replicate",
    "sigclust",
    "sigclust_pairs",
    "sigclust_tree",
]

__getattr__ = partial(old_module, __name__)
