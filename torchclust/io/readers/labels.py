"""Reading what is known of each sample: a class, or a whole sample sheet."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..writing import unguarded
from .formats import read_sheet_records
from .notes import listed, naming, report
from .numbers import Parser, decimal_mark
from .parts.names import NAME_COLUMN, SUMMARY
from .source import MAX_BYTES, Options, opened
from .text.decoding import read_lines
from .text.layout import rectangle

_LABEL_COLUMN = re.compile(r"(labels?|class|cluster|group|subtype|type|condition|diagnosis|target|x|y)", re.IGNORECASE)
_UNKNOWN = ("", "NA", "N/A", "#N/A", "NaN", "nan", "?", "[Not Available]")


def read_labels(
    path: str | Path,
    column: str | None = None,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.Series:
    """Read a sample sheet or a .cls file, and return an (n,) Series of text labels by sample name. Empty and NA mean
    unknown.

    A .cls file or a single column names no samples, so it is matched by position, with a warning.

    Args:
        path: A table with the samples' names in a column like `sample` or else the first; text or .xlsx.
        column: The column of labels. By default, one named like `label` or `class`, or else the second.
        encoding: As for `read_matrix`.
        sheet: As for `read_matrix`.
        max_bytes: As for `read_matrix`.
    """
    with naming(path) as file:
        grid = _names_first(file, Options(encoding=encoding, sheet=sheet, max_bytes=max_bytes))
        first = grid[0].tolist()
        if grid.shape[1] == 1:
            labels = grid[int(first[0] == column or bool(_LABEL_COLUMN.fullmatch(first[0]))) :, 0].tolist()
            return _by_position(pd.Series(_known(labels), dtype=object, name="label"))
        position = _label_column(first, column)
        has_header = column is not None or not first[0] or first[position] not in (*grid[1:, position], *_UNKNOWN)
        body = grid[int(has_header) :]
        names = pd.Index(list(body[:, 0]), name="sample")
        if not names.is_unique:
            raise ValueError(f"Sample names repeat: {listed(list(names[names.duplicated()]))}. Keep one row for each.")
        return pd.Series(_known(body[:, position].tolist()), names, object, first[position] if has_header else "label")


def read_sheet(
    path: str | Path, *, encoding: str | None = None, sheet: str | None = None, max_bytes: int = MAX_BYTES
) -> pd.DataFrame:
    """Read a sample sheet with a header, for `annotations` or `adjust_for`. The arguments are those of `read_labels`.

    The index holds the samples' names. A column of numbers becomes floats, and any other stays text. Empty and NA
    mean unknown. A .cls file or a single column names no samples, so it is matched by position, with a warning.

    It returns a DataFrame with a row for each of the n samples.
    """
    with naming(path) as file:
        grid = _names_first(file, Options(encoding=encoding, sheet=sheet, max_bytes=max_bytes))
    if grid.shape[1] == 1:
        cells = pd.Series(_known(grid[1:, 0].tolist()), dtype=object, name="label")
        return _by_position((cells if _is_cls(file) else _typed(grid[0, 0], grid[1:, 0])).to_frame())
    table = pd.concat([_typed(column[0], column[1:]) for column in grid[:, 1:].T], axis=1)
    return table.set_axis(pd.Index(list(grid[1:, 0]), name=grid[0, 0] or None))


def typed_sheet(notes: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a matrix file's notes on its samples as a sheet."""
    return pd.DataFrame(
        {name: _typed(name, cells) if cells.dtype == object else cells for name, cells in notes.items()}
    )


