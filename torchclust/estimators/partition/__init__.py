"""Estimators that divide the samples into clusters, and the tables that describe the clusters."""

from .consensus import ConsensusClustering
from .prepared import PreparedClustering

__all__ = ["ConsensusClustering", "PreparedClustering"]
