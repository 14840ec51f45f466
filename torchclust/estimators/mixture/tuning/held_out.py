"""Scoring the strengths at one K on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ...._warnings import warn
from ....inference.data.rows import Rows
from ....inference.mixture.folds import Folds
from ....inference.mixture.policy import Grid
from ....inference.mixture.search import Candidates, Scorer
from ....inference.mixture.walk import walk
from ....models import Chunk
from ...validation import to_numpy
from ..training import variances_of
from .sizes import Size

_OVER_FOLDS = {"held_out": "sum", "n_selected": "mean", "converged": "all", "collapsed": "any"}

FAR_CELL = 30.0
"""A value this many standard deviations out costs 450 nats. Candidates usually differ by a few per row."""


class HeldOut:
    """Fits candidates to each fold's `Rows`, from starts that `generator` draws, and scores them on its `Chunk`."""

    def __init__(self, folds: list[tuple[Rows, Chunk]], generator: torch.Generator) -> None:
        self.folds, self.generator = folds, generator
        self._weights = np.concatenate(
            [to_numpy(each.weighted(each.x.new_ones(len(each))).double()) for _, each in folds]
        )
        self._starts: dict[tuple[int, int], torch.Tensor] = {}

    def warn_of_far_cells(self) -> None:
        """Flag held-out values whose squares would outweigh all the rest under a Gaussian model."""
        farthest = 0.0
        for rows, raw in self.folds:
            scaled = rows.scaling.transformer(rows.head.x.dtype)(raw).x
            farthest = max(farthest, float((scaled.abs().amax(0) / variances_of(rows).sqrt()).amax()))
        if farthest > FAR_CELL:
            warn(
                f"A held-out value lies {farthest:.0f} standard deviations from the training rows, so a few such "
                "values decide the held-out likelihood. Take logarithms or clip them first, as AutoPreparation does.",
                stacklevel=5,
            )

    def search(self, size: Size) -> None:
        """Fill in the table of one K, with each candidate's `row_scores`, and any parameters fitted to all rows."""
        score, tables, fits = self._scorer(size), [], []

        def evaluate(part: Grid) -> tuple[float, float]:
            found = score(part)
            by_fold = pd.concat([size.tabulate(each) for each in found])
            table = by_fold.groupby(size.keys, sort=False, as_index=False).agg(_OVER_FOLDS)
            scores = to_numpy(torch.cat([each.columns["row_scores"] for each in found], 1).double())
            tables.append(
                table := table.assign(held_out=table["held_out"] / self._weights.sum(), row_scores=list(scores))
            )
            fits.append(found[0])
            return table["held_out"][~table["collapsed"]].max(), table["held_out"].max()

        walk(size.scorer.plan.policy, size.grid, size.derived, evaluate)
        size.table, rows = pd.concat(tables), size.scorer.rows
        size.parameters = Candidates.join(fits, rows.device).parameters if self.folds[0][0] is rows else None

    def standard_error(self, first: pd.Series, second: pd.Series) -> float:
        """Return that of the difference between two candidates' scores, which are paired by their rows."""
        one, other = first["row_scores"], second["row_scores"]
        shares = self._weights / self._weights.sum()
        deviations = one - other - shares @ (one - other)
        # Weights count as copies of a row, unless they add up to less than the rows.
        return float(np.sqrt(shares @ deviations**2 / max(self._weights.sum(), np.count_nonzero(shares))))

    def _scorer(self, size: Size) -> Callable[[Grid], list[Candidates]]:
        """Find the folds' starts, and return a function that scores part of the grid on the data's own scale."""
        scorers, partitions, held_out, shifts = zip(*(self._prepared(size, *fold) for fold in self.folds))
        starts, n_probes = (folds := Folds(scorers)).probed(partitions, size.grid)
        size.n_fits += n_probes

        def score(part: Grid) -> list[Candidates]:
            found = folds.score(starts, part, held_out)
            for own, shift in zip(found, shifts):
                own.columns["held_out"] += shift
            return found

        return score

    def _prepared(self, size: Size, rows: Rows, raw: Chunk) -> tuple[Scorer, torch.Tensor, Chunk, torch.Tensor]:
        """Return a fold's scorer and starts, its scaled held-out rows, and what scaling takes from their likelihood."""
        settings, raw = size.settings, raw.unlabelled()
        plan = settings._plan(settings._model(rows, self.generator), rows)
        settings._check_values(plan.model, raw, 0, rows.columns, fitting=False)
        if (key := (settings.n_components, id(rows))) not in self._starts:  # The variants of one K share them.
            is_whole = rows is size.scorer.rows
            self._starts[key] = size.partitions if is_whole else settings._partitions(rows, plan, self.generator)
        scaled, shift = rows.scaling.transformer(rows.head.x.dtype)(raw), raw.total(rows.scaling.log_density_shift(raw))
        return replace(size.scorer, plan=plan, rows=rows), self._starts[key], scaled, shift
