"""How a search derives, visits and ranks the strengths of a model's penalties."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...models.selection import zero_tolerance
from ...models.statistics import Parameters
from ...models.terms import has_separable_penalty, split_penalty
from ...penalties.batch import PenaltyBatch
from ...penalties.freedom import count_by_penalty
from ...penalties.pattern import FixedPattern
from ..data.rows import Rows
from .starts import START_BLUR, START_TOLERANCE, Starts
from .state import State, batch_size, select
from .steps import M_STEP_ITERATIONS, M_STEP_SHARE, START_ITERATIONS, Steps, chunk_size

Grid = list[list[float]]
"""The strengths to try for each of a model's penalties, in the order of `penalties()`."""

FINAL_TOLERANCE, CANDIDATE_TOLERANCE = 1e-8, 1e-5
"""The gain per cell at which a fit stops by default. A search's candidates only have to be ranked."""


class Policy:
    """The search of any mixture, which takes these `steps` from these `starts`."""

    default_criterion = "bic"
    """How a search ranks its candidates unless told: `"bic"` or `"cv"`."""

    weak_penalties_are_slow = False
    """Whether a search should follow the last penalty's grid downward only while the held-out score rises."""

    n_search_starts = 2
    """The best partitions of a search's first fits that go on to the whole grid."""

    needs_penalty: ClassVar[tuple[str, ...]] = ()
    """The parameters that have no estimate at strength 0, and keep a part that no strength erases."""

    def __init__(self, steps: Steps, starts: Starts) -> None:
        self.model: Any = steps.model
        self.steps, self.starts = steps, starts

    def extra_clusters_are_cheap(self) -> bool:
        """Return whether the penalties let K clusters predict about as well as fewer, so that K is a close choice.

        A search by held-out rows then refines its axes, and takes the smallest K within a standard error of the best.
        """
        return False

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return (S, ...) unpenalized estimates of a parameter and their variances, from which its grid is derived."""
        neutral = self.starts.neutral_parameters(rows, partitions[:2])
        expectation = self.steps.from_partitions(rows.stand_in, partitions[:2], neutral)
        shares = self.steps._blurred(expectation.values, START_BLUR)
        objective = self.steps.objective(self.model, expectation.rows, shares, State(neutral), {})
        fitted = objective.lowered(START_TOLERANCE * rows.weight * rows.n_features, START_ITERATIONS).parameters
        return fitted[name], objective.step_sizes(objective.flat(fitted))[name]

    def trial_strengths(self, grid: Grid, rows: Rows) -> Grid:
        """Return the few points of a grid at which a search tries all of its starts."""
        return [[axis[len(axis) // 2]] for axis in grid]

    def relaxed_log_likelihood(self, rows: Rows, parameters: Parameters, tolerance: float) -> Tensor | None:
        """Return the (B,) log-likelihood with each fit's zeros and ties kept and its shrinkage undone, or None."""
        model, terms, first = self.model, split_penalty(self.model).terms, select(parameters, 0)
        if not (terms and has_separable_penalty(model) and all(each.has_prox for each in terms.values())):
            return None
        # The refit keeps zeros and ties between clusters, and so would undo any other that a penalty counts on.
        if any(count_by_penalty(penalty, first[name]) is not None for name, penalty in terms.items()):
            return None

        def pattern(name: str) -> PenaltyBatch:
            margins = torch.vmap(lambda own: zero_tolerance(model, name, own) + 0 * own)(parameters[name])
            kept = FixedPattern(parameters[name], name in model.cluster_parameters(), margins)
            return PenaltyBatch(kept, torch.arange(len(margins), device=margins.device))

        size = chunk_size(self.steps, batch_size(parameters))
        shares = self.steps.e_step(rows, parameters, size).values
        objective = self.steps.objective(
            model, rows, shares, State(parameters), {name: pattern(name) for name in terms}
        )
        relaxed = objective.lowered(tolerance, M_STEP_ITERATIONS, M_STEP_SHARE).parameters
        return self.steps.e_step(rows, relaxed, size).log_likelihood

    def selection_charge(self) -> float:
        """Return what the relaxed BIC adds per selected feature: for picking it, and which clusters it sets apart.

        Without the second part, a further cluster that only recombines fused values would cost almost nothing.
        """
        return math.log(self.model.n_features) / 2 + (self.model.n_components - 1) * math.log(2)

    def default_tolerance(self, candidate: bool) -> float:
        """Return the gain per cell at which a final fit stops, or a candidate of a search."""
        return CANDIDATE_TOLERANCE if candidate else FINAL_TOLERANCE
