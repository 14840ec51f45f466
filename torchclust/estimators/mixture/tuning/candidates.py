"""The candidates of a mixture search: their grids, their table, and the winner."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ....inference.mixture.family import Family
from ....inference.mixture.fitting import fit_starts, resume
from ....inference.mixture.grids import NoGridError, strength_grid
from ....inference.mixture.search import Candidates, bic, search_strengths
from ....inference.mixture.state import State, select
from ....models.penalized import names_in
from ....models.substitution import value_of
from ...validation import check_distinct
from ..base import MixtureEstimator
from ..training import TrainingSet
from .held_out import HeldOut
from .rules import choose, ranked
from .sizes import Size
from .spaces import GaussianSpace, ModelSpace


class GridSearch:
    """Fits the candidates for each K, and then the winner."""

    def __init__(
        self, training: TrainingSet, space: GaussianSpace | ModelSpace, generator: torch.Generator, distributed: bool
    ) -> None:
        self.training, self.space, self.generator, self.distributed = training, space, generator, distributed
        self.sizes: dict[int, Size] = {}
        self._prepared: list[Size] = []
        self._finalists: list[Size] = []

    @property
    def n_fits(self) -> int:
        """The fits so far, counting each start."""
        return sum(search.n_fits for search in self._prepared)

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
        self._finalists.append(self.sizes[size])

    def cross_validate(self, size: int, held_out: HeldOut) -> None:
        """Score the strengths at K = `size` on held-out rows."""
        partitions = None
        for settings, columns in self.space.variants(size):
            held_out.search(search := self._prepare(settings, partitions))
            search.table, partitions = search.table.assign(**columns), search.partitions
            self._finalists.append(search)

    def finish(
        self, rule: str | None, held_out: HeldOut | None
    ) -> tuple[MixtureEstimator, pd.DataFrame, dict[str, Any]]:
        """Return the winner, fitted to all rows at full precision, the table of candidates, and the winner's keys."""
        keys = list(dict.fromkeys(key for search in self.sizes.values() for key in search.keys))
        tables = [search.table.assign(origin=index) for index, search in enumerate(self._finalists)]
        table = pd.concat(tables, ignore_index=True)
        table = ranked(table, criterion := "bic" if held_out is None else "cv", self.fewest)
        table = table.drop_duplicates(["origin", *keys])
        if held_out is not None and rule is None and self.sizes[max(self.sizes)].family._nests_smaller_models():
            rule = "one_standard_error"
        if held_out is not None and rule == "one_standard_error":
            table["standard_error"] = [held_out.standard_error(row, table.iloc[0]) for _, row in table.iterrows()]
        winner = choose(table, rule or "best")
        search = self._finalists[table.loc[winner, "origin"]]
        table = table.drop(columns=["loss", "flaws", "origin", "row_scores"], errors="ignore")
        table = table.assign(selected=table.index == winner)
        strengths = [float(table.loc[winner, key]) for key in search.keys[1:]]
        best, log_likelihood = self._fit_winner(search, strengths)
        if criterion == "bic":
            self._restate(table, winner, best, log_likelihood)
        self._warn_of_edges(best, search, strengths)
        table = table.sort_values(keys, ascending=[True] + [False] * (len(keys) - 1)).reset_index(drop=True)
        return best, table, dict(zip(search.keys, [best.n_components, *strengths]))

    def _prepare(self, settings: Any, partitions: Tensor | None = None) -> Size:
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
        self.sizes[settings.n_components] = Size(settings, family, solver, partitions, axes, grid)
        self._prepared.append(self.sizes[settings.n_components])
        return self._prepared[-1]

    def _derived(self, family: Family, partitions: Tensor, name: str, size: int) -> list[float]:
        try:
            return strength_grid(family, self.training.rows, partitions, name, size)
        except NoGridError as error:
            return self.space.without_grid(family, error)

    def _by_bic(self, search: Size) -> Candidates:
        problem = search.family, self.training.rows, search.partitions, search.grid, search.solver
        found = search_strengths(*problem, refine=search.derived, distributed=self.distributed)
        search.table, search.parameters = search.tabulate(found), found.parameters
        return found

    def _fit_winner(self, search: Size, strengths: list[float]) -> tuple[MixtureEstimator, float]:
        rows, best = self.training.rows, self.space.at(search.settings, search.family, strengths)
        if best.tol is not None:
            best.tol = min(best.tol, search.family._default_tolerance(candidate=False))
        model = search.family.model
        family = type(search.family)(model._with_strengths(dict(zip(model.penalties(), strengths))))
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

    def _warn_of_edges(self, best: MixtureEstimator, search: Size, strengths: list[float]) -> None:
        sizes, size, edges, model = sorted(self.sizes), best.n_components, [], best.module_
        if len(sizes) > 1 and (sizes[-1] == size != self.most or sizes[0] == size > self.fewest):
            edges.append("n_components")
        for axis, tried, strength, name in zip(search.axes, search.grid, strengths, model.penalties()):
            # A derived grid starts where all that can be erased is erased.
            left = any(value_of(model, each).any() for each in names_in(name)) and (size == 1 or best.support_.any())
            could_shrink = search.family._needs_penalty(name) or (left and not isinstance(axis.strengths, int))
            if len(tried) > 1 and (0 < strength <= tried[-1] or (strength >= tried[0] and could_shrink)):
                edges.append(axis.argument)
        if edges:
            note = " With correlated features BIC tends to fall for ever as K grows; sigclust_tree tests K instead."
            too_many = size == sizes[-1] and "n_components" in edges and search.family.default_criterion == "bic"
            message = f"The best candidate lies on the edge of the grid. Widen {' and '.join(edges)}."
            warnings.warn(message + note * too_many, stacklevel=4)
