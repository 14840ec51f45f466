"""A series matrix from the Gene Expression Omnibus: probes in rows, under lines that describe the samples."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from ..notes import Unreadable, listed
from ..source import Options
from ..table import Table
from ..text.body import read_body
from ..text.header import Header
from ..text.layout import Rectangle
from ..text.records import records_of, split

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_DESCRIPTIVE = ("title", "source_name", "organism", "platform_id", "submission_date", "instrument_model")
_NO_VALUES = (
    "This GEO series matrix describes its samples but holds no values, as is usual for sequencing. Download the "
    "counts from the series' supplementary files{}."
)


def _marks(lines: list[str]) -> dict[str, int]:
    return {line.strip('"\t,; '): index for index, line in enumerate(lines) if "!series_matrix_table" in line[:30]}


def matches(lines: list[str]) -> bool:
    """Say whether the lines are of this format."""
    return lines[0].lstrip('"').startswith("!Series_title") or _BEGIN in _marks(lines)


def read(lines: list[str], options: Options) -> Table:
    """Read the matrix, with the samples' titles, sources and characteristics as their annotations."""
    marks = _marks(lines)
    if _BEGIN not in marks or marks.get(_END, -1) < marks[_BEGIN]:
        raise Unreadable("This GEO series matrix has no end line, so it is cut short. Download it again.")
    above, inside = lines[: marks[_BEGIN]], lines[marks[_BEGIN] + 1 : marks[_END]]
    if sum(bool(line.strip()) for line in inside) < 2:
        files = [line.strip('"\t ').split("/")[-1] for line in above if line.startswith("!Series_supplementary_file")]
        raise Unreadable(_NO_VALUES.format(f": {listed(files)}" if files else ""))
    records = records_of(inside, "\t" if "\t" in inside[0] else None, first_line=marks[_BEGIN] + 2)
    del inside
    lines.clear()
    names = records.cells(0)
    while not names[-1]:
        names.pop()
    described = [[cell.strip() for cell in split(line, records.separator)] for line in above if "!Sample_" in line[:9]]
    header = Header(names, 1, len(records), _annotations(described, len(names) - 1), names_in=0)
    table = read_body(Rectangle(records, len(names), names), header, options, "GEO series matrix")
    return replace(table, samples_in="columns", all_data=True)


def _annotations(rows: list[list[str]], n_samples: int) -> list[list[str]]:
    """A characteristic is 'key: value', and a sample that lacks one has its others moved up, so keys are matched."""
    found: dict[str, list[str]] = defaultdict(lambda: [""] * n_samples)
    for number, (field, *cells) in enumerate(rows):
        field = field.removeprefix("!Sample_").removesuffix("_ch1")
        for sample, cell in enumerate(cells[:n_samples]):
            if field.startswith("characteristics") and cell:
                key, colon, value = cell.partition(":")
                channel = field.removeprefix("characteristics")
                key, value = (key.strip() + channel, value.strip()) if colon else (f"{field} {number + 1}", cell)
                found[key][sample] = "; ".join(filter(None, (found[key][sample], value)))
            elif field.startswith(_DESCRIPTIVE) and len(set(cells[:n_samples])) > 1:
                found[field][sample] = cell
    return [[key, *cells] for key, cells in found.items()]
