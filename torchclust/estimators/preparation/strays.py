"""Finding numeric columns that describe the samples and are no measurements: an index, an age, a class."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..headings import is_annotation
from .kinds import FEWEST_COUNTED, WIDE, Profile, columns_of, detect_kind

MOST_STRAYS = 10
"""More odd columns than this, or than a tenth of the table, are part of the data."""

MOST_CODES = 10
"""In a short table, the one column of whole numbers is a code only if it has at most this many values."""

CHANCE = 0.001
"""A column is odd if a table like this one would hold such a column by chance less often than this."""

FEWEST_COUNTING = 8
"""Fewer rows can count upward by chance."""

WIDER = 3.0
"""A column beyond the others' range is set aside if its spread is also this many times that of nearly all of them."""

TOGETHER = 0.8
"""Such columns that correlate this strongly with one another are taken for markers, and kept."""


def find_strays(values: np.ndarray, names: pd.Index | None) -> dict[int, str]:
    """Return the reason for each column of (n, p) varying values that should not be clustered."""
    n_features, reasons = values.shape[1], dict[int, str]()
    if len(values) >= FEWEST_COUNTING:
        reasons |= dict.fromkeys(np.flatnonzero((np.diff(values, axis=0) == 1).all(0)).tolist(), "it numbers the rows")
    for column, name in enumerate([] if names is None else names):
        if is_annotation(name, n_features >= FEWEST_COUNTED):
            reasons.setdefault(column, "its name is that of a sample annotation")
    for rule, reason in (
        (_whole_among_fractions, "it holds whole numbers where the other features do not"),
        (_beyond_the_others, "its values lie far outside those of the other features"),
    ):
        rest = np.flatnonzero(unflagged := ~np.isin(np.arange(n_features), list(reasons)))
        if len(rest) > 2 and (odd := rule(columns_of(values, unflagged))).sum() <= max(
            min(MOST_STRAYS, len(rest) // 10), 1
        ):
            reasons |= dict.fromkeys(rest[odd].tolist(), reason)
    return dict(sorted(reasons.items())) if len(reasons) < n_features else {}


def _whole_among_fractions(values: np.ndarray) -> np.ndarray:
    seen, whole = ~np.isnan(values), values == np.round(values)
    odd = (whole == seen).all(0)
    if odd.all() or not odd.any():
        return np.zeros_like(odd)
    # A zero, a floor or a ceiling that the other columns share is whole for another reason, and is no evidence.
    others = columns_of(values, ~odd)
    limits = [limit for limit in (0, np.nanmin(others), np.nanmax(others)) if (others == limit).mean() > CHANCE]
    telling = seen & ~np.isin(values, limits)
    # Scaled counts can repeat one whole number, so where zeros abound only distinct values count.
    columns = [values[telling[:, column], column] for column in np.flatnonzero(odd)]
    evidence = np.array([len(np.unique(cells)) if limits else len(cells) for cells in columns])
    share = ((whole & telling)[:, ~odd].sum() + 1) / (telling[:, ~odd].sum() + 2)
    unlikely = share**evidence * len(odd) < CHANCE
    if len(odd) < FEWEST_COUNTED:
        unlikely &= np.array([len(np.unique(cells)) <= MOST_CODES for cells in columns])
    odd[odd] = unlikely
    return odd


def _beyond_the_others(values: np.ndarray) -> np.ndarray:
    spreads = np.nanstd(values, 0)
    odd = spreads > WIDER * np.quantile(spreads, 0.99 if len(spreads) >= 10 * WIDE else 0.9)
    # In raw counts and intensities the largest feature is always far out, and in mixed units any can be.
    if len(odd) < FEWEST_COUNTED or not odd.any():
        return np.zeros_like(odd)
    others = Profile.of(columns_of(values, ~odd))
    if detect_kind(others) in ("counts", "intensities", "mixed units") or others.skew > 2 * WIDER:
        return np.zeros_like(odd)
    lower, upper = np.nanquantile(values[:, odd], [0.25, 0.75], axis=0)
    together = (pd.DataFrame(values[:, odd]).corr().abs().to_numpy() > TOGETHER).sum(1) > 1
    odd[odd] = ((lower > others.cells.max()) | (upper < others.cells.min())) & ~together
    return odd
