"""Tests of whether the rows come from one Gaussian."""

from .decomposition import Decomposition
from .sigclust import (
    METHODS,
    ROTATING,
    NullModel,
    Outcome,
    Splitter,
    cluster_index,
    draws_for,
    index_outcome,
    null_model,
    observed_split,
    simulate_indices,
    two_means,
    two_means_splitter,
)

__all__ = [
    "METHODS",
    "ROTATING",
    "Decomposition",
    "NullModel",
    "Outcome",
    "Splitter",
    "cluster_index",
    "draws_for",
    "index_outcome",
    "null_model",
    "observed_split",
    "simulate_indices",
    "two_means",
    "two_means_splitter",
]
