"""Fitting a mixture from several starts and at several strengths, by either solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk
from ...models.statistics import Parameters
from ...penalties.maps.unsolved import collecting_unsolved
from ..data.rows import Rows
from ..kernels import memberships
from ..processes import add_across
from ..runtime import spans, task_budget
from .em import expectation_maximization
from .family import LEAST_CHUNK, Family
from .proximal import fit_proximal
from .state import Fits, Penalties, State, select

TALL = 8
"""Data is tall if it has this many times the rows of its sample."""


@dataclass(frozen=True)
class Solver:
    """How to fit.

    Attributes:
        name: `"em"` or `"proximal"`.
        tol: The gain in the objective, per cell of the data, that is not worth further steps.
        max_iter: The most steps.
        batch_size: Rows per minibatch of the proximal solver.
        generator: The source of the minibatches.
        on_step: Called after every step.
        exchange: Whether each start is first improved by moving single rows.
    """

    name: str = "em"
    tol: float = 1e-7
    max_iter: int = 1000
    batch_size: int | None = None
    generator: torch.Generator | None = None
    on_step: Callable[[], object] | None = None
    exchange: bool = False

    def tolerance(self, family: Family, rows: Rows) -> float:
        """Return the tolerance on the objective's own scale."""
        return self.tol * rows.weight * family.model.n_features


def batch_limit(family: Family, rows: Rows) -> int:
    """Return how many models advance together: what the cache holds, or more if passes are slow."""
    per_row, fixed = family.model.elements()
    device = family.model.logits.device
    budget = task_budget(device, cached=True) if rows.is_small else task_budget(device) // 2
    return max(1, budget // max(fixed, per_row * min(rows.n_rows, LEAST_CHUNK)))


@torch.no_grad()
def fit_starts(family: Family, rows: Rows, partitions: Tensor, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from each of (S, m) partitions of `rows.sample`, and return the winner at each of (G, penalties) strengths.

    Without `strengths` the model's own penalties apply, and the result has one member.
    """
    n_starts, limit = len(partitions), batch_limit(family, rows)
    if family.screens_starts and rows.weight > TALL * len(rows.sample) and strengths is None and 1 < n_starts <= limit:
        return resume(family, rows, State(_screen_starts(family, rows, partitions, solver)), solver)
    neutral = family.neutral_parameters(rows, partitions) if n_starts <= limit else None

    def fit(points: slice, starts: slice) -> Fits:
        own = neutral or family.neutral_parameters(rows, partitions[starts])
        spread = None if strengths is None else strengths[points].repeat_interleave(starts.stop - starts.start, 0)
        return _solve(family, rows, rows.stand_in, partitions[starts], own, spread, solver)

    winners = []
    for points in spans(1 if strengths is None else len(strengths), limit // n_starts):
        best = None
        for starts in spans(n_starts, limit):
            fits = fit(points, starts)
            fits = fits[fits.best(starts.stop - starts.start)]
            best = fits if best is None else (both := Fits.join([best, fits]))[both.best(2)]
        assert best is not None
        winners.append(best)
    return Fits.join(winners)


def _screen_starts(family: Family, rows: Rows, partitions: Tensor, solver: Solver) -> Parameters:
    """Fit every start to the sample alone, and return the (1, ...) parameters that score best on all rows.

    Poor starts crawl for hundreds of steps, and on tall data they would take nearly all of the passes.
    """
    fits = fit_each(family, rows.stand_in.sample, partitions, replace(solver, name="em", on_step=None))
    scored = resume(family, rows, State(fits.parameters), Solver(max_iter=0))
    return scored[scored.best(len(partitions))].parameters


@torch.no_grad()
def fit_each(family: Family, chunk: Chunk, partitions: Tensor, solver: Solver) -> Fits:
    """Fit a small model to `chunk` from each of its (S, n) partitions, and return all the fits."""
    rows = Rows.as_own_sample(chunk)
    return _solve(family, rows, rows, partitions, family.neutral_parameters(rows, partitions), None, solver)


@torch.no_grad()
def fit_labels(family: Family, rows: Rows, labels: Tensor, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from one starting cluster for each of this process's rows, at each of (G, penalties) `strengths` if given."""
    return _solve(family, rows, rows, labels[None], family._neutral_for_labels(rows, labels), strengths, solver)


def _solve(
    family: Family,
    rows: Rows,
    partitioned: Rows,
    partitions: Tensor,
    neutral: Parameters,
    strengths: Tensor | None,
    solver: Solver,
) -> Fits:
    """Start from the `partitions` of `partitioned`, which are the rows or their stand-in, and fit to all rows."""
    penalties, tolerance = Penalties.of(family.model, strengths), solver.tolerance(family, rows)
    copies = 1 if strengths is None else len(strengths) // len(partitions)
    if solver.exchange:  # The moves depend on the strengths, so the copies no longer share their partitions.
        starts = torch.arange(len(partitions), device=partitions.device).repeat(copies)
        members = torch.arange(len(starts), device=starts.device)[:, None]
        each = zip(partitions[starts], (penalties[member] for member in members))
        partitions = torch.stack([family._exchanged(partitioned, labels, own, tolerance) for labels, own in each])
        neutral, copies = select(neutral, starts), 1
    with collecting_unsolved():  # Only the last steps of a fit have to be exact.
        start = family.start(partitioned, partitions, neutral, penalties, tolerance, copies)
    return resume(family, rows, start, solver, strengths)


@torch.no_grad()
def resume(family: Family, rows: Rows, state: State, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from a batch of B models, at (B, penalties) strengths or the model's own."""
    penalties = Penalties.of(family.model, strengths)
    limits: dict[str, Any] = {
        "tolerance": solver.tolerance(family, rows),
        "max_iter": solver.max_iter,
        "on_step": solver.on_step,
    }
    if solver.name == "em":
        with family._threads_for(rows):
            return expectation_maximization(family, rows, state, penalties, **limits)
    limits |= {"batch_size": solver.batch_size, "generator": solver.generator}
    models = penalties.models(family.model, state.parameters)
    return Fits.join([fit_proximal(family, model, rows, **limits) for model in models])


@torch.no_grad()
def partition_like(family: Family, rows: Rows, labels: Tensor) -> Tensor:
    """Return the (1, m) partition of `rows.sample` by the nearest center of this process's (n,) `labels`."""
    members = memberships(labels, family.model.n_components, rows.sample.x.dtype)
    sums = sum(members[:, place] @ chunk.x for place, chunk in rows.placed_chunks())
    sums, counts = add_across([torch.as_tensor(sums), members.sum(1, keepdim=True)], rows.distributed)
    return torch.cdist(rows.sample.x, sums / counts.clamp_min(1)).argmin(1)[None]


@torch.no_grad()
def partitions_of(family: Family, sample: Chunk, fits: Fits) -> Tensor:
    """Return the (B, m) most probable cluster of each row of the sample."""
    return family.density(fits.parameters)(sample).mT.contiguous().argmax(-1)
