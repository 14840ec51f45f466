"""From a rectangle of text to named numbers: the header, the names, the decimal mark and stray words."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .cells import NUMBER, report
from .layout import listed

MISSING = frozenset(["", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"])
NAME_COLUMN = re.compile(
    r"|#|unnamed: 0|index|row\.?names|id_ref|"
    r"(entrez[ _.]?)?(sample|gene|probe|probeset|feature|patient|subject|cell|row)?"
    r"s?[ _.]?(id|name|symbol)?",
    re.IGNORECASE,
)
_LIKE_A_NUMBER = re.compile(
    r"[<>=~($\u20ac\u00a3 ]*[-+\u2212]?[$\u20ac\u00a3]?\d[\d.,' \u00a0\u202f\u2019]*[%)$\u20ac\u00a3 \u00a0-]*"
)
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2019'](?=\d{3}(?!\d))")  # Thousands, as in 1 200,5.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def named_numbers(grid: np.ndarray, lines: list[int], separator: str, decimal: str | None, named: bool) -> pd.DataFrame:
    """Return the numbers, laid out as in the file. `named` says that the format has a header and row names."""
    has_header = named or _has_header(grid)
    body, lines = (grid[1:], lines[1:]) if has_header else (grid, lines)
    header = grid[0] if has_header else np.array([f"column_{index + 1}" for index in range(grid.shape[1])], object)
    mark = decimal or decimal_mark(body[:, min(1, body.shape[1] - 1) :], separator)
    values, words = parse_numbers(body, mark)
    counts = (~np.isnan(values)).sum(0)
    text = [
        column
        for column in np.flatnonzero(words.any(0)).tolist()
        if _is_text(body[words[:, column], column], counts[column])
    ]
    names = 0 if named else _name_column(header, body, values, words, text)
    index = pd.Index([f"row_{row + 1}" for row in range(len(body))] if names is None else body[:, names], dtype=object)
    dropped = [column for column in text if column != names]
    kept = np.setdiff1d(np.arange(len(header)), [*dropped, *([] if names is None else [names])])
    if words[:, kept].any():
        row, column = np.argwhere(words[:, kept])[0]
        raise ValueError(
            f"Line {lines[row]} (row {index[row]!r}), column {header[kept[column]]!r}: "
            f"{body[row, kept[column]][:40]!r} is not a number ({words[:, kept].sum()} such cells in all). Write plain "
            "numbers with one decimal mark (--decimal), leave missing cells empty or NA, and remove rows of text."
        )
    if not counts[kept].any():
        raise ValueError("It has no column of numbers. Give a table of values, divided by commas, tabs or semicolons.")
    if dropped:
        report(f"Dropped {len(dropped)} text columns: {listed(list(dict.fromkeys(header[dropped])))}.")
    frame = pd.DataFrame(values[:, kept], index, pd.Index(header[kept], dtype=object))
    frame.attrs |= {"corner": "" if names is None else header[names], "has_row_names": names is not None}
    return _without_totals(frame)


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def _has_header(grid: np.ndarray) -> bool:
    first, below = grid[0], grid[1:20]
    numeric = [column for column in range(min(len(first), 2000)) if any(map(_is_number, below[:, column]))]
    cells = [first[column] for column in numeric if first[column].lower() not in MISSING]
    if sum(not _is_number(cell) for cell in cells) >= len(cells) / 2:
        return True
    # The first row is numbers. Numbers can be names too, as sample numbers and gene identifiers are.
    if NAME_COLUMN.fullmatch(first[0]) and (first[0] or 0 not in numeric or len(set(first)) == len(first)):
        return True
    whole = all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells) > 1
    counting = whole and sorted(map(int, cells)) in (list(range(start, start + len(cells))) for start in (0, 1))
    unlike = whole and any(_is_number(cell) and not cell.isdigit() for cell in below[:, numeric[-50:]].flat)
    if counting or unlike:
        report("The first row holds whole numbers, and was taken as column names. If it is data, add a header row.")
    else:
        report("The first row holds numbers, and was taken as data. If it holds names, write 'id' in its first cell.")
    return counting or unlike


def decimal_mark(body: np.ndarray, separator: str) -> str:
    """Return the mark that the cells show. Where only the file's separator could tell, all but ";" are an error."""
    joined = "\n".join(body.flat)
    joined = _SPACED.sub("", joined) if "," in joined else joined
    commas = (
        re.findall(r"^[-+\u2212]?[\d.]*,[\d.,]*\d(?:[eE][-+]?\d+)?$", joined, re.MULTILINE) if "," in joined else []
    )
    if not commas:
        return "."
    points = re.findall(r"^[-+\u2212]?[\d,]*\.\d+(?:[eE][-+]?\d+)?$", joined, re.MULTILINE)
    for_comma = sum(not _GROUPED["."].fullmatch(cell) for cell in commas)
    for_point = sum(not _GROUPED[","].fullmatch(cell) for cell in points)
    if for_comma or for_point:
        return "," if for_comma > for_point else "."
    if separator != ";":
        raise ValueError(
            f"{commas[0]!r} could have a decimal comma or a thousands separator. Give --decimal , or --decimal ."
        )
    report(f"The comma in {commas[0]!r} was taken as a decimal mark. If it separates thousands, give --decimal .")
    return ","


