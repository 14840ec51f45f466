"""Scoring one mixture at many strengths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk
from ...models.statistics import Parameters
from ..data.rows import Rows
from ..kernels import memberships
from ..processes import process_position
from ..runtime import run_tasks, spans
from .family import Family, Grid
from .fitting import Solver, batch_limit, fit_starts, partitions_of
from .grids import around
from .starts import distinct
from .state import Fits, Reason

N_REFINING_STARTS = 2
"""The best partitions of a grid from which the finer grid starts."""

MOST_REFINEMENTS = 3
"""The steps, of a third of a grid's spacing each, that a climb takes along an axis from the best point."""

HOPELESS = 0.5
"""The held-out log-likelihood per cell that shrinking the other parameters never makes up."""


@dataclass(frozen=True)
class Candidates:
    """One mixture, fitted at G points of a grid.

    Attributes:
        strengths: (G, penalties) the points.
        columns: (G,) figures by name: `objective`, `log_likelihood`, `degrees_of_freedom`, `bic`, `relaxed_bic`,
            `n_selected`, `converged`, `collapsed` and, with h held-out rows, `held_out` and the (G, h) `row_scores`.
        partitions: (G, m) the clusters of the sample.
        parameters: (1, ...) those of the candidate that `ranking` puts first.
        n_fits: The fits that were run, counting each start.
    """

    strengths: Tensor
    columns: dict[str, Tensor]
    partitions: Tensor
    parameters: Parameters
    n_fits: int

    def ranking(self) -> Tensor:
        """Return positions from best to worst, by held-out likelihood or else BIC, with flawed fits last."""
        return _ranking(self.columns)

    @classmethod
    def join(cls, parts: Sequence[Candidates], device: torch.device) -> Candidates:
        """Concatenate candidates, which may have come from other processes."""
        columns = {name: torch.cat([part.columns[name].to(device) for part in parts]) for name in parts[0].columns}
        owners = [part for part in parts for _ in range(len(part.strengths))]
        parameters = {name: value.to(device) for name, value in owners[int(_ranking(columns)[0])].parameters.items()}
        strengths = torch.cat([part.strengths.to(device) for part in parts])
        partitions = torch.cat([part.partitions.to(device) for part in parts])
        return cls(strengths, columns, partitions, parameters, sum(part.n_fits for part in parts))


def _ranking(columns: dict[str, Tensor]) -> Tensor:
    order = (
        (-columns["held_out"] if "held_out" in columns else columns["relaxed_bic"])
        .nan_to_num(math.inf)
        .argsort(stable=True)
    )
    flaws = 2 * columns["collapsed"] + (columns["n_selected"] == 0)
    return order[flaws[order].argsort(stable=True)]


def bic(log_likelihood: Any, degrees_of_freedom: Any, n_samples: float) -> Any:
    """Return -2 log L + d log n."""
    return -2 * log_likelihood + degrees_of_freedom * math.log(n_samples)


