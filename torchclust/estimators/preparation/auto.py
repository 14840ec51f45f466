"""A preparation that is chosen from the values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._warnings import warn
from ...inference.data.columns import varying
from ...models.statistics import spans
from ..validation import OutOfRange, as_table, check_choice, to_numpy
from .codes import describe_code, find_codes
from .kinds import (
    KINDS,
    LARGE,
    WIDE,
    Profile,
    columns_of,
    detect_kind,
    is_composition,
    working_values,
    zeros_are_undetected,
)
from .manual import FeatureTransformer
from .strays import find_strays

MOST_MISSING = 0.5
"""A feature that lacks more than this share of its values is dropped, and the others are filled."""

SKEWED_FEATURE = 1.5
"""In a table of mixed units, a positive feature with more skewness than this is logged."""

LINEAR_SHARE = 0.75
"""The share of signed intensities that stay in the nearly linear part of asinh. Most are background noise."""

_TAKEN = "We took it as missing; declare such codes with --missing, or replace them by NaN."

_FINDINGS = {
    "counts": "counts: they are whole, not negative, and noisier where they are larger",
    "sparse counts": "sparse counts, like those of words: most are zero, and most features are rare",
    "intensities": "raw intensities: a few are far larger than most",
    "logged": "logged, or on another even scale that needs no transform",
    "standardized": "already standardized, so they need no transform",
    "proportions": "proportions",
    "binary": "binary, so they need no transform",
    "mixed units": "a short table of mixed units: the features' spreads differ widely",
}


class AutoPreparation(FeatureTransformer):
    """Finds what kind of values a table holds, and prepares them for clustering as their field would.

    Everything is learnt in `fit`, so a new row is prepared by itself exactly as it would have been there.
    Labels play no part. The manual's page on preparation has each kind's rule and transform.

    Args:
        kind: One of `"counts"`, `"sparse counts"`, `"intensities"`, `"logged"`, `"standardized"`, `"proportions"`,
            `"binary"` and `"mixed units"`, for when you know better. By default the values decide.

    Attributes:
        kind_: The kind in use.
        steps_: What was found and done, in sentences.
        support_: (p,) the features that are kept.
        set_aside_: The names, or positions, of the columns that seem to describe the samples.

    Examples:
        >>> import torchclust as tc
        >>> raw = 2 ** (6 + 2 * tc.datasets.make_bi(random_state=0).data)
        >>> preparation = tc.AutoPreparation().fit(raw)
        >>> preparation.kind_, preparation.transform(raw[:1]).shape
        ('intensities', (1, 500))
    """

    _codes: Sequence[float] = ()  # A saved preparation may lack these two.
    _count_unit = 1.0

    def __init__(self, kind: str | None = None) -> None:
        self.kind = kind

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the (n, p) rows of `X`, which may hold NaN. `y` is ignored."""
        check_choice("kind", self.kind, (None, *KINDS))
        table = as_table(X, "cpu", allow_nan=True, min_rows=2)
        values = working_values(to_numpy(table.values))
        self._codes = find_codes(values)
        steps = [f"{describe_code(code, values, table.index, table.columns)} {_TAKEN}" for code in self._codes]
        for step in steps:
            warn(step, stacklevel=2)
        values = self._decoded(values)
        with np.errstate(all="ignore"):
            self.support_ = self._choose_features(values, table.columns, steps)
            values = columns_of(values, self.support_)
            _refuse_empty_rows(values, table.index)
            profile = Profile.of(values)
            self.kind_ = self.kind or detect_kind(profile)
            finding = f"{self.kind_}, as asked" if self.kind else _FINDINGS[self.kind_]
            self.steps_ = [f"The values were taken to be {finding}.", *steps]
            self._learn_transform(values, profile)
            self._learn_centering(self._transformed(values))
        self._remember_features(table.columns, len(self.support_))
        return self

    def _choose_features(self, values: np.ndarray, names: pd.Index | None, steps: list[str]) -> np.ndarray:
        sparse = np.isnan(values).mean(0) > MOST_MISSING
        constant = ~sparse & (np.fmax.reduce(values) == np.fmin.reduce(values))
        kept = ~sparse & ~constant
        if not kept.any():
            raise ValueError(
                f"No feature can be used: {constant.sum()} are constant and {sparse.sum()} lack over half of their "
                "values. Check the data, and that the samples are in rows."
            )
        columns = np.flatnonzero(kept)
        strays = find_strays(columns_of(values, kept), None if names is None else names[kept])
        kept[columns[list(strays)]] = False
        self.set_aside_ = (pd.RangeIndex(len(kept)) if names is None else names)[columns[list(strays)]].tolist()
        steps += [f"We set aside the column {name!r}: {why}." for name, why in zip(self.set_aside_, strays.values())]
        for dropped, which in ((constant, "are the same in every sample"), (sparse, "lack over half of their values")):
            if dropped.any():
                steps.append(f"We dropped {dropped.sum()} of the {len(kept)} features, which {which}.")
        return kept

    def _learn_transform(self, values: np.ndarray, profile: Profile) -> None:
        kind, low = self.kind_, float(np.nanmin(values))
        self._undetected: np.ndarray | None = None
        self._typical: np.ndarray | None = None
        self._function, self._pseudocount, self._constant = "none", 0.0, 0.0
        self._logged = np.zeros(values.shape[1], dtype=bool)
        self._count_unit = profile.count_unit if kind == "counts" else 1.0
        if self._count_unit != 1:
            self.steps_.append(f"They seem to have been rescaled, so that one count is {self._count_unit:.4g}.")
        if kind in ("counts", "sparse counts", "proportions") and low < 0:
            raise ValueError(f"The data has negative values, down to {low:g}, so it holds no {kind}. Leave kind out.")
        if zeros_are_undetected(profile, kind):
            self._learn_undetected(values)
        if kind == "counts" and low == 1 and profile.heaped_at(1):
            self._pseudocount = 1.0
            self.steps_.append("We took 1 off every count: none is 0 and many are 1, so 1 seems to have been added.")
        if kind == "counts" or (kind == "proportions" and is_composition(profile)):
            self._learn_depths(values - self._pseudocount if self._pseudocount else values)
        elif kind == "sparse counts":
            self._function, self._typical = "tf-idf", np.log((1 + len(values)) / (values > 0).sum(0).clip(1))
            self.steps_.append(
                "We took log(1 + x), weighted each feature by the logarithm of its rarity, and gave each sample a "
                "length of 1 (tf-idf)."
            )
        elif kind == "proportions":
            if np.nanmax(values) > 1:
                raise ValueError(
                    "Proportions must lie between 0 and 1, or add up to 100. Divide them, or leave kind out."
                )
            self._function = "arcsine"
            self.steps_.append("We took the arcsine of each value's root, which evens out the noise of a proportion.")
        elif kind == "intensities" and low < 0:
            self._function, self._constant = "asinh", float(np.quantile(abs(values[abs(values) > 0]), LINEAR_SHARE))
            self.steps_.append(f"We took asinh(x / {self._constant:.4g}), a logarithm that allows negative values.")
        elif kind == "intensities":
            self._learn_logarithm(values, 0.0)
        elif kind == "mixed units":
            skews = np.nanmean(((values - np.nanmean(values, 0)) / np.nanstd(values, 0)) ** 3, 0)
            self._logged = (np.nanmin(values, 0) > 0) & (skews > SKEWED_FEATURE)
            if self._logged.any():
                self._function = "log by feature"
                self.steps_.append(
                    f"We took the logarithm of {self._logged.sum()} features that are positive and skewed."
                )

    def _learn_undetected(self, values: np.ndarray) -> None:
        least = np.fmin.reduce(np.where(values > 0, values, np.nan))
        self._undetected = least / 2 if self.kind_ == "intensities" else least
        self.steps_.append(
            f'A gap lies between zero and the measured values, so {(values == 0).sum()} zeros were taken as "not seen" '
            f"and filled with {'half of ' * (self.kind_ == 'intensities')}their feature's least value."
        )

    def _learn_depths(self, values: np.ndarray) -> None:
        totals = _sums(values, 1)
        depth = float(np.median(totals[totals > 0]))
        shares = _means(values / np.where(totals > 0, totals, np.nan).astype(values.dtype)[:, None])
        self._typical = depth * np.nan_to_num(shares) / np.nansum(shares)
        self.steps_.append(
            f"We scaled each sample to a total of {plain_number(depth)}, the median of totals from "
            f"{plain_number(totals.min())} to {plain_number(totals.max())}."
        )
        self._learn_logarithm(self._at_one_depth(values), self._count_unit * (self.kind_ == "counts"))

    def _learn_logarithm(self, values: np.ndarray, least_offset: float) -> None:
        self._function, self._constant = "log", max(float(np.median(values[values > 0])), least_offset)
        self.steps_.append(
            f"We took log2(x + {self._constant:.4g}). The offset, a typical positive value, damps the noise of small "
            "ones."
        )

    def _learn_centering(self, values: np.ndarray) -> None:
        self._means, self._spreads = _means(values), np.ones(values.shape[1])
        self._center_rows = values.shape[1] >= WIDE and self._function not in ("arcsine", "tf-idf")
        self._center_rows &= self.kind_ not in ("binary", "mixed units")
        if self.kind_ == "mixed units":
            self._spreads = np.nanstd(values, 0)
            self.steps_.append("We gave each feature a mean of 0 and a variance of 1, so that no unit counts for more.")
        if self._center_rows:
            self.steps_.append(
                "We centered each sample on its own mean. That removes differences in loading or brightness, and also "
                "any real shift that all features share."
            )
        if missing := int(np.isnan(values).sum()):
            self.steps_.append(f"We filled {missing} missing cells with their feature's mean, on the prepared scale.")

    def _at_one_depth(self, values: np.ndarray) -> np.ndarray:
        if self._typical is None:
            return values
        totals, expected = _sums(values, 1), _sums(np.broadcast_to(self._typical, values.shape), 1, ~np.isnan(values))
        factors = np.divide(expected, totals, out=np.ones_like(totals), where=totals > 0)
        return values * factors.astype(values.dtype)[:, None]

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, self._codes), np.nan, values) if len(self._codes) else values

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        if values.size > LARGE and len(values) > 1:
            return _by_rows(self._transformed, values)
        self._check_range(values)
        if self._undetected is not None:
            values = np.where(values == 0, self._undetected, values)
        if self._function == "log":
            values = self._at_one_depth(np.maximum(values - self._pseudocount, 0))
            return np.log2(values + self._constant)
        if self._function == "tf-idf":
            weighted = np.log1p(values) * self._typical
            return weighted / np.sqrt(_sums(weighted**2, 1)).clip(np.finfo(float).tiny)[:, None]
        if self._function == "asinh":
            return np.arcsinh(values / self._constant)
        if self._function == "arcsine":
            return np.arcsin(np.sqrt(values))
        return np.log2(values, out=values.copy(), where=self._logged)

    def _check_range(self, values: np.ndarray) -> None:
        outside = {
            "log": lambda: values < 0,
            "tf-idf": lambda: values < 0,
            "arcsine": lambda: (values < 0) | (values > 1),
            "log by feature": lambda: (values <= 0) & self._logged,
        }.get(self._function, lambda: np.zeros(0, dtype=bool))()
        if outside.any():
            raise OutOfRange(
                f"{outside.sum()} values, such as {values[outside][0]:g}, are outside the range of the {self.kind_} "
                "that the preparation was fitted on. Pass rows on the same raw scale, or a whole cohort to tc.assign."
            )

    def _apply(self, values: np.ndarray) -> np.ndarray:
        values = self._decoded(values)
        _refuse_empty_rows(values, None)
        return _by_rows(self._prepared, values)

    def _prepared(self, values: np.ndarray) -> np.ndarray:
        departures = self._transformed(values) - self._means
        if self._center_rows:
            departures -= np.nanmean(departures, 1, keepdims=True)
        departures[np.isnan(departures)] = 0
        if self.kind_ == "mixed units":
            return departures / self._spreads
        return departures + (self._means - self._means.mean() * self._center_rows)

    def _on_own_scale(self, rows: pd.DataFrame) -> np.ndarray:
        """Prepare another cohort by itself."""
        return on_own_scale(rows.to_numpy(), self._center_rows)


