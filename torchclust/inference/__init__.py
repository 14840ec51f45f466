"""How models are fitted and tested. Tensors in, tensors out."""

from .accelerated import AcceleratedProximalGradient
from .feature_weights import between_cluster_squares, sparse_weights
from .fitting import fit_mixture
from .glasso import GraphicalLassoResult, graphical_lasso
from .hartigan import KMeansResult, kmeans
from .optimizers import ProximalAdam, ProximalOptimizer, ProximalSGD
from .significance import cluster_index
from .sparse_paths import SparseKMeansResult, sparse_kmeans
from .sparse_tuning import adjusted_bic
from .spectrum import fit_factor_model
from .stopping import SolverResult

__all__ = [
    "AcceleratedProximalGradient",
    "GraphicalLassoResult",
    "KMeansResult",
    "ProximalAdam",
    "ProximalOptimizer",
    "ProximalSGD",
    "SolverResult",
    "SparseKMeansResult",
    "adjusted_bic",
    "between_cluster_squares",
    "cluster_index",
    "fit_factor_model",
    "fit_mixture",
    "graphical_lasso",
    "kmeans",
    "sparse_kmeans",
    "sparse_weights",
]
