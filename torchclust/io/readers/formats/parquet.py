"""Parquet and Feather, through pyarrow."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..notes import library, unsound
from ..parts.frames import from_frame
from ..source import Source, check_matrix
from ..table import Table


def read(source: Source) -> Table:
    """Read a table. A column of equally long lists, as embeddings are stored, becomes a column for each position."""
    is_parquet = source.head.startswith(b"PAR1")
    format = "Parquet" if is_parquet else "Feather"
    arrow = library("pyarrow", f"The {format} format")
    with unsound(f"a {format} file"), source.path.open("rb") as file:
        if is_parquet:
            stored = library("pyarrow.parquet", format).ParquetFile(file)
            n_rows = max(stored.metadata.num_rows, 1)
            check_matrix((n_rows, _n_values(stored) // n_rows), source.options.max_bytes, 4)
            table = stored.read()
        else:
            table = library("pyarrow.feather", format).read_table(file)
            check_matrix(table.shape, source.options.max_bytes, 4)
        table.validate(full=True)  # Arrow trusts the offsets, and a damaged file's could crash it.
        vectors = [field.name for field in table.schema if _holds_vectors(arrow, table[field.name])]
        frame = table.drop_columns(vectors).to_pandas()
        for name in vectors:
            values = table[name].combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(table), -1)
            names = [f"{name}_{index + 1}" for index in range(values.shape[1])]
            frame = pd.concat([frame, pd.DataFrame(values, frame.index, names)], axis=1)
    result = from_frame(frame, source.options, format)
    result.samples_in = "rows" if vectors else None
    return result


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


def _holds_vectors(arrow: Any, column: Any) -> bool:
    kinds = (arrow.ListType, arrow.LargeListType, arrow.FixedSizeListType)
    if not isinstance(column.type, kinds) or column.null_count:
        return False
    numeric = arrow.types.is_floating(column.type.value_type) or arrow.types.is_integer(column.type.value_type)
    return numeric and len(column.combine_chunks().value_lengths().unique()) == 1
