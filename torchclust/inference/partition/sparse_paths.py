"""Sparse k-means (Witten and Tibshirani 2010), batched over data sets, bounds and starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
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

_ROUNDINGS = 100
"""The relative gain that is worth another round, in epsilons."""

_N_FRESH = 3
"""The fresh starts of k-means in each round of a search for the best objective."""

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
        return bound_path(centered, n_clusters, bounds, generator, n_init, n_sets=len(centered))
    wider = [max(1.0, bounds[0] / _WIDENING), *bounds, _WIDENING * bounds[-1]]
    labels, objective = bound_path(
        centered, n_clusters, wider, generator, n_init, n_paths, explore=True, n_sets=len(centered)
    )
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
    n_sets: int = 1,
) -> tuple[Tensor, Tensor]:
    """Return (D, M, n) labels and (D, M) objectives for D centered data sets and M rising bounds.

    A path starts from k-means and tightens the bound gradually. As many bounds as `bounds_at_once` allows advance
    together, and each takes over the next looser one's partition whenever that serves it better.

    Several paths give, at each bound, the local optimum that their consensus leads to, since each alone
    has fitted some noise of its own. With `explore` the best objective wins instead: half of the paths start
    from the most variable features, every round also tries fresh starts, and the best partition at any bound
    is offered to all the others.

    The bounds are grouped as suits `n_sets` data sets. At 1, the data and its permutations get the same effort in
    batches of any size, and the caller has to leave room for the bounds.
    """
    limits = centered.new_tensor([*map(float, bounds)], dtype=torch.float64)[:, None]
    n_kept = -(-n_paths // 2) if explore else n_paths
    starts, solutions = _kmeans_starts(Geometry.of(centered), n_clusters, n_init, n_kept, generator), []
    spreads = torch.linalg.vector_norm(centered, dim=1).square()[:, None] if explore else None
    for part in reversed(spans(len(bounds), bounds_at_once(centered, len(bounds), n_sets * n_paths))):
        steps = _Alternation(n_clusters, limits[part], generator)
        labels = starts[:, None].expand(-1, len(steps.bounds), -1, -1)
        if spreads is not None:
            geometry = weighted_geometry(centered, sparse_weights(spreads, steps.bounds[:, 0]))
            narrow = _kmeans_starts(geometry, n_clusters, n_init, n_paths // 2, generator)
            labels = torch.cat([labels, narrow.unflatten(0, labels.shape[:2])], 2)
        labels, objective = steps.run(centered, labels, tightens=True, n_fresh=_N_FRESH if explore else 0)
        starts = _leading_distinct(labels[:, 0], objective[:, 0], n_clusters)[:, :n_kept]
        if n_paths > 1 and not explore and ((labels := canonical(labels, n_clusters)) != labels[:, :, :1]).any():
            labels, objective = steps.run(centered, consensus(labels, n_clusters, generator)[:, :, None])
        solutions.append(_best_path(labels, objective))
    labels, objective = (torch.cat(part[::-1], 1) for part in zip(*solutions))
    if explore:
        _offer_to_all(centered, labels, objective, _Alternation(n_clusters, limits, generator))
    return canonical(labels, n_clusters), objective


def bounds_at_once(centered: Tensor, n_bounds: int, n_paths: int = 1) -> int:
    """Return the bounds that advance together on so many paths through (n, p) rows: on a GPU, as many as fill it.

    A CPU takes one at a time, which is the least arithmetic.
    """
    if centered.device.type == "cpu":
        return 1
    n_samples, n_features = centered.shape[-2:]
    per_bound = n_paths * n_samples * max(n_features, min(n_samples, _GRAM_ROWS))
    return min(max(task_budget(centered.device) // per_bound, 1), n_bounds)


def _offer_to_all(centered: Tensor, labels: Tensor, objective: Tensor, steps: _Alternation) -> None:
    """Improve (D, M, n) labels and their objectives in place, where another bound's partition is a better start."""
    between = centered_between(centered, labels, steps.n_clusters)
    offered = labels.clone()
    for part in spans(len(steps.bounds), bounds_at_once(centered, len(steps.bounds), len(centered))):
        weights = sparse_weights(between[:, None], steps.bounds[part])
        values, leaders = torch.linalg.vecdot(weights, between[:, None]).max(2)
        if _is_better(values, objective[:, part]).any():
            starts = offered.take_along_dim(leaders[..., None], 1)[:, :, None]
            found = replace(steps, bounds=steps.bounds[part]).run(centered, starts)
            labels[:, part], objective[:, part] = _best_path(*found)


