"""The last checks, which look at no name: tables whose numbers show that they are not samples by features."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..notes import Unreadable, listed
from ..table import Table

AS_IS = "give --as-is (as_is=True)"

_SMALLEST_SQUARE = 5
_JUDGED_SAMPLES, _JUDGED_FEATURES, _FEWEST_FEATURES = 300, 500, 20
_SMALLEST_SET = 1 / 7
"""A smaller share of odd samples are blanks or failures, which the analysis names as outliers."""
_APART = 30
"""Sets of samples are on different scales if each median in one is so many times any upper quartile in the other."""


def refuse_symmetric(table: Table) -> None:
    """Raise if each cell compares two items, as a distance or a correlation does. One half may be left empty."""
    values, size = table.values, len(table.values)
    if values.shape[1] != size or size < _SMALLEST_SQUARE:
        return
    part = values[:_JUDGED_FEATURES, :_JUDGED_FEATURES]
    upper, lower = (side[np.triu_indices(len(part), 1)] for side in (part, part.T))
    mirrored = np.allclose(upper, lower, 1e-4, equal_nan=True) and np.nan_to_num(upper).any() and np.ptp(upper) != 0
    same_names = table.rows.named and np.array_equal(table.rows.names, table.columns.names)
    if mirrored or (same_names and not (np.nan_to_num(upper).any() and np.nan_to_num(lower).any())):
        raise Unreadable(
            "It is square and symmetric, so it seems to hold distances or correlations, in which even one Gaussian "
            f"shows clusters. Give the measurements that it was made from. To read it all the same, {AS_IS}."
        )


def refuse_mixed_kinds(table: Table, side: str) -> None:
    """Raise if the samples, which are in rows, fall into two sets that cannot hold the same measure."""
    n_samples, n_features = table.values.shape
    if n_features < _FEWEST_FEATURES:
        return
    random = np.random.default_rng(0)  # Even steps could meet only one of two measures that take turns.
    rows = np.sort(random.permutation(n_samples)[:_JUDGED_SAMPLES])
    part = table.values[:, :: max(n_features // _JUDGED_FEATURES, 1)][rows]
    telling = (np.isfinite(part).sum(1) >= _FEWEST_FEATURES / 2) & np.nan_to_num(part).any(1)
    part, names = part[telling], table.rows.names[rows[telling]]
    for chosen, own, others in _kinds(part) if len(part) else ():
        if min(chosen.sum(), (~chosen).sum()) >= max(2, _SMALLEST_SET * len(part)):
            raise Unreadable(
                f"Are all of its {side}s samples of one measure? {chosen.mean():.0%} of them hold {own} "
                f"({listed(names[chosen])}), and the others {others} ({listed(names[~chosen])}), which alone would "
                f"make two clusters. Take one set out with --set-aside, where '*' stands for any text, or {AS_IS}."
            )


def _kinds(values: np.ndarray) -> Iterator[tuple[np.ndarray, str, str]]:
    """Yield each split of the rows that leaves none in between, with what its two sides hold."""
    zeros = (values == 0).sum(1) / np.isfinite(values).sum(1)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    n_values = np.count_nonzero(values, 1).clip(1)
    fractions = (values != values.round()).sum(1) / n_values
    outside = ((values < 0) | (values > 1)).sum(1) / n_values
    small = (outside == 0) & (fractions > 0)
    if (small | (outside > 1 / 2)).all():
        yield small, "values from 0 to 1", "values beyond that range"
    if (small & (zeros > 0.8) | (zeros < 0.05)).all():
        yield zeros > 0.8, "zeros and a few small values", "hardly a zero"
    if ((fractions == 0) | (fractions > 1 / 2)).all():
        yield fractions == 0, "whole numbers", "fractions"
    if fractions.any():  # Counts may differ in depth by any factor.
        ordered = np.sort(abs(values), 1)[:, ::-1]
        upper, middle = (ordered[np.arange(len(values)), n_values // part] for part in (4, 2))
        order = np.argsort(upper)
        for low, high in zip(upper[order], np.minimum.accumulate(middle[order][::-1])[::-1][1:]):
            if high > _APART * low:
                yield upper <= low, f"values mostly under {low:.2g}", f"mostly over {high:.2g}"
