"""Reading the rows under a header, in blocks, so that few cells ever become Python strings.

Where the parser works without Python's lock, the blocks run side by side on the threads that torch allows.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from operator import itemgetter

import numpy as np
import torch

from ....inference.runtime import keep_freed_memory
from ....inference.threads import side_by_side
from ..notes import counted, report
from ..numbers import GAINS_FROM_THREADS, Parser, decimal_mark, is_number, is_word
from ..parts.columns import Columns, may_be_text
from ..source import Options, check_matrix
from ..table import Table
from .header import Header, find_header
from .layout import Rectangle, rectangle, sample_of
from .records import Records, split

_BLOCK_CELLS = 2**16
"""Larger blocks are no faster, and each thread holds several copies of its block."""
_JUDGED_ROWS = 40
_COMMA_ROWS = 20


def read_records(records: Records, options: Options, format: str) -> Table:
    """Read a table of which nothing is known."""
    table = rectangle(records)
    records.texts.clear()  # The table now holds the only copy, which it frees as it goes.
    return read_body(table, find_header(table, options.missing), options, format)


def read_body(table: Rectangle, header: Header, options: Options, format: str) -> Table:
    """Read the data under a known header."""
    rows = _data_rows(table, header)
    check_matrix((len(rows), table.width), options.max_bytes)
    sample = [table.cells(index) for index in sample_of(table.records, header.start, header.stop)]
    as_text = _text_columns(sample, header, options)
    numeric = [column for column in range(table.width) if column not in as_text]
    parser = Parser(options.decimal or _mark(table, rows, sample, as_text), options.missing)
    values = np.empty((len(rows), table.width))
    margins: list[str] = []
    words: dict[int, dict[int, str]] = defaultdict(dict)
    cut, step = _Cutter(table, sorted(as_text), numeric), max(_BLOCK_CELLS // table.width, 1)

    def read_block(start: int) -> tuple[list[str], dict[int, str], Counter[str]]:
        own = Parser(parser.mark, parser.missing)  # Threads must not share a count of errors.
        margin, values[start : start + step, cut.where], found = cut.read(rows[start : start + step], own)
        return margin, found, own.errors

    starts = range(0, len(rows), step)
    keep_freed_memory(torch.device("cpu"))
    blocks = side_by_side(read_block, starts) if GAINS_FROM_THREADS else map(read_block, starts)
    for start, (margin, found, errors) in zip(starts, blocks):
        margins += margin
        parser.errors += errors
        for position, word in found.items():
            words[numeric[position % len(numeric)]][start + position // len(numeric)] = word
    texts = {column: np.array(margins[at :: len(as_text)], dtype=object) for at, column in enumerate(sorted(as_text))}
    columns = Columns(header.names, values, texts, words, [table.records.lines[index] for index in rows])
    if not header.text_columns:
        columns.find_vectors(options)
    read = columns.table(parser, format, options, header.labels, header.names_in, header.text_columns)
    gaps = np.flatnonzero(np.diff(columns.lines) > 1)
    read.n_apart = len(rows) - 1 - int(gaps[-1]) if len(gaps) else 0
    return read


def _data_rows(table: Rectangle, header: Header) -> list[int]:
    """Files that were joined end to end repeat their header."""
    texts = table.records.texts
    rows = [index for index in range(header.start, header.stop) if header.names is None or texts[index] != texts[0]]
    if not rows or not any(map(is_word, table.first[1:])):
        return list(range(header.start, header.stop))
    if n_repeats := header.stop - header.start - len(rows):
        report(f"Skipped {counted(n_repeats, 'repeat')} of the header.")
    return rows


def _text_columns(sample: list[list[str]], header: Header, options: Options) -> set[int]:
    """Return the columns whose cells must be kept as they were typed."""
    found = {0, *header.text_columns}
    for column, cells in enumerate(zip(*sample[:: max(len(sample) // _JUDGED_ROWS, 1)])):
        name = header.names[column] if header.names else None
        if name is not None and (name in options.set_aside or may_be_text(name)):
            found.add(column)
        elif not all(map(is_number, cells)):
            n_words = sum(is_word(cell) and cell not in options.missing for cell in cells)
            if n_words > sum(map(is_number, cells)):
                found.add(column)
    return found


def _mark(table: Rectangle, rows: list[int], sample: list[list[str]], as_text: set[int]) -> str:
    """Judge the decimal mark by the sample, and by some rows with commas in their cells, however rare those are."""
    records = table.records
    has_comma = _quoted_late if records.separator == "," else lambda text: "," in text
    suspects = [index for index in rows if has_comma(records.texts[index])]
    if len(sample) < len(rows):
        sample = sample + [table.cells(index) for index in suspects[:: max(len(suspects) // _COMMA_ROWS, 1)]]
    columns = [column for column in range(table.width) if column not in as_text] or range(table.width)
    return decimal_mark([[row[column] for row in sample] for column in columns], records.separator)


def _quoted_late(text: str) -> bool:
    """Say whether a row has a quotation after its first cell."""
    return text.find('"', text.find('"', 1) + 1 if text[0] == '"' else 0) >= 0


class _Cutter:
    """Parts a row into its cells of text, and one string that holds its other cells."""

    def __init__(self, table: Rectangle, as_text: list[int], numeric: list[int]) -> None:
        self.table, self.as_text, self.numeric = table, as_text, numeric
        self.is_run = bool(numeric) and numeric[-1] - numeric[0] + 1 == len(numeric)
        self.where = slice(numeric[0], numeric[-1] + 1) if self.is_run else numeric
        self.pick = itemgetter(*numeric) if len(numeric) > 1 else lambda cells: [cells[each] for each in numeric]

    def read(self, rows: list[int], parser: Parser) -> tuple[list[str], np.ndarray, dict[int, str]]:
        """Return the rows' cells of text in one run, their numbers, and the words among those. The rows are freed."""
        margins, middles, separator = self._cut(rows, quickly=self.is_run)
        parsed = parser.block(middles, separator, len(self.numeric)) if self.numeric else (np.empty(0), {})
        if parsed is None:  # A row is too long or too short. Splitting it whole mends it, or names its line.
            margins, middles, separator = self._cut(rows, quickly=False)
            parsed = parser.block(middles, separator, len(self.numeric))
        assert parsed is not None
        values, words = parsed
        for index in rows:
            self.table.records.texts[index] = ""
        return margins, values.reshape(len(rows), len(self.numeric)), words

    def _cut(self, rows: list[int], quickly: bool) -> tuple[list[str], list[str], str]:
        """Return the rows' text, their other cells, and what divides those."""
        texts, separator = self.table.records.texts, self.table.records.separator
        quick = [self._quickly(texts[index]) if quickly and index else None for index in rows]
        mixed = not all(quick) or not separator.isascii()  # A cell that was quoted may hold the separator.
        margins, middles = [], []
        for index, parts in zip(rows, quick):
            margin, middle = parts or self._carefully(index)
            margins += margin
            middles.append(middle.replace(separator, "\n") if mixed and parts else middle)
        return margins, middles, "\n" if mixed else separator

    def _carefully(self, index: int) -> tuple[list[str], str]:
        cells = self.table.cells(index)
        middle = "\n".join(self.pick(cells))
        if middle.count("\n") >= len(self.numeric):
            middle = "\n".join(cell.replace("\n", " ") for cell in self.pick(cells))
        return [cells[column] for column in self.as_text], middle

    def _quickly(self, text: str) -> tuple[list[str], str] | None:
        """Split only the margins, if the numbers lie in one run with no quotation marks. The parser counts them."""
        separator, n_before = self.table.records.separator, self.numeric[0]
        if "\n" in text or (separator == " " and "  " in text):
            return None
        before: list[str] = []
        if '"' in text:
            quote = text.rfind('"')
            end = text.find(separator, quote)
            lone = text[0] == '"' and text.find('"', 1) == quote == end - 1  # Only the name is quoted, as R does.
            before, text = [text[1:quote]] if lone else split(text[:end], separator), text[end + 1 :]
            if end < 0 or len(before) > n_before:
                return None
        *more, text = text.split(separator, n_before - len(before))
        middle, *after = text.rsplit(separator, len(self.as_text) - n_before)
        margin = [cell.strip() for cell in before + more + after]
        return (margin, middle) if len(margin) == len(self.as_text) else None
