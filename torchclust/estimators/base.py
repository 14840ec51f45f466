"""What every estimator does with feature names, and with its device when it is pickled."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .validation import Table, as_table, in_fitted_order, is_available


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

    def _ordered(self, X: Any, columns: pd.Index | None = None) -> Any:
        check_is_fitted(self, "n_features_in_")
        return in_fitted_order(X, self._columns if columns is None else columns)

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
