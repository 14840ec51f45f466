"""The formats, a file each. A file's contents decide which reads it, and none runs code from the file."""

from __future__ import annotations

import re

from ..notes import report
from ..source import HDF5, ZIP, Source, several_files
from ..table import Table
from ..text.body import read_records
from ..text.decoding import read_lines
from ..text.lists import read_lists
from ..text.records import Records, records_of
from . import arff, excel, foreign, gct, geo, hdf5, market, matlab, npy, orange, parquet, r, tensors

_BINARY = (
    (rb"\x93NUMPY", npy.read),
    (matlab.MAGIC, matlab.read),
    (re.escape(HDF5) + rb"|MuData \(format", hdf5.read),
    (parquet.MAGIC, parquet.read),
    (tensors.MAGIC, tensors.read),
    (r.MAGIC, r.read),
    (rb"(?i:%%MatrixMarket)", market.read),
)


def read_table(source: Source) -> Table:
    """Read a file in whichever format it has."""
    if excel.is_workbook(source):
        return _from_records(excel.records(source), source, "Excel workbook")
    if source.options.sheet is not None:
        report("The file is no workbook, so --sheet does not apply.")
    for magic, read in _BINARY:
        if re.match(magic, source.head):
            return read(source)
    if source.members and all(name.endswith(".npy") for name in source.members):
        return npy.read_archive(source)
    lines = _lines(source)
    for format in (geo, gct, arff):
        if format.matches(lines):
            return format.read(lines, source.options)
    if table := read_lists(lines, source.options):
        return table
    records = records_of(lines)
    del lines  # The records now hold the only copy, which is freed as it is parsed.
    return _from_records(records, source, "delimited text")


def _from_records(records: Records, source: Source, format: str) -> Table:
    if orange.matches(records):
        return orange.read(records, source.options)
    return read_records(records, source.options, format)


def read_sheet_records(source: Source) -> Records:
    """Return the rows of a workbook or a text file, for a table that need hold no numbers."""
    return excel.records(source) if excel.is_workbook(source) else records_of(_lines(source))


def _lines(source: Source) -> list[str]:
    foreign.refuse(source)
    if source.head.startswith(ZIP):
        raise several_files(source.members)
    return read_lines(source)
