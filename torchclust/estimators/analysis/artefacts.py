"""Warnings for what makes clusters and is seldom what was sought: how much was measured, and repeated samples."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy.stats import f as f_distribution

from ..preparation import AutoPreparation
from ..preparation.auto import plain_number
from ..preparation.kinds import FEWEST_COUNTED, columns_of
from ..preparation.sheets import listed

EXPLAINED, CHANCE = 0.5, 0.01
"""Clusters follow a quantity if they explain this share of its variance, as random groups would only so often."""

TOTAL_RATIO, SHARED_SHIFT = 1.5, 0.75
"""Totals matter if they differ by this factor, or if this share of features moves with them. A few markers do not."""

ZERO_GAP = 0.05
"""The least difference in the clusters' shares of zeros that matters."""


def warn_of_artefacts(raw: pd.DataFrame, labels: np.ndarray, preparation: AutoPreparation | None) -> None:
    """Warn if the clusters follow the totals, or the shares of zeros and missing cells, of the (n, p) raw rows."""
    values = raw.to_numpy() if preparation is None else columns_of(raw.to_numpy(), preparation.support_)
    codes, names = pd.factorize(labels)
    one_unit = values.shape[1] >= FEWEST_COUNTED and (preparation is None or preparation.kind_ != "mixed units")
    if not one_unit or not 1 < len(names) < len(codes):
        return
    if preparation is None:
        remedy = "Try the automatic preparation (prepare='auto', --prepare auto)."
    else:
        remedy = "Check whether that is expected of your samples, or comes from a batch or from their quality."
    for finding in (_totals(values, codes, names), _zeros(values, codes, names)):
        if finding:
            warnings.warn(f"The clusters follow {finding}. {remedy}", stacklevel=3)


def warn_of_copies(raw: pd.DataFrame) -> None:
    """Warn of (n, p) rows that repeat earlier ones, unless they have so few values that chance would do it."""
    values = raw.to_numpy()
    repeats = np.flatnonzero(pd.Index([hash(row.tobytes()) for row in values]).duplicated())
    if copies := [row for row in repeats if len(np.unique(values[row])) >= FEWEST_COUNTED]:
        warnings.warn(
            f"Some samples are exact copies of earlier ones: {listed(raw.index.to_flat_index()[copies])}. The tests "
            "assume independent samples, so copies can pass for clusters. Keep one of each.",
            stacklevel=3,
        )


def _totals(values: np.ndarray, codes: np.ndarray, names: np.ndarray) -> str | None:
    totals = np.nansum(values, 1, dtype=np.float64) * values.shape[1] / np.maximum((~np.isnan(values)).sum(1), 1)
    amounts = np.nanmin(values) >= 0 and totals.min() > 0
    if not _follows(np.log(totals) if amounts else totals, codes):
        return None
    means = _means(totals, codes)
    low, high = means.argmin(), means.argmax()
    shifts = pd.DataFrame(values[codes == high]).mean() - pd.DataFrame(values[codes == low]).mean()
    shared = (shifts > 0).sum() >= SHARED_SHIFT * (shifts.abs() > 0).sum()
    if not shared and not (amounts and means[high] >= TOTAL_RATIO * means[low]):
        return None
    return (
        f"the sample totals, which average {plain_number(means[low])} in cluster {names[low]} and "
        f"{plain_number(means[high])} in cluster {names[high]}, so they may reflect depth or loading"
    )


def _zeros(values: np.ndarray, codes: np.ndarray, names: np.ndarray) -> str | None:
    missing = np.isnan(values)
    shares = ((values == 0) | missing).mean(1)
    means = _means(shares, codes)
    if np.ptp(means) < ZERO_GAP or not _follows(shares, codes):
        return None
    return (
        f"the share of zeros{' and missing cells' * bool(missing.any())}, which is {means.min():.0%} in cluster "
        f"{names[means.argmin()]} and {means.max():.0%} in cluster {names[means.argmax()]}, so they may reflect how "
        "much was detected"
    )


def _means(quantity: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes, quantity) / np.bincount(codes)


def _follows(quantity: np.ndarray, codes: np.ndarray) -> bool:
    means = _means(quantity, codes)
    within, between = ((quantity - means[codes]) ** 2).sum(), ((means[codes] - quantity.mean()) ** 2).sum()
    freedom = len(means) - 1, len(codes) - len(means)
    beyond_chance = between / freedom[0] > f_distribution.isf(CHANCE, *freedom) * within / freedom[1]
    real = np.ptp(quantity) > 1e-4 * (abs(quantity).max() + 1)  # Normalized totals differ only by rounding.
    return bool(real and beyond_chance and between > EXPLAINED * (between + within))
