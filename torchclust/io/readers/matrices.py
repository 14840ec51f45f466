"""Reading a matrix from a file or a folder, with its samples in rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from scipy import sparse

from ...estimators.containers import attach_annotations, densified
from ...estimators.validation import check_choice
from .folders import join_samples, matrix_file, sample_name
from .formats import read_table
from .labels import typed_sheet
from .notes import naming, report
from .parts.arrange import arrange
from .parts.long import spread_if_long
from .source import MAX_BYTES, Options, check_matrix, opened
from .table import Table

Side = str | Callable[[Table], str] | None
"""Where the samples are, or a function that says so from the table as its file has it."""

_FEWEST_KEPT = 500
"""A sparse matrix is refused if the limit leaves room for fewer features than this."""


def read_matrix(
    path: str | Path,
    samples_in: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    missing: str | Sequence[str] = (),
    set_aside: str | Sequence[str] = (),
    max_bytes: int = MAX_BYTES,
    long: Sequence[str] | None = None,
    as_is: bool = False,
) -> pd.DataFrame:
    """Read a matrix from text, a workbook, a binary format or a folder, and return an (n, p) DataFrame with the samples
    in rows.

    Names stay text, as typed. Whatever is dropped or assumed comes as a warning. What the file says about its
    samples travels with the frame: `analyze` uses it, and `annotations_of` returns it.

    Args:
        path: The file, which may be compressed, or a folder. Its contents decide its format.
        samples_in: `"rows"` or `"columns"`. By default the format decides, or else the names and the values do.
        decimal: `"."` or `","`, where the numbers leave it open.
        encoding: The text's encoding, where it is neither marked nor UTF-8.
        sheet: A workbook's sheet; by default the first visible one with a table.
        layer: Which matrix, where a file holds several: a layer, a variable, or a block of columns.
        missing: More words or numbers that mark a missing value, such as `"<LOD"` or `"-999"`.
        set_aside: The names of rows or columns that are not data. A `*` stands for any text.
        max_bytes: The most that the file may hold once unpacked. A sparse matrix that would take more as a dense
            one keeps only its most variable features.
        long: The columns of a long table that hold the samples, the features and the values. In place of the last,
            `"lines"` counts the lines.
        as_is: Whether to take for a matrix what looks long, is symmetric, or has samples of different kinds.
    """
    if long is not None and len(_several(long)) != 3:
        raise ValueError(f"long names three columns: of the samples, the features and the values. Got {long!r}.")
    columns = None if long is None else _several(long)
    options = Options(
        decimal, encoding, sheet, layer, _several(missing), _several(set_aside), max_bytes, columns, as_is
    )
    table = read_arranged(path, samples_in, options)
    with naming(path, folders=True):
        return as_frame(table, max_bytes)


def _several(names: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, names)) if pd.api.types.is_list_like(names) else (str(names),)


def read_arranged(path: str | Path, samples_in: Side, options: Options) -> Table:
    """Return a file's table with its samples in rows. It is sparse if the file's is."""
    if not callable(samples_in):
        check_choice("samples_in", samples_in, (None, "rows", "columns"))
    check_choice("decimal", options.decimal, (None, ".", ","))

    def read(file: Path, side: Side, options: Options) -> Table:
        with opened(file, options) as source:
            table = spread_if_long(read_table(source), options)
        return arrange(table, side(table) if callable(side) else side, options, sample_name(file))

    with naming(path, folders=True) as given:
        if file := matrix_file(given) if given.is_dir() else given:
            return read(file, samples_in, options)
        return join_samples(given, options, lambda file, own: read(file, samples_in or "columns", own))


def as_frame(table: Table, max_bytes: int, most_cells: int | None = None, whole: bool = False) -> pd.DataFrame:
    """Return an arranged table as a frame. Unless `whole`, a sparse one is filtered to `most_cells` or the limit."""
    values, features = table.values, table.columns.names
    if sparse.issparse(values):
        n_samples = values.shape[0]
        check_matrix((n_samples, len(features) if whole else min(len(features), _FEWEST_KEPT)), max_bytes, 4)
        room = min(max_bytes // 4, max(max_bytes, MAX_BYTES) // 8)
        values, kept, note = densified(values, most_cells or room, room)
        features = features[kept]
        if note:
            report(note)
    frame = pd.DataFrame(values, pd.Index(list(table.rows.names), name="sample"), pd.Index(list(features)), copy=False)
    if table.rows.notes:
        attach_annotations(frame, typed_sheet(table.rows.notes).set_axis(frame.index))
    return frame
