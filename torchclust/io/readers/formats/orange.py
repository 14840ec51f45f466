"""Orange's tables: samples in rows, with each column's type and role in two more header rows, or before its name."""

from __future__ import annotations

import re
from dataclasses import replace

from ..source import Options
from ..table import Table
from ..text.body import read_body
from ..text.header import Header
from ..text.layout import Rectangle
from ..text.records import Records

_NUMERIC = ("c", "continuous", "numeric", "n")
_TYPES = (*_NUMERIC, "d", "discrete", "categorical", "s", "string", "text", "t", "time")
_ROLES = ("class", "c", "meta", "m", "ignore", "i", "weight", "w")
_PREFIX = re.compile(r"([cmiw][CDST]?|[CDST][cmiw]?)#(.+)")
_UNESCAPED_SPACE = re.compile(r"(?<!\\) +")


def _words(cell: str) -> list[str]:
    return [word for word in _UNESCAPED_SPACE.split(cell) if word]


def _are_roles(cells: list[str]) -> bool:
    return all(word in _ROLES or "=" in word for cell in cells for word in _words(cell))


def _has_rows_of_roles(records: Records) -> bool:
    if len(records) < 3:
        return False
    types = records.cells(1)
    # A discrete column may list its levels in place of a type.
    typed = all(cell in _TYPES or not cell or " " in cell for cell in types) and any(cell in _TYPES for cell in types)
    no_roles = records.lines[2] > records.lines[1] + 1 and not set(types) <= {"", "c", "n", "t"}  # Or classes.
    return typed and (no_roles or _are_roles(records.cells(2)))


def _has_prefixes(cells: list[str]) -> bool:
    """Samples are also called 'C#1' and 'T#1'. Orange's names are more than a number, and do not repeat."""
    names = [match[2] for cell in cells if (match := _PREFIX.fullmatch(cell))]
    return len(set(names)) == len(names) and not all(name[0].isdigit() for name in names)


def matches(records: Records) -> bool:
    """Say whether the rows are of this format."""
    return _has_rows_of_roles(records) or (len(records) > 1 and _has_prefixes(records.cells(0)))


def read(records: Records, options: Options) -> Table:
    """Read the features as data, and the class and the meta columns as annotations."""
    names = records.cells(0)
    if _has_rows_of_roles(records):
        start = 3 if records.lines[2] == records.lines[1] + 1 else 2
        padding = [""] * len(names)
        types, roles = records.cells(1) + padding, (records.cells(2) if start == 3 else []) + padding
        has_role = [any(word in _ROLES for word in _words(cell)) for cell in roles]
        is_text = [cell in ("s", "string", "text", "t", "time") for cell in types]
    else:
        start, prefixes = 1, [match[1] if (match := _PREFIX.fullmatch(name)) else "" for name in names]
        names = [name.partition("#")[2] if prefix else name for name, prefix in zip(names, prefixes)]
        has_role = [any(map(str.islower, prefix)) for prefix in prefixes]
        is_text = ["S" in prefix or "T" in prefix for prefix in prefixes]
    not_data = frozenset(column for column in range(len(names)) if has_role[column] or is_text[column])
    header = Header(names, start, len(records), text_columns=not_data)
    return replace(
        read_body(Rectangle(records, len(names), names, ragged=True), header, options, "Orange table"),
        samples_in="rows",
    )
