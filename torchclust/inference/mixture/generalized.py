"""The parts of a generalized EM step: stored responsibilities, and a descent that never loses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.penalized import PenaltySplit
from ...penalties import Penalty
from ...penalties.pattern import FixedPattern
from ..data.rows import Rows
from ..kernels import memberships
from ..processes import add_across
from .objective import Objective


@dataclass(frozen=True)
class Responsibilities:
    """The E-step of a model that has no sufficient statistics.

    Attributes:
        log_likelihood: (B,) the weighted sum over rows.
        counts: (B, K) summed responsibilities.
        values: (B, K, n) the responsibilities of this process's rows, times their weights.
        rows: The rows.
    """

    log_likelihood: Tensor
    counts: Tensor
    values: Tensor
    rows: Rows

    def __getitem__(self, members: Tensor) -> Responsibilities:
        return Responsibilities(self.log_likelihood[members], self.counts[members], self.values[members], self.rows)


def hard_responsibilities(chunk: Chunk, partitions: Tensor, n_clusters: int) -> Tensor:
    """Return (B, K, n) ones and zeros for (B, n) partitions. A row with a known label keeps it."""
    if chunk.labels is not None:
        partitions = torch.where(chunk.labels >= 0, chunk.labels, partitions)
    return memberships(partitions, n_clusters, chunk.x.dtype)


def descend(objective: Objective, tolerance: float, max_iter: int, share: float) -> bool:
    """Step until one gains no more than `tolerance`, or `share` of all so far. Return whether it has stalled."""
    if not objective.values:
        return False
    with torch.no_grad():
        first = last = float(objective.smooth() + objective.penalty())
    if not math.isfinite(first):
        return True
    optimizer = objective.optimizer(trust_curvature=False)
    for _ in range(max_iter):
        reached = float(optimizer.step(objective.closure, objective.smooth))
        gain, last = last - reached, reached
        if gain <= max(tolerance, share * (first - last)):
            break
    return objective.has_stalled(optimizer, tolerance)


def collected(rows: Rows, shares: list[Tensor], log_likelihood: Tensor) -> Responsibilities:
    """Join the (B, K, m) weighted responsibilities of this process's chunks, and add up what all processes found."""
    values = torch.cat(shares, -1)
    log_likelihood, counts = add_across([log_likelihood, values.sum(-1)], rows.distributed)
    return Responsibilities(log_likelihood, counts, values, rows)


def without_penalty(model: BaseMixture) -> PenaltySplit:
    """Return no penalty, in place of the model's."""
    return PenaltySplit({}, None)


def keeping_pattern(model: BaseMixture) -> PenaltySplit:
    """Return constraints that keep the model's zeros and ties, in place of the penalties that made them."""
    by_cluster, patterns = model.cluster_parameters(), dict[str, Penalty]()
    for name in model._split_penalty().separable:
        value = model._stored_parameters()[name].detach()
        patterns[name] = FixedPattern(value, name in by_cluster, model._zero_tolerance(name, value))
    return PenaltySplit(patterns, None)
