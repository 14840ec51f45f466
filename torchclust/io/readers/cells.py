"""From a text file or a workbook to rows of text cells."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MAX_BYTES = 2**28
"""The most that a file may hold once unpacked: 256 MiB."""

NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*(?<!,)|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5", "koi8_r"]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class ReadWarning(UserWarning):
    """Something that a reader dropped or assumed."""


def report(message: str) -> None:
    """Tell the user what was dropped or assumed."""
    warnings.warn(message, ReadWarning, stacklevel=2)


@dataclass
class Cells:
    """A file's non-empty rows.

    Attributes:
        rows: Their cells, without surrounding spaces.
        lines: The line, or spreadsheet row, of each.
        separator: What divided the cells; empty for a workbook.
        kind: `"gct"`, `"geo"` or `"table"`.
    """

    rows: list[list[str]]
    lines: list[int]
    separator: str
    kind: str = "table"


def check_size(size: int, max_bytes: int) -> None:
    """Refuse input past the limit."""
    if size > max_bytes:
        raise ValueError(
            f"It holds more than the limit of {max_bytes / 2**20:.0f} MiB once unpacked. Raise max_bytes "
            "(--max-megabytes), or stream a memory-mapped array into a mixture."
        )


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return a file's contents, unpacked."""
    check_size(path.stat().st_size, max_bytes)
    with path.open("rb") as file:
        content = file.read(max_bytes + 1)
    try:
        for magic, opener in _PACKED.items():
            if content.startswith(magic):
                with opener(io.BytesIO(content)) as file:
                    content = file.read(max_bytes + 1)
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_size(sum(member.file_size for member in archive.infolist()), max_bytes)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"It is damaged or cut short ({error}). Copy or download it again.") from None
    check_size(len(content), max_bytes)
    return content


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text, with line feeds for line ends."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(
                f"It is not {encoding} text. Name its encoding with --encoding, or save it as CSV."
            ) from None
        text = "\0" if 0 in head else _legacy(content)
    if "\0" in text.rstrip("\0") or text == "\0":
        raise ValueError("It is binary, and not a format that can be read. Save it as CSV or .xlsx.")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _legacy(content: bytes) -> str:
    from charset_normalizer import from_bytes

    lenient = content.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd") * 1.5:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise ValueError(f"It is UTF-8 with a stray byte in line {line}. Retype that line, or give --encoding.")
    words = b" ".join(word for word in re.split(rb"[\s,;]+", content[: 2**20]) if not word.isascii())[:20000]
    # A few accents among ASCII letters are too little to go on, and are nearly always Western.
    western = sum(byte > 127 for byte in words) <= len(words) / 2
    guess = None if western else from_bytes(words, cp_isolation=_LEGACY).best()
    for encoding in ([guess.encoding] if guess else []) + ["cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        break
    report(f"The file is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding.")
    return text


def read_cells(content: bytes, encoding: str | None, sheet: str | None) -> Cells:
    """Split a file's contents into cells."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel workbook. Save it as .xlsx without a password, or as CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _collect(_workbook_rows(content, sheet), "", "table")
    lines, kind, first = decode(content, encoding).split("\n"), "table", 0
    marks = {line.strip('"\t,; '): index for index, line in enumerate(lines) if "!series_matrix_table" in line[:30]}
    if "!series_matrix_table_begin" in marks:
        if "!series_matrix_table_end" not in marks:
            raise ValueError("This GEO series matrix has no end line, so it is cut short. Download it again.")
        kind, first, lines = "geo", marks["!series_matrix_table_begin"] + 1, lines[: marks["!series_matrix_table_end"]]
    elif re.match(r'"?#1\.[23]\b', lines[0]):
        kind = "gct"
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    first += bool(declared)
    separator = declared[1] if declared else _separator(lines[first:])
    return _collect(_split(lines[first:], separator, first), separator, kind)


def _split(lines: list[str], separator: str, offset: int = 0) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num + offset, row
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num + offset} cannot be split ({error}). Check its quotation marks."
        ) from None


def _separator(lines: list[str]) -> str:
    """Choose the separator that gives rows of one length and, after that, the most numbers."""
    filled = [line for line in lines if line.strip(" \t,;|")]
    sample = filled[:: max(len(filled) // 30, 1)]

    def merit(separator: str) -> tuple[bool, int, bool]:
        try:
            rows = [row for line in sample for _, row in _split([line], separator)]
        except ValueError:
            return False, 0, False
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        numbers = sum(bool(NUMBER.fullmatch(cell.strip())) for row in rows for cell in row[:100])
        # Spaces also occur inside names, so they must earn their place with numbers or quotes.
        plausible = separator != " " or numbers >= len(rows) - 1 or all(line.startswith('"') for line in sample)
        return width > 1 and count >= len(rows) / 2 and plausible, numbers * (width > 1), width > 1

    merits = {separator: merit(separator) for separator in "\t;|, "}
    if any(merits[separator][0] for separator in "\t;|") or (merits[","][0] and merits[","][1] >= merits[" "][1]):
        del merits[" "]
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][0] or best != " " else "\t"


def _workbook_rows(content: bytes, sheet: str | None) -> Iterator[tuple[int, list[str]]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Notes about styles and extensions say nothing of the values.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:
        raise ValueError(
            f"It is an archive, but not a sound .xlsx workbook ({error}). Unpack or save it again."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"It has no sheet {sheet!r}. Choose from {', '.join(book.sheetnames)}.")
    page = book[sheet] if sheet else book.worksheets[0]
    if sheet is None and len(book.sheetnames) > 1:
        report(f"Only the sheet {page.title!r} was read, of {len(book.sheetnames)}. Choose another with --sheet.")
    page.reset_dimensions()
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        yield number, ["" if value is None else str(value) for value in row]


def _collect(numbered: Iterator[tuple[int, list[str]]], separator: str, kind: str) -> Cells:
    cells, n_empty, waiting = Cells([], [], separator, kind), 0, 0
    for line, row in numbered:
        row = [cell.strip() for cell in row]
        if any(row):
            n_empty, waiting = n_empty + waiting * bool(cells.rows), 0
            cells.rows.append(row)
            cells.lines.append(line)
        else:
            waiting += 1
    if not cells.rows:
        raise ValueError("It is empty. Give a file with a table in it.")
    if n_empty:
        report(f"Skipped {n_empty} empty rows.")
    if not separator:  # A workbook does not store a row's trailing blanks.
        width = max(map(len, cells.rows))
        cells.rows = [row + [""] * (width - len(row)) for row in cells.rows]
    return cells
