"""From a data frame that a format's library loaded to a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....estimators.headings import OF_SAMPLES
from ..notes import Unreadable
from ..numbers import Parser, is_number
from ..source import Options
from ..table import Table, texts
from .columns import Columns
from .names import matching
from .vectors import stacked


def from_frame(frame: pd.DataFrame, options: Options, format: str) -> Table:
    """Sort a frame's columns as those of a text file are, with the help of their types."""
    if 0 in frame.shape:
        raise Unreadable(f"Its table has {len(frame)} rows and {frame.shape[1]} columns. Give one with values in it.")
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    header, kinds = texts(frame.columns), np.array([dtype.kind for dtype in frame.dtypes])
    numeric = np.isin(kinds, list("iuf"))
    coded = np.array([kind == "b" or _is_coded(dtype) for kind, dtype in zip(kinds, frame.dtypes)])
    if coded.sum() > len(header) / 2:  # Yes or no, or genotypes, are the data itself, and not classes beside it.
        numeric |= coded & ~OF_SAMPLES.among(header)
    values = np.empty(frame.shape)
    values[:, numeric] = frame.iloc[:, numeric].astype(float).to_numpy(na_value=np.nan)
    others = {column: frame.iloc[:, column] for column in np.flatnonzero(~numeric).tolist()}
    lists = {column: own for column, own in others.items() if any(isinstance(cell, np.ndarray) for cell in own[:1000])}
    vectors = {column: _vectors(header[column], own, options) for column, own in lists.items()}
    cells = {column: texts([""] * len(frame) if column in lists else own) for column, own in others.items()}
    not_data = [column for column in cells if coded[column] or kinds[column] in "mMc" or column in lists]
    columns = Columns(list(header), values, cells, {}, range(1, len(frame) + 1))
    columns.vectors = {column: own for column, own in vectors.items() if own is not None}
    columns.find_vectors(options)
    # An index of whole numbers with no heading may be what a filter left, so a column of names goes before it.
    numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    parser = Parser(options.decimal or ".", options.missing)
    table = columns.table(
        parser, format, options, not_data=not_data, row_names=None if numbered else texts(frame.index)
    )
    if numbered and not table.rows.named and not frame.index.equals(pd.RangeIndex(len(frame))):
        table.rows.names, table.rows.named = texts(frame.index), True
        table.strays = [each._replace(row=table.rows.names[each.line - 1]) for each in table.strays]
    table.corner = table.corner or str(frame.index.name or "")
    types = {own.dtype for own in columns.vectors.values()} | set([] if table.all_data else frame.dtypes[numeric])
    table.values = table.values.astype(np.float32, copy=False) if types == {np.dtype(np.float32)} else table.values
    return table


def _vectors(name: str, column: pd.Series, options: Options) -> np.ndarray | None:
    cells = [cell.ravel() if isinstance(cell, np.ndarray) else None for cell in column]
    are_numbers = all(cell is None or cell.dtype.kind in "fiu" for cell in cells)
    return stacked(name, cells, options) if are_numbers and not matching([name], options.set_aside)[0] else None


def _is_coded(dtype: object) -> bool:
    """Say whether a type is a factor with numbers for levels."""
    return isinstance(dtype, pd.CategoricalDtype) and all(map(is_number, texts(dtype.categories)))
