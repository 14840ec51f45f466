"""Cells that hold no value: words among the numbers, and the user's own codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ....estimators.headings import Vocabulary
from ..notes import Unreadable, counted, listed, report
from ..numbers import Parser
from ..source import Options
from ..table import Stray, Table

ABSENT = Vocabulary(
    r"filtered(out)?|missing|masked|excluded|removed|failed|invalid|no(data|value|call)|ndef|"
    r"not(available|applicable|measured|quantified)"
)
"""Words which say that there is no value. Those for a value under a limit say something of it, and are not here."""


def strays_left(table: Table) -> list[Stray]:
    """Return the words among the numbers whose row and column are still in a table with its samples in rows."""
    rows, columns = (table.rows, table.columns) if table.samples_in == "rows" else (table.columns, table.rows)
    row_names, column_names = (set(axis.names) if table.strays else set() for axis in (rows, columns))
    return [each for each in table.strays if each.row in row_names and each.column in column_names]


def check_strays(strays: Sequence[Stray]) -> None:
    """Refuse words among numbers, unless they say that the value is absent."""
    absent = {word for word in {each.text for each in strays} if word in ABSENT}
    if others := [each for each in strays if each.text not in absent]:
        first = min(others, key=lambda each: each.line)
        raise Unreadable(
            f"Line {first.line} (row {first.row!r}), column {first.column!r}: {first.text[:40]!r} is not a number "
            f"({len(others)} such cells in all). If it marks a missing value, give it as --missing. If its row or "
            "column is not data, name that with --set-aside. Otherwise write plain numbers with one decimal mark "
            "(--decimal)."
        )
    if absent:
        report(f"Read {counted(len(strays), 'cell')} of {listed(sorted(absent))} as missing.")


def with_missing(table: Table, options: Options) -> Table:
    """Empty the cells that hold a number which the user calls missing, such as 0 or -999."""
    codes = [code for cell in options.missing if (code := Parser().one(cell)) is not None and not np.isnan(code)]
    if not codes:
        return table
    if sparse.issparse(table.values):
        raise Unreadable("It is a sparse matrix, which has no missing cells. Leave --missing out.")
    return replace(
        table, values=np.where(np.isin(table.values, np.array(codes, table.values.dtype)), np.nan, table.values)
    )
