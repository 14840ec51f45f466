"""What every format's reader returns: numbers and names, laid out as in the file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .notes import Unreadable


class Stray(NamedTuple):
    """A word among numbers. It is an error unless its row or its column turns out not to be data."""

    row: str
    column: str
    line: int
    text: str


@dataclass
class Axis:
    """A table's rows, or its columns.

    Attributes:
        names: One for each, as text.
        notes: What the file says about each, by the name of the note: classes, descriptions, units.
        named: Whether the names come from the file.
    """

    names: np.ndarray
    notes: dict[str, np.ndarray] = field(default_factory=dict)
    named: bool = True

    @classmethod
    def of(cls, names: Iterable[Any] | None, size: int, kind: str) -> Axis:
        """Make an axis of `size` rows or columns, and number them if they have no names."""
        if names is None:
            return cls(texts(f"{kind}_{index + 1}" for index in range(size)), named=False)
        axis = cls(texts(names))
        if len(axis.names) != size:
            raise Unreadable(f"It has {len(axis.names)} names for {size} {kind}s. Write it again.")
        return axis

    def note(self, name: str, values: Any) -> None:
        """Add a note, under a numbered name if its own is taken."""
        name = name or "label"
        free, number = name, len(self.notes)
        while free in self.notes:
            free, number = f"{name}.{number}", number + 1
        self.notes[free] = np.asarray(values)

    def take(self, kept: np.ndarray) -> Axis:
        """Return a part."""
        return Axis(self.names[kept], {name: values[kept] for name, values in self.notes.items()}, self.named)


@dataclass
class Table:
    """A file's numbers, with what stands around them.

    Attributes:
        values: A dense or sparse matrix.
        rows: Its rows' names and notes.
        columns: Its columns' names and notes.
        format: The format, in words.
        samples_in: `"rows"` or `"columns"`, if the format says.
        corner: The heading of the rows' names.
        layer: Which of the file's matrices this is, if the format can hold several.
        all_data: Whether the format keeps all else out of the matrix, so that nothing need be looked for in it.
        strays: The words among the numbers, which stand as NaN in `values`.
        n_apart: How many of the last rows stand under an empty line.
        is_spread: Whether the file was a long table, whose samples are known whatever the user says of its axes.
    """

    values: Any
    rows: Axis
    columns: Axis
    format: str
    samples_in: str | None = None
    corner: str = ""
    layer: str | None = None
    all_data: bool = False
    strays: list[Stray] = field(default_factory=list)
    n_apart: int = 0
    is_spread: bool = False

    @classmethod
    def of(cls, values: Any, rows: Any, columns: Any, format: str, **rest: Any) -> Table:
        """Make a table of a stored matrix, and of names or None for each axis."""
        if values.ndim != 2 or values.dtype.kind not in "fiub" or 0 in values.shape:
            raise Unreadable(
                f"It holds {values.dtype} values of shape {values.shape}. Save a two-dimensional array of real numbers."
            )
        if hasattr(values, "check_format"):  # SciPy trusts the indices, and a damaged file's could crash it.
            values.check_format(full_check=True)
        if not sparse.issparse(values):
            values = np.asarray(values, dtype=np.float32 if values.dtype == np.float32 else float)
        n_rows, n_columns = values.shape
        return cls(values, Axis.of(rows, n_rows, "row"), Axis.of(columns, n_columns, "column"), format, **rest)

    def transposed(self) -> Table:
        """Swap the axes."""
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows)

    def without_rows(self, dropped: np.ndarray) -> Table:
        """Leave out the rows of a mask."""
        if not dropped.any():
            return self
        kept = np.flatnonzero(~dropped)
        run = len(kept) and kept[-1] - kept[0] + 1 == len(kept)  # A run is a view, which costs no memory.
        return replace(
            self, values=self.values[slice(kept[0], kept[-1] + 1) if run else kept], rows=self.rows.take(kept)
        )

    def without_columns(self, dropped: np.ndarray) -> Table:
        """Leave out the columns of a mask."""
        return self.transposed().without_rows(dropped).transposed()


def texts(items: Iterable[Any]) -> np.ndarray:
    """Return an array of Python strings. What is missing becomes empty, and 7.0 becomes 7."""
    return np.array([item if type(item) is str else _text(item) for item in items], dtype=object)


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    if isinstance(item, tuple):
        return "_".join(map(_text, item))
    if pd.isna(item) is True:
        return ""
    return str(int(item)) if isinstance(item, (float, np.floating)) and float(item).is_integer() else str(item)
