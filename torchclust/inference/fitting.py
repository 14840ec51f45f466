"""Fitting a mixture from several starts and at several strengths, by either solver."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..models import Chunk, DiagonalMixture, Mixture, Statistics
from ..models.statistics import Parameters
from .em import REASONS, Fits, chunk_rows, expectation_maximization
from .hartigan import memberships
from .msteps import Penalties
from .proximal import fit_proximal
from .rows import Rows
from .runtime import cache_budget, memory_budget, spans
from .starts import initial_parameters, neutral_parameters
from .stopping import SolverResult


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
    """

    name: str = "em"
    tol: float = 1e-7
    max_iter: int = 1000
    batch_size: int | None = None
    generator: torch.Generator | None = None
    on_step: Callable[[], object] | None = None

    def tolerance(self, model: Mixture, rows: Rows) -> float:
        """Return the tolerance on the objective's own scale."""
        return self.tol * rows.weight * model.n_features


def default_strengths(
    covariance_type: str, n_samples: float, n_features: int, n_components: int
) -> tuple[float, float]:
    """Return L1 strengths for the means and the covariance parameter of standardized data.

    The unit is sqrt(log p) standard deviations of the score of a noise coordinate in a cluster of n / K
    rows, so that a share of the noise that shrinks with p gets through. A rich covariance takes over the job
    of penalized means, and the clusters dissolve, so the precision models get less and a factor model none.
    Beyond about (n / K) / sqrt(p) that feeds itself: the shrinkage of all p means adds up to one direction
    of large variance, along which shrinking further is nearly free.
    Under `full` every cluster pays for a matrix, and a strong penalty empties all but one.
    """
    size, level = n_samples / n_components, math.sqrt(math.log(n_features))
    unit = level * math.sqrt(size * max(n_components - 1, 1) / n_components)
    gentle = min(0.4 * unit, size / math.sqrt(n_features))
    return {
        "tied_diag": (unit, 0.0),
        "diag": (unit, unit / math.sqrt(2)),
        "tied": (gentle, 0.75 * level * math.sqrt(n_samples)),
        "full": (gentle, 0.3 * level * math.sqrt(size)),
        "factor": (0.0, 0.0),
    }[covariance_type]


