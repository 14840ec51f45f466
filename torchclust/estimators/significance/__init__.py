"""Tests of whether clusters are real: one split, every pair of groups, or a hierarchy."""

from .eigenvalues import posterior_eigenvalues
from .pairs import sigclust_pairs
from .splits import SigClustResult, sigclust
from .tree import SigClustTree, sigclust_tree

__all__ = ["SigClustResult", "SigClustTree", "posterior_eigenvalues", "sigclust", "sigclust_pairs", "sigclust_tree"]
