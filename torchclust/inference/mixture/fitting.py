"""Fitting a mixture from several starts and at several strengths."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk, Statistics
from ...models.statistics import Parameters, rows_of
from ...penalties.maps.unsolved import collecting_unsolved
from ..data.rows import Rows
from ..data.stacks import Stack
from ..runtime import spans, task_budget
from .loop import solve
from .plan import Plan
from .starts import Starts
from .state import Fits, Penalties, Solver, State, batch_size, select
from .steps import EMPTY, LEAST_CHUNK, Steps

ROUGH_TOLERANCE = 1e-6
"""The gain per cell at which rough steps stop."""

TALL = 8
"""Data is tall if it has this many times the rows of its sample."""


def batch_limit(plan: Plan, rows: Rows) -> int:
    """Return how many models advance together: what the cache holds, or more if passes are slow."""
    per_row, fixed = plan.steps._elements()
    budget = task_budget(rows.device, cached=True) if rows.is_small else task_budget(rows.device) // 2
    return max(1, budget // max(fixed, per_row * min(rows.n_rows, LEAST_CHUNK)))


def fit_starts(plan: Plan, rows: Rows, partitions: Tensor, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from each of (S, m) partitions of `rows.sample`, and return the winner at each of (G, penalties) strengths.

    Without `strengths` the model's own penalties apply, and the result has one member.
    """
    n_starts, limit = len(partitions), batch_limit(plan, rows)
    if not solver.exchange and (rough := _rough(plan, rows, solver)) is not None:
        near = State(fit_starts(rough[0], rough[1], partitions, rough[2], strengths).parameters)
        batches = spans(batch_size(near.parameters), limit)
        return Fits.join([solve(plan.steps, rows, near[own], solver, rows_of(strengths, own)) for own in batches])
    is_tall = rows.weight > TALL * len(rows.sample)
    if plan.starts.screens_starts and is_tall and strengths is None and 1 < n_starts <= limit:
        # Poor starts crawl for hundreds of steps, and here they would take nearly all of the passes.
        fits = fit_each(plan, rows.stand_in.sample, partitions, replace(solver, name="em", on_step=None))
        scored = solve(plan.steps, rows, State(fits.parameters), Solver(max_iter=0))
        return solve(plan.steps, rows, State(scored[scored.best(n_starts)].parameters), solver)
    neutral_for = torch.no_grad()(plan.starts.neutral_parameters)
    neutral, winners = neutral_for(rows, partitions) if n_starts <= limit else None, []
    for points in spans(1 if strengths is None else len(strengths), limit // n_starts):
        best: list[Fits] = []
        for own in (partitions[starts] for starts in spans(n_starts, limit)):
            spread = None if strengths is None else strengths[points].repeat_interleave(len(own), 0)
            start = _start(plan, rows.stand_in, own, neutral or neutral_for(rows, own), spread, solver)
            fits = solve(plan.steps, rows, start, solver, spread)
            best.append(fits[fits.best(len(own))])
            if len(best) == 2:
                best = [(both := Fits.join(best))[both.best(2)]]
        winners += best
    return Fits.join(winners)


def _rough(plan: Plan, rows: Rows, solver: Solver) -> tuple[Plan, Any, Solver] | None:
    """Return the plan, the rows and the solver that choose among starts, if cheaper ones than these can."""
    if (found := plan.steps._rough(rows)) is None:
        return None
    quick = replace(solver, name="em", tol=max(solver.tol, ROUGH_TOLERANCE))
    return replace(plan, steps=found[0], starts=Starts(found[0])), found[1], quick


@torch.no_grad()
def fit_stacked(
    plan: Plan, stack: Stack, partitions: Tensor, solver: Solver, contests: Tensor, strengths: Tensor | None = None
) -> Fits:
    """Fit each member of a stack from its (B, m) partition of `stack.stand_in`, at its (B, penalties) strengths.

    Return the winner of each contest. The (B,) `contests` count up from 0, and each lies within one data set.
    """
    starts = torch.searchsorted(contests, torch.arange(int(contests[-1]) + 2, device=contests.device))
    if (rough := _rough(plan, stack.stand_in, solver)) is not None:
        near, first = fit_stacked(rough[0], rough[1], partitions, rough[2], contests, strengths), starts[:-1]
        return solve(plan.steps, stack.of_members(first), State(near.parameters), solver, rows_of(strengths, first))
    neutral = plan.starts._neutral_by_set(stack.stand_in, partitions)
    state = _start(plan, stack.stand_in, partitions, neutral, strengths, solver)
    fits, size = solve(plan.steps, stack, state, solver, strengths), int(starts.diff().max())
    # A contest with fewer members repeats its last.
    fits = fits[(starts[:-1, None] + torch.arange(size, device=starts.device)).minimum(starts[1:, None] - 1).flatten()]
    return fits[fits.best(size)]


@torch.no_grad()
def fit_each(plan: Plan, chunk: Chunk, partitions: Tensor, solver: Solver) -> Fits:
    """Fit a small model to `chunk` from each of its (S, n) partitions, and return all the fits."""
    neutral = plan.starts.neutral_parameters(rows := Rows.as_own_sample(chunk), partitions)
    return solve(plan.steps, rows, _start(plan, rows, partitions, neutral, None, solver), solver)


@torch.no_grad()
def fit_labels(plan: Plan, rows: Rows, labels: Tensor, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from one starting cluster for each of this process's rows, at each of (G, penalties) `strengths` if given."""
    like = (
        partition_like(plan, rows, labels) if plan.starts._reads_partitions else labels.new_zeros(1, len(rows.sample))
    )
    neutral = plan.starts.neutral_parameters(rows, like)
    return solve(plan.steps, rows, _start(plan, rows, labels[None], neutral, strengths, solver), solver, strengths)


@torch.no_grad()
def _start(
    plan: Plan, rows: Rows, partitions: Tensor, neutral: Parameters, strengths: Tensor | None, solver: Solver
) -> State:
    """Return a model for each of the (S, n) `partitions` of `rows`, and that again for each run of S `strengths`."""
    penalties, tolerance = Penalties.of(plan.model, strengths), solver.tolerance(rows)
    copies = 1 if strengths is None else len(strengths) // len(partitions)
    if solver.exchange:  # The moves depend on the strengths, so the copies no longer share their partitions.
        starts = torch.arange(len(partitions), device=partitions.device).repeat(copies)
        each = zip(partitions[starts], (penalties[member] for member in spans(len(starts), 1)))
        partitions = torch.stack([plan.starts._exchanged(rows, labels, own, tolerance) for labels, own in each])
        neutral, copies = select(neutral, starts), 1
    with collecting_unsolved():  # Only the last steps of a fit have to be exact.
        return plan.starts.start(rows, partitions, neutral, penalties, tolerance, copies)


@torch.no_grad()
def partition_like(plan: Plan, rows: Rows, labels: Tensor) -> Tensor:
    """Return the (1, m) partition of `rows.sample` by the nearest center of this process's (n,) `labels`."""
    parts = ((chunk, plan.steps._hard_shares(chunk, labels[None, place])) for place, chunk in rows.placed_chunks())
    found = rows.total(Statistics.of(chunk, chunk.weighted(members), None, {}) for chunk, members in parts)
    return torch.cdist(found.sums / found.counts[..., None].clamp_min(EMPTY), rows.sample.x[None]).argmin(1)


@torch.no_grad()
def partitions_of(steps: Steps, sample: Chunk, parameters: Parameters) -> Tensor:
    """Return the (B, m) most probable cluster of each row of the sample."""
    return steps.density(parameters)(sample).mT.contiguous().argmax(-1)