def batch_limit(model: Mixture, rows: Rows) -> int:
    """Return how many models advance together: what the cache holds, or what memory does if passes are dear."""
    per_row, fixed = model.elements()
    device = model.means.device
    small = isinstance(rows.data, Chunk) and rows.n_rows <= 2048
    budget = cache_budget(device) if small else memory_budget(device) // 2
    return max(1, budget // max(fixed, per_row * min(rows.n_rows, 512)))


@torch.no_grad()
def fit_starts(model: Mixture, rows: Rows, partitions: Tensor, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from each of (S, m) partitions of `rows.sample`, and return the winner at each of (G, 2) strengths.

    Without `strengths` the model's own penalties apply, and the result has one member.
    """
    sample, n_starts, limit = rows.sample, len(partitions), batch_limit(model, rows)
    tall = isinstance(model, DiagonalMixture) and rows.weight > 8 * len(sample)
    if tall and strengths is None and 1 < n_starts <= limit:
        return resume(model, rows, _rehearse(model, rows, partitions, solver), solver)
    members = memberships(partitions, model.n_components, sample.x.dtype)
    stand_in = _stand_in(rows)
    neutral = neutral_parameters(model, sample, partitions) if n_starts <= limit else None

    def fit(points: slice, starts: slice) -> Fits:
        own = neutral or neutral_parameters(model, sample, partitions[starts])
        spread = None if strengths is None else strengths[points].repeat_interleave(starts.stop - starts.start, 0)
        return _solve(model, rows, own, lambda at: model.statistics(stand_in, members[starts], at), spread, solver)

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


def _stand_in(rows: Rows) -> Chunk:
    """Return the sample with the weight of all rows, so that the penalties keep their scale."""
    sample = rows.sample
    return replace(sample, weights=sample.x.new_full((len(sample),), rows.weight / len(sample)))


def _rehearse(model: Mixture, rows: Rows, partitions: Tensor, solver: Solver) -> Parameters:
    """Fit every start to the sample alone, and return the (1, ...) parameters that score best on all rows.

    Poor starts crawl for hundreds of steps, and on tall data they would take nearly all of the passes.
    """
    fits = fit_each(model, _stand_in(rows), partitions, replace(solver, name="em", on_step=None))
    scored = resume(model, rows, fits.parameters, Solver(max_iter=0))
    return scored[scored.best(len(partitions))].parameters


@torch.no_grad()
def fit_each(model: Mixture, chunk: Chunk, partitions: Tensor, solver: Solver) -> Fits:
    """Fit a small model to `chunk` from each of its (S, n) partitions, and return all the fits."""
    members = memberships(partitions, model.n_components, chunk.x.dtype)
    neutral = neutral_parameters(model, chunk, partitions)
    return _solve(model, Rows(chunk), neutral, lambda at: model.statistics(chunk, members, at), None, solver)


@torch.no_grad()
def fit_labels(model: Mixture, rows: Rows, labels: Tensor, solver: Solver) -> Fits:
    """Fit from one starting cluster for each of this process's rows."""

    def statistics(parameters: Parameters) -> Statistics:
        position = 0

        def count(chunk: Chunk) -> Statistics:
            nonlocal position
            own, position = labels[position : position + len(chunk)], position + len(chunk)
            own = own if chunk.labels is None else torch.where(chunk.labels >= 0, chunk.labels, own)
            return model.statistics(chunk, memberships(own[None], model.n_components, chunk.x.dtype), parameters)

        return rows.total(count, chunk_rows(model))

    partition = labels.new_zeros(1, len(rows.sample))
    neutral = neutral_parameters(model, rows.sample, partition)
    if "loadings" in neutral:  # Loadings come from the sample, whose rows go to the nearest starting center.
        first = statistics(neutral)
        partition = torch.cdist(first.sums / first.counts[..., None].clamp_min(1e-10), rows.sample.x[None]).argmin(1)
        neutral = neutral_parameters(model, rows.sample, partition)
    return _solve(model, rows, neutral, statistics, None, solver)


def _solve(
    model: Mixture,
    rows: Rows,
    neutral: Parameters,
    statistics: Callable[[Parameters], Statistics],
    strengths: Tensor | None,
    solver: Solver,
) -> Fits:
    penalties, tolerance = Penalties.of(model, strengths), solver.tolerance(model, rows)
    copies = 1 if strengths is None else len(strengths) // len(neutral["logits"])
    start = initial_parameters(model, neutral, statistics, penalties, tolerance, copies)
    return resume(model, rows, start, solver, strengths)


@torch.no_grad()
def resume(model: Mixture, rows: Rows, parameters: Parameters, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from (B, ...) parameters, at (B, 2) strengths or the model's own."""
    limits: dict[str, Any] = {
        "tolerance": solver.tolerance(model, rows),
        "max_iter": solver.max_iter,
        "on_step": solver.on_step,
    }
    if solver.name == "em":
        return expectation_maximization(model, rows, parameters, Penalties.of(model, strengths), **limits)
    fits = []
    for member in range(len(parameters["logits"])):
        own = at_strengths(model, None if strengths is None else strengths[member])
        own.assign({name: parameters[name][member] for name in own.current()})
        result = fit_proximal(own, rows, batch_size=solver.batch_size, generator=solver.generator, **limits)
        fits.append(
            Fits(
                {name: value.detach()[None] for name, value in own.current().items()},
                result.history[-1:] + own.penalty(),
                result.history[None],
                torch.tensor([result.n_iter], device=own.means.device),
                torch.tensor([REASONS.index(result.reason)], device=own.means.device),
            )
        )
    return Fits.join(fits)


def at_strengths(model: Mixture, strengths: Tensor | None) -> Mixture:
    """Return a copy of `model` with its two penalties at (2,) strengths."""
    clone = copy.deepcopy(model)
    for name, strength in zip(("mean_penalty", "covariance_penalty"), [] if strengths is None else strengths.tolist()):
        if getattr(clone, name) is not None:
            setattr(clone, name, getattr(clone, name).with_strength(strength))
    return clone


def fit_mixture(
    model: Mixture, x: Tensor | Rows, *, solver: str = "em", tol: float = 1e-7, max_iter: int = 1000
) -> SolverResult:
    """Fit `model` in place, from its current parameters, to (n, p) rows that are centered near the origin.

    Args:
        model: Any mixture, with its penalties.
        x: The rows. Nothing is standardized here.
        solver: `"em"` or `"proximal"`.
        tol: The gain in the objective, per cell of `x`, that is not worth further steps.
        max_iter: The most steps.
    """
    if solver not in ("em", "proximal"):
        raise ValueError(f"solver must be 'em' or 'proximal', got {solver!r}.")
    rows = x if isinstance(x, Rows) else Rows(model.chunk(x.detach()))
    start = {name: value.detach()[None] for name, value in model.current().items()}
    fits = resume(model, rows, start, Solver(solver, tol, max_iter))
    model.assign({name: value[0] for name, value in fits.parameters.items()})
    return fits.result(0)


@torch.no_grad()
def partitions_of(model: Mixture, sample: Chunk, fits: Fits) -> Tensor:
    """Return the (B, m) most probable cluster of each row of the sample."""
    return model.density(fits.parameters)(sample).mT.contiguous().argmax(-1)
