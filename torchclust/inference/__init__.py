"""How models are fitted and tested. Tensors in, tensors out."""

from functools import partial

from .._moved import old_module
from .glasso import GraphicalLassoResult, graphical_lasso, joint_graphical_lasso
from .mixture.batch import BatchResult, fit_batch
from .mixture.differentiable import differentiable_fit
from .mixture.families import family_of, register_family
from .mixture.family import ClosedFormFamily, Family
from .mixture.in_place import fit_mixture
from .mixture.plan import SlowPathWarning
from .mixture.state import Penalties, State
from .optim.accelerated import AcceleratedProximalGradient
from .optim.minibatch import MinibatchLoss
from .optim.optimizers import ProximalAdam, ProximalOptimizer, ProximalSGD
from .optim.stopping import SolverResult
from .partition.feature_weights import sparse_weights
from .partition.hartigan import KMeansResult, kmeans
from .partition.sparse_paths import SparseKMeansResult, sparse_kmeans
from .partition.sparse_tuning import adjusted_bic
from .partition.squares import between_cluster_squares, cluster_index
from .significance.spectrum import fit_factor_model

__all__ = [
    "AcceleratedProximalGradient",
    "BatchResult",
    "ClosedFormFamily",
    "Family",
    "GraphicalLassoResult",
    "KMeansResult",
    "MinibatchLoss",
    "Penalties",
    "ProximalAdam",
    "ProximalOptimizer",
    "ProximalSGD",
    "SlowPathWarning",
    "SolverResult",
    "SparseKMeansResult",
    "State",
    "adjusted_bic",
    "between_cluster_squares",
    "cluster_index",
    "differentiable_fit",
    "family_of",
    "fit_batch",
    "fit_factor_model",
    "fit_mixture",
    "graphical_lasso",
    "joint_graphical_lasso",
    "kmeans",
    "register_family",
    "sparse_kmeans",
    "sparse_weights",
]

__getattr__ = partial(old_module, __name__)
