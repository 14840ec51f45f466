"""The columns of an array whose missing cells are NaN."""

from __future__ import annotations

import numpy as np


def ranges(values: np.ndarray) -> np.ndarray:
    """Return (p,) the greatest less the least of each column, or NaN for one with no value."""
    return np.fmax.reduce(values) - np.fmin.reduce(values)


def varying(values: np.ndarray) -> np.ndarray:
    """Return (p,) whether a column has two different values."""
    return np.fmax.reduce(values) > np.fmin.reduce(values)


def mean_filled(values: np.ndarray) -> np.ndarray:
    """Return (n, p) values with each missing cell at its column's mean, or at 0. Complete ones are not copied."""
    if not (missing := np.isnan(values)).any():
        return values
    means = values.sum(0, np.float64, where=~missing) / (~missing).sum(0).clip(1)
    return np.where(missing, means.astype(values.dtype), values)
