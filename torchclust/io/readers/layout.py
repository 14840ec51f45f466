"""Finding the table among a file's rows: without titles, notes and empty margins."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .cells import NUMBER, Cells, report


def listed(names: list[str]) -> str:
    """Quote a few names, for a message."""
    return ", ".join(repr(name[:40]) for name in names[:3]) + ", ..." * (len(names) > 3)


def rectangle(cells: Cells) -> tuple[np.ndarray, list[int]]:
    """Return the table's cells and the line of each row. R's short header gains an empty first cell."""
    rows, lines = cells.rows, cells.lines
    filled = [len(row) - row.count("") for row in rows]
    usual = sorted(filled)[len(filled) * 3 // 4]

    def aside(index: int) -> bool:
        row = rows[index]
        comment = row[0].startswith(("#", "!")) and filled[index] != usual
        return comment or (filled[index] == 1 < usual and bool(row[0] or usual > 2))

    start, stop = 0, len(rows)
    while start < stop - 2 and (
        aside(start)
        or filled[start] < usual / 2
        or len(rows[start]) < usual - 1
        or _is_comment_above_header(rows, start)
    ):
        if len(rows[start]) == 1 == len(rows[start + 1]) - 1 and NUMBER.fullmatch(rows[start + 1][1]):
            break  # The short header of a single column.
        start += 1
    # Below the table a lone name may be a row with every value missing, unless it is short or set apart.
    apart = [index for index in range(start + 2, stop) if lines[index] > lines[index - 1] + 1]
    while stop > start + 2 and aside(stop - 1):
        if len(rows[stop - 1]) >= len(rows[start + 1]) and not (apart and all(map(aside, range(apart[-1], stop)))):
            break
        stop -= 1
    for place, skipped in (("above", rows[:start]), ("below", rows[stop:])):
        if skipped:
            report(f"Skipped {len(skipped)} lines {place} the table: {listed([max(row, key=len) for row in skipped])}.")
    rows, lines = rows[start:stop], lines[start:stop]
    if len(rows) < 2:
        raise ValueError("It has a single row, so no table of values. Check the file, and its line ends.")
    width = Counter(map(len, rows[1:])).most_common(1)[0][0]
    if len(rows[0]) == width - 1:
        trailing = not any(row[-1] for row in rows[1:]) and bool(rows[0][-1])
        rows[0] = [*rows[0], ""] if trailing else ["", *rows[0]]
    for row, line in zip(rows, lines):
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"Line {line} has {len(row)} fields, where most have {width}. Mend that line; quote any name or "
                "number that contains the separator."
            )
    grid = np.array([row[:width] for row in rows], dtype=object)
    return grid[:, (grid != "").any(0)], lines


def _is_comment_above_header(rows: list[list[str]], index: int) -> bool:
    return rows[index][0].startswith("#") and not any(map(NUMBER.fullmatch, rows[index + 1]))
