"""The candidates of a mixture search: their grids, their table, and the winner."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..inference.fitting import at_strengths, default_strengths, fit_starts, resume
from ..inference.grids import strength_grid
from ..inference.search import Candidates, Grid, bic, probe_starts, score_grid, search_strengths
from ..models import Mixture
from ..models.statistics import Parameters
from ..penalties import L1, Penalty
from .mixture import PenalizedGaussianMixture
from .problem import DENSE, Problem, default_tol, solver_for
from .streams import Data
from .validation import check_distinct, check_integer, check_number, to_numpy

_SIDES = ("mean", "covariance")


@dataclass
class _Size:
    """What was found at one K."""

    settings: PenalizedGaussianMixture
    grid: Grid
    table: pd.DataFrame
    partitions: Tensor
    parameters: Parameters | None = None


class Explorer:
    """Fits the candidates for each K, and then the winner."""

    def __init__(
        self,
        problem: Problem,
        settings: PenalizedGaussianMixture,
        strengths: tuple[Any, Any],
        generator: torch.Generator,
        distributed: bool,
    ) -> None:
        self.problem, self.generator, self.distributed = problem, generator, distributed
        self.settings, self.solver, self.n_fits = settings, solver_for(settings, problem, generator, candidate=True), 0
        self.axes = [self._axis(side, given) for side, given in zip(_SIDES, strengths)]
        self.sizes: dict[int, _Size] = {}

    def _axis(self, side: str, given: Any) -> list[float] | int:
        """Return one side's strengths, or how many to derive, and put its penalty at strength 1."""
        name, kind = f"{side}_penalty", self.settings.covariance_type
        penalty = getattr(self.settings, name)
        if penalty is None and given is None and side == "covariance" and kind in ("tied_diag", "factor"):
            penalty = 0
        if penalty is not None and not isinstance(penalty, Penalty):
            if given is not None or np.ndim(penalty):
                raise ValueError(f"A number as {name} fixes the strength. To try several, give {side}_strengths alone.")
            given, penalty = [penalty], None
        if given is None or isinstance(given, numbers.Integral):
            default = 8 if kind not in DENSE else 4 if side == "mean" else 5
            axis: list[float] | int = default if given is None else check_integer(f"{side}_strengths", given, 2)
        else:
            values = {check_number(f"Each of {side}_strengths", value, 0, closed=True) for value in np.ravel(given)}
            if not values:
                raise ValueError(f"{side}_strengths is empty. Give some strengths, or leave it out.")
            axis = sorted(values, reverse=True)
        setattr(self.settings, name, 0 if axis == [0] else L1() if penalty is None else penalty.with_strength(1.0))
        return axis

    def feasible(self, sizes: list[int]) -> list[int]:
        """Drop the values of K that the rows or the known classes rule out."""
        classes, n_distinct = self.problem.data.classes, self.problem.n_distinct(sizes[-1])
        check_distinct(n_distinct, sizes[0], "n_components")
        if n_distinct < sizes[-1]:
            warnings.warn(f"The data has only {n_distinct} distinct rows, so larger K are skipped.", stacklevel=3)
        self.limits = (1 if classes is None else len(classes), n_distinct if n_distinct < sizes[-1] else None)
        sizes = [size for size in sizes if self.limits[0] <= size <= n_distinct] or sizes[-1:]
        return sizes

    def _prepare(
        self, settings: PenalizedGaussianMixture, partitions: Tensor | None = None
    ) -> tuple[Mixture, Tensor, Grid]:
        problem = self.problem
        model = problem.model(settings)
        partitions = problem.partitions(model, settings, self.generator) if partitions is None else partitions
        usual = default_strengths(settings.covariance_type, problem.rows.weight, model.n_features, model.n_components)
        grid = []
        for axis, name, default in zip(self.axes, model.penalties(), usual):
            # One cluster has zero means and, once standardized, unit variances at every strength.
            idle = model.n_components == 1 and (name == "means" or (name == "departures" and settings.standardize))
            if isinstance(axis, int):
                axis = [default] if idle else strength_grid(model, problem.rows, partitions, name, axis)
            grid.append(axis[:1] if idle else axis)
        if settings.covariance_type in DENSE and grid[1][-1] == 0:
            problem.check_rank(settings.covariance_type, model.n_components)
        return model, partitions, (grid[0], grid[1])

    def _table(self, found: Candidates, size: int) -> pd.DataFrame:
        self.n_fits += found.n_fits
        strengths = {f"{side}_strength": to_numpy(values) for side, values in zip(_SIDES, found.strengths.T)}
        return pd.DataFrame({"n_components": size} | strengths | {k: to_numpy(v) for k, v in found.columns.items()})

    def by_bic(self, size: int, adaptive: bool) -> None:
        """Search the strengths at K = `size` by BIC."""
        settings = copy.copy(self.settings).set_params(n_components=size)
        refine, rows, partitions = (
            (isinstance(self.axes[0], int), isinstance(self.axes[1], int)),
            self.problem.rows,
            None,
        )
        for stage in range(2 if adaptive and size > 1 else 1):
            model, partitions, grid = self._prepare(settings, partitions)
            found = search_strengths(
                model, rows, partitions, grid, self.solver, refine=refine, distributed=self.distributed
            )
            self.sizes[size] = _Size(settings, grid, self._table(found, size), partitions, found.parameters)
            if adaptive and stage == 0:
                model.assign({name: value[0] for name, value in found.parameters.items()})
                if not model.support().any():
                    break
                partitions = found.partitions[found.ranking()[:1]]
                settings = copy.copy(settings).set_params(**self.problem.adaptive_penalties(model))

    def cross_validate(self, size: int, folds: list[tuple[Problem, Data]]) -> None:
        """Score the strengths at K = `size` on the held-out rows of each fold."""
        settings = copy.copy(self.settings).set_params(n_components=size)
        _, partitions, grid = self._prepare(settings)
        scorers = [self._fold_scorer(settings, training, data, partitions, grid) for training, data in folds]
        weight = sum(float(chunk.total(chunk.x.new_ones(len(chunk)))) for _, data in folds for chunk in data.chunks())
        rules = {"held_out": "sum", "n_selected": "mean", "converged": "all", "collapsed": "any"}
        keys = ["n_components", "mean_strength", "covariance_strength"]
        tables, fits = [], []

        def evaluate(part: Grid) -> float:
            found = [score(part) for score in scorers]
            table = (
                pd.concat([self._table(each, size) for each in found])
                .groupby(keys, sort=False, as_index=False)
                .agg(rules)
            )
            tables.append(table.assign(held_out=table["held_out"] / weight))
            fits.append(found[0])
            return table["held_out"][~table["collapsed"]].max()

        if settings.covariance_type in DENSE and isinstance(self.axes[1], int):
            # Weak penalties on precisions are the dear ones. Scout each with free means, until the score turns.
            best = -np.inf
            for strength in grid[1]:
                if (reached := evaluate((grid[0][-1:], [strength]))) < best:
                    break
                best = max(best, reached)
                # Shrinking the means does not make up half a nat per cell, and EM crawls in such overfitted models.
                scores = [table["held_out"].max() for table in tables]
                if len(grid[0]) > 1 and not scores[-1] < max(scores) - len(self.problem.variances) / 2:
                    evaluate((grid[0][:-1], [strength]))
        else:
            evaluate(grid)
        on_all_rows = len(folds) == 1 and folds[0][0] is self.problem
        kept = Candidates.join(fits, self.problem.device).parameters if on_all_rows else None
        self.sizes[size] = _Size(settings, grid, pd.concat(tables), partitions, kept)

    def _fold_scorer(
        self, settings: PenalizedGaussianMixture, training: Problem, data: Data, partitions: Tensor, grid: Grid
    ) -> Callable[[Grid], Candidates]:
        """Find one fold's starts, and return a function that scores part of the grid on the data's own scale."""
        raw, model, rows = next(data.chunks()).unlabelled(), training.model(settings), training.rows
        starts = partitions if training is self.problem else training.partitions(model, settings, self.generator)
        starts, n_probes = probe_starts(model, rows, starts, grid, self.solver, self.distributed)
        held_out, shift = (
            training.scaling.transformer(training.dtype)(raw),
            raw.total(training.scaling.log_density_shift(raw)),
        )
        self.n_fits += n_probes

        def score(part: Grid) -> Candidates:
            found = score_grid(model, rows, starts, part, self.solver, held_out, self.distributed)
            found.columns["held_out"] += shift
            return found

        return score

    def finish(self, criterion: str) -> tuple[PenalizedGaussianMixture, pd.DataFrame]:
        """Return the winner, fitted to all rows at full precision, and the table of candidates."""
        problem = self.problem
        table = pd.concat([size.table for size in self.sizes.values()], ignore_index=True)
        column = "relaxed_bic" if criterion == "bic" else "held_out"
        # Identical clusters are one cluster, however well they happen to score.
        hollow = (table["n_components"] > self.limits[0]) & (table["n_selected"] == 0)
        loss = table[column].fillna(np.inf) if criterion == "bic" else -table[column].fillna(-np.inf)
        table = table.iloc[np.lexsort((loss, hollow, table["collapsed"]))]
        table = table.drop_duplicates(list(table.columns[:3])).assign(selected=False)
        winner = table.index[0]
        size, strengths = self.sizes[int(table["n_components"].iloc[0])], table.iloc[0, 1:3].astype(float).tolist()
        best = copy.copy(size.settings).set_params(
            tol=None if self.settings.tol is None else min(self.settings.tol, default_tol(self.settings, problem))
        )
        for side, strength in zip(_SIDES, strengths):
            penalty = getattr(best, f"{side}_penalty")
            plain = not isinstance(penalty, Penalty) or (type(penalty) is L1 and penalty.weights is None)
            setattr(best, f"{side}_penalty", strength if plain else penalty.with_strength(strength))
        model, solver = problem.model(size.settings), solver_for(best, problem, self.generator)
        model = at_strengths(model, problem.scaling.scale.new_tensor(strengths))
        if size.parameters is None:
            fits = fit_starts(model, problem.rows, size.partitions, solver)
        else:
            fits = resume(model, problem.rows, size.parameters, solver)
        best._adopt(problem, model, fits)
        table.loc[winner, "selected"] = True
        if criterion == "bic":
            self._restate(table, winner, best, float(fits.log_likelihood[0]))
        self._warn_of_edges(best, size.grid, strengths)
        order = table.sort_values(list(table.columns[:3]), ascending=[True, False, False])
        return best, order.reset_index(drop=True)

    def _restate(self, table: pd.DataFrame, winner: Any, best: PenalizedGaussianMixture, log_likelihood: float) -> None:
        """Give the winner its finished figures, and put all likelihoods on the data's own scale."""
        problem, freedom = self.problem, int(best.module_.degrees_of_freedom(best.module_.current()))
        names = ["objective", "log_likelihood", "degrees_of_freedom", "n_selected", "converged"]
        for name, value in zip(names, (best.objective_, log_likelihood, freedom, best.support_.sum(), best.converged_)):
            table.loc[winner, name] = value
        shifts = (chunk.total(problem.scaling.log_density_shift(chunk)) for chunk in problem.data.chunks())
        shift = sum(map(float, shifts))
        table["log_likelihood"] += shift
        table["relaxed_bic"] -= 2 * shift
        table["bic"] = bic(table["log_likelihood"], table["degrees_of_freedom"], problem.rows.weight)

    def _warn_of_edges(self, best: PenalizedGaussianMixture, grid: Grid, strengths: list[float]) -> None:
        sizes, size, edges = sorted(self.sizes), best.n_components, []
        if len(sizes) > 1 and (sizes[-1] == size != self.limits[1] or sizes[0] == size > self.limits[0]):
            edges.append("n_components")
        for side, given, axis, strength, name in zip(_SIDES, self.axes, grid, strengths, best.module_.penalties()):
            # A derived grid starts where all estimates are erased, but a precision keeps its diagonal.
            could_shrink = name == "precisions" or (
                bool(getattr(best.module_, name).any()) and not isinstance(given, int)
            )
            lowest = 0 < strength <= axis[-1]
            if len(axis) > 1 and (lowest or (strength >= axis[0] and could_shrink)):
                edges.append(f"{side}_strengths")
        if edges:
            note = " With correlated features BIC tends to fall for ever as K grows; sigclust_tree tests K instead."
            warnings.warn(
                f"The best candidate lies on the edge of the grid. Widen {' and '.join(edges)}."
                + note * (size == sizes[-1] and "n_components" in edges and best.covariance_type not in DENSE),
                stacklevel=4,
            )
