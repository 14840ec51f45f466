"""From a data frame that a format's library loaded to a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..notes import Unreadable
from ..numbers import Parser, is_number
from ..source import Options
from ..table import Table, texts
from .columns import Columns
from .names import OF_SAMPLES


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
    single = all(dtype == np.float32 for dtype in frame.dtypes[numeric]) and numeric.any()
    values = np.empty(frame.shape)
    values[:, numeric] = frame.iloc[:, numeric].astype(float).to_numpy(na_value=np.nan)
    cells = {column: texts(frame.iloc[:, column]) for column in np.flatnonzero(~numeric).tolist()}
    not_data = [column for column in cells if coded[column] or kinds[column] in "mMc"]
    counting = frame.index.dtype.kind in "iu" and frame.index.name is None
    table = Columns(list(header), values, cells, {}, range(1, len(frame) + 1)).table(
        Parser(options.decimal or ".", options.missing),
        format,
        not_data=not_data,
        set_aside=options.set_aside,
        row_names=None if counting else texts(frame.index),
    )
    table.corner = table.corner or str(frame.index.name or "")
    table.values = table.values.astype(np.float32) if single else table.values
    return table


def _is_coded(dtype: object) -> bool:
    """Say whether a type is a factor with numbers for levels."""
    return isinstance(dtype, pd.CategoricalDtype) and all(map(is_number, texts(dtype.categories)))
