"""Text in which cells hold lists of numbers. Those outnumber the separators, so only the first line can be judged."""

from __future__ import annotations

import io
from itertools import pairwise

import numpy as np
import pandas as pd

from ..notes import counted, listed, report
from ..numbers import Parser, is_word
from ..parts.columns import Columns
from ..parts.vectors import IN_BRACKETS, is_list
from ..source import Options
from ..table import Table, texts
from .records import split

_JUDGED_LINES, _MOST_COLUMNS = 200, 100


def _has_bare_list(lines: list[str], separator: str) -> bool:
    if len(lines) < 2 or not 0 < lines[0].count(separator) < _MOST_COLUMNS:
        return False
    header, cells = (split(line, separator) for line in lines[:2])
    return len(header) == len(cells) and any(map(is_list, cells))


def read_lists(lines: list[str], options: Options) -> Table | None:
    """Read a plain table with lists in its cells. Return None for any other."""
    separator = max(",\t;", key=lines[0].partition("[")[0].count)
    bracketed = (
        f"{line} {after}"
        for line, after in pairwise([*lines[:_JUDGED_LINES], ""])
        if "[" in line or "(" in line or "{" in line
    )
    if not any(map(IN_BRACKETS.search, bracketed)) and not _has_bare_list(lines, separator):
        return None
    text = io.StringIO("\n".join(lines))
    try:
        grid = pd.read_csv(text, sep=separator, header=None, dtype=object, na_filter=False).to_numpy()
    except ValueError:
        return None
    rows = np.flatnonzero((grid != "").any(1))
    grid = grid[rows]
    first, place = next((at for at, cell in np.ndenumerate(grid[:_JUDGED_LINES]) if is_list(cell)), (0, 0))
    # The header is the last row above the lists with a word in their column.
    start = next((row + 1 for row in reversed(range(first)) if is_word(grid[row, place])), 0)
    cells = {column: texts(cell.strip() for cell in own) for column, own in enumerate(grid[start:].T)}
    header = [cell.strip() for cell in grid[start - 1]] if start else None
    columns = Columns(header, np.empty(grid[start:].shape), cells, {}, (rows[start:] + 1).tolist())
    if not columns.find_vectors(options):
        return None
    if start > 1:
        report(f"Skipped {counted(start - 1, 'line')} above the table: {listed(grid[: start - 1, 0])}.")
    return columns.table(Parser(".", options.missing), "delimited text", options)