def parse_numbers(body: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, and a mask of the cells that are neither numbers nor missing."""
    values, words = np.full(body.shape, np.nan), np.zeros(body.shape, dtype=bool)

    def one(cell: str) -> float | None:
        if cell.lower() in MISSING:
            return np.nan
        cell = _SPACED.sub("", cell)
        cell, thousands = cell.replace("\u2212", "-"), "." if mark == "," else ","
        if thousands in cell and not _GROUPED[mark].fullmatch(cell):
            return None
        try:
            return None if "_" in cell else float(cell.replace(thousands, "").replace(mark, "."))
        except ValueError:
            return None

    for column, cells in enumerate(body.T):
        try:
            if mark == "." and "_" not in "".join(cells):
                values[:, column] = cells.astype(float)
                continue
        except ValueError:
            pass
        parsed = [one(cell) for cell in cells]
        words[:, column] = [value is None for value in parsed]
        values[:, column] = np.array(parsed, dtype=float)
    return values, words


def _is_text(words: np.ndarray, n_numbers: int) -> bool:
    """A column of descriptions may hold a few numbers. One of numbers with '<LOD' or '5%' in it is not text."""
    if sum(bool(_LIKE_A_NUMBER.fullmatch(word)) for word in words[:200]) > min(len(words), 200) / 2:
        return False
    return n_numbers == 0 or (n_numbers < len(words) / 10 and len(set(words)) > len(words) / 2)


def _name_column(
    header: np.ndarray, body: np.ndarray, values: np.ndarray, words: np.ndarray, text: list[int]
) -> int | None:
    first = body[:, 0]
    for column in np.flatnonzero(words.any(0)).tolist():
        if header[column] and NAME_COLUMN.fullmatch(header[column]) and len(set(body[:, column])) == len(body):
            return 0 if header[0] and NAME_COLUMN.fullmatch(header[0]) and len(set(first)) == len(first) else column
    if NAME_COLUMN.fullmatch(header[0]) and (header[0] or words[:, 0].any() or all(map(str.isdigit, first))):
        return 0
    unique = [column for column in text if len(set(body[:, column])) == len(body)]
    if unique or 0 in text:
        return (unique or [0])[0]
    if len(set(first)) < len(first):
        return None
    if words[:, 0].mean() > 0.5 or any(re.fullmatch(r"0\d+", cell) for cell in first):
        return 0
    rest = np.nan_to_num(values[:, 1:50])
    if all(map(str.isdigit, first)) and ((rest != rest.round()).any() or (np.diff(values[:, 0]) == 1).all()):
        report(
            f"The column {header[0]!r} holds distinct whole numbers, and was taken as names. If it is data, add names."
        )
        return 0
    return None


def _without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) > 2 and re.fullmatch(r"(grand )?totals?:?|sum|summe|mean|average", frame.index[-1], re.IGNORECASE):
        report(f"Dropped the last row, {frame.index[-1]!r}, as a summary of the others. Rename it if it is data.")
        return frame.iloc[:-1]
    return frame
