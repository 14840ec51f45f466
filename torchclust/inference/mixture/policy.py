"""How a search derives, visits and ranks the strengths of a model's penalties."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...models.freedom import zero_tolerance
from ...models.statistics import Parameters
from ...models.substitution import stored_parameters
from ...models.terms import has_separable_penalty, split_penalty
from ...penalties.batch import PenaltyBatch
from ...penalties.freedom import count_by_penalty
from ...penalties.pattern import FixedPattern
from ..data.rows import Rows
from .starts import START_BLUR, START_TOLERANCE, Starts
from .state import Penalties, State, batch_size, select
from .steps import M_STEP_ITERATIONS, M_STEP_SHARE, START_ITERATIONS, Steps, chunk_size

Grid = list[list[float]]
"""The strengths to try for each of a model's penalties, in the order of `penalties()`."""

FINAL_TOLERANCE, CANDIDATE_TOLERANCE = 1e-8, 1e-5
"""The gain per cell at which a fit stops by default. A search's candidates only have to be ranked."""

ROWS_PER_COEFFICIENT = 2
"""A search by BIC ranks a regression last if one of its clusters has fewer rows than this for each coefficient."""

REFIT_STEPS = 2
"""The EM steps that undo a fit's shrinkage, where an M-step may be a single Newton step."""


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

        relaxed = self.refitted(rows, parameters, {name: pattern(name) for name in terms}, tolerance)
        found = self._e_step(rows, relaxed)
        if not self._picks_coefficients:
            return found.log_likelihood
        # Without shrinkage, a cluster that has nearly as many coefficients as rows would fit any response.
        n_own = sum((parameters[name] != 0).flatten(2).sum(2) for name in self._picking) / model.n_features
        return found.log_likelihood.masked_fill((ROWS_PER_COEFFICIENT * n_own > found.counts).any(1), -math.inf)

    @property
    def _picking(self) -> list[str]:
        """The penalized parameters in which each cluster has several values."""
        stored, by_cluster = stored_parameters(self.model), self.model.cluster_parameters()
        return [name for name in split_penalty(self.model).terms if name in by_cluster and stored[name].ndim > 1]

    @property
    def _n_choices(self) -> int:
        return sum(stored_parameters(self.model)[name][0].numel() for name in self._picking)

    @property
    def _picks_coefficients(self) -> bool:
        """Whether the model is a regression: it has inputs, and each cluster has several values for each feature."""
        return bool(self.model.input_names()) and self._n_choices > len(self._picking) * self.model.n_features

    def refitted(
        self, rows: Rows, parameters: Parameters, patterns: dict[Any, PenaltyBatch], tolerance: float
    ) -> Parameters:
        """Return the (B, ...) parameters after an M-step in which the `patterns` take the place of the penalties."""
        shares = self._e_step(rows, parameters).values
        objective = self.steps.objective(self.model, rows, shares, State(parameters), patterns)
        return objective.lowered(tolerance, M_STEP_ITERATIONS, M_STEP_SHARE).parameters

    def _e_step(self, rows: Rows, parameters: Parameters) -> Any:
        return self.steps.e_step(rows, parameters, chunk_size(self.steps, batch_size(parameters)))

    def selection_charge(self) -> float:
        """Return what the relaxed BIC adds per selected feature: for picking it, and which clusters it sets apart.

        Without the second part, a further cluster that only recombines fused values would cost almost nothing.
        """
        return math.log(self.model.n_features) / 2 + (self.model.n_components - 1) * math.log(2)

    def charge_for_picking(self, parameters: Parameters, n_selected: Tensor) -> Tensor:
        """Return the (B,) sums of those charges, for fits with so many selected features.

        A value that each cluster has for all features sets them all apart, and picks none. So no more is charged than
        the penalties have left differences between the clusters. In a model with inputs, such as a regression, those
        differences are what is picked.
        """
        model, charge = self.model, self.selection_charge()
        if not self._picking:
            return charge * n_selected
        counts = [torch.vmap(partial(_n_differing, model, name))(parameters[name]) for name in self._picking]
        n_picked = torch.stack(counts).sum(0)
        if self._picks_coefficients:
            return (charge + math.log(self._n_choices / model.n_features) / 2) * n_picked
        return charge * n_picked.minimum(n_selected)

    def default_tolerance(self, candidate: bool) -> float:
        """Return the gain per cell at which a final fit stops, or a candidate of a search."""
        return CANDIDATE_TOLERANCE if candidate else FINAL_TOLERANCE


class ByOwnSteps(Policy):
    """For steps whose own M-step takes any penalty, and is much faster than gradient steps."""

    def refitted(
        self, rows: Rows, parameters: Parameters, patterns: dict[Any, PenaltyBatch], tolerance: float
    ) -> Parameters:
        state = State(parameters)
        for _ in range(REFIT_STEPS):
            state = self.steps.m_step(self._e_step(rows, state.parameters), state, Penalties(patterns), tolerance)
        return state.parameters


def _n_differing(model: Any, name: str, value: Tensor) -> Tensor:
    return (value.amax(0) - value.amin(0) > zero_tolerance(model, name, value)).sum()
