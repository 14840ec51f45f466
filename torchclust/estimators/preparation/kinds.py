"""Telling from the values alone what kind of measurement a table holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import rankdata

from ...inference.data.columns import varying

KINDS = ("counts", "sparse counts", "intensities", "logged", "standardized", "proportions", "binary", "mixed units")

WIDE = 100
"""From this many features on, a table is taken to be one assay with one unit, and a sample's mean to be technical."""

FEWEST_COUNTED = 20
"""Fewer columns of whole numbers are more often ages and scores than counts that share a depth."""

SKEWED = 5.0
"""The 99th percentile over the median, among positive values. In the corpus logged data is under 3 and raw over 6."""

LOGGED_CEILING, LOGGED_SKEW = 20.0, 15.0
"""log(1 + x) of sparse counts is skewed too, but stays under this value and this ratio."""

SIGNED_SKEW = 10.0
"""Intensities with a background taken off have features whose medians are this many times the typical size."""

HEAP = 0.02
"""The share of cells at the least or the greatest value from which that value is a floor or a ceiling."""

TREND = 0.5
"""The rank correlation of the features' means and spreads from which noise grows with the level."""

POISSON_DISPERSION = 2.0
"""Whole numbers whose variance about depth times level is under this multiple of that product are counts."""

LEAST_DETECTED = 10.0
"""Raw values that jump from zero to at least this, or counts to ten times this, use zero for "not seen"."""

UNEQUAL_SPREADS, ODD_SPREAD = 2.0, 30.0
"""Units are mixed if the spreads' upper and lower quartiles differ by the first factor, or any two by the second."""

RARE_FEATURE, IN_RARE_FEATURES = 0.1, 1 / 3
"""Small counts are sparse, as those of words are, if features in under this share of the samples hold this share."""

POISSON_FLOOR = (0.6, 2.5)
"""The variance over the mean that the rarest tenth of the features show, in the true unit of counts."""

LARGE = 2**24
"""A table of more cells is not copied into float64 if it is float32."""

MOST_ROWS = 1000
"""The kind is judged on about this many evenly spaced rows."""

TOTAL_SLACK = 0.01
"""Shares that were rounded for a table can miss their total by this much."""

STANDARD_SLACK = 0.05
"""Values count as standardized if every mean and standard deviation is this near 0 and 1."""


