"""Parquet, Feather and Arrow's streams, through pyarrow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..notes import library, unsound
from ..parts.frames import from_frame
from ..source import Source, check_matrix
from ..table import Table

MAGIC = rb"PAR1[\x00-\x1f]|ARROW1\0|FEA1|\xff{4}(?s:...)\0"


def read(source: Source) -> Table:
    """Read a table. A column of lists or of tensors holds a vector for each row."""
    is_parquet, is_stream = (source.head.startswith(start) for start in (b"PAR1", b"\xff"))
    format = "Parquet" if is_parquet else "Arrow" if is_stream else "Feather"
    arrow = library("pyarrow", f"The {format} format")
    with unsound(f"a {format} file"), source.path.open("rb") as file:
        if is_parquet:
            stored = library("pyarrow.parquet", format).ParquetFile(file)
            n_rows = max(stored.metadata.num_rows, 1)
            check_matrix((n_rows, _n_values(stored) // n_rows), source.options.max_bytes, 4)
            table = stored.read()
        else:
            feather = library("pyarrow.feather", format)
            table = arrow.ipc.open_stream(file).read_all() if is_stream else feather.read_table(file)
            check_matrix(table.shape, source.options.max_bytes, 4)
        table.validate(full=True)  # Arrow trusts the offsets, and a damaged file's could crash it.
        vectors = {name: own for name in table.column_names if (own := _vectors(arrow, table[name])) is not None}
        frame = table.drop_columns(list(vectors)).to_pandas()
        frame = frame if len(frame) else pd.DataFrame(index=range(len(table)), columns=frame.columns)
        for name, cells in vectors.items():
            frame[name] = pd.Series(cells, frame.index, object)
    return from_frame(frame, source.options, format)


def _n_values(stored: Any) -> int:
    """Count a Parquet file's values without loading them. Only a column of lists has more than one to a row."""
    lists = [index for index in range(len(stored.schema)) if stored.schema.column(index).max_repetition_level]
    total = 0
    for number in range(stored.num_row_groups):
        group = stored.metadata.row_group(number)
        total += group.num_rows * (group.num_columns - len(lists))
        if lists:
            # Asking about a damaged column ends the process, where reading a row of it raises an error.
            next(stored.iter_batches(1, [number], [stored.schema.column(index).path for index in lists]), None)
            total += sum(group.column(index).num_values for index in lists)
    return total


def _vectors(arrow: Any, column: Any) -> list[np.ndarray] | None:
    """Return each row's numbers in one run, if a column holds lists of numbers, however deeply nested."""
    kinds, lengths = (arrow.ListType, arrow.LargeListType, arrow.FixedSizeListType), []
    if not isinstance(getattr(column.type, "storage_type", column.type), kinds):
        return None
    values = column.combine_chunks()
    while isinstance((values := getattr(values, "storage", values)).type, kinds):
        lengths.append(values.value_lengths().fill_null(0).to_numpy())
        values = values.flatten()
    if not (arrow.types.is_floating(values.type) or arrow.types.is_integer(values.type)):
        return None
    ends = np.arange(len(column) + 1)
    for own in lengths:
        ends = np.append(0, np.cumsum(own))[ends]
    return np.split(values.to_numpy(zero_copy_only=False), ends[1:-1])
