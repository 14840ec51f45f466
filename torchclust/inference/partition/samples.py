"""Standing in for many rows by a sample, and carrying the sample's partitions over to all of them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import memberships
from ..runtime import memory_budget, spans

MOST_SUMMARIZED, ROWS_PER_GROUP = 10_000, 20
"""Scores and markers are taken from at most this many rows, among which every cluster has so many, or all it has."""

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
    sample, batches = whitened[rows], labels.reshape(-1, len(rows))
    own, total, found = sample.T @ sample, whitened.T @ whitened, []
    for part in spans(len(batches), memory_budget(rows.device) // (n_clusters * len(whitened))):
        first = _discriminant(sample, own, batches[part], n_clusters, whitened)
        found.append(_discriminant(whitened, total, first, n_clusters, whitened))
    return torch.cat(found).view(*labels.shape[:-1], -1)


def _discriminant(known: Tensor, total: Tensor, labels: Tensor, n_clusters: int, rows: Tensor) -> Tensor:
    """Place (n, d) rows by (B, m) labels of known ones, whose (d, d) products are `total`."""
    members = memberships(labels, n_clusters, known.dtype)
    sizes, sums = members.sum(-1, keepdim=True), members @ known
    means = sums / sizes.clamp_min(1)
    within = (total - means.mT @ sums) / len(known)
    within.diagonal(dim1=-2, dim2=-1).add_(_LEAST_VARIANCE * total.diagonal().mean() / len(known))
    directions = torch.linalg.solve(within, means, left=False)
    offsets = sizes.log() - (directions * means).sum(-1, keepdim=True) / 2
    merits = torch.addmm(offsets.flatten(), rows, directions.flatten(0, 1).T).unflatten(1, (-1, n_clusters))
    return merits.argmax(-1).T.contiguous()
