"""A start for clusters that differ only in their correlations, which no k-means on the rows can see."""

from __future__ import annotations

import torch
from torch import Tensor

from ...kernels import Geometry, hartigan
from ...partition.hartigan import best_start, seed_labels
from ..partitions import VIEW_STARTS, standardized

POWER_STEPS, SPARE_DIRECTIONS = 40, 3
"""The steps of subspace iteration, and the directions beyond K - 1 that speed it up."""

_TINY = 1e-300


def by_products(x: Tensor, n_clusters: int, generator: torch.Generator) -> Tensor:
    """Return a (1, n) partition of (n, p) rows by the products of pairs of their features.

    The mean of a row's outer product is its cluster's covariance, so in these p * p coordinates the clusters differ in
    their means, and the leading principal components show them. Their inner products are the squares of the rows' own.
    """
    x = standardized(x)
    covariance = x.T @ x / len(x)
    # Whitening keeps correlations that all clusters share from drowning the rest. The ridge allows for few rows.
    covariance.diagonal().add_(x.shape[1] / len(x))
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), x.T, upper=False).T
    directions = torch.nn.functional.normalize(whitened)
    kernel = (directions @ directions.T).square_()
    kernel.diagonal().copy_((kernel.sum(1) - 1) / (len(x) - 1))  # A row's likeness to itself says nothing.
    basis = x.new_empty(len(x), min(n_clusters - 1 + SPARE_DIRECTIONS, len(x))).normal_(generator=generator)
    shift = 1 - kernel.diagonal().mean()  # It keeps the eigenvalues positive, as the original diagonal did.
    for _ in range(POWER_STEPS):
        basis = torch.linalg.qr(basis - basis.mean(0)).Q
        basis = kernel @ basis + shift * basis
    basis = torch.linalg.qr(basis - basis.mean(0)).Q
    scores = basis @ torch.linalg.eigh(basis.T @ kernel @ basis).eigenvectors[:, 1 - n_clusters :]
    # The scores are skewed, and k-means would cut off their tails.
    scores = scores / scores.square().sum(1, keepdim=True).clamp_min(_TINY) ** 0.25
    geometry = Geometry.of((scores - scores.mean(0))[None])
    return best_start(*hartigan(geometry, seed_labels(geometry, n_clusters, VIEW_STARTS, generator), n_clusters))[0]
