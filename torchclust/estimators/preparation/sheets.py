"""Sample sheets: tables with a row per sample, matched to the data by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..._warnings import warn
from ..containers import from_dlpack
from ..names import respelled, texts
from ..validation import to_numpy, with_samples_names

MOST_LISTED = 20
"""The names that a message lists."""

MOST_CODES = 10
"""Whole numbers that repeat are categories if there are at most this many of them, or if they count from 0 or 1."""


def as_sheet(values: Any, name: str, index: pd.Index | None, n_rows: int, *, quiet: bool = False) -> pd.DataFrame:
    """Return a table with the data's rows, in their order, and with text for its column names.

    A pandas table is matched to named rows by its index, or else by the column that holds their names. Arrays and
    lists are matched by position, and so is everything where the data names no samples. Unless `quiet`, rows that
    the data lacks get a warning.
    """
    sheet, named = _table(values, name)
    if named and index is not None and not sheet.index.equals(index):
        sheet = _matched(sheet, name, texts(index), quiet)
    if len(sheet) != n_rows:
        raise ValueError(f"{name} must have a row for each of the {n_rows} samples, and has {len(sheet)}.")
    sheet = sheet.set_axis(pd.RangeIndex(n_rows) if index is None else index).set_axis(texts(sheet.columns), axis=1)
    if not sheet.shape[1]:
        raise ValueError(f"{name} has no column besides the samples' names. Give it one, or leave it out.")
    if not sheet.columns.is_unique:
        raise ValueError(
            f"{name} repeats the columns {listed(sheet.columns[sheet.columns.duplicated()])}. Rename them."
        )
    for title, column in () if quiet else sheet.items():
        _warn_of_case(str(title), column)
    return sheet


def _warn_of_case(title: str, column: pd.Series) -> None:
    if column.dtype.kind != "O":
        return
    values = texts(column.dropna().astype(str).unique()).unique()
    if len(twins := values[values.map(str.casefold).duplicated(keep=False)]):
        message = f"The column {title!r} has values that differ only in case: {listed(twins)}."
        warn(f"{message} We took them as different categories. If they are one, spell it one way.", stacklevel=5)


def _table(values: Any, name: str) -> tuple[pd.DataFrame, bool]:
    """Return the values as a table, and whether its index is meant to name samples."""
    if isinstance(values, Mapping):
        columns = [each for each in values.values() if pd.api.types.is_list_like(each)]
        if not columns:
            return pd.Series(values).to_frame(name), True
        return pd.DataFrame(values), any(isinstance(each, (pd.Series, Mapping)) for each in columns)
    if isinstance(values, pd.Series):
        return values.to_frame(name if values.name is None else values.name), not values.attrs.get("by_position")
    if isinstance(values, pd.DataFrame):
        return values, not values.attrs.get("by_position")
    if not pd.api.types.is_list_like(values := from_dlpack(values)):
        raise TypeError(f"{name} must be a table with a row per sample, got {values!r}. read_sheet reads a file.")
    values = to_numpy(values) if isinstance(values, Tensor) else values
    sheet = pd.DataFrame(values)
    return sheet.set_axis([name] if sheet.shape[1] == 1 else [f"{name} {each}" for each in sheet], axis=1), False


def _matched(sheet: pd.DataFrame, name: str, wanted: pd.Index, quiet: bool) -> pd.DataFrame:
    keys = [texts(sheet.index), *(texts(column) for _, column in sheet.items())]
    usable = [position for position, key in enumerate(keys) if position == 0 or key.is_unique]
    best = max(usable, key=lambda position: wanted.isin(keys[position]).sum())
    if not wanted.isin(keys[best]).all():
        best = max(usable, key=lambda position: wanted.isin(respelled(keys[position], wanted)[0]).sum())
    given, sheet = with_samples_names(keys[best], wanted, name), sheet.iloc[:, np.arange(sheet.shape[1]) != best - 1]
    if best and sheet.index.name not in (None, *sheet.columns):  # The index was another annotation after all.
        sheet = sheet.reset_index()
    for where, names in (("the data", wanted), (name, given[given.isin(wanted)])):
        if not names.is_unique:
            raise ValueError(
                f"Sample names repeat in {where}, so {name} cannot be matched by name: "
                f"{listed(names[names.duplicated()])}. Make them unique."
            )
    absent, strangers = wanted.difference(given, sort=False), given.difference(wanted, sort=False)
    if len(absent):
        extra = f" It has {len(strangers)} that the data lacks: {listed(strangers)}." if len(strangers) else ""
        turn = " If the data has its samples in columns, transpose it." * (len(absent) == len(wanted))
        raise ValueError(
            f"{name} lacks {len(absent)} of the {len(wanted)} samples: {listed(absent)}.{extra} Give it the data's "
            f"sample names, or drop those samples.{turn}"
        )
    if len(strangers) and not quiet:
        warn(f"{name} has {len(strangers)} samples that the data lacks: {listed(strangers)}.", stacklevel=4)
    known = given.isin(wanted)
    return sheet[known].iloc[given[known].get_indexer(wanted)]


def listed(names: Any) -> str:
    """Return names for a message."""
    names = pd.Index(names).unique().tolist()
    rest = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(map(repr, names[:MOST_LISTED])) + rest


def categories(column: pd.Series) -> pd.Series:
    """Return a column as text, with NaN where it is missing or empty."""
    words = pd.Series(texts(column), column.index, dtype=object)
    return words.mask(column.isna().to_numpy() | (words == "").to_numpy())


def amounts(column: pd.Series) -> pd.Series:
    """Return a column as floats, with times in days, and NaN where it holds no number."""
    if column.dtype.kind in "mM":
        zero = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        return (column - zero) / pd.Timedelta(days=1)
    return pd.to_numeric(column, errors="coerce").astype(np.float64)


def holds_amounts(column: pd.Series) -> bool:
    """Say whether a column holds amounts. If not, it holds categories: text, or whole numbers that are codes."""
    seen = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) or seen.empty or seen.infer_objects().dtype.kind not in "iufmM":
        return False
    distinct = np.unique(amounts(seen))
    repeated = len(distinct) <= len(seen) / 2 and (distinct == distinct.round()).all()
    counting = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    return not (repeated and (len(distinct) <= MOST_CODES or counting))
