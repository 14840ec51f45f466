"""From cells of text to numbers: the decimal mark, missing values and stray words."""

from __future__ import annotations

import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from .notes import Unreadable, counted, listed, report

UNIT_SEPARATOR = "\x1f"
"""Divides cells that came split, as a workbook's do. Quotation marks mean nothing between these."""

MISSING = frozenset(["", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "?"])
_USUAL_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "None", "#N/A", "<NA>", "?"]
_SPREADSHEET_ERROR = re.compile(
    r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|N/A|NV|WERT!|ZAHL!|BEZUG!|VALEUR!|NOMBRE!|"
    r"\u00a1(DIV/0|VALOR|NUM|REF)!)|Err:\d{3}",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*(?<!,)|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_LIKE_A_NUMBER = re.compile(
    r"[<>=~\u2264\u2265($\u20ac\u00a3 ]*+[-+\u2212]?[$\u20ac\u00a3]?\d[\d.,' \u00a0\u202f\u2019]*+"
    r"[%)*$\u20ac\u00a3 \u00a0-]*+|"
    r"[<>] ?[a-z]{2,4}|n\.?d\.?|b[dq]l|l?lo[dq]|#{3,}|=.+",
    re.IGNORECASE,
)
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2019'](?=\d{3}(?!\d))")  # Thousands, as in 1 200,5.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_FEWEST_GROUPED = 8
_LINE_CELLS = 8
"""pandas pays for each line and for each column, and least with about this many cells to a line."""
_LONGEST_SPECIAL = len("infinity")
_PLAIN_SIGNS = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)}  # Also full-width digits.
_PANDAS_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
"""Before 3.1, pandas' fast parser can be off in the last digit. pyarrow's then serves, or else pandas' slow one."""
_BY_ARROW = not _PANDAS_IS_EXACT and find_spec("pyarrow") is not None
_EXACT: dict[str, Any] = {} if _PANDAS_IS_EXACT else {"float_precision": "round_trip"}
GAINS_FROM_THREADS = _PANDAS_IS_EXACT or _BY_ARROW
"""The slow parser takes Python's lock for every value, and two threads then need over twice as long as one."""


def is_number(cell: str) -> bool:
    """Say whether a cell is a number, under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_like_a_number(cell: str) -> bool:
    """Say whether a cell stands for a measurement, as '5%' and '<LOD' do."""
    return bool(_LIKE_A_NUMBER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Say whether a cell is plain text: no number, nothing in place of one, and not missing."""
    lower = cell.lower()
    return not (
        is_number(cell)
        or lower in MISSING
        or lower.lstrip("+-") in ("inf", "infinity")
        or is_like_a_number(cell)
        or _SPREADSHEET_ERROR.fullmatch(cell)
    )


def decimal_mark(columns: Sequence[Sequence[str]], separator: str) -> str:
    """Return the mark that the cells show. Where only the file's separator could tell, all but ";" are an error."""
    joined = "\n".join("\n".join(column) for column in columns)
    if "," not in joined and ("." not in joined or re.search(r"\.\d{4}|\.\d\d?$", joined, re.MULTILINE)):
        return "."
    joined = _SPACED.sub("", joined)
    commas = (
        re.findall(r"^[-+\u2212]?[\d.]*+,[\d.,]*\d(?:[eE][-+]?\d+)?$", joined, re.MULTILINE) if "," in joined else []
    )
    points = re.findall(r"^[-+\u2212]?[\d,]*+\.\d+(?:[eE][-+]?\d+)?$", joined, re.MULTILINE)
    for_comma = sum(not _GROUPED["."].fullmatch(cell) for cell in commas)
    for_point = sum(not _GROUPED[","].fullmatch(cell) for cell in points)
    if for_comma or for_point or not (commas or points):
        return "," if for_comma > for_point else "."
    # Every such cell is like 1,234 or like 1.234, which can be read both ways.
    example, mark, other = (commas[0], ",", ".") if commas else (points[0], ".", ",")
    if separator != UNIT_SEPARATOR and _groups_thousands(columns, mark):
        report(f"The {mark!r} in {example!r} was taken to separate thousands. If it does not, give --decimal {mark}")
        return other
    if commas and separator != ";":
        raise Unreadable(
            f"{example!r} could have a decimal comma or a thousands separator. Give --decimal , or --decimal ."
        )
    if separator == ";":
        report(f"The {mark!r} in {example!r} was taken as a decimal mark. If it is not, give --decimal {other}")
    return mark


def _groups_thousands(columns: Sequence[Sequence[str]], mark: str) -> bool:
    """Counts show themselves: 987 stands over 1.234, many times, and nothing like 1234 does."""
    n_marked = n_plain = 0
    for column in columns:
        marked = sum(mark in cell and is_number(cell) for cell in column)
        plain = [cell for cell in column if cell.isdigit() and cell != "0"] if marked else []
        if any(len(cell) > 3 for cell in plain):
            return False
        n_marked, n_plain = n_marked + marked, n_plain + len(plain)
    return min(n_marked, n_plain) >= _FEWEST_GROUPED