def on_own_scale(values: np.ndarray, center_rows: bool) -> np.ndarray:
    """Return (n, p) values under the transform that their own kind needs, with NaN for what is missing or dropped."""
    found, rows = np.full(values.shape, np.nan), ~np.isnan(values).all(1)
    usable = np.isnan(values[rows]).sum(0) <= MOST_MISSING * rows.sum()
    usable &= varying(values)
    if not usable.any():
        return found
    rows &= ~np.isnan(values[:, usable]).all(1)
    own = AutoPreparation().fit(values[rows])
    transformed = own._transformed(own._decoded(values[rows][:, own.support_].astype(np.float64)))
    if center_rows:
        transformed -= np.nanmean(transformed - own._means, 1, keepdims=True)
    found[np.ix_(rows, own.support_)] = transformed
    return found


def _by_rows(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Map a few rows at a time, in float64, so that no temporary is as large as a large table."""
    mapped = np.empty(values.shape, values.dtype)
    for part in spans(len(values), LARGE // 16 // values.shape[1]):
        mapped[part] = function(values[part].astype(np.float64, copy=False))
    return mapped


def _sums(values: np.ndarray, axis: int, seen: np.ndarray | None = None) -> np.ndarray:
    """Add up the observed cells in float64. NumPy's `nansum` would copy them all."""
    return values.sum(axis, np.float64, where=~np.isnan(values) if seen is None else seen)


def _means(values: np.ndarray) -> np.ndarray:
    return _sums(values, 0, seen := ~np.isnan(values)) / np.count_nonzero(seen, 0)


def plain_number(value: float) -> str:
    """Return a number for a sentence: 20,900,000 in place of 2.09e+07."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def _refuse_empty_rows(values: np.ndarray, index: pd.Index | None) -> None:
    empty = np.flatnonzero(np.isnan(values).all(1))
    if len(empty):
        name = int(empty[0]) if index is None else index.tolist()[empty[0]]
        raise ValueError(f"{len(empty)} samples have no value in any usable feature, such as row {name!r}. Drop them.")
