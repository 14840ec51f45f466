"""Finding numbers that stand for "missing", such as -999, and would otherwise decide the clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .kinds import FEWEST_COUNTED

FAR = 3.0
"""A code lies beyond all other values by this many times their range."""

SCATTERED = 0.5
"""It fills at most this share of the rows and columns that it touches, where a group's markers would fill them."""

RARE = 0.01
"""The only negative value, if it is whole, is a code in up to this share of the cells."""

FEWEST_LEVELS, N_PROBED = 5, 100
"""A table whose values are fewer than this, in about so many of its rows, holds calls. Any of those may be real."""


def find_codes(values: np.ndarray) -> list[float]:
    """Return those of the least and the greatest of (n, p) values that seem to be codes."""
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if not (low.is_integer() or high.is_integer()):
        return []
    inner = (values > low) & (values < high)
    if not inner.any() or len(np.unique(values[:: len(values) // N_PROBED + 1, : 10 * N_PROBED])) < FEWEST_LEVELS:
        return []
    least, most = values.min(where=inner, initial=high), values.max(where=inner, initial=low)
    far = (code for code, gap in ((low, least - low), (high, high - most)) if gap > FAR * (most - least))
    codes = [code for code in far if code.is_integer() and code != 0 and _is_scattered(values == code)]
    is_impossible = low < 0 <= least and low.is_integer() and values.shape[1] >= FEWEST_COUNTED
    if is_impossible and low not in codes and (values == low).mean() <= RARE:
        codes.insert(0, low)
    return codes


def _is_scattered(cells: np.ndarray) -> bool:
    return bool(cells.sum() <= SCATTERED * cells.any(0).sum() * cells.any(1).sum())


def describe_code(code: float, values: np.ndarray, index: pd.Index | None, columns: pd.Index | None) -> str:
    """Return a sentence that counts the cells with a code, and names the first."""
    cells = values == code
    place = divmod(int(cells.argmax()), values.shape[1])
    row, column = (at if names is None else names.tolist()[at] for at, names in zip(place, (index, columns)))
    count = "1 cell holds" if cells.sum() == 1 else f"{cells.sum()} cells hold"
    return (
        f"{count} {code:g}, first at sample {row!r} and feature {column!r}, which is unlike every other value and "
        "looks like a code for a missing one."
    )
