"""Text in which cells hold lists of numbers. Those outnumber the separators, so only the first line can be judged."""

from __future__ import annotations

import io

import numpy as np
import pandas as pd

from ..numbers import Parser
from ..parts.columns import Columns
from ..parts.vectors import IN_BRACKETS
from ..source import Options
from ..table import Table, texts

_JUDGED_LINES = 200


def read_lists(lines: list[str], options: Options) -> Table | None:
    """Read a plain table with lists in its cells. Return None for any other."""
    if not any("[" in line and IN_BRACKETS.search(line) for line in lines[:_JUDGED_LINES]):
        return None
    separator = max(",\t;", key=lines[0].partition("[")[0].count)
    text = io.StringIO("\n".join(lines))
    try:
        grid = pd.read_csv(text, sep=separator, header=None, dtype=object, na_filter=False).to_numpy()
    except ValueError:
        return None
    start = 0 if any(map(IN_BRACKETS.search, grid[0])) else 1
    cells = {column: texts(cell.strip() for cell in own) for column, own in enumerate(grid[start:].T)}
    header = [cell.strip() for cell in grid[0]] if start else None
    columns = Columns(header, np.empty(grid[start:].shape), cells, {}, range(start + 1, len(grid) + 1))
    return (
        columns.table(Parser(".", options.missing), "delimited text", options)
        if columns.find_vectors(options)
        else None
    )
