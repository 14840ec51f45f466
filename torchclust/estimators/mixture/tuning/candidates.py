"""The candidates of a mixture search: their grids, their table, and the winner."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ...._warnings import warn
from ....inference.data.rows import Rows
from ....inference.mixture.fitting import fit_starts
from ....inference.mixture.grids import NoGridError, strength_grid
from ....inference.mixture.loop import solve
from ....inference.mixture.search import Scorer, bic
from ....inference.mixture.state import State, select
from ....inference.mixture.walk import MOST_AXES
from ....models.penalized import names_in
from ....models.substitution import value_of
from ....models.terms import with_strengths
from ...validation import check_distinct
from ..base import MixtureEstimator
from ..training import log_likelihood_shift, n_distinct
from .held_out import HeldOut
from .rules import choose, ranked
from .sizes import Size
from .spaces import Space


class GridSearch:
    """Fits the candidates for each of the `wanted` K that the rows and their known classes allow, and then the winner.

    Attributes:
        allowed: Those values of K.
        sizes: The search of each K, and of each of its variants.
    """

    def __init__(
        self, rows: Rows, space: Space, wanted: list[int], generator: torch.Generator, distributed: bool
    ) -> None:
        self.rows, self.space, self.generator, self.distributed = rows, space, generator, distributed
        check_distinct(count := n_distinct(rows, wanted[-1]), wanted[0], "n_components")
        if count < wanted[-1]:
            warn(f"The data has only {count} distinct rows, so larger K are skipped.", stacklevel=3)
        self.fewest, self.most = 1 if rows.classes is None else len(rows.classes), count if count < wanted[-1] else None
        self.allowed = [size for size in wanted if self.fewest <= size <= count] or wanted[-1:]
        self.sizes: list[Size] = []

    def by_bic(self, size: int, adaptive: bool) -> None:
        """Search the strengths at K = `size` by BIC; if `adaptive`, again with penalties weighted by that result."""
        own = self._prepared(copy.copy(self.space.settings).set_params(n_components=size))
        for goes_on in (adaptive and size > 1, False):
            starts, n_probes = own.scorer.probed(own.partitions, own.grid)
            if sum(own.derived) > MOST_AXES:
                found = own.scorer.axis_by_axis(starts, own.partitions, own.grid, own.derived)
            else:
                found = own.scorer.refined(own.scorer.score(starts, own.grid), own.partitions, own.grid, own.derived)
            own.table, own.parameters, model = own.tabulate(found), found.parameters, own.scorer.plan.model
            own.n_fits += n_probes
            if not (goes_on and model.support(select(found.parameters, 0)).any()):
                break
            model.assign(select(found.parameters, 0))
            weighted = self._prepared(own.settings._adapted(self.rows, model), found.partitions[found.ranking()[:1]])
            own = replace(weighted, n_fits=own.n_fits)
        self.sizes.append(own)

    def cross_validate(self, size: int, held_out: HeldOut) -> None:
        """Score the strengths at K = `size` on held-out rows. With one cluster the variants are all the same."""
        partitions = None
        for changes, columns in self.space.variants[: 1 if size == 1 else None]:
            own = self._prepared(copy.copy(self.space.settings).set_params(n_components=size, **changes), partitions)
            held_out.search(own)
            own.table, partitions = own.table.assign(**columns), own.partitions
            self.sizes.append(own)

    def finish(
        self, rule: str | None, held_out: HeldOut | None
    ) -> tuple[MixtureEstimator, pd.DataFrame, dict[str, Any]]:
        """Return the winner, fitted to all rows at full precision, the table of candidates, and the winner's keys."""
        keys = list(dict.fromkeys(key for search in self.sizes for key in search.keys))
        tables = [search.table.assign(origin=index) for index, search in enumerate(self.sizes)]
        table = pd.concat(tables, ignore_index=True)
        table = ranked(table, criterion := "bic" if held_out is None else "cv", self.fewest)
        table = table.drop_duplicates(["origin", *keys])
        if held_out is not None and rule is None and self.sizes[-1].scorer.plan.policy.extra_clusters_are_cheap():
            rule = "one_standard_error"
        if held_out is not None and rule == "one_standard_error":
            table["standard_error"] = [held_out.standard_error(row, table.iloc[0]) for _, row in table.iterrows()]
        winner = choose(table, rule or "best")
        search = self.sizes[table.loc[winner, "origin"]]
        table = table.drop(columns=["loss", "flaws", "origin", "row_scores"], errors="ignore")
        table = table.assign(selected=table.index == winner)
        strengths = [float(table.loc[winner, key]) for key in search.keys[1:]]
        best, log_likelihood = self._fit_winner(search, strengths)
        if criterion == "bic":
            self._restate(table, winner, best, log_likelihood)
        self._warn_of_edges(best, search, strengths)
        table = table.sort_values(keys, ascending=[True] + [False] * (len(keys) - 1)).reset_index(drop=True)
        return best, table, dict(zip(search.keys, [best.n_components, *strengths]))

    def _prepared(self, settings: Any, partitions: Tensor | None = None) -> Size:
        rows, grid = self.rows, []
        plan = settings._plan(settings._model(rows, self.generator), rows)
        plan.warn(but=tuple(loss for size in self.sizes for loss in size.scorer.plan.losses))
        partitions = settings._partitions(rows, plan, self.generator) if partitions is None else partitions
        axes = self.space.axes(settings, plan, rows)
        for (name, penalty), own in zip(plan.model.penalties().items(), (axis.strengths for axis in axes)):
            try:
                grid.append(strength_grid(plan.policy, rows, partitions, name, own) if isinstance(own, int) else own)
            except NoGridError:
                grid.append(self.space.without_grid(name, penalty))
        scorer = Scorer(plan, rows, settings._solver(plan, self.generator, candidate=True), self.distributed)
        return Size(settings, scorer, partitions, axes, grid)

    def _fit_winner(self, search: Size, strengths: list[float]) -> tuple[MixtureEstimator, float]:
        rows, model = self.rows, search.scorer.plan.model
        chosen = {name: value for (name, own), value in zip(model.penalties().items(), strengths) if own is not None}
        best = search.settings._at(chosen)
        plan = best._plan(with_strengths(model, chosen), rows)
        if best.tol is not None:
            best.tol = min(best.tol, plan.policy.default_tolerance(candidate=False))
        solver = best._solver(plan, self.generator)
        if search.parameters is None:
            fits = fit_starts(plan, rows, search.partitions, solver)
        else:
            fits = solve(plan.steps, rows, State(search.parameters), solver)
        return best._adopt(rows, plan, fits), float(fits.log_likelihood[0])

    def _restate(self, table: pd.DataFrame, winner: Any, best: MixtureEstimator, log_likelihood: float) -> None:
        """Give the winner its finished figures, and put all likelihoods on the data's own scale."""
        freedom = best._degrees_of_freedom()
        names = ["objective", "log_likelihood", "degrees_of_freedom", "n_selected", "converged"]
        for name, value in zip(names, (best.objective_, log_likelihood, freedom, best.support_.sum(), best.converged_)):
            table.loc[winner, name] = value
        shift = log_likelihood_shift(self.rows)
        table["log_likelihood"] += shift
        table["relaxed_bic"] -= 2 * shift
        table["bic"] = bic(table["log_likelihood"], table["degrees_of_freedom"], self.rows.weight)

    def _warn_of_edges(self, best: MixtureEstimator, search: Size, strengths: list[float]) -> None:
        sizes, size, edges, model, policy = self.allowed, best.n_components, [], best.module_, search.scorer.plan.policy
        if len(sizes) > 1 and (sizes[-1] == size != self.most or sizes[0] == size > self.fewest):
            edges.append("n_components")
        for axis, tried, strength, name in zip(search.axes, search.grid, strengths, model.penalties()):
            # A derived grid starts where all that can be erased is erased.
            left = any(value_of(model, each).any() for each in names_in(name)) and (size == 1 or best.support_.any())
            could_shrink = name in policy.needs_penalty or (left and not isinstance(axis.strengths, int))
            if len(tried) > 1 and (0 < strength <= tried[-1] or (strength >= tried[0] and could_shrink)):
                edges.append(axis.argument)
        if edges:
            note = " With correlated features BIC tends to fall for ever as K grows; sigclust_tree tests K instead."
            too_many = size == sizes[-1] and "n_components" in edges and policy.default_criterion == "bic"
            message = f"The best candidate lies on the edge of the grid. Widen {' and '.join(edges)}."
            warn(message + note * too_many, stacklevel=4)