def _best_path(labels: Tensor, objective: Tensor) -> tuple[Tensor, Tensor]:
    """Reduce (D, M, S, n) labels and their objectives to the best path at each bound."""
    best, path = objective.max(2)
    return labels.take_along_dim(path[..., None, None], 2)[:, :, 0], best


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


@dataclass(frozen=True)
class _Alternation:
    """The alternation of weights and partitions, at (M, 1) rising `bounds`."""

    n_clusters: int
    bounds: Tensor
    generator: torch.Generator

    def run(self, centered: Tensor, starts: Tensor, tightens: bool = False, n_fresh: int = 0) -> tuple[Tensor, Tensor]:
        """Alternate from (D, M, S, n) labels until no partition changes. Return those and their objectives.

        If it `tightens`, each bound is offered the next one's partition in every round.
        """
        labels = starts.clone(memory_format=torch.contiguous_format)
        final, objective = torch.empty_like(labels), centered.new_zeros(labels.shape[:3])
        active = torch.arange(len(labels), device=labels.device)
        for _ in range(_MAX_ROUNDS + len(self.bounds)):
            weights, values, replaced = self._weigh(centered, labels, tightens)
            final[active, : labels.shape[1]], objective[active, : labels.shape[1]] = labels, values
            geometry, tried = weighted_geometry(centered, weights.flatten(1, 2)), labels.flatten(0, 2)[:, None]
            if n_fresh:
                tried = torch.cat([tried, seed_labels(geometry, self.n_clusters, n_fresh, self.generator)], 1)
            moved, reached = best_start(*hartigan(geometry, tried, self.n_clusters))
            better = _is_better(reached.view_as(values), values)
            labels = torch.where(better[..., None], moved.view_as(labels), labels)
            pending = (better | replaced).any(2).cpu().numpy()
            if not pending.any():
                break
            # A data set with no pending partition is done, and so is a bound with none at it or above it.
            labels, sets = labels[:, : np.flatnonzero(pending.any(0))[-1] + 1], np.flatnonzero(pending.any(1))
            if len(sets) < len(active):
                kept = torch.from_numpy(sets).to(active.device)
                centered, labels, active = (each.index_select(0, kept) for each in (centered, labels, active))
        return final, objective

    def _weigh(self, centered: Tensor, labels: Tensor, tightens: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the partitions' (D, M, S, p) weights, their objectives, and which were replaced by an offer."""
        between = centered_between(centered, labels.flatten(1, 2), self.n_clusters).unflatten(1, labels.shape[1:3])
        bounds = self.bounds[: labels.shape[1]]
        weights = sparse_weights(between, bounds)
        values = torch.linalg.vecdot(weights, between)
        replaced = torch.zeros_like(values, dtype=torch.bool)
        if tightens and len(bounds) > 1:
            offered = sparse_weights(between[:, 1:], bounds[:-1])
            reached = torch.linalg.vecdot(offered, between[:, 1:])
            replaced[:, :-1] = taken = _is_better(reached, values[:, :-1])
            labels[:, :-1] = torch.where(taken[..., None], labels[:, 1:], labels[:, :-1])
            weights[:, :-1] = torch.where(taken[..., None], offered, weights[:, :-1])
            values[:, :-1] = torch.where(taken, reached, values[:, :-1])
        return weights, values, replaced


def _is_better(new: Tensor, old: Tensor) -> Tensor:
    return new > old * (1 + _ROUNDINGS * torch.finfo(old.dtype).eps)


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
