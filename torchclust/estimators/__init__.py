"""The analyst's interface: validation, names, scaling and result tables."""

from .analysis import Analysis, analyze
from .mixture import PenalizedGaussianMixture
from .partition import ConsensusClustering, PreparedClustering
from .posterior import Posterior, fit_posterior, posterior_eigenvalues
from .preparation import AutoPreparation, Clip, DudoitFilter, Log, MostVariable, Preparation
from .search import MixtureSearch
from .significance import SigClustResult, sigclust, sigclust_pairs
from .sparse import ResampledSparseKMeans, SparseKMeans
from .tree import SigClustTree, sigclust_tree

__all__ = [
    "Analysis",
    "AutoPreparation",
    "Clip",
    "ConsensusClustering",
    "DudoitFilter",
    "Log",
    "MixtureSearch",
    "MostVariable",
    "PenalizedGaussianMixture",
    "Posterior",
    "Preparation",
    "PreparedClustering",
    "ResampledSparseKMeans",
    "SigClustResult",
    "SigClustTree",
    "SparseKMeans",
    "analyze",
    "fit_posterior",
    "posterior_eigenvalues",
    "sigclust",
    "sigclust_pairs",
    "sigclust_tree",
]
