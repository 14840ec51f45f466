"""Standing in for many rows by a sample, and carrying the sample's partitions over to all of them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import memberships

_LEAST_VARIANCE = 1e-3
"""The floor of a direction's variance within clusters, as a share of its whole variance."""


def covering_sample(groups: Tensor, count: int, least: int, generator: torch.Generator) -> Tensor:
    """Return the sorted positions of `count` random rows, with `least` of each of the (n,) groups if there is room."""
    if len(groups) <= count:
        return torch.arange(len(groups), device=groups.device)
    shuffled = torch.randperm(len(groups), generator=generator, device=groups.device)
    ordered, order = groups[shuffled].sort(stable=True)
    places = torch.arange(len(groups), device=groups.device) - torch.searchsorted(ordered, ordered)
    turns = torch.empty_like(places).scatter_(0, order, places.clamp_max(least))
    return shuffled[turns.argsort(stable=True)[:count]].sort().values


def extended(whitened: Tensor, rows: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Carry (..., m) partitions of some rows over to all (n, d) rows, and return them as (..., n).

    A linear discriminant places every row. It is then fitted again to all of them, so that each has its say.
    """
    first = _discriminant(whitened[rows], labels, n_clusters, whitened)
    return _discriminant(whitened, first, n_clusters, whitened)


def _discriminant(known: Tensor, labels: Tensor, n_clusters: int, rows: Tensor) -> Tensor:
    members, total = memberships(labels, n_clusters, known.dtype), known.T @ known
    sizes, sums = members.sum(-1, keepdim=True), members @ known
    means = sums / sizes.clamp_min(1)
    within = (total - means.mT @ sums) / len(known)
    within.diagonal(dim1=-2, dim2=-1).add_(_LEAST_VARIANCE * total.diagonal().mean() / len(known))
    directions = torch.linalg.solve(within, means, left=False)
    return (rows @ directions.mT).add_((sizes.log() - (directions * means).sum(-1, keepdim=True) / 2).mT).argmax(-1)