def columns_of(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return some columns, for reading. Indexing would copy them even if they are all, and into a slower layout."""
    return values if mask.all() else values.compress(mask, 1)


def observed(summary: Callable[..., np.ndarray], values: np.ndarray, **options: Any) -> np.ndarray:
    """Return a summary such as `np.nanmean` of each column: NaN for one with no value, of which NumPy would warn."""
    seen = ~np.isnan(values).all(0)
    found = summary(columns_of(values, seen), 0, **options)
    summaries = np.full(len(seen), np.nan, found.dtype)
    summaries[seen] = found
    return summaries


def working_values(values: np.ndarray) -> np.ndarray:
    """Return float values in the precision that the preparation works in."""
    return values if values.size > LARGE else values.astype(np.float64, copy=False)


@dataclass(frozen=True)
class Profile:
    """The summaries that the rules below share.

    Attributes:
        values: (n, p) with NaN for missing cells, and no constant column.
        cells: The observed values, flat.
        positive: Those above zero.
    """

    values: np.ndarray
    cells: np.ndarray
    positive: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Profile:
        """Summarize (n, p) values."""
        sample = values[:: max(len(values) // MOST_ROWS, 1)].astype(np.float64, copy=False)
        varies = varying(sample)
        sample = columns_of(sample, varies) if varies.any() else values
        missing = np.isnan(sample)
        cells = sample[~missing] if missing.any() else sample.ravel("K")
        return cls(sample, cells, cells[cells > 0])

    @cached_property
    def skew(self) -> float:
        """The 99th percentile of the positive values over their median."""
        return float(np.divide(*np.quantile(self.positive, [0.99, 0.5]))) if len(self.positive) else 1.0

    @property
    def trend(self) -> float:
        """The rank correlation between the features' means and their standard deviations."""
        means, spreads = rankdata(np.nanmean(self.values, 0)), rankdata(np.nanstd(self.values, 0))
        return float(np.corrcoef(means, spreads)[0, 1]) if np.ptp(means) and np.ptp(spreads) else 0.0

    @cached_property
    def count_unit(self) -> float:
        """What a count of 1 has become, if counts were all divided by one number; and otherwise 1.

        Rounded values have a unit too, but only in that of counts do the rarest features vary as Poisson's law says.
        """
        if self.cells.min() < 0 or self.values.shape[1] < FEWEST_COUNTED or _whole(self.positive[:1000]).all():
            return 1.0
        levels = np.unique(np.append(self.positive[:: len(self.positive) // 10_000 + 1], 0))[:100]
        unit = float(levels[-1] / round(levels[-1] / np.diff(levels).min()))
        counts = self.values / unit
        if not np.allclose(counts, counts.round(), 1e-4, 1e-3, equal_nan=True) or self.trend <= TREND:
            return 1.0
        means, totals = np.nanmean(counts, 0), np.nansum(counts, 1, keepdims=True)
        rare = means <= np.quantile(means, 0.1)
        squares = np.nanmean((counts[:, rare] - means[rare] * totals / totals.mean()) ** 2, 0)
        return unit if POISSON_FLOOR[0] < np.median(squares / means[rare]) < POISSON_FLOOR[1] else 1.0

    def heaped_at(self, value: float) -> bool:
        """Say whether many cells hold exactly this value."""
        return bool((self.cells == value).sum() > max(HEAP * len(self.cells), 2))


def detect_kind(profile: Profile) -> str:
    """Return one of `KINDS`."""
    low, high, n_features = profile.cells.min(), profile.cells.max(), profile.values.shape[1]
    if ((profile.cells == low) | (profile.cells == high)).all():
        return "binary"
    if profile.count_unit != 1 and not is_composition(profile):
        return "counts"
    if low >= 0 and (high <= 1 or is_composition(profile)):
        return "proportions"
    if _standardized(profile.values):
        return "standardized"
    if low >= 0 and n_features >= FEWEST_COUNTED and _counts(profile):
        return "sparse counts" if _sparse(profile) else "counts"
    if n_features < WIDE and _mixed_units(profile):
        return "mixed units"
    return "intensities" if n_features >= FEWEST_COUNTED and _intensities(profile) else "logged"


def is_composition(profile: Profile) -> bool:
    """Say whether each sample's values are shares of a whole: they add up to at most 1, or to 100."""
    totals = np.nansum(profile.values, 1)
    if np.allclose(totals, 100, rtol=TOTAL_SLACK) and not _whole(profile.positive).all():
        return True
    return bool(np.allclose(totals, 1, rtol=TOTAL_SLACK) or (totals.max() < 1 + TOTAL_SLACK and profile.skew > SKEWED))


def zeros_are_undetected(profile: Profile, kind: str) -> bool:
    """Say whether a gap lies between zero and the measured values, as in protein tables, raw or logged."""
    if profile.cells.min() != 0 or kind not in ("intensities", "logged") or profile.values.shape[1] < FEWEST_COUNTED:
        return False
    if kind == "intensities":
        return bool(profile.positive.min() >= LEAST_DETECTED)
    lower, upper = np.quantile(profile.positive, [0.25, 0.75])
    return bool(upper > lower and profile.positive.min() > upper - lower and not _few_levels(profile))


def _few_levels(profile: Profile) -> bool:
    return bool(_whole(profile.positive).all() and profile.positive.min() == 1)


def _whole(values: np.ndarray) -> np.ndarray:
    return values == np.round(values)


def _standardized(values: np.ndarray) -> bool:
    for side in (values, values.T):
        centered = np.nanmax(abs(observed(np.nanmean, side))) < STANDARD_SLACK
        if centered and np.nanmax(abs(observed(np.nanstd, side) - 1)) < STANDARD_SLACK + 1 / len(side):
            return True
    return False


def _counts(profile: Profile) -> bool:
    low, least = profile.cells.min(), profile.positive.min()
    # Transcript quantifiers share reads between genes, so some of their counts are fractions.
    if _whole(profile.positive).mean() < (0.5 if low == 0 else 1):
        return False
    if (low > 1 and profile.heaped_at(low)) or (low == 0 and least >= 10 * LEAST_DETECTED):
        return False
    if _share_a_ceiling(profile):
        return False
    if profile.skew > SKEWED or profile.trend > TREND:
        return True
    expected = np.outer(observed(np.nanmean, profile.values.T), np.nanmean(profile.values, 0)) / profile.cells.mean()
    return bool(np.nansum((profile.values - expected) ** 2) < POISSON_DISPERSION * profile.cells.sum())


def _sparse(profile: Profile) -> bool:
    rare = (profile.values > 0).mean(0) < RARE_FEATURE
    share = np.nansum(profile.values, 0)[rare].sum() / profile.cells.sum()
    return bool(share > IN_RARE_FEATURES and np.median(profile.positive) <= 2)


def _share_a_ceiling(profile: Profile) -> bool:
    """Pixels, genotypes and ratings lie on a bounded scale, whose top many features reach."""
    return bool((np.nanmax(profile.values, 0) == profile.cells.max()).sum() > max(profile.values.shape[1] / 4, 1))


def _mixed_units(profile: Profile) -> bool:
    spreads = np.nanstd(profile.values, 0)
    least, lower, upper, most = np.quantile(spreads, [0, 0.25, 0.75, 1])
    return not _share_a_ceiling(profile) and bool(upper > UNEQUAL_SPREADS * lower or most > ODD_SPREAD * least)


def _intensities(profile: Profile) -> bool:
    low, high = profile.cells.min(), profile.cells.max()
    if low < 0:
        median = np.median if profile.cells.size == profile.values.size else np.nanmedian  # The first is far faster.
        tall = np.quantile(median(profile.values, 0), 0.99) > SIGNED_SKEW * np.median(abs(profile.cells))
        return bool(tall and profile.trend > TREND / 2)
    if (low == 0 and high < LOGGED_CEILING and profile.skew < LOGGED_SKEW) or _share_a_ceiling(profile):
        return False
    return profile.skew > SKEWED
