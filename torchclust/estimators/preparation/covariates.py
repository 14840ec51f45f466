"""Known batches and covariates: turning them into numbers, and taking their effects out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from ..._warnings import warn
from ...inference.data.design import Design
from ..base import Estimator
from ..names import respelled
from ..validation import Table, as_table, from_numpy, to_numpy
from .sheets import amounts, as_sheet, categories, holds_amounts, listed

FEWEST_SAMPLES = 6
"""Two triplicates are the least that can show a gap, so fewer samples get no verdict."""

Levels = dict[str, list[str] | None]
"""The categories of each covariate, or None for one that is an amount."""


@dataclass(frozen=True)
class Covariates:
    """Covariates that have been checked, as (n, c) `numbers`. The tests take them as `adjust_for` just as they are."""

    numbers: np.ndarray

    @classmethod
    def of(cls, sheet: pd.DataFrame) -> Covariates:
        """Encode a sheet. Refuse it if it leaves nothing to test, and warn if it leaves little."""
        levels, counts = _levels(sheet), sheet.nunique()
        numbers = _numbers(sheet, levels)
        if (counts == 1).any():
            constant = listed(counts.index[counts == 1])
            warn(f"Adjusting for {constant} changes nothing: every sample has the same value.", stacklevel=4)
        freedom = Design.of(from_numpy(numbers), from_numpy(numbers)).freedom
        costs = {name: 1 if each is None else len(each) - 1 for name, each in levels.items()}
        costliest = max(costs, key=costs.__getitem__)
        finding = f"{len(sheet)} samples keep {freedom} degrees of freedom, and {costliest!r} takes {costs[costliest]}"
        if freedom < 2:
            raise ValueError(f"The covariates leave nothing to test: {finding}. Adjust for fewer, and for no names.")
        if freedom < min(FEWEST_SAMPLES, len(sheet)) - 1:
            message = f"The covariates leave little to test: {finding}. Only a very clear grouping can show."
            warn(f"{message} Add samples, or adjust for fewer.", stacklevel=4)
        return cls(numbers)

    def __getitem__(self, rows: np.ndarray) -> Covariates:
        return Covariates(self.numbers[rows])

    def on(self, device: Any) -> Tensor:
        """Return the numbers as a tensor."""
        return from_numpy(self.numbers).to(device)


def covariates_of(adjust_for: Any, table: Table) -> Tensor | None:
    """Return `adjust_for` as (n, c) numbers, on the table's device; or None if it is None."""
    if adjust_for is not None and not isinstance(adjust_for, Covariates):
        adjust_for = Covariates.of(as_sheet(adjust_for, "adjust_for", table.index, len(table.values)))
    return None if adjust_for is None else adjust_for.on(table.values.device)


def _levels(sheet: pd.DataFrame) -> Levels:
    return {
        str(name): None if holds_amounts(column) else sorted(categories(column).dropna().unique())
        for name, column in sheet.items()
    }


def _numbers(sheet: pd.DataFrame, levels: Levels) -> np.ndarray:
    columns = []
    for name, known in levels.items():
        values = amounts(sheet[name]) if known is None else categories(sheet[name])
        if (bad := values.isna() | values.isin([np.inf, -np.inf])).any():
            raise ValueError(
                f"The covariate {name!r} has no {'number' if known is None else 'value'} for {bad.sum()} samples: "
                f"{listed(sheet.index[bad])}. Fill it in, or drop those samples."
            )
        if known is not None and not values.isin(known).all():
            spelled, how = respelled(found := pd.Index(values.unique()), pd.Index(known))
            if how:
                warn(f"We matched values of the covariate {name!r}: {how}.", stacklevel=4)
            values = values.map(dict(zip(found, spelled)))
        if known is not None and not values.isin(known).all():
            raise ValueError(
                f"The covariate {name!r} has values that were not fitted: {listed(values[~values.isin(known)])}. "
                f"It knows {listed(known)}. For a new batch, call tc.assign with adapt=True (--adapt)."
            )
        columns.append(values.to_numpy()[:, None] == np.array(known, object) if known else values.to_numpy()[:, None])
    return np.hstack(columns).astype(np.float64)


