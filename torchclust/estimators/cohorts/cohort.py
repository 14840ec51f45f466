"""New rows, with their features matched to a model's, as they are and on a scale of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._warnings import warn
from ...inference.cohorts.adaptation import Adaptation, adapted
from ...inference.cohorts.typicality import Yardstick
from ...inference.data.columns import mean_filled, ranges, varying
from ..base import NOT_ADJUSTED
from ..containers import is_anndata
from ..names import respelled
from ..preparation import CovariateAdjustment
from ..preparation.auto import on_own_scale
from ..validation import as_table, to_numpy
from .chain import Chain
from .reference import Reference

LEAST_SEEN = 0.1
"""A row with less than this share of its cells is not assigned."""

MOST_LOSS = 0.1
"""Absent features get a second warning if they cost the rule this much of its accuracy on the fitted rows."""


@dataclass(frozen=True)
class View:
    """New rows beside the fitted ones, on the features that both have.

    Attributes:
        yardstick: The rule on those features.
        z: (m, shared) the rows, in its units.
        features: (shared,) their positions among those that the model is given.
        whole_accuracy: That of the rule on all features.
        adaptation: How the rows were adapted, or None.
    """

    yardstick: Yardstick
    z: np.ndarray
    features: np.ndarray
    whole_accuracy: float
    adaptation: Adaptation | None = None

    @property
    def is_blind(self) -> bool:
        """Whether the shared features tell the clusters apart more nearly as chance does than as all features do."""
        chance, accuracy = 1 / self.yardstick.rule.present.sum(), self.yardstick.accuracy
        return accuracy < min((chance + self.whole_accuracy) / 2, self.whole_accuracy - MOST_LOSS)

    def warn_of_lost_markers(self) -> None:
        """Warn if they tell them apart much worse than all do."""
        if self.yardstick.accuracy < self.whole_accuracy - MOST_LOSS:
            outcome = "So no row can be assigned" if self.is_blind else "Expect as many mistakes"
            warn(
                f"The features that the rows have put only {self.yardstick.accuracy:.0%} of the fitted samples back "
                f"in their clusters, where all put back {self.whole_accuracy:.0%}. {outcome}: more markers are needed.",
                stacklevel=5,
            )


@dataclass(frozen=True)
class Cohort:
    """New rows for a model.

    Attributes:
        chain: The model.
        frame: (m, p) the rows in the model's order of features, with NaN for those that are absent.
        named: (p,) whether a feature came with the rows.
        adjust_for: Their covariates, or None.
        given: Their inputs to a mixture, or None.
    """

    chain: Chain
    frame: pd.DataFrame
    named: np.ndarray
    adjust_for: Any
    given: Any

    @classmethod
    def of(cls, chain: Chain, X: Any, adjust_for: Any = None, given: Any = None) -> Cohort:
        """Check `X`, and match its features. Warns of those that are absent, or spelled in another way."""
        X = X if chain.foreign is None else chain.foreign.transform(X)
        if is_anndata(X):
            known = respelled(X.var_names, names := chain.first._feature_names())[0].isin(names)
            X = (X[:, known] if known.any() and chain.first._columns is not None else X).to_df()
        X, named = chain.first._matched(X, chain.needed)
        table = as_table(X, "cpu", allow_nan=True)
        chain.first._check_width(table.values.shape[1])
        frame = pd.DataFrame(to_numpy(table.values), table.index, chain.first._feature_names(), copy=False)
        if adjust_for is not None:
            if chain.adjustment is None:
                raise ValueError(NOT_ADJUSTED)
            adjust_for = chain.adjustment._sheet(adjust_for, table.index, len(frame))
        return cls(chain, frame, named, adjust_for, given)

    @property
    def reference(self) -> Reference:
        assert self.chain.reference is not None
        return self.chain.reference

    @cached_property
    def seen(self) -> np.ndarray:
        """(m, p) whether a cell has a value that the model needs."""
        return self.frame.notna().to_numpy() & self.chain.needed

    @cached_property
    def scant(self) -> np.ndarray:
        """(m,) whether a row has too few of its cells to be judged. One of several blocks is enough."""
        expected = self.named & self.chain.needed
        shares = [self.seen[:, span].sum(1) / max(expected[span].sum(), 1) for span in self.chain.blocks]
        return np.max(shares, 0) < LEAST_SEEN

    @cached_property
    def clustered(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows as the clustering sees them, and a mask of the cells that were not measured."""
        frame, empty = self.frame, self.seen.sum(1) == 0
        if empty.all():
            raise ValueError("The rows have no value in any of the model's features. Check how they were read.")
        if empty.any():  # A preparation refuses such a row, so another stands in.
            frame = frame.iloc[np.where(empty, empty.argmin(), np.arange(len(frame)))].set_axis(frame.index)
        rows, gaps = self.chain.as_clustered(frame, self.adjust_for)
        return rows, gaps | empty[:, None] | ~self.seen[:, self.chain.sources].any(0)

    @cached_property
    def panel(self) -> np.ndarray:
        """(m, q) those rows on the features of the reference, with NaN where they were not measured."""
        (rows, gaps), columns = self.clustered, self.reference.columns
        return np.where(gaps[:, columns], np.nan, rows.to_numpy()[:, columns])

    @cached_property
    def as_they_are(self) -> View | None:
        """The rows on the model's scale; or None if the fitted rows do not vary in any feature that they have."""
        shared = self._varying & ~np.isnan(self.panel).all(0)
        if not shared.any():
            return None
        yardstick = self.reference.yardstick(shared)
        z = yardstick.rule.standardized(self.panel[:, shared])
        return View(yardstick, z, self._sources[shared], self._whole_accuracy)

    @cached_property
    def on_their_own(self) -> View | None:
        """The rows prepared by themselves, and less their own shift and scale; or None if they do not vary."""
        reference, automatic, rows = self.reference, self.chain.automatic, self.frame.loc[:, self.chain.needed]
        values = np.full((len(rows), len(self.named)), np.nan)
        if automatic is None:
            values[:, self.chain.needed] = on_own_scale(rows.to_numpy(), center_rows=False)
        else:
            values[:, self.chain.needed] = automatic._on_own_scale(rows)
        values = self._less_covariates(values[:, self._sources])
        shared = self._varying & varying(values)
        if automatic is None and shared.any():  # The fitted rows may be raw too.
            fitted = np.full(reference.rows.shape, np.nan)
            fitted[:, shared] = on_own_scale(reference.rows[:, shared], center_rows=False)
            reference, shared = replace(reference, rows=fitted), shared & varying(fitted)
        if not shared.any():
            return None
        yardstick = reference.yardstick(shared)
        found = adapted(yardstick.rule, values[:, shared], reference.shares)
        return View(yardstick, found.z, self._sources[shared], self._whole_accuracy, found)

    @cached_property
    def _varying(self) -> np.ndarray:
        return varying(self.reference.rows)

    @property
    def _whole_accuracy(self) -> float:
        return self.reference.yardstick(self._varying).accuracy

    @property
    def _sources(self) -> np.ndarray:
        return self.chain.sources[self.reference.columns]

    def _less_covariates(self, values: np.ndarray) -> np.ndarray:
        """Take out the effects that the covariates have in this cohort, whose batches may all be new."""
        if self.adjust_for is None:
            return values
        frame, sheet = pd.DataFrame(mean_filled(values), self.frame.index), self.adjust_for
        adjusted = CovariateAdjustment().fit(frame, adjust_for=sheet).adjust(frame, sheet)
        return np.where(np.isnan(values), np.nan, adjusted)

    def equals_fitted(self, part: slice, places: np.ndarray | slice = slice(None)) -> bool:
        """Say whether the rows at some places are that part of the reference's rows."""
        fitted = self.reference.rows
        try:
            values = self.panel[places]
        except ValueError:  # They are not even on the model's scale.
            return False
        slack = 1e-4 * np.nan_to_num(ranges(fitted))
        return np.allclose(values, fitted[part], 1e-5, slack, equal_nan=True)
