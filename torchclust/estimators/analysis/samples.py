"""The rows that an analysis works on: prepared, adjusted, and with their outliers marked."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ...inference.data.columns import mean_filled
from ...inference.runtime import progress_bar
from ...inference.significance.outliers import FEWEST_ROWS, MOST_SHARE, find_outliers, stand_ins
from ..partition.prepared import full_width
from ..preparation import AutoPreparation, CovariateAdjustment
from ..preparation.blocks import BlockPreparation
from ..preparation.covariates import Covariates
from ..preparation.kinds import FEWEST_COUNTED, columns_of
from ..validation import from_numpy, to_numpy

MOST_CALLS = 3
"""Tables of so few values hold calls, such as of mutations. A row with none is then a finding, and not blank."""


@dataclass(frozen=True)
class Samples:
    """The rows at each stage, and the steps between them.

    Attributes:
        raw: (n, p) as given.
        data: (n, p) prepared and adjusted, with zeros for the features that were dropped.
        preparation: The fitted preparation, or None.
        adjustment: The fitted adjustment, or None.
        covariates: What was adjusted for, or None.
        outlying: (n,) whether a row is an outlier.
        outliers: A row per outlier: its `sample` name, its `remoteness` and the `reason`.
        copied: (n,) a row's share of its set of near copies, or 0 if it is in none.
    """

    raw: pd.DataFrame
    data: pd.DataFrame
    preparation: AutoPreparation | BlockPreparation | None
    adjustment: CovariateAdjustment | None
    covariates: Covariates | None
    outlying: np.ndarray
    outliers: pd.DataFrame
    copied: np.ndarray

    @classmethod
    def of(
        cls,
        raw: pd.DataFrame,
        prepare: AutoPreparation | BlockPreparation | None,
        sheet: pd.DataFrame | None,
        device: Any,
        progress: bool | None = False,
    ) -> Samples:
        """Prepare raw rows, adjust them for the covariates in `sheet`, and find the outliers among what is left."""
        covariates = None if sheet is None else Covariates.of(sheet)
        with progress_bar(3, "Preparation", progress) as bar:
            (preparation, blank), adjustment = _fit_preparation(raw, prepare), None
            bar.update()
            data = prepared = full_width(preparation, raw)
            if preparation is None and sheet is None:  # Some tests run later, when the caller may have changed `raw`.
                data = pd.DataFrame(raw.to_numpy().copy(), raw.index, raw.columns, copy=False)
            if sheet is not None:
                adjustment = CovariateAdjustment().fit(prepared, adjust_for=sheet)
                data = adjustment.adjust(prepared, sheet)
            bar.update()
            found = find_outliers(from_numpy(filled(data)).to(device), from_numpy(blank).to(device))
            bar.update()
        outlying = to_numpy(found.mask)
        if adjustment is not None and outlying.any():  # An outlier would shift the rest of its batch.
            data = adjustment.fit(prepared, adjust_for=sheet, exclude=outlying).adjust(prepared, sheet)
        reasons = np.where(blank, "has the same value in every feature", "lies far from all other samples")
        table = pd.DataFrame(
            {"sample": raw.index.to_flat_index(), "remoteness": to_numpy(found.remoteness), "reason": reasons}
        )
        table = table[outlying].reset_index(drop=True)
        return cls(raw, data, preparation, adjustment, covariates, outlying, table, to_numpy(found.copied))

    @property
    def steps(self) -> list[str]:
        """What was done to the values, in sentences."""
        return [step for each in (self.preparation, self.adjustment) if each is not None for step in each.steps_]

    def parts(self) -> Iterator[tuple[str, pd.DataFrame, np.ndarray, AutoPreparation | None]]:
        """Yield the table, or each block in use: words that name it, its raw values, its rows, and its preparation."""
        if not isinstance(whole := self.preparation, BlockPreparation):
            yield "", self.raw, np.arange(len(self.raw)), whole
            return
        for (name, span), has, weight in zip(whole._spans(), whole._presence(self.raw).T, whole.weights_):
            if weight:
                yield f"In the block {name!r}: ", self.raw.iloc[has, span], np.flatnonzero(has), whole.blocks_[name]

    def stand_ins(self, left_out: np.ndarray) -> np.ndarray:
        """Return each row's own position, or for one in the (n,) mask that of the nearest row outside it."""
        if not left_out.any():
            return np.arange(len(left_out))
        return to_numpy(stand_ins(from_numpy(filled(self.data)), from_numpy(left_out)))


def filled(data: pd.DataFrame) -> np.ndarray:
    """Return the values, with each missing cell at its feature's mean."""
    return mean_filled(data.to_numpy())


def _fit_preparation(raw: pd.DataFrame, prepare: Any) -> tuple[Any, np.ndarray]:
    """Return the fitted preparation, if any, and the (n,) mask of blank samples."""
    preparation = None if prepare is None else clone(prepare).fit(raw)
    blank = _blank(raw, preparation)
    if preparation is not None and blank.any():  # Its zeros would pass for a trait of the whole table.
        with suppress(ValueError):
            refitted = clone(prepare).fit(raw[~blank])
            refitted.transform(raw[blank])
            preparation = refitted
    return preparation, blank


def _blank(raw: pd.DataFrame, preparation: AutoPreparation | None) -> np.ndarray:
    """Mark the samples in which nothing was measured. Centering a sample can hide that it is all zero."""
    values = raw.to_numpy() if preparation is None else columns_of(raw.to_numpy(), preparation.support_)
    blank = np.fmax.reduce(values, 1) == np.fmin.reduce(values, 1)
    if blank.any() and len(np.unique(values[~blank][:100])) <= MOST_CALLS:
        return np.zeros_like(blank)
    return blank & (values.shape[1] >= FEWEST_COUNTED and len(raw) >= FEWEST_ROWS and blank.mean() <= MOST_SHARE)
