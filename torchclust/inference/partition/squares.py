"""Sums of squares within and between clusters, for hard labels or soft memberships. They also serve as losses."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._precision import float32_at_least
from ..kernels import memberships

SUM_TOLERANCE = 1e-2
"""Soft memberships must add up to 1 within this, which half precision meets."""


@float32_at_least
def between_cluster_squares(x: Tensor, labels: Tensor, n_clusters: int | None = None) -> Tensor:
    """Return each feature's (..., p) between-cluster sum of squares. Gradients reach the rows and any memberships.

    Args:
        x: (..., n, p) rows.
        labels: (..., n) whole numbers that name the clusters, or (..., n, K) memberships that add up to 1 in each row.
            On a GPU, and under `vmap` or `compile`, other memberships give NaN in place of an error.
        n_clusters: The most clusters that the labels may name.
    """
    shares, _, centers = _centers(x, labels, n_clusters)
    return (shares.sum(-1, keepdim=True) * centers.square()).sum(-2)


@float32_at_least
def cluster_index(x: Tensor, labels: Tensor) -> Tensor:
    """Return the (...,) within-cluster over the total sum of squares. Gradients reach the rows and any memberships.

    Args:
        x: (..., n, p) rows.
        labels: As for `between_cluster_squares`. A row counts toward each cluster by its membership.
    """
    shares, centered, centers = _centers(x, labels, None)
    # A row's expected squared distance is that to its expected center, plus the spread of the centers that it shares.
    # Taking this from the total instead would leave no digits for tight clusters.
    gaps = (centers[..., None, :] - centers[..., None, :, :]).square().sum(-1)
    within = (centered - shares.mT @ centers).square().sum((-2, -1)) + (shares @ shares.mT * gaps).sum((-2, -1)) / 2
    return within / centered.square().sum((-2, -1))


def _centers(x: Tensor, labels: Tensor, n_clusters: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (..., K, n) memberships, the centered rows, and the clusters' (..., K, p) means of those."""
    if x.ndim < 2 or x.shape[-2] not in labels.shape[-2:]:
        raise ValueError(
            f"Rows of shape (..., n, p) need (..., n) labels or (..., n, K) memberships, got {tuple(x.shape)} and "
            f"{tuple(labels.shape)}."
        )
    n_rows, x = x.shape[-2], x if x.is_floating_point() else x.double()
    could_be_soft = labels.is_floating_point() and labels.ndim >= x.ndim and labels.shape[-2] == n_rows
    is_soft = labels.shape[-1] != n_rows or could_be_soft
    shares = _soft(labels.to(x.dtype), n_clusters) if is_soft else _hard(labels, n_clusters, x.dtype)
    centered, sizes = x - x.mean(-2, keepdim=True), shares.sum(-1, keepdim=True)
    return shares, centered, shares @ centered / sizes.clamp_min(torch.finfo(x.dtype).tiny ** 0.25)


def _soft(values: Tensor, n_clusters: int | None) -> Tensor:
    if n_clusters is not None and values.shape[-1] > n_clusters:
        raise ValueError(f"The memberships have {values.shape[-1]} clusters. Set n_clusters to that, or leave it out.")
    totals = values.sum(-1, keepdim=True)
    is_sound = ((totals - 1).abs() <= SUM_TOLERANCE) & (values >= -SUM_TOLERANCE)
    if values.is_cpu and _read(is_sound.all()) is False:
        raise ValueError("Memberships must not be negative, and must add up to 1 in each row. Take a softmax first.")
    return torch.where(is_sound, values / totals, torch.nan).mT


def _hard(labels: Tensor, n_clusters: int | None, dtype: torch.dtype) -> Tensor:
    """Whole numbers from 0 are taken as they are, and any others as names."""
    if labels.is_floating_point() and _read((labels == labels.round()).all()) is False:
        raise ValueError("Labels must be whole numbers. Pass soft memberships as (..., n, K), a column per cluster.")
    if n_clusters is not None and _read(((labels >= 0) & (labels < n_clusters)).all()) is not False:
        members = memberships(labels, n_clusters, dtype)
        return torch.where(members.any(-2, keepdim=True), members, torch.nan)
    names, codes = labels.unique(return_inverse=True)
    if n_clusters is not None and len(names) > n_clusters:
        raise ValueError(f"The labels name {len(names)} clusters. Set n_clusters to that, or leave it out.")
    return memberships(codes, len(names), dtype)


def _read(flag: Tensor) -> bool | None:
    """Return a flag's value, or None in compiled or vectorized code, which cannot look."""
    if torch.compiler.is_compiling():
        return None
    try:
        return bool(flag)
    except RuntimeError:
        return None
