"""Sparse k-means (Witten and Tibshirani 2010), batched over data sets and starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._precision import float32_at_least
from ..kernels import Geometry, hartigan
from ..runtime import spans, task_budget
from .feature_weights import centered_between, sparse_weights
from .hartigan import best_start, canonical, consensus, seed_labels

_MAX_ROUNDS = 50

_PATH_CELLS = 2**23
"""The cells of the data times the number of paths that advance together."""

_WIDENING = 2.5
"""The extra bounds that seed a path lie this factor beyond its ends."""

_LEAST_GAIN, _ROUNDINGS = 1e-6, 100
"""The relative gain worth another round: for another bound's partition, and in epsilons for a k-means step."""

_GRAM_ROWS, _LEAST_COLUMNS = 256, 256
"""Up to this many rows the Gram matrix is always the cheaper form. It is summed over at least this many columns."""


@dataclass(frozen=True)
class SparseKMeansResult:
    """The best partition at each bound.

    Attributes:
        labels: (..., M, n) clusters.
        weights: (..., M, p) feature weights.
        objective: (..., M) the weighted between-cluster sum of squares.
    """

    labels: Tensor
    weights: Tensor
    objective: Tensor


@float32_at_least
def sparse_kmeans(
    x: Tensor, n_clusters: int, bounds: Sequence[float], *, generator: torch.Generator, n_init: int = 20
) -> SparseKMeansResult:
    """Cluster (..., n, p) rows at each of M rising L1 `bounds`. Gradients of the weights and objective reach `x`."""
    if not 2 <= n_clusters <= x.shape[-2]:
        raise ValueError(f"n_clusters must lie between 2 and the {x.shape[-2]} rows, got {n_clusters}.")
    if not len(bounds) or min(bounds) < 1 or list(bounds) != sorted(bounds):
        raise ValueError(f"bounds must be a rising list of numbers that are at least 1, got {bounds}.")
    centered = x - x.mean(-2, keepdim=True)
    flat = centered.detach().reshape(-1, *x.shape[-2:])
    labels = best_partitions(flat, n_clusters, bounds, generator, n_init)[0]
    labels = labels.view(*x.shape[:-2], *labels.shape[1:])
    between = centered_between(centered, labels, n_clusters)
    weights = sparse_weights(between, between.new_tensor(bounds, dtype=torch.float64))
    return SparseKMeansResult(labels, weights, (weights * between).sum(-1))