class CovariateAdjustment(Estimator):
    """Takes the least-squares effects of batches and covariates out of each feature, and keeps its mean.

    It is the `adjustment_` of the model of an analysis with `adjust_for`. Text is a category, and so are whole
    numbers that repeat and are at most ten, or count from 0 or 1. Any other number has a linear effect.

    Attributes:
        levels_: The categories of each covariate, by its name; None for an amount.
        steps_: What was done, in sentences.

    Examples:
        >>> import torchclust as tc
        >>> x, batch = [[0.0], [1], [2], [10], [11], [12]], {"batch": list("aaabbb")}
        >>> adjustment = tc.estimators.CovariateAdjustment().fit(x, adjust_for=batch)
        >>> adjustment.adjust(x, batch).round(6).ravel().tolist()
        [5.0, 6.0, 7.0, 5.0, 6.0, 7.0]
    """

    def fit(self, X: Any, y: Any = None, *, adjust_for: Any, exclude: np.ndarray | None = None) -> Self:
        """Learn from the (n, p) rows of `X` and their covariates, but for the rows in the (n,) mask `exclude`."""
        table = as_table(X, "cpu", allow_nan=True)
        if table.values.isnan().any():
            raise ValueError("Rows with missing cells cannot be adjusted. Impute them, or pass prepare='auto'.")
        sheet = as_sheet(adjust_for, "adjust_for", table.index, len(table.values))
        self.levels_ = _levels(sheet)
        kept = slice(None) if exclude is None else ~exclude
        numbers, values = _numbers(sheet, self.levels_)[kept], to_numpy(table.values)[kept].astype(np.float64)
        self._origin, self._means = numbers.mean(0), values.mean(0)
        design = Design.of(from_numpy(values), from_numpy(numbers))
        left = to_numpy(design.residuals(from_numpy(values)))
        scales = np.where(np.ptp(numbers, axis=0) > 0, numbers.std(0), np.inf)
        effects = np.linalg.lstsq((numbers - self._origin) / scales, values - self._means - left, rcond=1e-8)[0]
        self._effects, self._varies = effects / scales[:, None], left.any(0)
        if not self._varies.any():
            raise ValueError("The covariates explain every feature exactly, so nothing is left. Adjust for fewer.")
        kinds = (
            f"{name!r} ({'linearly' if each is None else f'{len(each)} categories'})"
            for name, each in self.levels_.items()
        )
        removed = 1 - np.square(left).sum() / np.square(values - self._means).sum()
        self.steps_ = [
            f"We adjusted each feature for {', '.join(kinds)}, which took away {removed:.0%} of the variance."
        ]
        self._remember_features(table.columns, values.shape[1])
        return self

    def adjust(self, X: Any, adjust_for: Any) -> Any:
        """Return (n, p) rows less the effects of their covariates. A DataFrame stays one."""
        table = self._new_rows(X, "cpu", allow_nan=True)
        values = to_numpy(table.values)
        if adjust_for is None:
            raise ValueError(
                f"The clusters were found after adjusting for {listed(list(self.levels_))}, so new rows need those "
                "too. Pass them as adjust_for (--adjust-for), with a row per sample."
            )
        sheet = self._sheet(adjust_for, table.index, len(values))
        adjusted = values - (_numbers(sheet, self.levels_) - self._origin) @ self._effects
        adjusted = np.where(self._varies, adjusted, self._means).astype(values.dtype, copy=False)
        return (
            pd.DataFrame(adjusted, table.index, table.columns, copy=False) if isinstance(X, pd.DataFrame) else adjusted
        )

    def _sheet(self, adjust_for: Any, index: pd.Index | None, n_rows: int) -> pd.DataFrame:
        """Return the fitted covariates of new rows."""
        sheet, names = as_sheet(adjust_for, "adjust_for", index, n_rows, quiet=True), list(self.levels_)
        if sheet.shape[1] == len(names) and any(each[0].startswith("adjust_for") for each in (sheet.columns, names)):
            sheet = sheet.set_axis(names, axis=1)  # An array, now or in the fit, names no columns.
        if absent := [name for name in names if name not in sheet]:
            raise ValueError(f"adjust_for lacks {listed(absent)}. It has {listed(sheet.columns)}: add or rename them.")
        return sheet[names]
