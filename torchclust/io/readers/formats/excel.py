"""Excel workbooks: .xlsx through openpyxl, and the older .xls through xlrd."""

from __future__ import annotations

import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from ..notes import Unreadable, counted, listed, report, unsound
from ..numbers import UNIT_SEPARATOR, is_number
from ..source import ZIP, Source, check_matrix
from ..text.records import Records, without_empty_rows

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_UNCALCULATED = "\0"
_FORMULA_WITHOUT_VALUE = re.compile(rb"(</f>|<f [^<>]*/>)(<v ?/>|<v></v>)?</c>")
_CONTROL = str.maketrans({UNIT_SEPARATOR: " ", "\0": " "})
_STRAY_SHARE = 0.2
"""Past an empty column, one with fewer cells than this share of the fullest column's holds remarks, and no data."""

Row = tuple[int, dict[int, str]]


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Callable[[], Iterable[Iterable[Any]]]


def is_workbook(source: Source) -> bool:
    """Say whether a file is a workbook."""
    zipped = source.head.startswith(ZIP) and any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in source.members)
    return zipped or source.head.startswith(_COMPOUND_FILE)


def records(source: Source) -> Records:
    """Return the rows of the chosen sheet, or else of the first visible one that holds a table."""
    with unsound("an Excel workbook without a password"):
        sheets = list(_new_sheets(source) if source.head.startswith(ZIP) else _old_sheets(source))
        name, rows = _choose(sheets, source.options.sheet)
    if source.options.sheet is None and len(sheets) > 1:
        others = listed((sheet.name for sheet in sheets if sheet.name != name), 8)
        report(f"Only the sheet {name!r} was read, and not {others}. Choose another with --sheet.")
    _report_formulas(rows)
    columns = _used_columns(rows)
    check_matrix((len(rows), len(columns)), source.options.max_bytes)
    texts = [
        UNIT_SEPARATOR.join(cells.get(each, "") for each in columns).replace(_UNCALCULATED, "NA") for _, cells in rows
    ]
    return without_empty_rows(Records(texts, [number for number, _ in rows], UNIT_SEPARATOR))


def _choose(sheets: list[_Sheet], wanted: str | None) -> tuple[str, list[Row]]:
    if wanted is not None:
        for sheet in sheets:
            if sheet.name == wanted:
                return wanted, _filled(sheet)
        raise Unreadable(f"It has no sheet {wanted!r}. Choose from {', '.join(sheet.name for sheet in sheets)}.")
    first = None
    for sheet in [sheet for sheet in sheets if sheet.visible] or sheets:
        rows = _filled(sheet)
        first = first if first and first[1] else (sheet.name, rows)
        if sum(len(cells) > 1 for _, cells in rows) > max(len(rows) / 2, 1):
            return sheet.name, rows
    return first or ("", [])


def _filled(sheet: _Sheet) -> list[Row]:
    """Keep only the cells with something in them, so that one far away costs nothing."""
    rows = (
        (number, {column: _text(value) for column, value in enumerate(row) if value is not None and value != ""})
        for number, row in enumerate(sheet.rows(), 1)
    )
    return [row for row in rows if row[1]]


def _text(value: Any) -> str:
    return _UNCALCULATED if value is Ellipsis else value.translate(_CONTROL) if isinstance(value, str) else str(value)


def _report_formulas(rows: list[Row]) -> None:
    n_formulas = sum(cell == _UNCALCULATED for _, cells in rows for cell in cells.values())
    remedy = "Open the workbook in a spreadsheet program and save it, so that they are calculated."
    if n_formulas and n_formulas > sum(is_number(cell) for _, cells in rows for cell in cells.values()):
        raise Unreadable(f"Most of its values are formulas with no stored result. {remedy}")
    if n_formulas:
        report(f"Read {counted(n_formulas, 'formula')} with no stored result as missing. {remedy}")


def _used_columns(rows: list[Row]) -> list[int]:
    counts = Counter(column for _, cells in rows for column in cells)
    fullest = max(counts.values(), default=0)
    columns: list[int] = []
    remarks: list[int] = []
    for column in sorted(counts):
        apart = bool(columns) and column > columns[-1] + 1
        (remarks if apart and counts[column] <= max(_STRAY_SHARE * fullest, 1) < fullest else columns).append(column)
    if remarks:
        found = [cells[column] for _, cells in rows for column in cells.keys() & set(remarks)]
        report(f"Skipped {counted(len(found), 'cell')} standing apart, to the right of the table: {listed(found)}.")
    return columns


def _new_sheets(source: Source) -> Iterator[_Sheet]:
    import openpyxl

    content = source.path.read_bytes()
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = (archive.read(name) for name in source.members if name.startswith("xl/worksheets/"))
        formulas = load(io.BytesIO(content)) if any(map(_FORMULA_WITHOUT_VALUE.search, pages)) else None

    def rows(page: Any) -> Iterator[Iterable[Any]]:
        page.reset_dimensions()
        if formulas is None:
            yield from page.iter_rows(values_only=True)
            return
        written = formulas[page.title]
        written.reset_dimensions()
        for stored, typed in zip(page.iter_rows(values_only=True), written.iter_rows(values_only=True)):
            yield [... if value is None and formula is not None else value for value, formula in zip(stored, typed)]

    for page in load(io.BytesIO(content), data_only=True).worksheets:
        yield _Sheet(page.title, page.sheet_state == "visible", partial(rows, page))


def _old_sheets(source: Source) -> Iterator[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=source.path.read_bytes(), ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if whole else cell.value

    def rows(page: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in page.get_rows())

    for page in book.sheets():
        yield _Sheet(page.name, page.visibility == 0, partial(rows, page))
