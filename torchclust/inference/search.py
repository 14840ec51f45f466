"""Scoring one mixture at many strengths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..models import Chunk, DiagonalMixture, Mixture, PrecisionMixture
from ..models.statistics import Parameters
from ..penalties.batch import PenaltyBatch
from .em import REASONS, Fits, chunk_rows
from .fitting import Solver, batch_limit, fit_starts, partitions_of
from .grids import around
from .hartigan import memberships
from .rows import Rows
from .runtime import process_position, run_tasks, spans
from .starts import distinct

Grid = tuple[list[float], list[float]]
"""The strengths of the mean penalty and of the covariance penalty."""


@dataclass(frozen=True)
class Candidates:
    """One mixture, fitted at G pairs of strengths.

    Attributes:
        strengths: (G, 2) the pairs.
        columns: (G,) figures by name: `objective`, `log_likelihood`, `degrees_of_freedom`, `bic`, `relaxed_bic`,
            `n_selected`, `converged`, `collapsed` and, with held-out rows, `held_out`.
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
    model: Mixture,
    rows: Rows,
    partitions: Tensor,
    grid: Grid,
    solver: Solver,
    held_out: Chunk | None = None,
    distributed: bool = False,
) -> Candidates:
    """Fit every pair of the grid from every partition, and keep each pair's best start."""
    device = model.means.device
    points = torch.tensor(list(itertools.product(*grid)), dtype=torch.float64, device=device)

    def score(block: slice) -> Candidates:
        fits = fit_starts(model, rows, partitions, solver, points[block])
        freedom, n_selected = model.degrees_of_freedom(fits.parameters), model.support(fits.parameters).sum(-1)
        columns = {
            "objective": fits.objective,
            "log_likelihood": fits.log_likelihood,
            "degrees_of_freedom": freedom,
            "bic": bic(fits.log_likelihood, freedom.double(), rows.weight),
            "relaxed_bic": _relaxed_bic(model, rows, fits, freedom, n_selected),
            "n_selected": n_selected,
            "converged": fits.reasons == REASONS.index("converged"),
            "collapsed": fits.reasons == REASONS.index("collapsed"),
        }
        if held_out is not None:
            columns["held_out"] = held_out.total(model.density(fits.parameters)(held_out).logsumexp(-2))
        best = fits[_ranking(columns)[:1]].parameters
        return Candidates(
            points[block], columns, partitions_of(model, rows.sample, fits), best, len(freedom) * len(partitions)
        )

    size = min(batch_limit(model, rows), -(-len(points) // process_position(distributed)[1]))
    return Candidates.join(run_tasks(score, spans(len(points), size), "", distributed=distributed), device)


def _relaxed_bic(model: Mixture, rows: Rows, fits: Fits, freedom: Tensor, n_selected: Tensor) -> Tensor:
    """Return BIC with what L1 kept put back at its unshrunk estimate, plus log(p) / 2 per selected feature.

    L1 both selects and shrinks. Charged for the shrinkage, plain BIC buys it off with a weaker penalty,
    and so with noise features, or gives up on faint clusters. The extra term, as in the extended BIC of
    Chen and Chen (2008), pays for having picked the features. Other models and penalties keep plain BIC.
    """
    parameters, size = fits.parameters, chunk_rows(model, len(freedom))
    lasso = all(PenaltyBatch(each).l1_slopes(parameters[name]) is not None for name, each in model.penalties().items())
    if not lasso or not isinstance(model, DiagonalMixture):
        return bic(fits.log_likelihood, freedom.double(), rows.weight)
    statistics = rows.total(model.accumulator(parameters), size)
    cells = statistics.moments["cells"].clamp_min(1e-10)
    means = statistics.sums / cells * (parameters["means"] != 0)
    scatter = statistics.moments["squares"] - means * statistics.sums
    if model.shared:
        scatter, cells = scatter.sum(-2, keepdim=True), cells.sum(-2, keepdim=True)
    departures = model.to_departures((scatter / cells).clamp(min=model.variance_floor)) * (
        parameters["departures"] != 0
    )
    relaxed = rows.total(model.accumulator(parameters | {"means": means, "departures": departures}), size)
    return bic(relaxed.log_likelihood, freedom.double(), rows.weight) + math.log(model.n_features) / 2 * n_selected


def _leaders(model: Mixture, rows: Rows, found: Candidates, partitions: Tensor, count: int) -> Tensor:
    order = found.ranking()
    reached = found.partitions[order[(found.columns["n_selected"][order] > 0) & ~found.columns["collapsed"][order]]]
    # A fit that has shrunk a cluster out of sight makes a poor start.
    smallest = memberships(reached, model.n_components, torch.float32).sum(-1).amin(-1)
    return distinct(torch.cat([reached[smallest > 2], partitions]), rows.sample, model.n_components)[:count]


def probe_starts(
    model: Mixture, rows: Rows, partitions: Tensor, grid: Grid, solver: Solver, distributed: bool
) -> tuple[Tensor, int]:
    """Try all starts at a few central strengths. Return the best partitions that they reach, and the number of fits.

    Those partitions are far better than the starts, so a few of them serve the whole grid.
    """
    if len(partitions) == 1 or len(grid[0]) * len(grid[1]) == 1:
        return partitions, 0
    cheap = isinstance(model, DiagonalMixture)
    first, second = ((axis[2:-2:2] if cheap else []) or [axis[len(axis) // 2]] for axis in grid)
    first = first if not isinstance(model, PrecisionMixture) else grid[0][-1:]  # Free means settle at once.
    probes = score_grid(model, rows, partitions, (first, second), solver, None, distributed)
    return _leaders(model, rows, probes, partitions, 3 if cheap else 1), probes.n_fits


def search_strengths(
    model: Mixture,
    rows: Rows,
    partitions: Tensor,
    grid: Grid,
    solver: Solver,
    *,
    refine: tuple[bool, bool] = (False, False),
    distributed: bool = False,
) -> Candidates:
    """Score a grid, and then a finer one around the lowest BIC along the axes that `refine` marks."""
    starts, n_probes = probe_starts(model, rows, partitions, grid, solver, distributed)
    found = score_grid(model, rows, starts, grid, solver, None, distributed)
    if any(refine) and model.n_components > 1:
        best = found.strengths[found.ranking()[0]].tolist()
        first, second = (around(*each) if free else [each[0]] for each, free in zip(zip(best, grid), refine))
        starts = _leaders(model, rows, found, partitions, 2)
        finer = score_grid(model, rows, starts, (first, second), solver, None, distributed)
        found = Candidates.join([found, finer], model.means.device)
    return replace(found, n_fits=found.n_fits + n_probes)
