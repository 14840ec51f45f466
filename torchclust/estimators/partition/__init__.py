"""Estimators that partition the rows without a likelihood: sparse k-means and hierarchies, and the consensus."""

from .consensus import ConsensusClustering
from .hierarchical import SparseHierarchical
from .prepared import PreparedClustering
from .resampled import ResampledSparseKMeans
from .sparse import SparseKMeans

__all__ = ["ConsensusClustering", "PreparedClustering", "ResampledSparseKMeans", "SparseHierarchical", "SparseKMeans"]
