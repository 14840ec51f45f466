"""Dividing the columns of the data among named blocks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def divided(wanted: Mapping[str, Any], n_features: int, names: Sequence[Hashable] | None) -> dict[str, list[int]]:
    """Return each block's positions, from a slice, positions, a mask or names. Every column must be taken once."""
    index = pd.RangeIndex(n_features) if names is None else pd.Index(names)
    found = {block: _positions(block, columns, index) for block, columns in wanted.items()}
    uses = Counter(place for places in found.values() for place in places)
    if (twice := next((place for place, count in uses.items() if count > 1), None)) is not None:
        holders = " and ".join(repr(block) for block, places in found.items() if twice in places)
        raise ValueError(f"The column {index.tolist()[twice]!r} is listed twice, in {holders}. List it once.")
    if left := [place for place in range(n_features) if place not in uses]:
        raise ValueError(
            f"{len(left)} of the {n_features} columns are in no block, such as {index.tolist()[left[0]]!r}. Give them "
            "to a block, or drop them from the data."
        )
    return found


def _positions(block: str, columns: Any, index: pd.Index) -> list[int]:
    everything = np.arange(len(index))
    if isinstance(columns, slice):
        is_named = isinstance(columns.start, str) or isinstance(columns.stop, str)
        listed = everything[index.slice_indexer(columns.start, columns.stop, columns.step) if is_named else columns]
    else:
        listed = np.atleast_1d(np.array(columns.tolist() if hasattr(columns, "tolist") else columns))
    if not len(listed):
        raise ValueError(f"The block {block!r} has none of the {len(index)} columns. Give it some, or leave it out.")
    if listed.dtype == bool:
        if len(listed) != len(index):
            raise ValueError(f"The mask of the block {block!r} has {len(listed)} entries. Give it {len(index)}.")
        return everything[listed].tolist()
    has_own_numbers = index.dtype.kind in "iu" and not index.equals(pd.RangeIndex(len(index)))
    if listed.dtype.kind in "iu" and not (has_own_numbers and not isinstance(columns, slice | range)):
        if (outside := (listed >= len(index)) | (listed < -len(index))).any():
            raise ValueError(f"The block {block!r} lists column {listed[outside][0]}, but the data has {len(index)}.")
        return everything[listed].tolist()
    places = index.get_indexer_for(pd.unique(listed))
    if (places < 0).any():
        absent = next(name for name in listed.tolist() if name not in index)
        raise ValueError(
            f"The block {block!r} lists the column {absent!r}, which the data lacks. Pass a DataFrame that has it, or "
            "give the block's positions as a slice or a range."
        )
    return places.tolist()
