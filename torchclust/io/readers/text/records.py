"""From lines of text to records, which are split into cells only when asked."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from ..notes import Unreadable, counted, report
from ..numbers import UNIT_SEPARATOR, is_number

_SEPARATORS = "\t;|, "
_TRIAL_LINES = 30
_TRIAL_CELLS = 100
_LONGEST_QUOTATION = 200
"""The most lines that one quoted cell may span."""


@dataclass
class Records:
    """A file's non-empty rows.

    Attributes:
        texts: Each row, not yet split.
        lines: The line, or spreadsheet row, of each.
        separator: What divides the cells.
    """

    texts: list[str]
    lines: list[int]
    separator: str

    def __len__(self) -> int:
        return len(self.texts)

    def cells(self, index: int, width: int | None = None) -> list[str]:
        """Return a row's cells, without surrounding spaces. See `split` for `width`."""
        return [cell.strip() for cell in split(self.texts[index], self.separator, width)]

    def part(self, start: int, stop: int | None = None) -> Records:
        """Return a run of rows."""
        return replace(self, texts=self.texts[start:stop], lines=self.lines[start:stop])


def spread(size: int, most: int) -> range:
    """Return about `most` positions, evenly over `size`."""
    return range(0, size, max(size // most, 1))


def split(text: str, separator: str, width: int | None = None) -> list[str]:
    """Split one record. A quotation mark that opens no sound quotation is an ordinary character.

    So are all of them, in a tab-separated record that has the expected `width` only that way.
    """
    if '"' not in text or separator == UNIT_SEPARATOR:
        return text.split(separator) if separator != " " else [cell for cell in text.split(" ") if cell]
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        cells = [quoted.replace('""', '"') or plain for quoted, plain in _cell(separator).findall(text + separator)]
    if separator == "\t" and width and len(cells) < width == text.count("\t") + 1:
        return text.split("\t")
    return cells


@cache
def _cell(separator: str) -> re.Pattern[str]:
    mark = re.escape(separator)
    return re.compile(rf' *+(?:"((?:[^"]|"")*+)" *?|([^{mark}]*+)){mark}')


def records_of(lines: list[str], separator: str | None = None, first_line: int = 1) -> Records:
    """Find the separator, unless it is given, join the lines of quoted cells, and leave out empty rows."""
    declared = re.fullmatch(r'"?sep=([^"\w])"?[\s,;]*', lines[0]) if lines else None
    if declared:
        lines, separator, first_line = lines[1:], declared[1], first_line + 1
    separator = separator or find_separator(lines)
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    widths = Counter(len(split(lines[i], separator)) for i in spread(len(lines), _TRIAL_LINES) if lines[i].strip())
    width = max(widths, key=widths.__getitem__, default=0)
    records, index = Records([], [], separator), 0
    while index < len(lines):
        stop = _end_of_record(lines, index, separator, width) if '"' in lines[index] else index + 1
        records.texts.append("\n".join(lines[index:stop]))
        records.lines.append(index + first_line)
        index = stop
    return without_empty_rows(records)


def _end_of_record(lines: list[str], index: int, separator: str, width: int) -> int:
    # Finding the last mark is much faster than counting through a long row of numbers.
    if lines[index].count('"', 0, lines[index].rfind('"') + 1) % 2 == 0:
        return index + 1
    if all(len(split(line, separator)) >= width > 1 for line in lines[index : index + 2]):
        return index + 1  # Two whole rows, so the quotation mark is unmatched.
    reader = csv.reader(
        (line + "\n" for line in lines[index : index + _LONGEST_QUOTATION]),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    try:
        next(reader)
    except csv.Error:
        return index + 1
    swallows_rows = any(
        len(split(line, separator)) == width > 2 for line in lines[index + 1 : index + reader.line_num - 1]
    )
    return index + (1 if swallows_rows else reader.line_num)


def without_empty_rows(records: Records) -> Records:
    """Leave out the rows with nothing in them, and report those inside the table."""
    anything = re.compile(rf'[^\s"{re.escape(records.separator)}]').search
    kept = [index for index, text in enumerate(records.texts) if anything(text)]
    if not kept:
        raise Unreadable("It is empty. Give a file with a table in it.")
    if n_empty := kept[-1] - kept[0] + 1 - len(kept):
        report(f"Skipped {counted(n_empty, 'empty row')}.")
    return Records([records.texts[i] for i in kept], [records.lines[i] for i in kept], records.separator)


def find_separator(lines: Sequence[str]) -> str:
    """Choose the separator that gives rows of one length and, after that, the most numbers."""
    anything = re.compile(r"[^ \t,;|]").search
    filled = [line for line in lines if anything(line)]
    filled = _below_comments(filled)
    sample = [filled[index] for index in spread(len(filled), _TRIAL_LINES)]

    def merit(separator: str) -> tuple[bool, int, bool]:
        rows = [split(line.replace("\t", " ").strip() if separator == " " else line, separator) for line in sample]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        edges = (row if len(row) <= 2 * _TRIAL_CELLS else row[:_TRIAL_CELLS] + row[-_TRIAL_CELLS:] for row in rows)
        numbers = sum(is_number(cell.strip()) for row in edges for cell in row)
        # Spaces also occur inside names, so they must earn their place with numbers or quotes.
        plausible = separator != " " or numbers >= len(rows) - 1 or all(line.startswith('"') for line in sample)
        even = count >= len(rows) / 2 or (separator == "\t" and min(map(len, rows)) > 2)  # Last tabs may be trimmed.
        return width > 1 and even and plausible, numbers * (width > 1), width > 1

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    if merits["\t"][0] and merits["\t"][1]:
        return (
            "\t"  # Lists inside cells, as in 10;900, can hold more numbers than the table does. Tabs are never those.
        )
    if any(merits[separator][0] for separator in "\t;|") or (merits[","][0] and merits[","][1] >= merits[" "][1]):
        del merits[" "]
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][0] or best != " " else "\t"


def _below_comments(lines: list[str]) -> list[str]:
    """Comments can outnumber a short table's rows."""
    start = next((index for index, line in enumerate(lines) if not line.startswith("#")), 0)
    return lines[start:] if start < len(lines) - 1 else lines