@dataclass
class Parser:
    """Turns cells into numbers.

    Attributes:
        mark: The decimal mark.
        missing: The user's own words for a missing value.
        errors: How often each spreadsheet error, such as #DIV/0!, was read as missing.
    """

    mark: str = "."
    missing: tuple[str, ...] = ()
    errors: Counter[str] = field(default_factory=Counter)

    def one(self, cell: str) -> float | None:
        """Return a cell's value, NaN if it is missing, and None if it is a word."""
        if len(cell) > _LONGEST_SPECIAL and cell[0].isalpha() and cell[-1] != " " and not self.missing:
            return None  # Most names end here, which spares them the patterns below.
        if self.mark == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        cell = cell.strip()
        if cell.lower() in MISSING or cell in self.missing:
            return math.nan
        if _SPREADSHEET_ERROR.fullmatch(cell):
            self.errors[cell] += 1
            return math.nan
        cell = _SPACED.sub("", cell).translate(_PLAIN_SIGNS)
        thousands = "." if self.mark == "," else ","
        if "_" in cell or (thousands in cell and not _GROUPED[self.mark].fullmatch(cell)):
            return None
        try:
            return float(cell.replace(thousands, "").replace(self.mark, "."))
        except ValueError:
            return None

    def each(self, cells: Sequence[str] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' values, and a mask of the words."""
        parsed = [self.one(cell) for cell in cells]
        return np.array(parsed, dtype=float), np.array([value is None for value in parsed], dtype=bool)

    def block(self, rows: Sequence[str], separator: str, width: int) -> tuple[np.ndarray, dict[int, str]] | None:
        """Return the rows' values in one run, and the words by position; or None unless each row has `width` cells."""
        size = len(rows) * width
        # The cells are laid out in lines of a fixed length: zeros fill the first line, and the rest of the last.
        content = bytearray(
            separator.join([*"0" * _LINE_CELLS, *rows, *"0" * (-size % _LINE_CELLS), ""]), "utf-8", "backslashreplace"
        )
        characters = np.frombuffer(content, np.uint8)
        ends = np.flatnonzero(characters == ord(separator))
        lengths = [len(row if row.isascii() else row.encode(errors="backslashreplace")) + 1 for row in rows]
        if not np.array_equal(
            ends[_LINE_CELLS - 1 :: width][: len(rows) + 1], np.cumsum([2 * _LINE_CELLS - 1, *lengths])
        ):
            return None
        values = _counts(content, separator, ends)
        if values is None and _BY_ARROW:
            characters[ends] = ord("\n")
            values = self._column(content)
        elif values is None:
            characters[ends.reshape(-1, _LINE_CELLS)[:, :-1]] = 0
            values = self._lines(content, separator)
        if values is not None and len(values) == len(ends):
            return values[_LINE_CELLS:][:size], {}
        cells = separator.join(rows).split(separator)
        values, words = self.each(cells)
        return values, {index: cells[index].strip() for index in np.flatnonzero(words).tolist()}

    def _column(self, content: bytearray) -> np.ndarray | None:
        """Parse a cell from each line. Return None if pyarrow finds more than numbers."""
        import pyarrow
        from pyarrow import csv

        reading = csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=["cells"])
        parsing = csv.ParseOptions(delimiter=UNIT_SEPARATOR, quote_char=False, ignore_empty_lines=False)
        converting = csv.ConvertOptions(
            column_types={"cells": pyarrow.float64()},
            null_values=[*_USUAL_MISSING, *self.missing],
            decimal_point=self.mark,
        )
        try:
            return np.asarray(csv.read_csv(pyarrow.BufferReader(content), reading, parsing, converting)["cells"])
        except pyarrow.ArrowInvalid:
            return None

    def _lines(self, content: bytearray, line_end: str) -> np.ndarray | None:
        """Parse lines whose cells are divided by null bytes. Return None if pandas finds more than numbers."""
        cells = pd.read_csv(
            io.BytesIO(content),
            sep="\0",
            lineterminator=line_end,
            header=None,
            quoting=3,
            decimal=self.mark,
            skipinitialspace=line_end != " " and b" " in content,  # Looking for spaces costs a third more time.
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[*_USUAL_MISSING, *self.missing],
            low_memory=False,
            engine="c",
            **_EXACT,
        ).to_numpy()  # Asking the frame for its dtypes would swap the warning filters, which threads share.
        return cells.astype(float, order="C", copy=False).ravel() if cells.dtype.kind in "iuf" else None

    def report_errors(self) -> None:
        """Tell of the spreadsheet errors that were met."""
        if self.errors:
            n_errors = counted(self.errors.total(), "spreadsheet error")
            report(f"Read {n_errors} as missing: {listed(sorted(self.errors))}.")


def _counts(content: bytearray, separator: str, ends: np.ndarray) -> np.ndarray | None:
    """Return the cells if all are plain digits, which NumPy parses twice as fast as pandas does."""
    if b"." in content or content.translate(None, b"0123456789" + separator.encode()) or np.diff(ends).min() == 1:
        return None
    counts = np.fromstring(bytes(content), dtype=np.int64, count=len(ends), sep=separator)
    return counts if counts.max() < np.iinfo(np.int64).max else None  # Longer numbers end up as the largest.
