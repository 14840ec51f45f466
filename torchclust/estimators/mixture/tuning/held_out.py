"""Scoring the strengths at one K on held-out rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from ....inference.mixture.family import Grid
from ....inference.mixture.search import Candidates, climb_axes, follow_downward, probe_starts, score_grid
from ...validation import to_numpy
from ..streams import Data
from ..training import TrainingSet
from .sizes import Size

_OVER_FOLDS = {"held_out": "sum", "n_selected": "mean", "converged": "all", "collapsed": "any"}

FAR_CELL = 30.0
"""A value this many standard deviations out costs 450 nats. Candidates usually differ by a few per row."""


class HeldOut:
    """Fits candidates to each fold's training rows, and scores them on the rest.

    Args:
        training: All rows.
        folds: Pairs of rows to fit and rows to score.
        generator: The source of the starts.
        distributed: Whether processes share the candidates.
    """

    def __init__(
        self,
        training: TrainingSet,
        folds: list[tuple[TrainingSet, Data]],
        generator: torch.Generator,
        distributed: bool,
    ) -> None:
        self.training, self.folds, self.generator, self.distributed = training, folds, generator, distributed
        chunks = [chunk for _, data in folds for chunk in data.chunks()]
        self._weights = np.concatenate(
            [to_numpy(each.weighted(each.x.new_ones(len(each))).double()) for each in chunks]
        )
        self._starts: dict[tuple[int, int], torch.Tensor] = {}

    def warn_of_far_cells(self) -> None:
        """Flag held-out values whose squares would outweigh all the rest under a Gaussian model."""
        farthest = 0.0
        for training, data in self.folds:
            scaled = training.scaling.transformer(training.dtype)(next(data.chunks())).x
            farthest = max(farthest, float((scaled.abs().amax(0) / training.variances.sqrt()).amax()))
        if farthest > FAR_CELL:
            warnings.warn(
                f"A held-out value lies {farthest:.0f} standard deviations from the training rows, so a few such "
                "values decide the held-out likelihood. Take logarithms or clip them first, as AutoPreparation does.",
                stacklevel=5,
            )

    def search(self, size: Size) -> None:
        """Fill in the table of one K, with each candidate's `row_scores`, and any parameters fitted to all rows."""
        scorers, tables, fits = [self._scorer(size, *fold) for fold in self.folds], [], []

        def evaluate(part: Grid) -> tuple[float, float]:
            found = [score(part) for score in scorers]
            by_fold = pd.concat([size.tabulate(each) for each in found])
            table = by_fold.groupby(size.keys, sort=False, as_index=False).agg(_OVER_FOLDS)
            scores = to_numpy(torch.cat([each.columns["row_scores"] for each in found], 1).double())
            tables.append(
                table := table.assign(held_out=table["held_out"] / self._weights.sum(), row_scores=list(scores))
            )
            fits.append(found[0])
            return table["held_out"][~table["collapsed"]].max(), table["held_out"].max()

        if size.family._nests_smaller_models() and size.derived[-1] and len(size.grid) == 2:
            climb_axes(size.grid, size.derived, lambda point: evaluate([[each] for each in point])[0])
        elif size.family.weak_penalties_are_slow and size.derived[-1]:
            follow_downward(size.grid, evaluate, size.family.model.n_features)
        else:
            evaluate(size.grid)
        on_all_rows = len(self.folds) == 1 and self.folds[0][0] is self.training
        size.table = pd.concat(tables)
        size.parameters = Candidates.join(fits, self.training.device).parameters if on_all_rows else None

    def standard_error(self, first: pd.Series, second: pd.Series) -> float:
        """Return that of the difference between two candidates' scores, which are paired by their rows."""
        one, other = first["row_scores"], second["row_scores"]
        shares = self._weights / self._weights.sum()
        deviations = one - other - shares @ (one - other)
        # Weights count as copies of a row, unless they add up to less than the rows.
        return float(np.sqrt(shares @ deviations**2 / max(self._weights.sum(), np.count_nonzero(shares))))

    def _scorer(self, size: Size, training: TrainingSet, data: Data) -> Callable[[Grid], Candidates]:
        """Find one fold's starts, and return a function that scores part of the grid on the data's own scale."""
        settings, rows, raw = size.settings, training.rows, next(data.chunks()).unlabelled()
        family = settings._family(training, self.generator)
        settings._check_values(family.model, raw, 0, data.columns)
        if (key := (settings.n_components, id(training))) not in self._starts:  # The variants of one K share them.
            same_rows = training is self.training
            self._starts[key] = size.partitions if same_rows else settings._partitions(training, family, self.generator)
        starts, n_probes = probe_starts(family, rows, self._starts[key], size.grid, size.solver, self.distributed)
        held_out = training.scaling.transformer(training.dtype)(raw)
        shift = raw.total(training.scaling.log_density_shift(raw))
        size.n_fits += n_probes

        def score(part: Grid) -> Candidates:
            found = score_grid(family, rows, starts, part, size.solver, held_out, self.distributed)
            found.columns["held_out"] += shift
            return found

        return score
