"""What every estimator does with feature names, and with its device when it is pickled."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._warnings import warn
from .containers import as_pandas
from .validation import Table, absence, as_table, in_fitted_order, is_available, to_numpy, with_fitted_names

FEWEST_SHARED = 20
"""New rows must have this many of the fitted features, or half of them."""

NOT_ADJUSTED = "This model was fitted without covariates, so leave out adjust_for (--adjust-for)."


class Estimator(BaseEstimator):
    """A scikit-learn estimator that remembers its features and matches later ones by name."""

    _columns: pd.Index | None

    def _remember_features(self, columns: pd.Index | None, n_features: int) -> None:
        self._columns, self.n_features_in_ = columns, n_features
        self.__dict__.pop("feature_names_in_", None)
        if columns is not None and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.asarray(columns, dtype=object)

    def _feature_names(self) -> pd.Index:
        return pd.RangeIndex(self.n_features_in_) if self._columns is None else self._columns

    def _ordered(self, X: Any) -> Any:
        check_is_fitted(self, "n_features_in_")
        return in_fitted_order(X, self._columns)

    def _matched(self, X: Any, needed: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
        """Return a frame's rows on the fitted features, with NaN for absent ones, and a (p,) mask of the others.

        A note tells of the absent features that are `needed`; by default all are.
        """
        check_is_fitted(self, "n_features_in_")
        X, columns, named = as_pandas(X), self._columns, np.ones(self.n_features_in_, dtype=bool)
        if columns is None or not isinstance(X, pd.DataFrame) or X.columns.equals(columns):
            return X, named
        X, needed = with_fitted_names(X, columns), named if needed is None else needed
        named = columns.isin(X.columns)
        if (named & needed).all():
            return in_fitted_order(X, columns), named
        if not named[needed].all():
            finding = absence(X.columns, columns[needed], named[needed])
            if named[needed].sum() < min(FEWEST_SHARED, needed.sum() / 2):
                raise ValueError(
                    f"{finding} Too few are left. Give the features the names that they had in the fit, with the "
                    "samples in rows."
                )
            warn(f"{finding} We took the absent ones as missing cells.", stacklevel=4)
        used = columns.isin(columns[named & needed])
        own = to_numpy(as_table(in_fitted_order(X, columns[used]), allow_nan=True).values)
        values = np.full((len(X), len(columns)), np.nan, own.dtype)
        values[:, used] = own
        return pd.DataFrame(values, X.index, columns, copy=False), named

    def _check_width(self, n_features: int) -> None:
        if n_features != self.n_features_in_:
            raise ValueError(
                f"X has {n_features} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input. Pass the features that it was fitted on, with samples in rows."
            )

    def _new_rows(self, X: Any, device: Any = None, allow_nan: bool = False) -> Table:
        table = as_table(self._ordered(X), device, allow_nan=allow_nan)
        self._check_width(table.values.shape[1])
        return table

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fitted estimator that is opened where its device is absent computes on the CPU."""
        super().__setstate__(state)
        if "n_features_in_" in state and not is_available(state.get("device") or "cpu"):
            self.__dict__["device"] = "cpu"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def as_clustered(estimator: Any, X: Any, adjust_for: Any = None) -> Any:
    """Return raw (n, p) rows as any estimator's clustering sees them, whether or not it prepares them."""
    if hasattr(estimator, "prepare"):
        return estimator.prepare(X, adjust_for)
    if adjust_for is not None:
        raise ValueError(NOT_ADJUSTED)
    return X
