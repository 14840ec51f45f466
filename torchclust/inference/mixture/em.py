"""EM, as a step from one batch of models to the next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...models.statistics import Parameters
from ...penalties.maps.unsolved import collecting_unsolved
from ..data.rows import Rows
from ..optim.runs import Run
from ..optim.stopping import remaining_gain
from .state import Iterate, Penalties, Reason, Solver, State, batch_size, chosen, select
from .steps import Steps, chunk_size, collapse_size

INNER_TOLERANCE = 0.1
"""The tolerance of an M-step's inner solver, as a share of the loop's."""

FIRST_CHECK = 2
"""Extrapolation needs three objectives. In wide data half of a search's members have converged by then."""


@dataclass
class EM:
    """A member finishes at a check, once it has less than the solver's tolerance left to gain."""

    steps: Steps
    rows: Rows
    solver: Solver
    size: int = 0

    def first(self, state: State, penalties: Penalties) -> Iterator[Iterate]:
        """Yield the batch after its first E-step."""
        self.size = chunk_size(self.steps, batch_size(state.parameters))
        expectation = self.rows.for_members(self.steps.e_step)(self.rows, state.parameters, self.size)
        objective = expectation.log_likelihood - self.steps.penalty(state.parameters, penalties)
        yield self._judged(Iterate.first(state, self.rows, penalties, expectation, objective[:, None].expand(-1, 3)))

    def step(self, now: Iterate) -> Iterate:
        """Take an M-step and an E-step. With a `run` of fixed length, nothing is read on the host."""
        # An M-step that may look finds out for itself how to measure the curvature.
        run = Run() if now.run.length is None else replace(now.run)
        tolerance = INNER_TOLERANCE * self.solver.tolerance(self.rows)
        with collecting_unsolved() as reports:
            state = self.steps.m_step(now.carried, replace(now.state, run=run), now.penalties, tolerance)
        if reports:
            state = replace(state, stalled=torch.ones_like(now.active))
        if not (now.active.is_cpu and now.active.all()):
            state = replace(state, parameters=chosen(now.active, state.parameters, now.state.parameters))
        expectation = now.rows.for_members(self.steps.e_step)(now.rows, state.parameters, self.size)
        objective = expectation.log_likelihood - self.steps.penalty(state.parameters, now.penalties)
        recent, unsolved = torch.cat([now.recent[:, 1:], objective[:, None]], 1), (*reports, now.unsolved)[0]
        flags = now.active, now.status, now.n_iter + now.active
        return self._judged(
            Iterate(state, now.rows, now.penalties, expectation, recent, *flags, run, now.count + 1, unsolved)
        )

    def until_check(self, now: Iterate) -> int:
        """Return the steps to take before the host looks."""
        every = self.steps.check_every
        following = FIRST_CHECK if now.count < FIRST_CHECK else (now.count // every + 1) * every
        return min(following, self.solver.max_iter) - now.count

    def repeats_itself(self, now: Iterate, count: int, soon: bool) -> bool:
        """Return whether the next `count` steps, or those `soon` after, are the run that all later ones repeat."""
        every = self.steps.check_every
        return (
            count == every
            and (soon or now.count >= max(FIRST_CHECK, every))
            and now.count + count < self.solver.max_iter
        )

    def finished(self, now: Iterate, members: Tensor) -> tuple[Parameters, Tensor, Tensor]:
        """Return the parameters, the log-likelihood and the `Reason` of members that have stopped."""
        return select(now.state.parameters, members), now.carried.log_likelihood[members], now.status[members]

    def _judged(self, now: Iterate) -> Iterate:
        count, last = now.count, now.count == self.solver.max_iter
        if not (last or count == FIRST_CHECK or (count > FIRST_CHECK and count % self.steps.check_every == 0)):
            return now
        oldest, older, newest = now.recent.unbind(1)
        converged = remaining_gain(oldest, older, newest) <= self.solver.tolerance(self.rows)
        if count < FIRST_CHECK:
            converged = torch.zeros_like(converged)
        if now.state.unfinished is not None:
            converged = converged & ~now.state.unfinished
        status = converged * Reason.CONVERGED.value
        if now.state.stalled is not None:
            status.masked_fill_(converged & now.state.stalled, Reason.STALLED)
        is_sound = (now.carried.counts.amin(-1) >= collapse_size(self.steps, self.rows)) & (newest.abs() < torch.inf)
        status = torch.where(now.active, status.masked_fill_(~is_sound, Reason.COLLAPSED), now.status)
        return replace(now, status=status, active=torch.zeros_like(now.active) if last else status == Reason.MAX_ITER)