def best_partitions(
    centered: Tensor, n_clusters: int, bounds: Sequence[float], generator: torch.Generator, n_init: int
) -> tuple[Tensor, Tensor]:
    """Like `bound_path`, on as many paths as memory allows, with a bound added at each end to seed the rest."""
    n_paths = min(n_init // 2, _PATH_CELLS // centered.numel())
    if n_paths < 2:
        return bound_path(centered, n_clusters, bounds, generator, n_init)
    wider = [max(1.0, bounds[0] / _WIDENING), *bounds, _WIDENING * bounds[-1]]
    labels, objective = bound_path(centered, n_clusters, wider, generator, n_init, n_paths, explore=True)
    return labels[:, 1:-1], objective[:, 1:-1]


@torch.no_grad()
def bound_path(
    centered: Tensor,
    n_clusters: int,
    bounds: Sequence[float],
    generator: torch.Generator,
    n_init: int,
    n_paths: int = 1,
    explore: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return (D, M, n) labels and (D, M) objectives for D centered data sets and M rising bounds.

    A path starts from k-means at the loosest bound and tightens it, each solution starting the next.
    Several paths give, at each bound, the local optimum that their consensus leads to, since each alone
    has fitted some noise of its own. With `explore` the best objective wins instead: half of the paths start
    from the most variable features, every round also tries fresh starts, and the best partition at any bound
    is offered to all the others.
    """
    n_kept, n_fresh = (-(-n_paths // 2), 3) if explore else (n_paths, 0)
    starts = _kmeans_starts(Geometry.of(centered), n_clusters, n_init, n_kept, generator)
    spreads = torch.linalg.vector_norm(centered, dim=1).square()[:, None] if explore else None
    solutions = []
    for bound in reversed(bounds):
        if spreads is not None:
            geometry = weighted_geometry(centered, sparse_weights(spreads, bound))
            narrow = _kmeans_starts(geometry, n_clusters, n_init, n_paths // 2, generator)
            starts = torch.cat([starts[:, :n_kept], narrow], 1)
        labels, objective = _alternate(centered, starts, n_clusters, bound, generator, n_fresh)
        starts = _leading_distinct(labels, objective, n_clusters)
        if n_paths > 1 and not explore and (starts != starts[:, :1]).any():
            agreed = consensus(labels, n_clusters, generator)[:, None]
            labels, objective = _alternate(centered, agreed, n_clusters, bound, generator, 0)
        solutions.append(best_start(labels, objective))
    labels, objective = (torch.stack(part[::-1], 1) for part in zip(*solutions))
    if explore and len(bounds) > 1:
        offered = _leading_distinct(labels, objective, n_clusters)
        offered = offered[:, : max(len(each.unique(dim=0)) for each in offered)]
        between = centered_between(centered, offered, n_clusters)
        for index, bound in enumerate(bounds):
            leader, value = best_start(offered, (sparse_weights(between, bound) * between).sum(-1))
            if (value > objective[:, index] * (1 + _LEAST_GAIN)).any():
                both = torch.stack([labels[:, index], leader], 1)
                improved = _alternate(centered, both, n_clusters, bound, generator, 0)
                labels[:, index], objective[:, index] = best_start(*improved)
    return canonical(labels, n_clusters), objective


def paths_are_independent(n_rows: int) -> bool:
    """Return whether a single path of `bound_path` gives a data set the same result in any batch.

    With more rows, k-means takes the form that suits the widest member.
    """
    return n_rows <= _GRAM_ROWS


def _kmeans_starts(geometry: Geometry, n_clusters: int, n_init: int, count: int, generator: torch.Generator) -> Tensor:
    found = hartigan(geometry, seed_labels(geometry, n_clusters, n_init, generator), n_clusters)
    return _leading_distinct(*found, n_clusters)[:, :count]


def _leading_distinct(labels: Tensor, objective: Tensor, n_clusters: int) -> Tensor:
    """Sort (D, S, n) partitions by falling objective, and move repeats to the end."""
    if labels.shape[1] == 1:
        return labels
    order = objective.argsort(dim=1, descending=True, stable=True)
    labels = canonical(labels, n_clusters).take_along_dim(order[..., None], 1)
    repeats = (labels[:, :, None] == labels[:, None]).all(-1).tril(-1).any(-1)
    return labels.take_along_dim(repeats.byte().argsort(dim=1, stable=True)[..., None], 1)


def _alternate(
    centered: Tensor, labels: Tensor, n_clusters: int, bound: float, generator: torch.Generator, n_fresh: int
) -> tuple[Tensor, Tensor]:
    """Alternate weights and partitions from (D, S, n) labels until no partition changes."""
    final, objective = labels.clone(), centered.new_zeros(labels.shape[:2])
    active = torch.arange(len(labels), device=labels.device)
    for _ in range(_MAX_ROUNDS):
        between = centered_between(centered, labels, n_clusters)
        weights = sparse_weights(between, bound)
        value = (weights * between).sum(-1)
        final[active], objective[active] = labels, value
        geometry = weighted_geometry(centered, weights)
        tried = labels.flatten(0, 1)[:, None]
        if n_fresh:
            tried = torch.cat([tried, seed_labels(geometry, n_clusters, n_fresh, generator)], 1)
        moved, reached = best_start(*hartigan(geometry, tried, n_clusters))
        better = reached.view_as(value) > value * (1 + _ROUNDINGS * torch.finfo(value.dtype).eps)
        labels = torch.where(better[..., None], moved.view_as(labels), labels)
        remaining = better.any(1).nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            centered, labels, active = centered.index_select(0, remaining), labels[remaining], active[remaining]
    return final, objective


def weighted_geometry(centered: Tensor, weights: Tensor) -> Geometry:
    """Return the D S point sets that (D, S, p) weights make of (D, n, p) rows. Dropped features cost nothing."""
    used = weights.amax(1) > 0
    width, (n_samples, n_features) = int(used.sum(1).amax().clamp_min(1)), centered.shape[1:]
    if width < n_features / 2:
        # Each used feature goes to its rank; the others land in a spare slot. Unfilled slots get no weight.
        slots = (used.cumsum(1) - 1).masked_fill_(~used, width)
        every = torch.arange(n_features, device=slots.device).expand_as(slots)
        columns = slots.new_zeros(len(slots), width + 1).scatter_(1, slots, every)[:, None, :width]
        filled = torch.arange(width, device=slots.device) < used.sum(1)[:, None, None]
        weights = weights.gather(2, columns.expand(-1, weights.shape[1], -1)) * filled
        centered = centered.gather(2, columns.expand(-1, n_samples, -1))
    if n_samples > centered.shape[2] + 1 and n_samples > _GRAM_ROWS:
        return Geometry.of((centered[:, None] * weights[:, :, None].sqrt()).flatten(0, 1))
    gram = centered.new_zeros(len(weights), weights.shape[1] * n_samples, n_samples)
    for part in spans(centered.shape[2], max(task_budget(gram.device) // 4 // gram[..., 0].numel(), _LEAST_COLUMNS)):
        block = centered[:, :, part]
        gram.baddbmm_((block[:, None] * weights[:, :, None, part]).flatten(1, 2), block.mT)
    return Geometry.of_gram(gram.view(-1, n_samples, n_samples))


def nearest_centers(x: Tensor, centers: Tensor, weights: Tensor) -> Tensor:
    """Return the (..., n) nearest of (..., K, p) centers to (..., n, p) rows, under (..., p) feature weights."""
    scaled = centers * weights[..., None, :]
    return (x @ scaled.mT - (scaled * centers).sum(-1)[..., None, :] / 2).argmax(-1)
