"""The Broad Institute's GCT, versions 1.2 and 1.3: genes in rows, after a line that declares the sizes."""

from __future__ import annotations

import re
from dataclasses import replace

from ..notes import Unreadable
from ..source import Options
from ..table import Table
from ..text.body import read_body
from ..text.header import Header
from ..text.layout import Rectangle
from ..text.records import records_of


def matches(lines: list[str]) -> bool:
    """Say whether the lines are of this format."""
    return bool(re.match(r'"?#1\.[23]\b', lines[0]))


def read(lines: list[str], options: Options) -> Table:
    """Read the matrix, and the annotations of version 1.3."""
    # The format is tab-separated. Only a file with no tab in its header was saved another way.
    records = records_of(lines[2:], "\t" if any("\t" in line for line in lines[2:4]) else None, first_line=3)
    try:
        n_features, n_samples, *rest = map(int, re.findall(r'[^\s,;"]+', lines[1]))
        n_row_notes, n_column_notes = rest or (1, 0)
        if min(n_features, n_samples) < 1 or min(n_row_notes, n_column_notes) < 0:
            raise ValueError
    except ValueError:
        raise Unreadable("The second line of a .gct file must give the numbers of features and samples.") from None
    lines.clear()
    width, start, first = 1 + n_row_notes + n_samples, 1 + n_column_notes, records.cells(0)
    if len(records) - start != n_features or len(first) < width or any(first[width:]):
        found = (
            "its header has another width" if len(records) - start == n_features else f"it has {len(records) - start}"
        )
        raise Unreadable(
            f"It declares {n_features} features and {n_samples} samples, but {found}. Mend it, or copy it again."
        )
    table = Rectangle(records, width, first)
    labels = [table.cells(index) for index in range(1, start)]
    header = Header(first[:width], start, len(records), labels, 0, frozenset(range(1, 1 + n_row_notes)))
    return replace(read_body(table, header, options, "GCT"), samples_in="columns")
