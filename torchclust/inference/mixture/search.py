"""Scoring one mixture at many strengths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk
from ...models.statistics import Parameters
from ..data.rows import Rows
from ..kernels import memberships
from ..processes import process_position
from ..runtime import all_results, own_tasks, spans
from .fitting import batch_limit, fit_starts, partitions_of
from .grids import around
from .partitions import distinct
from .plan import Plan
from .policy import Grid
from .state import Fits, Reason, Solver
from .walk import line

N_REFINING_STARTS = 2
"""The best partitions of a grid from which the finer grid starts."""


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


@dataclass(frozen=True)
class Scorer:
    """Fits one model to `rows` at many strengths. Processes share the work if it is `distributed`."""

    plan: Plan
    rows: Rows
    solver: Solver
    distributed: bool = False

    def score(self, partitions: Tensor, grid: Grid, held_out: Chunk | None = None) -> Candidates:
        """Fit every point of the grid from every partition, and keep each point's best start."""
        points = torch.tensor(list(itertools.product(*grid)), dtype=torch.float64, device=self.rows.device)
        size = min(batch_limit(self.plan, self.rows), -(-len(points) // process_position(self.distributed)[1]))
        blocks, found = spans(len(points), size), []
        for block in own_tasks(blocks, self.distributed):
            fits = fit_starts(self.plan, self.rows, partitions, self.solver, points[block])
            found.append(self.described(fits, points[block], held_out, len(partitions)))
        return Candidates.join(all_results(blocks, found, self.distributed), self.rows.device)

    def probed(self, partitions: Tensor, grid: Grid) -> tuple[Tensor, int]:
        """Try all starts at a few central strengths. Return the best partitions that they reach, and the fits it took.

        Those partitions are far better than the starts, so a few of them serve the whole grid.
        """
        if (trials := self.trials(partitions, grid)) is None:
            return partitions, 0
        probes = self.score(partitions, trials)
        return self.leaders(probes, partitions, self.plan.policy.n_search_starts), probes.n_fits

    def trials(self, partitions: Tensor, grid: Grid) -> Grid | None:
        """Return the strengths at which to try all starts, or None if that would save nothing."""
        if len(partitions) == 1 or all(len(axis) == 1 for axis in grid):
            return None
        return self.plan.policy.trial_strengths(grid, self.rows)

    def refined(self, found: Candidates, partitions: Tensor, grid: Grid, derived: Sequence[bool]) -> Candidates:
        """Add a finer grid around the best of a grid's candidates, along the axes that were `derived`."""
        if not any(derived) or self.plan.model.n_components == 1:
            return found
        best = found.strengths[found.ranking()[0]].tolist()
        nearby = [around(center, axis) if free else [center] for center, axis, free in zip(best, grid, derived)]
        finer = self.score(self.leaders(found, partitions, N_REFINING_STARTS), nearby)
        return Candidates.join([found, finer], self.rows.device)

    def axis_by_axis(self, starts: Tensor, partitions: Tensor, grid: Grid, derived: Sequence[bool]) -> Candidates:
        """Score a line through the best point so far along each axis in turn, and then a finer line along each."""
        best, parts = [own[len(own) // 2] for own in grid], list[Candidates]()
        axes = [place for place, is_derived in enumerate(derived) if is_derived]
        for is_fine, axis in itertools.product((False, True), axes):
            strengths = around(best[axis], grid[axis]) if is_fine else grid[axis]
            if not parts or len(strengths) > 1:
                parts.append(self.score(starts, line(grid, derived, best, axis, strengths)))
                found = Candidates.join(parts, self.rows.device)
                best, starts = found.strengths[found.ranking()[0]].tolist(), self.leaders(found, partitions, 1)
        return found

    @torch.no_grad()
    def described(self, fits: Fits, points: Tensor, held_out: Chunk | None, n_starts: int) -> Candidates:
        """Return fits as candidates. The relaxed BIC has the shrinkage undone, and a charge per selected feature.

        A penalty both selects and shrinks. Charged for the shrinkage, plain BIC buys it off with a weaker penalty,
        and so with noise features, or gives up on faint clusters. The extra term, as in the extended BIC of
        Chen and Chen (2008), pays for having picked the features. A policy that cannot undo it keeps plain BIC.
        """
        steps, policy, rows = self.plan.steps, self.plan.policy, self.rows
        freedom, n_selected = steps.degrees_of_freedom(fits.parameters), steps.support(fits.parameters).sum(-1)
        plain = relaxed = bic(fits.log_likelihood, freedom.double(), rows.weight)
        if (unshrunk := policy.relaxed_log_likelihood(rows, fits.parameters, self.solver.tolerance(rows))) is not None:
            relaxed = bic(unshrunk, freedom.double(), rows.weight) + policy.charge_for_picking(
                fits.parameters, n_selected
            )
        columns = {
            "objective": fits.objective,
            "log_likelihood": fits.log_likelihood,
            "degrees_of_freedom": freedom,
            "bic": plain,
            "relaxed_bic": relaxed,
            "n_selected": n_selected,
            "converged": fits.reasons == Reason.CONVERGED,
            "collapsed": fits.reasons == Reason.COLLAPSED,
        }
        if held_out is not None:
            columns["row_scores"] = steps.density(fits.parameters)(held_out).logsumexp(-2)
            columns["held_out"] = held_out.total(columns["row_scores"])
        best = fits[_ranking(columns)[:1]].parameters
        return Candidates(
            points, columns, partitions_of(steps, rows.sample, fits.parameters), best, len(points) * n_starts
        )

    def leaders(self, found: Candidates, partitions: Tensor, count: int) -> Tensor:
        """Return the best partitions that the candidates reached, and then their starts, up to `count` in all."""
        order, n_clusters = found.ranking(), self.plan.model.n_components
        reached = found.partitions[order[(found.columns["n_selected"][order] > 0) & ~found.columns["collapsed"][order]]]
        # A fit that has shrunk a cluster out of sight makes a poor start.
        smallest = memberships(reached, n_clusters, torch.float32).sum(-1).amin(-1)
        return distinct(torch.cat([reached[smallest > 2], partitions]), self.rows.sample, n_clusters)[:count]
