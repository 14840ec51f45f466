"""Tests of whether the rows come from one Gaussian."""

from .sigclust import (
    METHODS,
    NullModel,
    Splitter,
    cluster_index,
    draws_for,
    monte_carlo_pvalue,
    null_model,
    observed_split,
    simulate_indices,
    two_means,
    two_means_splitter,
    z_score,
)

__all__ = [
    "METHODS",
    "NullModel",
    "Splitter",
    "cluster_index",
    "draws_for",
    "monte_carlo_pvalue",
    "null_model",
    "observed_split",
    "simulate_indices",
    "two_means",
    "two_means_splitter",
    "z_score",
]
