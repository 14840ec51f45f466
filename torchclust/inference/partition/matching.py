"""Comparing partitions, and matching their clusters."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..kernels import memberships
from .hartigan import canonical


def matched(partitions: Tensor, reference: Tensor, used: Tensor | None = None) -> Tensor:
    """Renumber (..., R, n) partitions, by optimal assignment, to overlap most with (..., K, n) memberships or shares.

    Clusters in the (..., K) mask `used` are matched only to each other.
    """
    n_clusters = reference.shape[-2]
    overlaps = memberships(partitions, n_clusters, reference.dtype).flatten(-3, -2) @ reference.mT
    overlaps = overlaps.unflatten(-2, (-1, n_clusters))
    if used is not None:
        overlaps += used[..., None, :, None] & used[..., None, None, :]
    numbers = [linear_sum_assignment(-each)[1] for each in overlaps.flatten(0, -3).cpu().numpy()]
    return torch.from_numpy(np.stack(numbers)).to(partitions.device).view(overlaps.shape[:-1]).gather(-1, partitions)


def vote_shares(votes: Tensor, weights: Tensor, n_clusters: int) -> Tensor:
    """Return the (..., n, K) share of the vote that puts each row in each cluster, for (..., V, n) matched votes."""
    return torch.einsum("v,...vkn->...nk", weights, memberships(votes, n_clusters, weights.dtype))


def majority(
    votes: Tensor, weights: Tensor, reference: Tensor, n_clusters: int, used: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Match (..., V, n) votes to an (..., n) reference. Return each row's most voted cluster, and the matched votes.

    A cluster that would win no row keeps those that the reference gave it, so none is ever empty.
    """
    votes = matched(votes, memberships(reference, n_clusters, weights.dtype), used)
    labels = vote_shares(votes, weights, n_clusters).argmax(-1)
    while (lost := memberships(labels, n_clusters, weights.dtype).sum(-1).gather(-1, reference) == 0).any():
        labels = torch.where(lost, reference, labels)
    return renumbered(labels, votes, n_clusters)


def renumbered(labels: Tensor, votes: Tensor, n_clusters: int) -> tuple[Tensor, Tensor]:
    """Number the clusters of (..., n) labels by first appearance, and those of (..., V, n) matched votes alike."""
    numbers = canonical_numbers(labels, n_clusters)
    return numbers.gather(-1, labels), numbers.gather(-1, votes.flatten(-2)).view_as(votes)


def canonical_numbers(labels: Tensor, n_clusters: int) -> Tensor:
    """Return each cluster's (..., K) number by first appearance in (..., n) labels. Empty clusters come last."""
    every = torch.arange(n_clusters, device=labels.device).expand(*labels.shape[:-1], -1)
    return canonical(torch.cat([labels, every], -1), n_clusters)[..., -n_clusters:]


def contingency(first: Tensor, second: Tensor, n_clusters: int) -> Tensor:
    """Return the (..., K, K) counts of rows by their cluster in each of two (..., n) partitions."""
    cells = first * n_clusters + second
    counts = cells.new_zeros(*cells.shape[:-1], n_clusters**2).scatter_add_(
        -1, cells, cells.new_ones(()).expand_as(cells)
    )
    return counts.double().unflatten(-1, (n_clusters, n_clusters))


def adjusted_rand(first: Tensor, second: Tensor, n_clusters: int) -> Tensor:
    """Return the (...,) adjusted Rand index of two (..., n) partitions (Hubert and Arabie 1985)."""
    table = contingency(first, second, n_clusters)
    n_samples = first.shape[-1]
    both, rows, columns = (
        (counts * (counts - 1)).sum(-1) for counts in (table.flatten(-2), table.sum(-1), table.sum(-2))
    )
    expected = rows * columns / (n_samples * (n_samples - 1))
    span = (rows + columns) / 2 - expected
    return torch.where(span > 0, (both - expected) / span, 1.0)
