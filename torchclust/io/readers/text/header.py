"""Telling a table's header, and its rows of labels or units, from its data."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from ....estimators.headings import OF_SAMPLES
from ..notes import report
from ..numbers import MISSING, is_number, is_word
from ..parts.cells import ABSENT
from ..parts.names import FEATURE_NOTE, NAME_COLUMN, UNCOUNTED
from .layout import Rectangle, sample_of

_JUDGED_COLUMNS = 2000
_ROWS_BELOW = 20
_MOST_LABEL_ROWS = 200


@dataclass
class Header:
    """What stands over the data.

    Attributes:
        names: The columns' names, or None if the file gives none.
        start: The first row of data.
        stop: The row after the last.
        labels: The other rows of text, each a cell for every column.
        names_in: The column of the rows' names, if the format says.
        text_columns: The columns that the format says are not data.
    """

    names: list[str] | None
    start: int
    stop: int
    labels: list[list[str]] = field(default_factory=list)
    names_in: int | None = None
    text_columns: frozenset[int] = frozenset()


def find_header(table: Rectangle, missing: tuple[str, ...]) -> Header:
    """Find the header, and the rows of text that follow it or end the table."""
    size, first = len(table.records), table.cells(0)
    sample = [table.cells(index)[:_JUDGED_COLUMNS] for index in sample_of(table.records, 1)]
    near = [table.cells(index)[:_JUDGED_COLUMNS] for index in range(1, min(size, _ROWS_BELOW))]
    if not _has_header(first, np.array(near + sample[-_ROWS_BELOW:], dtype=object)):
        return Header(None, 0, size)
    numeric = _numeric_columns(sample + near)

    def is_text(index: int) -> bool:
        row = table.cells(index)
        cells = [row[column] for column in numeric if row[column] not in missing]
        words = [cell for cell in cells if is_word(cell)]
        announced = not any(map(str.isalnum, row[0])) or row[0] in OF_SAMPLES
        if not announced and all(not any(map(str.isalpha, word)) for word in words):
            return False  # Dashes or dots, which stand for missing values.
        if not announced and all(word in ABSENT for word in words):
            return False
        return len(words) > 2 * sum(map(is_number, cells)) and len(words) >= 2 - announced

    start, stop = 1, size
    while start < min(stop - 1, _MOST_LABEL_ROWS) and is_text(start):
        start += 1
    # Classes may be written as numbers, as a visit is. Such a row shows itself by more rows of classes under it.
    further = takewhile(is_text, range(start + 1, min(stop - 1, _MOST_LABEL_ROWS)))
    classes = [index for index in further if 1 < len(set(table.cells(index)[1:])) <= len(numeric) / 2]
    start = classes[-1] + 1 if len(classes) > 1 else start
    while stop > max(start + 1, size - _MOST_LABEL_ROWS) and is_text(stop - 1):
        stop -= 1
    rows = [table.cells(index) for index in range(start)]
    distinct = [row for row in rows if len({row[column] for column in numeric} - {""}) == len(numeric)]
    chosen = distinct[0] if distinct else rows[0]
    labels = [row for row in [*rows, *map(table.cells, range(stop, size))] if row != chosen]
    # Over the columns of text, the headings may stand in another row than the data's names.
    names = [name or next((row[column] for row in rows if row[column]), "") for column, name in enumerate(chosen)]
    labels = [_spanned(row) if row is rows[0] else row for row in labels]
    if table.above:
        labels.insert(0, _spanned(table.above))
    below = table.cells(start)
    if labels and start < stop - 1 and not any(below[1:]) and NAME_COLUMN.fullmatch(below[0]):
        names[0], start = below[0], start + 1  # Under several header rows, pandas gives the corner a row of its own.
    return Header(names, start, stop, labels)


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns after the first in which numbers prevail, judged by the rows that have any."""
    rows = [row for row in rows if any(map(is_number, row[1:]))]
    columns = list(zip(*rows))
    return [
        column
        for column in range(1, len(columns))
        if sum(map(is_number, columns[column][:40])) > sum(map(is_word, columns[column][:40]))
    ]


def _spanned(row: list[str]) -> list[str]:
    """Repeat each group's name over the blanks that merged cells leave after it."""
    spanned = row[:2]
    for cell in row[2:]:
        spanned.append(cell or spanned[-1])
    return spanned


def _has_header(first: list[str], below: np.ndarray) -> bool:
    numeric = [column for column in range(below.shape[1]) if any(map(is_number, below[:, column]))]
    cells = [first[column] for column in numeric if first[column].lower() not in MISSING]
    n_names = sum(not is_number(cell) and (is_word(cell) or not re.match(r"#|[-+]?inf", cell, re.I)) for cell in cells)
    if n_names >= len(cells) / 2:
        return True
    if UNCOUNTED.fullmatch(first[0]):
        return False
    # The first row is numbers. Numbers can be names too, as sample numbers and gene identifiers are.
    if NAME_COLUMN.fullmatch(first[0]) and (first[0] or 0 not in numeric or len(set(first)) == len(first)):
        return True
    if any(cell in FEATURE_NOTE or cell in OF_SAMPLES for cell in first[:5] + first[-1:] if cell not in below[:, :5]):
        return True
    whole = (
        all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells)
        and len(set(cells)) == len(cells) > 1
    )
    counting = whole and sorted(map(int, cells)) in (list(range(start, start + len(cells))) for start in (0, 1))
    unlike = whole and any(is_number(cell) and not cell.isdigit() for cell in below[:, numeric[-50:]].flat)
    if counting or unlike:
        report("The first row holds whole numbers, and was taken as column names. If it is data, add a header row.")
    else:
        report("The first row holds numbers, and was taken as data. If it holds names, write 'id' in its first cell.")
    return counting or unlike
