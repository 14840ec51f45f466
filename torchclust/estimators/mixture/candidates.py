"""The candidates of a mixture search: their grids, their table, and the winner."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...inference.mixture.family import Family, Grid
from ...inference.mixture.fitting import Solver, fit_starts, resume
from ...inference.mixture.grids import NoGridError, strength_grid
from ...inference.mixture.search import Candidates, bic, follow_downward, probe_starts, score_grid, search_strengths
from ...inference.mixture.state import State, select
from ...models.penalized import names_in
from ...models.statistics import Parameters
from ...models.substitution import value_of
from ..validation import check_distinct, to_numpy
from .base import MixtureEstimator
from .spaces import Axis, GaussianSpace, ModelSpace
from .streams import Data
from .training import TrainingSet

_OVER_FOLDS = {"held_out": "sum", "n_selected": "mean", "converged": "all", "collapsed": "any"}


@dataclass
class _Size:
    """The search at one K.

    Attributes:
        settings: The estimator that builds its model.
        family: That model, and the way to fit it.
        solver: How its candidates are fitted.
        partitions: The starts.
        axes: An axis for each of the model's penalties.
        grid: Their strengths.
        table: A row per candidate, once they are fitted.
        parameters: Those of the best candidate, if it was fitted to all rows.
    """

    settings: Any
    family: Family
    solver: Solver
    partitions: Tensor
    axes: list[Axis]
    grid: Grid
    table: Any = None
    parameters: Parameters | None = None

    @property
    def keys(self) -> list[str]:
        """The columns that name a candidate."""
        return ["n_components", *(axis.column for axis in self.axes)]


class GridSearch:
    """Fits the candidates for each K, and then the winner."""

    def __init__(
        self, training: TrainingSet, space: GaussianSpace | ModelSpace, generator: torch.Generator, distributed: bool
    ) -> None:
        self.training, self.space, self.generator, self.distributed = training, space, generator, distributed
        self.sizes: dict[int, _Size] = {}
        self.n_fits = 0

    def feasible(self, sizes: list[int]) -> list[int]:
        """Drop the values of K that the rows or the known classes rule out."""
        classes, n_distinct = self.training.data.classes, self.training.n_distinct(sizes[-1])
        check_distinct(n_distinct, sizes[0], "n_components")
        if n_distinct < sizes[-1]:
            warnings.warn(f"The data has only {n_distinct} distinct rows, so larger K are skipped.", stacklevel=3)
        self.fewest, self.most = 1 if classes is None else len(classes), n_distinct if n_distinct < sizes[-1] else None
        return [size for size in sizes if self.fewest <= size <= n_distinct] or sizes[-1:]

    def by_bic(self, size: int, adaptive: bool) -> None:
        """Search the strengths at K = `size` by BIC; if `adaptive`, again with penalties weighted by that result."""
        search = self._prepare(copy.copy(self.space.settings).set_params(n_components=size))
        found = self._by_bic(search)
        if adaptive and size > 1:
            search.family.model.assign(select(found.parameters, 0))
            if search.family.model.support().any():
                settings = search.settings._adapted(self.training, search.family)
                self._by_bic(self._prepare(settings, found.partitions[found.ranking()[:1]]))

    def cross_validate(self, size: int, folds: list[tuple[TrainingSet, Data]]) -> None:
        """Score the strengths at K = `size` on the held-out rows of each fold."""
        search = self._prepare(copy.copy(self.space.settings).set_params(n_components=size))
        scorers = [self._fold_scorer(search, training, data) for training, data in folds]
        weight = sum(float(chunk.total(chunk.x.new_ones(len(chunk)))) for _, data in folds for chunk in data.chunks())
        tables, fits = [], []

        def evaluate(part: Grid) -> tuple[float, float]:
            found = [score(part) for score in scorers]
            by_fold = pd.concat([self._table(search, each) for each in found])
            table = by_fold.groupby(search.keys, sort=False, as_index=False).agg(_OVER_FOLDS)
            tables.append(table := table.assign(held_out=table["held_out"] / weight))
            fits.append(found[0])
            return table["held_out"][~table["collapsed"]].max(), table["held_out"].max()

        if search.family.weak_penalties_are_slow and isinstance(search.axes[-1].strengths, int):
            follow_downward(search.grid, evaluate, search.family.model.n_features)
        else:
            evaluate(search.grid)
        on_all_rows = len(folds) == 1 and folds[0][0] is self.training
        search.table = pd.concat(tables)
        search.parameters = Candidates.join(fits, self.training.device).parameters if on_all_rows else None

    def finish(self, criterion: str) -> tuple[MixtureEstimator, pd.DataFrame, dict[str, Any]]:
        """Return the winner, fitted to all rows at full precision, the table of candidates, and the winner's keys."""
        keys = list(dict.fromkeys(key for search in self.sizes.values() for key in search.keys))
        table = pd.concat([search.table for search in self.sizes.values()], ignore_index=True)
        # Identical clusters are one cluster, however well they happen to score.
        degenerate = (table["n_components"] > self.fewest) & (table["n_selected"] == 0)
        loss = table["relaxed_bic"].fillna(np.inf) if criterion == "bic" else -table["held_out"].fillna(-np.inf)
        table = table.iloc[np.lexsort((loss, degenerate, table["collapsed"]))].drop_duplicates(keys)
        winner, search = table.index[0], self.sizes[int(table["n_components"].iloc[0])]
        table = table.assign(selected=table.index == winner)
        strengths = [float(table.loc[winner, key]) for key in search.keys[1:]]
        best, log_likelihood = self._fit_winner(search, strengths)
        if criterion == "bic":
            self._restate(table, winner, best, log_likelihood)
        self._warn_of_edges(best, search, strengths)
        table = table.sort_values(keys, ascending=[True] + [False] * (len(keys) - 1)).reset_index(drop=True)
        return best, table, dict(zip(search.keys, [best.n_components, *strengths]))

    def _prepare(self, settings: Any, partitions: Tensor | None = None) -> _Size:
        training = self.training
        family = settings._family(training, self.generator)
        partitions = settings._partitions(training, family, self.generator) if partitions is None else partitions
        axes = self.space.axes(family, training)
        grid = [
            self._derived(family, partitions, name, axis.strengths)
            if isinstance(axis.strengths, int)
            else axis.strengths
            for axis, name in zip(axes, family.model.penalties())
        ]
        solver = settings._solver(family, self.generator, candidate=True)
        self.sizes[settings.n_components] = _Size(settings, family, solver, partitions, axes, grid)
        return self.sizes[settings.n_components]

    def _derived(self, family: Family, partitions: Tensor, name: str, size: int) -> list[float]:
        try:
            return strength_grid(family, self.training.rows, partitions, name, size)
        except NoGridError as error:
            return self.space.without_grid(family, error)

    def _table(self, search: _Size, found: Candidates) -> pd.DataFrame:
        self.n_fits += found.n_fits
        keys = dict(zip(search.keys, [search.settings.n_components, *to_numpy(found.strengths).T]))
        return pd.DataFrame(keys | {name: to_numpy(column) for name, column in found.columns.items()})

    def _by_bic(self, search: _Size) -> Candidates:
        refine = [isinstance(axis.strengths, int) for axis in search.axes]
        problem = search.family, self.training.rows, search.partitions, search.grid, search.solver
        found = search_strengths(*problem, refine=refine, distributed=self.distributed)
        search.table, search.parameters = self._table(search, found), found.parameters
        return found

    def _fold_scorer(self, search: _Size, training: TrainingSet, data: Data) -> Callable[[Grid], Candidates]:
        """Find one fold's starts, and return a function that scores part of the grid on the data's own scale."""
        settings, rows, raw = search.settings, training.rows, next(data.chunks()).unlabelled()
        family = settings._family(training, self.generator)
        settings._check_values(family.model, raw, 0, data.columns)
        same_rows = training is self.training
        starts = search.partitions if same_rows else settings._partitions(training, family, self.generator)
        starts, n_probes = probe_starts(family, rows, starts, search.grid, search.solver, self.distributed)
        held_out = training.scaling.transformer(training.dtype)(raw)
        shift = raw.total(training.scaling.log_density_shift(raw))
        self.n_fits += n_probes

        def score(part: Grid) -> Candidates:
            found = score_grid(family, rows, starts, part, search.solver, held_out, self.distributed)
            found.columns["held_out"] += shift
            return found

        return score

    def _fit_winner(self, search: _Size, strengths: list[float]) -> tuple[MixtureEstimator, float]:
        rows, best = self.training.rows, self.space.at(search.settings, search.family, strengths)
        if best.tol is not None:
            best.tol = min(best.tol, search.family.default_tolerance(candidate=False))
        model = search.family.model
        family = type(search.family)(model.with_strengths(dict(zip(model.penalties(), strengths))))
        solver = best._solver(family, self.generator)
        if search.parameters is None:
            fits = fit_starts(family, rows, search.partitions, solver)
        else:
            fits = resume(family, rows, State(search.parameters), solver)
        return best._adopt(self.training, family, fits), float(fits.log_likelihood[0])

    def _restate(self, table: pd.DataFrame, winner: Any, best: MixtureEstimator, log_likelihood: float) -> None:
        """Give the winner its finished figures, and put all likelihoods on the data's own scale."""
        training, freedom = self.training, best._degrees_of_freedom()
        names = ["objective", "log_likelihood", "degrees_of_freedom", "n_selected", "converged"]
        for name, value in zip(names, (best.objective_, log_likelihood, freedom, best.support_.sum(), best.converged_)):
            table.loc[winner, name] = value
        shift = training.log_likelihood_shift()
        table["log_likelihood"] += shift
        table["relaxed_bic"] -= 2 * shift
        table["bic"] = bic(table["log_likelihood"], table["degrees_of_freedom"], training.rows.weight)

    def _warn_of_edges(self, best: MixtureEstimator, search: _Size, strengths: list[float]) -> None:
        sizes, size, edges, model = sorted(self.sizes), best.n_components, [], best.module_
        if len(sizes) > 1 and (sizes[-1] == size != self.most or sizes[0] == size > self.fewest):
            edges.append("n_components")
        for axis, tried, strength, name in zip(search.axes, search.grid, strengths, model.penalties()):
            # A derived grid starts where all that can be erased is erased.
            left = any(value_of(model, each).any() for each in names_in(name)) and (size == 1 or best.support_.any())
            could_shrink = search.family.needs_penalty(name) or (left and not isinstance(axis.strengths, int))
            if len(tried) > 1 and (0 < strength <= tried[-1] or (strength >= tried[0] and could_shrink)):
                edges.append(axis.argument)
        if edges:
            note = " With correlated features BIC tends to fall for ever as K grows; sigclust_tree tests K instead."
            too_many = size == sizes[-1] and "n_components" in edges and search.family.default_criterion == "bic"
            message = f"The best candidate lies on the edge of the grid. Widen {' and '.join(edges)}."
            warnings.warn(message + note * too_many, stacklevel=4)
