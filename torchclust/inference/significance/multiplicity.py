"""Adjusting p-values for the number of tests."""

import numpy as np


def holm_adjusted(pvalues: np.ndarray) -> np.ndarray:
    """Return Holm's (1979) step-down p-values. NaN marks a test that was not run, and does not count."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
