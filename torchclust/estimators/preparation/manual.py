"""The usual preparation of expression data, as transformers that keep names and pass missing cells through."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..base import Estimator
from ..validation import OutOfRange, as_table, check_choice, check_integer, check_number, to_numpy
from .kinds import columns_of, observed


class FeatureTransformer(TransformerMixin, Estimator):
    """Keeps some features, and maps each row on its own."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the (n, p) rows of `X`. `y` is ignored."""
        table = as_table(X, allow_nan=True)
        values = to_numpy(table.values)
        with np.errstate(all="ignore"):
            self.support_ = self._learn(values)
        self._remember_features(table.columns, values.shape[1])
        return self

    def transform(self, X: Any) -> Any:
        """Return (n, p) rows as (n, kept features) prepared ones. A DataFrame stays one, and the features that it
        lacks count as missing cells.
        """
        check_is_fitted(self, "support_")
        kept = self._feature_names()[self.support_]
        X = self._matched(X, self.support_)[0]
        values = columns_of(to_numpy(self._new_rows(X, allow_nan=True).values), self.support_)
        prepared = self._apply(values)
        values = np.array(prepared, values.dtype, copy=np.may_share_memory(prepared, values) or None)
        if not isinstance(X, pd.DataFrame):
            return values
        return pd.DataFrame(values, X.index, X.columns[self.support_] if self._columns is None else kept, copy=False)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the (kept features,) names of the features that are kept."""
        check_is_fitted(self, "support_")
        if input_features is None:
            input_features = getattr(self, "feature_names_in_", [f"x{i}" for i in range(self.n_features_in_)])
        if len(input_features) != self.n_features_in_:
            raise ValueError(f"input_features should have length equal to the {self.n_features_in_} fitted features.")
        return np.asarray(input_features, dtype=object)[self.support_]

    def _learn(self, values: np.ndarray) -> np.ndarray:
        self._apply(values)
        return np.ones(values.shape[1], dtype=bool)

    def _apply(self, values: np.ndarray) -> np.ndarray:
        return values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class Clip(FeatureTransformer):
    """Limits every value to [`low`, `high`]. None leaves that side open.

    Examples:
        >>> import torchclust as tc
        >>> tc.Clip(0, 10).fit_transform([[-5.0, 3], [20, 4]]).tolist()
        [[0.0, 3.0], [10.0, 4.0]]
    """

    def __init__(self, low: float | None = None, high: float | None = None) -> None:
        self.low = low
        self.high = high

    def _apply(self, values: np.ndarray) -> np.ndarray:
        low, high = -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        if not low < high:
            raise ValueError(f"Clipping needs low below high, got {self.low} and {self.high}. Swap or widen them.")
        return np.clip(values, low, high)


class Log(FeatureTransformer):
    """Takes log(value + `offset`) to `base`. Use an offset of 1 for counts.

    Examples:
        >>> import torchclust as tc
        >>> tc.Log(offset=1).fit_transform([[0.0, 1], [3, 7]]).round(6).tolist()
        [[0.0, 1.0], [2.0, 3.0]]
    """

    def __init__(self, base: float = 2.0, offset: float = 0.0) -> None:
        self.base = base
        self.offset = offset

    def _apply(self, values: np.ndarray) -> np.ndarray:
        shifted = values + check_number("offset", self.offset, -np.inf)
        if (shifted <= 0).any():
            raise OutOfRange(
                f"Negative values in data, or zeros: {(shifted <= 0).sum()} have no logarithm, and the least is "
                f"{np.nanmin(values):g}. Clip first (--clip), or add an offset (--log-offset 1 for counts)."
            )
        return np.log(shifted) / np.log(check_number("base", self.base, 1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


class DudoitFilter(FeatureTransformer):
    """Drops a feature when max / min <= `ratio` or max - min <= `difference` (Dudoit, Fridlyand and Speed 2002).

    It is meant for raw intensities that have been clipped to a positive floor.

    Examples:
        >>> import torchclust as tc
        >>> tc.DudoitFilter().fit_transform([[100.0, 100], [300, 2000]]).tolist()
        [[100.0], [2000.0]]
    """

    def __init__(self, ratio: float = 5.0, difference: float = 500.0) -> None:
        self.ratio = ratio
        self.difference = difference

    def _learn(self, values: np.ndarray) -> np.ndarray:
        ratio, difference = (
            check_number(name, getattr(self, name), 0, closed=True) for name in ("ratio", "difference")
        )
        if (values < 0).any():
            raise ValueError(
                "Negative values in data make max / min meaningless. Clip to a positive floor first (--clip)."
            )
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        kept = (high > ratio * low) & (high - low > difference)
        if not kept.any():
            raise ValueError(
                f"The Dudoit filter drops every feature of these {len(values)} sample(s). It is for raw intensities, "
                "before any logarithm; lower its limits or leave it out."
            )
        return kept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


class MostVariable(FeatureTransformer):
    """Keeps the `n_features` of largest variance, in their original order. The rotation test stays exact.

    Examples:
        >>> import torchclust as tc
        >>> tc.MostVariable(2).fit_transform([[0.0, 0, 0], [5, 1, 9]]).tolist()
        [[0.0, 0.0], [5.0, 9.0]]
    """

    def __init__(self, n_features: int = 2000) -> None:
        self.n_features = n_features

    def _learn(self, values: np.ndarray) -> np.ndarray:
        order = np.argsort(-observed(np.nanvar, values, dtype=np.float64), kind="stable")
        return order.argsort() < check_integer("n_features", self.n_features, 1)


class Preparation(FeatureTransformer):
    """The command line's preparation, in the order of the arguments. It can be saved with a model.

    Args:
        impute: `"median"` or `"mean"` fills missing cells by feature, and drops features with no value.
        clip: The (low, high) limits of `Clip`.
        dudoit: Whether to apply `DudoitFilter` at its defaults.
        log: Whether to take logarithms to base 2.
        log_offset: What is added first.
        top_features: The count for `MostVariable`.
        standardize: Whether to give each feature a mean of 0 and a variance of 1.

    Attributes:
        support_: (p,) the features that are kept.

    Examples:
        >>> import torchclust as tc
        >>> tc.Preparation(clip=(1, 64), log=True, top_features=1).fit_transform([[0.0, 2], [100, 4]]).tolist()
        [[0.0], [6.0]]
    """

    def __init__(
        self,
        *,
        impute: str | None = None,
        clip: tuple[float | None, float | None] | None = None,
        dudoit: bool = False,
        log: bool = False,
        log_offset: float = 0.0,
        top_features: int | None = None,
        standardize: bool = False,
    ) -> None:
        self.impute = impute
        self.clip = clip
        self.dudoit = dudoit
        self.log = log
        self.log_offset = log_offset
        self.top_features = top_features
        self.standardize = standardize

    def _learn(self, values: np.ndarray) -> np.ndarray:
        check_choice("impute", self.impute, (None, "median", "mean"))
        if self.log_offset and not self.log:
            raise ValueError("An offset is only used with the logarithm. Add log=True (--log).")
        columns, fill = np.arange(values.shape[1]), np.full(values.shape[1], np.nan)
        if self.impute:
            fill = observed(np.nanmedian if self.impute == "median" else np.nanmean, values)
            columns = np.flatnonzero(~np.isnan(fill))
        current = self._clipped(values[:, columns], fill[columns])
        if self.dudoit:
            kept = DudoitFilter()._learn(current)
            current, columns = current[:, kept], columns[kept]
        current = self._logged(current)
        if self.top_features is not None:
            kept = MostVariable(check_integer("top_features", self.top_features, 1))._learn(current)
            current, columns = current[:, kept], columns[kept]
        self._fill, self._center, self._scale = fill[columns], np.zeros(len(columns)), np.ones(len(columns))
        if self.standardize:
            varying = np.fmax.reduce(current) > np.fmin.reduce(current)
            self._center, self._scale = (
                observed(np.nanmean, current),
                np.where(varying, observed(np.nanstd, current), 1),
            )
        return np.isin(np.arange(values.shape[1]), columns)

    def _apply(self, values: np.ndarray) -> np.ndarray:
        return (self._logged(self._clipped(values, self._fill)) - self._center) / self._scale

    def _clipped(self, values: np.ndarray, fill: np.ndarray) -> np.ndarray:
        values = np.where(np.isnan(values), fill, values)
        return values if self.clip is None else Clip(*self.clip)._apply(values)

    def _logged(self, values: np.ndarray) -> np.ndarray:
        return Log(2.0, self.log_offset)._apply(values) if self.log else values