@torch.no_grad()
def score_grid(
    family: Family,
    rows: Rows,
    partitions: Tensor,
    grid: Grid,
    solver: Solver,
    held_out: Chunk | None = None,
    distributed: bool = False,
) -> Candidates:
    """Fit every point of the grid from every partition, and keep each point's best start."""
    device = family.model.logits.device
    points = torch.tensor(list(itertools.product(*grid)), dtype=torch.float64, device=device)

    def score(block: slice) -> Candidates:
        fits = fit_starts(family, rows, partitions, solver, points[block])
        freedom, n_selected = family.degrees_of_freedom(fits.parameters), family.support(fits.parameters).sum(-1)
        columns = {
            "objective": fits.objective,
            "log_likelihood": fits.log_likelihood,
            "degrees_of_freedom": freedom,
            "bic": bic(fits.log_likelihood, freedom.double(), rows.weight),
            "relaxed_bic": _relaxed_bic(family, rows, fits, solver, freedom, n_selected),
            "n_selected": n_selected,
            "converged": fits.reasons == Reason.CONVERGED,
            "collapsed": fits.reasons == Reason.COLLAPSED,
        }
        if held_out is not None:
            columns["row_scores"] = family.density(fits.parameters)(held_out).logsumexp(-2)
            columns["held_out"] = held_out.total(columns["row_scores"])
        best = fits[_ranking(columns)[:1]].parameters
        return Candidates(
            points[block], columns, partitions_of(family, rows.sample, fits), best, len(freedom) * len(partitions)
        )

    size = min(batch_limit(family, rows), -(-len(points) // process_position(distributed)[1]))
    return Candidates.join(run_tasks(score, spans(len(points), size), "", distributed=distributed), device)


def _relaxed_bic(family: Family, rows: Rows, fits: Fits, solver: Solver, freedom: Tensor, n_selected: Tensor) -> Tensor:
    """Return BIC with the penalties' shrinkage undone, plus the family's charge per selected feature.

    A penalty both selects and shrinks. Charged for the shrinkage, plain BIC buys it off with a weaker penalty,
    and so with noise features, or gives up on faint clusters. The extra term, as in the extended BIC of
    Chen and Chen (2008), pays for having picked the features. A family that cannot undo it keeps plain BIC.
    """
    relaxed = family._relaxed_log_likelihood(rows, fits, solver.tolerance(family, rows))
    if relaxed is None:
        return bic(fits.log_likelihood, freedom.double(), rows.weight)
    return bic(relaxed, freedom.double(), rows.weight) + family._selection_charge() * n_selected


def _leaders(family: Family, rows: Rows, found: Candidates, partitions: Tensor, count: int) -> Tensor:
    order = found.ranking()
    reached = found.partitions[order[(found.columns["n_selected"][order] > 0) & ~found.columns["collapsed"][order]]]
    # A fit that has shrunk a cluster out of sight makes a poor start.
    smallest = memberships(reached, family.model.n_components, torch.float32).sum(-1).amin(-1)
    return distinct(torch.cat([reached[smallest > 2], partitions]), rows.sample, family.model.n_components)[:count]


def probe_starts(
    family: Family, rows: Rows, partitions: Tensor, grid: Grid, solver: Solver, distributed: bool
) -> tuple[Tensor, int]:
    """Try all starts at a few central strengths. Return the best partitions that they reach, and the number of fits.

    Those partitions are far better than the starts, so a few of them serve the whole grid.
    """
    if len(partitions) == 1 or all(len(axis) == 1 for axis in grid):
        return partitions, 0
    probes = score_grid(family, rows, partitions, family._trial_strengths(grid, rows), solver, None, distributed)
    return _leaders(family, rows, probes, partitions, family.n_search_starts), probes.n_fits


def search_strengths(
    family: Family,
    rows: Rows,
    partitions: Tensor,
    grid: Grid,
    solver: Solver,
    *,
    refine: Sequence[bool] = (),
    distributed: bool = False,
) -> Candidates:
    """Score a grid, and then a finer one around the lowest BIC along the axes that `refine` marks."""
    starts, n_probes = probe_starts(family, rows, partitions, grid, solver, distributed)
    found = score_grid(family, rows, starts, grid, solver, None, distributed)
    if any(refine) and family.model.n_components > 1:
        best = found.strengths[found.ranking()[0]].tolist()
        nearby = [around(center, axis) if free else [center] for center, axis, free in zip(best, grid, refine)]
        starts = _leaders(family, rows, found, partitions, N_REFINING_STARTS)
        finer = score_grid(family, rows, starts, nearby, solver, None, distributed)
        found = Candidates.join([found, finer], family.model.logits.device)
    return replace(found, n_fits=found.n_fits + n_probes)


def follow_downward(grid: Grid, evaluate: Callable[[Grid], tuple[float, float]], n_features: int) -> None:
    """Evaluate the second of two axes from its top, only while the held-out score rises.

    Weak penalties on precisions are the slow ones. Each is first tried with the weakest strength of the first axis.

    Args:
        grid: The two axes.
        evaluate: Scores part of the grid. It returns the best score per row among sound fits, and among all.
        n_features: The number of features.
    """
    best_sound = best = -math.inf
    for strength in grid[1]:
        sound, reached = evaluate([grid[0][-1:], [strength]])
        if sound < best_sound:
            break
        best_sound, best = max(best_sound, sound), max(best, reached)
        if len(grid[0]) > 1 and not reached < best - HOPELESS * n_features:  # EM crawls in such overfitted models.
            best = max(best, evaluate([grid[0][:-1], [strength]])[1])


def climb_axes(grid: Grid, derived: Sequence[bool], score: Callable[[tuple[float, ...]], float]) -> None:
    """Search two axes one at a time, each from its cheap end and only while the held-out score rises; then refine.

    The second axis, of the precisions, is followed downward with the means free. The first is then followed upward,
    since EM crawls while a strong penalty on the means hands their differences over to the covariances.

    Args:
        grid: The two axes.
        derived: Whether each was derived from the data. Every strength of one that was given is tried.
        score: The held-out score at a point, or NaN if the fit is not sound.
    """
    scores: dict[tuple[float, ...], float] = {}

    def best() -> tuple[float, ...]:
        return max(scores, key=scores.__getitem__, default=(grid[0][-1], grid[1][0]))

    def follow(axis: int, strengths: Sequence[float], patient: bool) -> None:
        center, highest = best(), -math.inf
        for strength in strengths:
            point = (*center[:axis], strength, *center[axis + 1 :])
            point = next((known for known in scores if all(map(math.isclose, known, point))), point)
            if point not in scores:
                scores[point] = -math.inf if math.isnan(value := score(point)) else value
            # Strong fusion can dissolve a cluster that a weaker one keeps, so a collapse does not end the second axis.
            if scores[point] < highest and not patient and (axis == 0 or scores[point] > -math.inf):
                return
            highest = max(highest, scores[point])

    follow(1, grid[1], patient=False)
    follow(0, grid[0][::-1], patient=not derived[0])
    for axis in (place for place in range(len(grid)) if derived[place]):
        for _ in range(MOST_REFINEMENTS):
            center = best()
            follow(axis, [each for each in around(center[axis], grid[axis])[1::2] if each < grid[axis][0]], True)
            if best() == center:
                break
