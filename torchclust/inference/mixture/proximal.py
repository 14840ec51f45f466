"""Accelerated proximal gradient on the whole loss, as a step from one batch of models to the next."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, where

from ...models.freedom import has_own_weights
from ...models.shortcuts import given_by_components
from ...models.statistics import Parameters
from ...penalties.maps.unsolved import collecting_unsolved
from ..data.rows import Rows
from ..optim.accelerated import WINDOW
from ..optim.batched import Descent, trial
from ..processes import add_across, process_position
from ..runtime import CHECK_EVERY
from .members import over_members
from .objective import Objective
from .state import Iterate, Penalties, Reason, Solver, State
from .steps import Steps, chunk_size, collapse_size

FIRST_RATE, LEAST_RATE = 0.5, 1e-3
"""Minibatch steps start at this share of the curvature's step. The epochs end when halving has brought it this low."""

EPOCH_TOLERANCES = 100
"""The epochs hand over to full passes once one gains less than this many tolerances."""


@dataclass(frozen=True)
class _Carried:
    objective: Objective
    descent: Descent

    def __getitem__(self, members: Tensor) -> _Carried:
        return _Carried(self.objective[members], self.descent[members])


@dataclass
class Proximal:
    """Steps are scaled by the model's curvature, so the natural rate is 1. With a `batch_size`, or rows from a
    shuffling loader, epochs of variance-reduced minibatch steps come first.
    """

    steps: Steps
    rows: Rows
    solver: Solver

    def first(self, state: State, penalties: Penalties) -> Iterator[Iterate]:
        """Yield the batch at its start, and after each epoch."""
        objective = self.steps.objective(self.steps.model, self.rows, None, state, penalties)
        objective.trusts_curvature, point = self.steps.trusts_curvature, objective.start
        value = objective.loss(point) + objective.charge(point)
        n_iter, movable = value.new_zeros(len(value), dtype=torch.long), value.isfinite() & bool(objective.limits)

        if objective.trusts_curvature and not value.isfinite().any():
            raise ValueError("The loss is not finite at the start. Start from a feasible point.")

        def at(point: Tensor, value: Tensor, n_iter: Tensor) -> Iterate:
            recent = torch.nn.functional.pad(-value[:, None], (WINDOW, 0), value=-math.inf)
            now = Iterate.first(state, self.rows, penalties, _Carried(objective, Descent.at(point, value)), recent)
            active = movable & (n_iter < self.solver.max_iter)
            return replace(now, n_iter=n_iter, active=active, status=~movable * Reason.CONVERGED.value)

        yield at(point, value, n_iter)
        if self.solver.generator is None or not (self.solver.batch_size or self.rows.shuffled):
            return
        # Proximal SVRG (Xiao and Zhang 2014). An epoch that does not help is undone, and the rate halved.
        rate, active, gradient = torch.full_like(value, FIRST_RATE), movable, objective.differentiated(point)[1]
        while (active := active & (n_iter < self.solver.max_iter // 2) & (rate > LEAST_RATE)).any():
            moved, failed = self._epoch(objective, point, gradient, rate, active)
            loss, slope = objective.differentiated(moved)
            gain = (value - loss - objective.charge(moved)).masked_fill(failed, -math.inf)
            better = active & (gain > 0)
            point, gradient = where(better[:, None], moved, point), where(better[:, None], slope, gradient)
            value, rate, n_iter = where(better, value - gain, value), where(better, rate, rate / 2), n_iter + better
            active = active & ~(better & (gain <= EPOCH_TOLERANCES * self.solver.tolerance(self.rows)))
            yield at(point, value, n_iter)

    def step(self, now: Iterate) -> Iterate:
        """Make one trial of each member's line search. With a `run` of fixed length, nothing is read on the host."""
        objective = copy.copy(now.carried.objective)
        objective.run = replace(objective.run, length=now.run.length)
        with collecting_unsolved() as reports:
            descent = trial(objective, now.carried.descent, now.active)
        newest, n_iter = -descent.value, now.n_iter + descent.stepped
        recent = where(descent.stepped[:, None], torch.cat([now.recent[:, 1:], newest[:, None]], 1), now.recent)
        settled = descent.stepped & (newest - recent[:, 0] <= self.solver.tolerance(self.rows))
        status = now.status.masked_fill(settled, Reason.STALLED if reports else Reason.CONVERGED)
        active = now.active & ~settled & (n_iter < self.solver.max_iter)
        progress = recent, active, status, n_iter, now.run, now.count + 1
        return Iterate(now.state, now.rows, now.penalties, _Carried(objective, descent), *progress, (*reports, "")[0])

    def until_check(self, now: Iterate) -> int:
        """Return the trials to make before the host looks."""
        if not now.carried.objective.limits or (now.count == 0 and not now.active.any()):
            return 0
        return 1 if now.run.length is None else CHECK_EVERY

    def repeats_itself(self, now: Iterate, count: int, soon: bool) -> bool:
        """Return False. A trial remembers its last gradient outside the batch's tensors, so no graph can replay it."""
        return False

    def finished(self, now: Iterate, members: Tensor) -> tuple[Parameters, Tensor, Tensor]:
        """Return the parameters, the log-likelihood and the `Reason` of members that have stopped."""
        steps, now = self.steps, now[members]
        objective, descent, status = now.carried.objective, now.carried.descent, now.status
        if objective.limits and not (steps.trusts_curvature and not objective.has_smooth_rest):
            suspects = replace(descent, shortened=descent.shortened & (status == Reason.CONVERGED))
            with collecting_unsolved():
                stalled = objective.has_stalled(suspects, self.solver.tolerance(self.rows))
            status = status.masked_fill(stalled, Reason.STALLED)
        parameters = {name: value.contiguous() for name, value in objective.parameters_at(descent.point).items()}
        if has_own_weights(steps.model) or not given_by_components(type(steps.model)):  # The logits may say little.
            counts = now.rows.for_members(steps.e_step)(now.rows, parameters, chunk_size(steps, len(status))).counts
        else:
            weights = over_members(
                lambda own: own.weights, steps.model, parameters, Penalties(), maps=steps._is_mappable
            )
            counts = weights * self.rows.weight
        is_sound = (counts.amin(1) >= collapse_size(steps, self.rows)) & descent.value.isfinite()
        log_likelihood = steps.penalty(parameters, now.penalties) - descent.value
        return parameters, log_likelihood, status.masked_fill(~is_sound, Reason.COLLAPSED)

    def _epoch(
        self, objective: Objective, anchor: Tensor, gradient: Tensor, rate: Tensor, active: Tensor
    ) -> list[Tensor]:
        """Step on each minibatch, by how its gradient differs from that at `anchor`, where it is `gradient` on all
        rows. Return the points, averaged over the processes, and which members have left their domain."""
        rows, point, failed = self.rows, anchor, torch.zeros_like(rate)
        curvature = objective.curvature(anchor, None if objective.trusts_curvature else gradient)
        steps = rate.to(anchor.dtype)[:, None] / curvature
        for batch in rows.minibatches(self.solver.batch_size, self.solver.generator):  # type: ignore[arg-type]
            share = rows.weight / batch.total(batch.x.new_ones(len(batch))).clamp_min(torch.finfo(torch.float32).tiny)
            new, old = (objective.differentiated(each, batch, share)[1] for each in (point, anchor))
            with collecting_unsolved():  # The full passes that follow decide whether the fit has converged.
                point = objective.prox(point - steps * (new - old + gradient), steps, active)
            failed = objective.within_domain(point, failed)
            point = where(failed[:, None] > 0, anchor, point)
        failed, total = add_across([failed, point], rows.distributed)
        return [total / process_position(rows.distributed)[1], failed > 0]
