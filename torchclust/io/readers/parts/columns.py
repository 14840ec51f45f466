"""Sorting a table's columns into names, text and numbers."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from ....estimators.headings import OF_SAMPLES, SERIAL
from ..notes import Unreadable, report
from ..numbers import Parser, is_like_a_number
from ..source import Options
from ..table import Axis, Stray, Table
from .cells import ABSENT
from .names import (
    FEATURE_CORNER,
    FEATURE_NOTE,
    IDENTIFIER,
    NAME_COLUMN,
    OF_FEATURES,
    SAMPLE_CORNER,
    are_units,
    matching,
)
from .vectors import SHORTEST, stacked, with_vectors, written_vectors

_LIST_OF_NUMBERS = re.compile(r"-?[\d.]+( ?(;|\||///) ?-?[\d.]+)+;?")
_JUDGED_WORDS = 200
_NUMBERS_IN_TEXT = 0.1
"""A column of descriptions may hold this many numbers for each word."""


def may_be_text(name: str) -> bool:
    """Say whether a heading is one of names or notes, whose cells must not be taken for numbers unseen."""
    return bool(name and NAME_COLUMN.fullmatch(name)) or any(name in each for each in (OF_FEATURES, OF_SAMPLES))


def _heads_names(heading: str) -> bool:
    return bool(FEATURE_CORNER.search(heading) or SAMPLE_CORNER.search(heading) or NAME_COLUMN.fullmatch(heading))


def _kind_of(cells: np.ndarray) -> str:
    """Name a row of text that has no heading. Dashes alone are no classes, so they must not vote as a label does."""
    if not "".join(cells).strip("-\u2013\u2014"):
        return "dashes"
    return "unit" if are_units("", cells) else "label"


@dataclass
class Columns:
    """A table's columns, before it is known which are data.

    Attributes:
        header: Their names, if the file gives any.
        values: The numbers. The columns of `texts` are yet to be filled in.
        texts: The cells of the columns that may be text, by column.
        words: The words in the other columns, by column and row.
        lines: The line of each row.
        vectors: The columns that hold a vector in each cell, each as a matrix.
    """

    header: list[str] | None
    values: np.ndarray
    texts: dict[int, np.ndarray]
    words: dict[int, dict[int, str]]
    lines: Sequence[int]
    vectors: dict[int, np.ndarray] = field(default_factory=dict)

    def find_vectors(self, options: Options) -> bool:
        """Move to `vectors` the columns of text that hold equally long lists of numbers. Say whether there are any."""
        for column, cells in list(self.texts.items()):
            name = self.header[column] if self.header else f"column_{column + 1}"
            found = None if matching([name], options.set_aside)[0] else written_vectors(name, cells, self.lines)
            values = None if found is None else stacked(name, found, options)
            if values is not None and (values.shape[1] >= SHORTEST or len(self.texts) == self.values.shape[1]):
                self.vectors[column] = values
                self.texts[column] = np.full(len(cells), "", dtype=object)
        return bool(self.vectors)

    def table(
        self,
        parser: Parser,
        format: str,
        options: Options,
        labels: Sequence[list[str]] = (),
        names_in: int | None = None,
        not_data: Collection[int] = (),
        row_names: np.ndarray | None = None,
    ) -> Table:
        """Return the numbers, with the names and the text beside them.

        Args:
            parser: Reads the columns of `texts`.
            format: The format, in words.
            options: What the user said about the file.
            labels: Rows of text about the columns.
            names_in: The column of the rows' names, if the format says.
            not_data: The columns that the format says are not data.
            row_names: The rows' names, if the format keeps them apart from the columns.
        """
        n_rows, width = self.values.shape
        columns = Axis.of(self.header, width, "column")
        parsers = {column: Parser(parser.mark, parser.missing) for column in self.texts}
        for column, cells in self.texts.items():
            self.values[:, column], is_word = parsers[column].each(cells)
            if is_word.any():
                self.words[column] = dict(zip(np.flatnonzero(is_word).tolist(), cells[is_word]))
        text = {column for column in self.words if self._is_text(column, columns.names[column])}
        text |= {*not_data, *compress(self.texts, matching(columns.names[list(self.texts)], options.set_aside))}
        text -= self.vectors.keys()
        if names_in is None and row_names is None:
            names_in = self._name_column(columns.names, sorted(text))
        row_names = row_names if names_in is None else self._cells(names_in)
        rows = Axis.of(row_names if row_names is not None and any(row_names) else None, n_rows, "row")
        dropped = np.zeros(width, dtype=bool)
        dropped[[*text, *self.vectors, *([] if names_in is None else [names_in])]] = True
        for column in sorted(text - {names_in}):
            rows.note(columns.names[column], self._cells(column))
        for column in self.texts:
            if not dropped[column]:
                parser.errors += parsers[column].errors  # Spreadsheet errors count only among the data.
        for column in np.flatnonzero(~dropped & ((columns.names == "") | (not columns.named))).tolist():
            empty = column not in self.words and np.isnan(self.values[:, column]).all()
            dropped[column] = empty and not any(self.texts.get(column, ()))
        for row in labels:
            cells = np.array(row, dtype=object)
            columns.note(row[names_in or 0] or row[0] or _kind_of(cells), cells)
        strays = [
            Stray(rows.names[row], columns.names[column], self.lines[row], word)
            for column, words in self.words.items()
            if not dropped[column]
            for row, word in words.items()
        ]
        table = Table(self.values, rows, columns, format, strays=strays).without_columns(dropped)
        if self.vectors:
            table = with_vectors(table, {columns.names[at]: own for at, own in self.vectors.items()}, options.layer)
        elif not strays and (
            not table.values.size or (np.isnan(table.values[0]).all() and np.isnan(table.values).all())
        ):
            raise Unreadable(
                "It has no column of numbers. Give a table of values, divided by commas, tabs or semicolons."
            )
        parser.report_errors()
        return replace(table, corner=columns.names[names_in] if names_in is not None and columns.named else "")

    def _cells(self, column: int) -> np.ndarray:
        if column not in self.texts:
            cells = np.array(["" if np.isnan(value) else f"{value:.15g}" for value in self.values[:, column]], object)
            for row, word in self.words.get(column, {}).items():
                cells[row] = word
            return cells
        return self.texts[column]

    def _is_text(self, column: int, name: str) -> bool:
        """A column of descriptions may hold a few numbers. One of numbers with '<LOD' or '5%' in it is not text."""
        if any(name in each for each in (OF_FEATURES, OF_SAMPLES, SERIAL)):
            return True
        words = list(self.words[column].values())
        judged = words[:_JUDGED_WORDS]
        if name in FEATURE_NOTE and all(map(_LIST_OF_NUMBERS.fullmatch, judged)):
            return True
        if len(set(judged)) == 1 and judged[0] in ABSENT:
            return False
        n_numbers = int(np.count_nonzero(~np.isnan(self.values[:, column])))
        if sum(map(is_like_a_number, judged)) > len(judged) / 2:
            return False
        return n_numbers == 0 or (n_numbers < len(words) * _NUMBERS_IN_TEXT and len(set(words)) > len(words) / 2)

    def _name_column(self, header: np.ndarray, text: list[int]) -> int | None:
        first, n_rows = self._cells(0), len(self.values)

        def distinct(column: int) -> bool:
            return len(set(self._cells(column))) == n_rows

        for column in sorted(self.words):
            if header[column] and NAME_COLUMN.fullmatch(header[column]) and distinct(column):
                return 0 if header[0] and NAME_COLUMN.fullmatch(header[0]) and distinct(0) else column
        if not any(first) and 0 not in self.vectors and (header[0] in OF_FEATURES or FEATURE_CORNER.search(header[0])):
            return 0
        whole = all(map(str.isdigit, first))
        if NAME_COLUMN.fullmatch(header[0]) and (header[0] or 0 in self.words or whole):
            return 0
        # The first column, if it names features, does so even where a few names repeat.
        named = 0 in text and header[0] in OF_FEATURES and len(set(first)) > n_rows / 2
        unique = next((column for column in text if distinct(column)), None)
        if unique is not None and not (named and header[unique] not in OF_FEATURES):
            return unique
        if 0 in text and (header[0] in OF_FEATURES or header[0] in SERIAL or len(set(first)) > n_rows / 2):
            return 0  # With fewer distinct values it holds classes.
        # Names still, though a few repeat: better than none, or than a guess at a column of numbers.
        telling = (each for each in text if _heads_names(header[each]))
        nearly = next((column for column in telling if len(set(self._cells(column))) > 0.9 * n_rows), None)
        if not distinct(0):
            return nearly
        untitled = not header[0] and all(header[1:])
        if untitled or len(self.words.get(0, ())) > n_rows / 2 or any(re.fullmatch(r"0\d+", cell) for cell in first):
            return 0
        rest = np.nan_to_num(self.values[:, 1:50])
        if whole and (header[0] in SERIAL or header[0] in OF_FEATURES or IDENTIFIER.search(header[0])):
            return 0
        if nearly is not None:
            return nearly
        counting = (self.values[:, 0] == self.values[0, 0] + np.arange(n_rows)).all()
        if whole and ((rest != rest.round()).any() or counting):
            report(
                f"The column {header[0]!r} holds distinct whole numbers, and was taken as names. If it is data, add "
                "names."
            )
            return 0
        return None