def _typed(name: str, cells: np.ndarray) -> pd.Series:
    """Return the cells below a header as numbers, if every known one is. A leading zero marks a name, as in 007."""
    texts = pd.Series(_known(cells.tolist()), dtype=object, name=name)
    try:
        mark = decimal_mark([list(cells)], ",")
    except ValueError:
        mark = "."
        report(f"Took the commas in the column {name!r} to separate thousands. If they do not, write points.")
    values, words = Parser(mark).each(cells)
    # In a sheet 'none' is a level, as of a dose, and a spreadsheet's error is for its owner to look at.
    words |= np.array([cell.lower() == "none" or (cell.startswith("#") and cell not in _UNKNOWN) for cell in cells])
    if 0 < words.sum() < len(np.unique(values[~np.isnan(values)])) / 2:
        report(
            f"The column {name!r} holds numbers, but also {listed(list(cells[words]))}, so each of its values is "
            "taken as a category. If it holds amounts, mend or empty those cells."
        )
    is_text = words.any() or any(re.fullmatch(r"0\d+", cell) for cell in cells)
    return texts if is_text else pd.Series(values, name=name)


def _is_cls(file: Path) -> bool:
    return ".cls" in map(str.lower, file.suffixes)


def _names_first(file: Path, options: Options) -> np.ndarray:
    """Return a sheet's cells, with the column that seems to name the samples in front."""
    with opened(file, options) as source:
        if _is_cls(file):
            return np.array(["label", *_read_cls(read_lines(source))], dtype=object)[:, None]
        grid = rectangle(read_sheet_records(source)).grid()
    guarded = grid.astype("U1") == "'"
    grid[guarded] = [unguarded(cell) for cell in grid[guarded]]
    named = [index for index, cell in enumerate(grid[0]) if (cell or not index) and NAME_COLUMN.fullmatch(cell)][:1]
    grid = grid[:, [*named, *(index for index in range(grid.shape[1]) if index not in named)]]
    return _without_margins(grid) if grid.shape[1] > 1 and len(grid) > 3 else grid


def _without_margins(grid: np.ndarray) -> np.ndarray:
    """Leave out a nameless row of units under the header, and a total at the end. 'SD' may be someone's initials."""
    names, last = grid[:, 0], len(grid) - 1
    margins = [1] * bool(not names[1] and names[2]) + [last] * (len(names[last]) > 2 and names[last] in SUMMARY)
    for row in margins:
        report(f"Skipped the row {listed(filter(None, grid[row]))}, which describes no sample.")
    return np.delete(grid, margins, 0)


def _label_column(header: list[str], column: str | None) -> int:
    if column is not None:
        if column not in header[1:]:
            raise ValueError(f"It has no column {column!r}. Choose from {', '.join(header[1:])}.")
        return header.index(column, 1)
    position = next((index for index in range(1, len(header)) if _LABEL_COLUMN.fullmatch(header[index])), 1)
    if len(header) > 2:
        report(f"Took the labels from the column {header[position]!r}. Choose another with --label-column (column=).")
    return position


def _known(labels: list[str]) -> list[object]:
    return [np.nan if label in _UNKNOWN else label for label in labels]


def _by_position(labels: Any) -> Any:
    report("The label file names no samples, so its labels are matched to the data by position.")
    labels.attrs["by_position"] = True
    return labels


def _read_cls(lines: list[str]) -> list[str]:
    lines = [line.strip() for line in lines if line.strip()]
    if len(lines) < 3 or not re.match(r"\d+\s+\d+", lines[0]) or not lines[1].startswith("#"):
        raise ValueError("A .cls file needs a line of counts, a line of class names after '#', and the labels.")
    n_samples, n_classes = map(int, lines[0].split()[:2])
    names, codes = lines[1][1:].split(), " ".join(lines[2:]).split()
    if len(codes) != n_samples or len(names) != n_classes or len(set(codes)) > n_classes:
        raise ValueError(
            f"It declares {n_samples} samples in {n_classes} classes, but has {len(codes)} labels, {len(set(codes))} "
            f"of them distinct, and {len(names)} names. Mend its first line."
        )
    if set(codes) <= set(names):
        return codes
    appearance, numbers = list(dict.fromkeys(codes)), [str(number) for number in range(n_classes)]
    if not set(codes) <= set(numbers):
        return [names[appearance.index(code)] for code in codes]
    if appearance != numbers[: len(appearance)]:
        report(
            f"Label 0 was taken as {names[0]!r}, as GenePattern does. GSEA would give that name to the first sample."
        )
    return [names[int(code)] for code in codes]
