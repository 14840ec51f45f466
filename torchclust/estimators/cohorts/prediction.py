"""What every `predict` does around its own rule: it matches features, and warns where `assign` would do more."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch.utils.data import DataLoader

from ..._warnings import warn
from ...inference.cohorts.typicality import LEVEL
from ..containers import from_dlpack
from ..preparation.sheets import as_sheet
from .assignment import MANY_ROWS, as_they_are, filled
from .chain import Chain
from .cohort import Cohort

MOST_CHECKED = 1000
"""`predict` looks at this many evenly spaced rows at most."""

FALSE_ALARMS = 0.01
"""The chance of a warning for any number of rows from the fitted source. A few of them always lie far out."""


def checked_predict(model: Any, X: Any, **inputs: Any) -> np.ndarray:
    """Return the (n,) labels of an estimator's `_predict`, which takes `inputs`: `adjust_for` or `given`."""
    chain = Chain.of(model)
    X, named = model._matched(X, chain.needed)
    lacks_features = isinstance(X, pd.DataFrame) and len(X) and (X.isna().to_numpy().all(0) & chain.needed).any()
    if lacks_features and not hasattr(chain.clustering, "module_"):  # A mixture integrates them out.
        cohort = Cohort.of(chain, X, **inputs)
        labels = chain.clustering._predict(filled(cohort)) if chain.reference is None else as_they_are(cohort).codes
    else:
        labels = model._predict(X, **inputs)
    if chain.reference is None or isinstance(X, DataLoader):
        return labels
    X, reference, count = _indexable(X), chain.reference, len(labels)

    def cohort_at(places: np.ndarray) -> Cohort:
        own = {name: _inputs_at(name, value, X, places) for name, value in inputs.items()}
        found = Cohort.of(chain, X.iloc[places] if isinstance(X, pd.DataFrame) else X[places], **own)
        return replace(found, named=named)

    glimpses = (slice(1), slice(None))  # Other rows nearly always differ in the first.
    if count != reference.n_fitted or not all(
        cohort_at(reference.places[part]).equals_fitted(part) for part in glimpses
    ):
        _warn(cohort_at(np.arange(0, count, -(-count // MOST_CHECKED))), count)
    return labels


def _indexable(X: Any) -> Any:
    X = from_dlpack(X)
    if sparse.issparse(X):
        return sparse.csr_array(X)
    if hasattr(X, "to_dense"):
        return X.to_dense()
    return X if isinstance(X, (pd.DataFrame, np.ndarray)) else np.asarray(X)


def _inputs_at(name: str, value: Any, X: Any, places: np.ndarray) -> Any:
    """Return the covariates or the inputs of some rows."""
    index, count = X.index if isinstance(X, pd.DataFrame) else None, X.shape[0]
    if value is None or len(places) == count:
        return value
    if name == "adjust_for":
        sheet = as_sheet(value, name, index, count, quiet=True).iloc[places]
        return sheet if index is not None else sheet.reset_index(drop=True)
    by_name = index is not None and index.is_unique
    return {key: _rows_of(each, places, by_name) for key, each in value.items()}


def _rows_of(values: Any, places: np.ndarray, by_name: bool) -> Any:
    if isinstance(values, (pd.Series, pd.DataFrame)):
        return values if by_name and not values.attrs.get("by_position") else values.iloc[places]
    return _indexable(values)[places]


def _warn(cohort: Cohort, count: int) -> None:
    found = as_they_are(cohort)
    size, ordered = len(found.codes), np.sort(found.typicality)
    if found.view is not None:
        found.view.warn_of_lost_markers()
    if found.is_shifted and size >= MANY_ROWS:
        warn(
            "The rows lie clearly apart from the fitted ones: they are on another scale or platform, or of another "
            "group. These labels may mean nothing. tc.assign adapts such rows, or leaves them out.",
            stacklevel=4,
        )
    elif (ordered < np.minimum(FALSE_ALARMS * np.arange(1, size + 1) / size, LEVEL)).any():  # Simes' test.
        checked = "rows" if size == count else f"rows that were checked, out of {count},"
        first = cohort.frame.index.tolist()[found.typicality.argmin()]
        example = f", such as {first!r}" if size == count or not isinstance(cohort.frame.index, pd.RangeIndex) else ""
        warn(
            f"{(ordered < LEVEL).sum()} of the {size} {checked} belong to no cluster{example}: they lie far from all, "
            "are on another scale, or lack most of their cells. They get a label all the same. tc.assign marks them.",
            stacklevel=4,
        )
