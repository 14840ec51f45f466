"""Scoring one mixture on several folds of the rows, in one batch where that pays."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk
from ..data.stacks import Stack
from .fitting import batch_limit, fit_stacked
from .policy import Grid
from .search import Candidates, Scorer


@dataclass(frozen=True)
class Folds:
    """A scorer for each fold, with its own rows and its own copy of the model."""

    scorers: Sequence[Scorer]

    def score(
        self, partitions: Sequence[Tensor], grid: Grid, held_out: Sequence[Chunk] | None = None
    ) -> list[Candidates]:
        """Return `Scorer.score` for each fold, from its own partitions."""
        first, points = self.scorers[0], list(itertools.product(*grid))
        each = list(zip(self.scorers, partitions, held_out or itertools.repeat(None)))
        if self._stack is None or len(points) * sum(map(len, partitions)) > batch_limit(first.plan, first.rows):
            return [scorer.score(own, grid, rows) for scorer, own, rows in each]
        strengths = torch.tensor(points, dtype=torch.float64, device=first.rows.device)
        width = self._stack.stand_in.n_rows
        # A contest is one fold at one point of the grid. Its members are that fold's starts.
        sizes = [len(own) for own in partitions for _ in points]
        members = partitions[0].new_tensor([contest for contest, size in enumerate(sizes) for _ in range(size)])
        starts = [torch.nn.functional.pad(own, (0, width - own.shape[1])).repeat(len(points), 1) for own in partitions]
        stack = replace(self._stack, owners=members // len(points))
        fits = fit_stacked(
            first.plan, stack, torch.cat(starts), first.solver, members, strengths[members % len(points)]
        )
        places = torch.arange(len(fits.reasons), device=members.device).view(len(each), -1)
        return [scorer.described(fits[at], strengths, rows, len(own)) for at, (scorer, own, rows) in zip(places, each)]

    def probed(self, partitions: Sequence[Tensor], grid: Grid) -> tuple[Sequence[Tensor], int]:
        """Return `Scorer.probed` for each fold, and the fits that it took in all."""
        trials = [scorer.trials(own, grid) for scorer, own in zip(self.scorers, partitions)]
        if trials[0] is None or any(own != trials[0] for own in trials):
            leaders, counts = zip(*(scorer.probed(own, grid) for scorer, own in zip(self.scorers, partitions)))
            return leaders, sum(counts)
        found, count = self.score(partitions, trials[0]), self.scorers[0].plan.policy.n_search_starts
        leaders = tuple(scorer.leaders(own, at, count) for scorer, own, at in zip(self.scorers, found, partitions))
        return leaders, sum(own.n_fits for own in found)

    @cached_property
    def _stack(self) -> Stack | None:
        """All folds' rows, if one model describes them all. Scaling and `calibrate` can make their models differ."""
        first, *others = self.scorers
        is_plain = not (first.distributed or first.solver.exchange or first.solver.batch_size or first.rows.is_streamed)
        # A user's `calibrate` may keep what it learns anywhere, so that no comparison would show it.
        kind = type(first.plan.model)
        is_known = kind is first.plan.steps._verified_class or kind.calibrate is BaseMixture.calibrate
        if not (others and is_plain and is_known and first.plan.steps._can_stack and first.rows.is_small):
            return None
        for own in others:
            if not torch.equal(own.rows.scaling.kept, first.rows.scaling.kept):
                return None
            if not (own.plan.steps._can_stack and _are_alike(own.plan.model, first.plan.model)):
                return None
        return Stack.padded([own.rows for own in self.scorers])


def _are_alike(one: BaseMixture, other: BaseMixture) -> bool:
    pairs = zip(itertools.chain(one.parameters(), one.buffers()), itertools.chain(other.parameters(), other.buffers()))
    return all(a.shape == b.shape and torch.allclose(a, b, 1e-6, 0) for a, b in pairs)
