"""From bytes to lines of text."""

from __future__ import annotations

import codecs
import io
import re

from ..notes import Unreadable, report
from ..source import Source

_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5", "koi8_r"]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BUFFER_BYTES = 2**18
_GUESS_BYTES = 20_000
_UTF8_PER_STRAY = 1.5
"""With this many sound UTF-8 letters for each bad byte, a file is UTF-8 with a fault, and not in an older encoding."""
_BINARY = "It is binary, and not a format that can be read. Save it as CSV or .xlsx."


def read_lines(source: Source) -> list[str]:
    """Return the lines, without their ends."""
    head = source.head[:4000]
    encoding = source.options.encoding or next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        odd, even = head[1::2].count(0), head[::2].count(0)
        if min(odd, even) < max(odd, even) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return _lines(source, encoding or "utf-8")
    except LookupError:
        raise Unreadable(f"The encoding {encoding!r} is unknown. Use a name such as utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding:
            raise Unreadable(
                f"It is not {encoding} text. Name its encoding with --encoding, or save it as CSV."
            ) from None
    if 0 in head:
        raise Unreadable(_BINARY)
    encoding = _legacy(source.path.read_bytes())
    report(f"The file is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding.")
    return _lines(source, encoding)


def _lines(source: Source, encoding: str) -> list[str]:
    with source.path.open("rb", buffering=_BUFFER_BYTES) as file:
        if encoding == "utf-8":  # Bytes split faster.
            lines = [str(memoryview(line)[: len(line) - _end_length(line)], "utf-8") for line in file]
            if any("\r" in line for line in lines):
                lines = [part for line in lines for part in line.split("\r")]
        else:
            with io.TextIOWrapper(file, encoding) as text:
                lines = [line.removesuffix("\n") for line in text]
    lines = lines or [""]
    lines[0] = lines[0].lstrip("\ufeff")
    lines[-1] = lines[-1].rstrip("\x1a\0")
    if damaged := [number for number, line in enumerate(lines, 1) if "\0" in line]:
        few = len(damaged) < len(lines) / 4
        raise Unreadable(
            f"Line {damaged[0]} holds a null byte. Retype that line, or copy the file again." if few else _BINARY
        )
    return lines


def _end_length(line: bytes) -> int:
    return 2 if line.endswith(b"\r\n") else line.endswith((b"\n", b"\r"))


def _legacy(content: bytes) -> str:
    from charset_normalizer import from_bytes

    unusual = [(number, line) for number, line in enumerate(content.splitlines(), 1) if not line.isascii()]
    lenient = [(number, line.decode("utf-8", "replace")) for number, line in unusual]
    n_sound = sum(len(re.findall(r"[^\x00-\x7f\ufffd]", line)) for _, line in lenient)
    if n_sound > sum(line.count("\ufffd") for _, line in lenient) * _UTF8_PER_STRAY:
        first = next(number for number, line in lenient if "\ufffd" in line)
        raise Unreadable(f"It is UTF-8 with a stray byte in line {first}. Retype that line, or give --encoding.")
    text = b"\n".join(line for _, line in unusual)
    words = b" ".join(word for word in re.split(rb"[\s,;]+", text[: 2**20]) if not word.isascii())[:_GUESS_BYTES]
    # A few accents among ASCII letters are too little to go on, and are nearly always Western.
    western = sum(byte > 127 for byte in words) <= len(words) / 2
    guess = None if western else from_bytes(words, cp_isolation=_LEGACY).best()
    for encoding in ([guess.encoding] if guess else []) + ["cp1252"]:
        try:
            text.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"
