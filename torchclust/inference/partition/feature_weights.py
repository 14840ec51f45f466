"""The weight update of sparse k-means."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._precision import float32_at_least
from .. import kernels
from ..kernels import memberships
from .squares import between_cluster_squares as between_cluster_squares  # Its released path.

_ROUNDINGS = 64
"""Values within this many rounding errors of each other tie."""


def centered_between(centered: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return the (..., S, p) between-cluster sums of squares of centered (..., n, p) rows in (..., S, n) partitions."""
    members = memberships(labels, n_clusters, centered.dtype)
    members = members * members.sum(-1, keepdim=True).clamp_min(1).rsqrt()
    return (members.flatten(-3, -2) @ centered).unflatten(-2, (-1, n_clusters)).square().sum(-2)


@float32_at_least
def sparse_weights(between: Tensor, bound: float | Tensor, *, resolution: float | None = None) -> Tensor:
    """Return the w >= 0 that maximizes w . between with ||w||_2 <= 1 and ||w||_1 <= bound.

    On the set of kept features the answer is linear in `between`, so it is exact and differentiable.
    Where more than bound**2 features tie for the top, they share the bound equally and ||w||_2 stays below 1.

    Args:
        between: (..., p) values that are not negative.
        bound: A number that is at least 1, or a (...,) tensor of them.
        resolution: The relative rounding error of `between`, which decides what ties. By default, its dtype's.
    """
    if not isinstance(bound, Tensor) and not bound >= 1:
        raise ValueError(f"The L1 bound must be at least 1, which keeps one feature; got {bound}.")
    if isinstance(bound, Tensor):
        bounds = bound.to(between.device, torch.float64)
    else:
        bounds = between.new_full((), bound, dtype=torch.float64)
    return kernels.sparse_weights(between, bounds, (_ROUNDINGS * (resolution or torch.finfo(between.dtype).eps)) ** 2)
