"""Finding the table among a file's rows: without titles, notes and empty margins."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..notes import Unreadable, counted, listed, report
from ..numbers import is_number, is_word
from .records import Records, spread

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000
_LEAST_SAMPLE_ROWS = 8
_MOST_TRIMMED = 3


@dataclass
class Rectangle:
    """A table's rows.

    Attributes:
        records: The rows, from the first of the header.
        width: How many cells each must have.
        first: The cells of the first row. R's short header has gained an empty first cell.
        above: A row of group names over the header, each written once for the columns that it spans.
        ragged: Whether a row may leave out its last cells when they are empty.
    """

    records: Records
    width: int
    first: list[str]
    above: list[str] | None = None
    ragged: bool = False

    def cells(self, index: int) -> list[str]:
        """Return a row's cells, or refuse a row of another width."""
        row = self.first if index == 0 else self.records.cells(index, self.width)
        if len(row) < self.width and self.ragged:
            row = row + [""] * (self.width - len(row))
        if len(row) < self.width or any(row[self.width :]):
            raise Unreadable(
                f"Line {self.records.lines[index]} has {len(row)} fields, where most have {self.width}. Mend that "
                "line; quote any name or number that contains the separator."
            )
        return row[: self.width]

    def grid(self) -> np.ndarray:
        """Return every cell, without the empty columns."""
        grid = np.array([self.cells(index) for index in range(len(self.records))], dtype=object)
        return grid[:, (grid != "").any(0)]


def sample_of(records: Records, start: int = 0, stop: int | None = None) -> list[int]:
    """Return the positions of enough rows to judge a table by, spread over it."""
    size = (len(records) if stop is None else stop) - start
    width = records.texts[start + size // 2].count(records.separator) + 1 if size > 0 else 1
    return [start + i for i in spread(size, max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // width), _LEAST_SAMPLE_ROWS))]


def rectangle(records: Records) -> Rectangle:
    """Leave out what stands above and below the table."""
    row, lines = cache(records.cells), records.lines

    def filled(index: int) -> int:
        return len(row(index)) - row(index).count("")

    comments = next((index for index, text in enumerate(records.texts[:-1]) if not text.startswith("#")), 0)
    counts = sorted(map(filled, sample_of(records, max(comments - 1, 0))))
    usual = counts[len(counts) * 3 // 4]

    def aside(index: int) -> bool:
        comment = row(index)[0].startswith(("#", "!")) and filled(index) != usual
        return comment or (filled(index) == 1 < usual and bool(row(index)[0] or usual > 2))

    def is_title(index: int) -> bool:
        cells, below = row(index), row(index + 1)
        if cells[0].startswith("#") and len(below) - 1 <= filled(index) <= len(cells) <= len(below) > 2:
            # A header may start with '#'. It stands right above the data, or above a row of labels.
            is_labels = not below[0].startswith("#") and len(set(below[1:])) <= len(below[1:]) / 2
            return not (is_labels or any(map(is_number, below)))
        above_header = cells[0].startswith("#") and not any(map(is_number, below))
        return aside(index) or filled(index) < usual / 2 or len(cells) < usual - 1 or above_header

    start, stop = 0, len(records)
    while start < stop - 2 and is_title(start):
        if len(row(start)) == 1 == len(row(start + 1)) - 1 and is_number(row(start + 1)[1]):
            break  # The short header of a single column.
        if len(row(start)) >= usual and _is_data(row(start)) and _is_data(row(start + 1)):
            break  # A first row with most of its values missing.
        start += 1
    # Below the table a lone name may be a row with every value missing, unless it is short or set apart.
    apart = next((index for index in range(stop - 1, start + 1, -1) if lines[index] > lines[index - 1] + 1), None)
    while stop > start + 2 and aside(stop - 1):
        whole = len(row(stop - 1)) >= len(row(start + 1)) and not row(stop - 1)[0].startswith("# ")
        if whole and not (apart and apart < stop and all(map(aside, range(apart, stop)))):
            break
        stop -= 1
    if stop - start < 2:
        raise Unreadable("It has a single row, so no table of values. Check the file, and its line ends.")
    body = [row(index) for index in sample_of(records, start + 1, stop)]
    width, first = Counter(map(len, body)).most_common(1)[0][0], row(start)
    if ragged := _are_trimmed(records.part(start + 1, stop), first):
        width = len(first)
    elif len(first) == width - 1:
        trailing = not any(cells[-1] for cells in body) and bool(first[-1])
        first = [*first, ""] if trailing else ["", *first]
    above = row(start - 1) if start and _spans_columns(row(start - 1), width) else None
    for place, skipped in (("above", range(start - bool(above))), ("below", range(stop, len(records)))):
        if skipped:
            shown = listed(max(row(index), key=len) for index in skipped[:4])
            report(f"Skipped {counted(len(skipped), 'line')} {place} the table: {shown}.")
    return Rectangle(records.part(start, stop), width, first, above, ragged)


def _are_trimmed(rows: Records, header: list[str]) -> bool:
    """Say whether the short rows have only lost the tabs at their ends, as editors and some programs make them.

    No row may then end in a tab. And unless the table has empty cells elsewhere, several rows must be short, and by
    little: one alone may as well have lost a cell in its middle. A short last row alone shows a file that was cut.
    """
    if rows.separator != "\t" or not header[-1] or any(text[-1] == "\t" for text in rows.texts):
        return False
    has_gaps = any("\t\t" in rows.texts[index] for index in spread(len(rows), _SAMPLE_ROWS))
    # Counting the tabs of every row would slow each large file down, so a sample must first give a reason.
    if not has_gaps and all(rows.texts[i].count("\t") >= len(header) - 1 for i in spread(len(rows), _SAMPLE_ROWS)):
        return False
    lacking = [len(header) - 1 - text.count("\t") for text in rows.texts]
    n_short = sum(each > 0 for each in lacking[:-1])
    if min(lacking) != 0 or not n_short or not (has_gaps or (n_short > 1 and max(lacking) <= _MOST_TRIMMED)):
        return False
    report(f"{counted(n_short + (lacking[-1] > 0), 'row')} ended early, and the cells after that were taken as empty.")
    return True


def _is_data(cells: list[str]) -> bool:
    return any(map(is_number, cells[1:])) and not any(map(is_word, cells[1:])) and not is_word(cells[0])


def _spans_columns(cells: list[str], width: int) -> bool:
    return len(cells) == width and not cells[0] and sum(map(is_word, cells)) >= 2
