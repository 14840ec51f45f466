"""Fitting mixtures with diagonal covariances (Pan and Shen 2007; Xie, Pan and Shen 2008)."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ....models import Chunk, DiagonalMixture, Statistics
from ....models.statistics import Parameters
from ....penalties import L1
from ....penalties.batch import PenaltyBatch
from ....penalties.maps.splitting import soft_threshold
from ...data.rows import Rows
from ...kernels import diagonal_update
from ...kernels.diagonal import scatter_about, shrunk_log_variances
from ...optim.descent import descend, nearest
from ...optim.runs import Run
from ..family import register_family
from ..policy import Grid
from ..state import Penalties, State, batch_size
from ..steps import EMPTY, chunk_size, collapse_size
from .exchange import exchange_rows
from .gaussian import GaussianFamily, GaussianPolicy, GaussianStarts, GaussianSteps

VARIANCE_STEPS = 8
"""The inner steps on the variances under a penalty with no closed form. EM's next step takes them further."""

EXCHANGE_ROUNDS = 3
"""The turns that a cluster's means and variances take when it is refitted to judge a move."""


class DiagonalSteps(GaussianSteps):
    """`tied_diag` and `diag`. Under L1 the means and the variances both have closed forms."""

    updated = penalized = ("means", "departures")
    _verified_class = DiagonalMixture

    def m_step(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        """Move the means first, and then the variances about the new means."""
        model, parameters = self.model, state.parameters
        slopes: list[Any] = [penalties.on(name).l1_slopes(parameters[name]) for name in DiagonalSteps.penalized]
        if model.variance_scheme == "log" and not any(each is None for each in slopes):
            found = diagonal_update(statistics, parameters["departures"], model.variance_floor, *slopes)
            logits = self.logits(statistics) if self._is_hooked else found[0]
            return State({"logits": logits, "means": found[1], "departures": found[2]})
        cells = statistics.moments["cells"].clamp_min(EMPTY)
        steps = model.to_variances(parameters["departures"]) / cells
        means = nearest(statistics.sums / cells, steps, parameters["means"], penalties.on("means"), tolerance)
        cells, scatter = scatter_about(means, statistics, cells, model.shared)
        departures = _departures(
            model, cells, scatter, parameters["departures"], penalties.on("departures"), tolerance, state.run
        )
        return State({"logits": self.logits(statistics), "means": means, "departures": departures})


class DiagonalStarts(GaussianStarts):
    """A start can be improved by moving single rows."""

    screens_starts = True

    def _exchanged(self, rows: Rows, labels: Tensor, penalties: Penalties, tolerance: float) -> Tensor:
        model, like = self.model, self.model.means[None]
        slopes: list[Any] = [penalties.on(name).l1_slopes(like) for name in DiagonalSteps.penalized]
        if model.shared or any(each is None for each in slopes) or not isinstance(rows.data, Chunk):
            return super()._exchanged(rows, labels, penalties, tolerance)
        on_means, on_departures = (each.expand_as(like)[0] for each in slopes)

        def merit(cluster: int, cells: Tensor, sums: Tensor, squares: Tensor) -> Tensor:
            cells, shrinkage = cells.clamp_min(EMPTY), PenaltyBatch(L1(1.0, on_departures[cluster]))
            variances = ((squares - sums.square() / cells) / cells).clamp(min=model.variance_floor)
            for _ in range(EXCHANGE_ROUNDS):
                means = soft_threshold(sums, on_means[cluster] * variances) / cells
                scatter = (squares - means * (2 * sums - cells * means)).clamp_min_(0)
                departures = _departures(model, cells, scatter.clone(), means, shrinkage, tolerance)
                variances = model.to_variances(departures)
            penalty = on_means[cluster] * means.abs() + on_departures[cluster] * departures.abs()
            return -((cells * variances.log() + scatter / variances) / 2 + penalty).sum(1, dtype=torch.float64)

        return exchange_rows(
            rows.data, labels, model.n_components, merit, collapse_size(self._own_steps, rows), tolerance
        )


class DiagonalPolicy(GaussianPolicy):
    """Fits are quick, so more starts are tried, and at more strengths."""

    n_search_starts = 3

    def covariance_estimates(self, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        members, sizes, averages = self.averages(rows, partitions)
        spreads = members @ rows.sample.squares / members.sum(-1, keepdim=True).clamp_min(1)
        if self.model.shared:
            within = (sizes * (spreads - averages.square())).sum(1, keepdim=True) / rows.weight
            return within - 1, 2 / sizes.sum(1, keepdim=True)
        return spreads - 1, 2 / sizes

    def trial_strengths(self, grid: Grid, rows: Rows) -> Grid:
        return [axis[2:-2:2] or middle for axis, middle in zip(grid, super().trial_strengths(grid, rows))]

    def relaxed_log_likelihood(self, rows: Rows, parameters: Parameters, tolerance: float) -> Tensor | None:
        """Return the log-likelihood with what L1 kept put back at its unshrunk estimate; None for other penalties."""
        model, steps = self.model, self.steps
        if any(PenaltyBatch(each).l1_slopes(parameters[name]) is None for name, each in model.penalties().items()):
            return None
        size = chunk_size(steps, batch_size(parameters))
        statistics = steps.e_step(rows, parameters, size)
        cells = statistics.moments["cells"].clamp_min(EMPTY)
        means = statistics.sums / cells * (parameters["means"] != 0)
        scatter = statistics.moments["squares"] - means * statistics.sums
        if model.shared:
            scatter, cells = scatter.sum(-2, keepdim=True), cells.sum(-2, keepdim=True)
        departures = model.to_departures((scatter / cells).clamp(min=model.variance_floor))
        relaxed = parameters | {"means": means, "departures": departures * (parameters["departures"] != 0)}
        return steps.e_step(rows, relaxed, size).log_likelihood


@register_family(DiagonalMixture)
class DiagonalFamily(DiagonalSteps, DiagonalStarts, GaussianFamily):
    """The three parts as one family."""

    _part_classes = DiagonalSteps, DiagonalStarts, DiagonalPolicy


def _departures(
    model: DiagonalMixture,
    cells: Tensor,
    scatter: Tensor,
    start: Tensor,
    penalty: PenaltyBatch,
    tolerance: float,
    run: Run | None = None,
) -> Tensor:
    """Minimize (cells * log v + scatter / v) / 2 + penalty(departure of v), above the floor. Overwrites `scatter`."""
    floor, logarithmic = model.variance_floor, model.variance_scheme == "log"
    slopes = penalty.l1_slopes(start)
    if slopes is not None and logarithmic:
        return shrunk_log_variances(cells, scatter, slopes, floor)
    size, spread = cells / 2, scatter.mul_(0.5).clamp_min_(0)

    def cost(variances: Tensor) -> Tensor:
        return size * variances.log() + spread / variances

    if slopes is not None:
        # Not convex: a local minimum below 1 can coexist with the kink at 1.
        pull = 4 * slopes * spread
        above = (2 * spread / (size + (size.square() + pull).sqrt())).clamp_min(1).clamp(min=floor)
        below = (2 * spread / (size + (size.square() - pull).clamp_min(0).sqrt())).clamp_max(1).clamp(min=floor)
        lower = cost(below) + slopes * (below - 1).abs() < cost(above) + slopes * (above - 1)
        return torch.where(lower, below, above) - 1

    def slope(departures: Tensor) -> tuple[Tensor, Tensor]:
        variances = model.to_variances(departures)
        ratio = spread / variances
        if logarithmic:
            return size - ratio, 1 / torch.maximum(size, ratio)
        return (size - ratio) / variances, variances.square() / torch.maximum(size, 2 * ratio - size)

    return descend(
        lambda departures: cost(model.to_variances(departures)).flatten(1).sum(1, dtype=torch.float64),
        slope,
        start,
        penalty,
        tolerance,
        minimum=model.to_departures(floor),
        max_iter=VARIANCE_STEPS,
        run=run,
    )
