"""A file as the readers get it: unpacked, within the size limit, and with the user's options."""

from __future__ import annotations

import bz2
import gzip
import lzma
import math
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from .notes import Unreadable, listed

MAX_BYTES = 2**30
"""The most that a file may hold once unpacked, and its matrix at eight bytes a value: 1 GiB."""

HDF5 = b"\x89HDF\r\n\x1a\n"
ZIP = b"PK\x03\x04"
_HEAD_BYTES = 2**16
_COPY_BYTES = 2**22
_MOST_WRAPPINGS = 3
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ": lzma.open}


@dataclass(frozen=True)
class Options:
    """What the user said about a file. `read_matrix` describes each, and `analyze` the last."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    layer: str | None = None
    missing: tuple[str, ...] = ()
    set_aside: tuple[str, ...] = ()
    max_bytes: int = MAX_BYTES
    long: tuple[str, ...] | None = None
    as_is: bool = False
    use_rep: str | None = None


@dataclass(frozen=True)
class Source:
    """An unpacked file.

    Attributes:
        path: Where its plain contents are.
        origin: The file that the user named.
        head: Its first bytes.
        members: The names inside it, if it is a zip archive.
        options: What the user said about it.
    """

    path: Path
    origin: Path
    head: bytes
    members: list[str]
    options: Options


def check_size(size: int, max_bytes: int, what: str = "It holds") -> None:
    """Refuse input past the limit."""
    if size > max_bytes:
        raise Unreadable(
            f"{what} more than the limit of {max_bytes / 2**20:.0f} MiB once unpacked. Raise max_bytes "
            "(--max-megabytes), or stream a memory-mapped array into a mixture."
        )


def check_matrix(shape: Sequence[int], max_bytes: int, stored_bytes: int = 0) -> None:
    """Refuse a matrix before it is loaded, by its size as stored and as doubles."""
    n_cells, what = math.prod(map(int, shape)), f"Its matrix of {' by '.join(map(str, shape))} takes"
    check_size(n_cells * stored_bytes, max_bytes, what)
    check_size(n_cells * 8, max(max_bytes, MAX_BYTES), what)


@contextmanager
def opened(origin: Path, options: Options) -> Iterator[Source]:
    """Unpack a file, if it is packed or is a pipe, into a temporary one."""
    with ExitStack() as stack:

        def copied(stream: IO[bytes]) -> Path:
            target = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
            with stream, target.open("wb") as file:
                while block := stream.read(_COPY_BYTES):
                    check_size(file.tell() + len(block), options.max_bytes)
                    file.write(block)
            return target

        path = origin if origin.is_file() else copied(origin.open("rb"))
        for _ in range(_MOST_WRAPPINGS + 1):
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
            if not head.startswith(HDF5):  # Only a part of such a file is read, and that part is checked.
                check_size(path.stat().st_size, options.max_bytes)
            try:
                members, inner = _inside(path, head, options.max_bytes, stack)
                if inner is None:
                    break
                path = copied(inner)
            except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise Unreadable(
                    f"It is damaged, cut short or locked ({error}). Copy or download it again, or unpack it."
                ) from None
        else:
            raise Unreadable("It is packed several times over. Unpack it.")
        yield Source(path, origin, head, members, options)


def _inside(path: Path, head: bytes, max_bytes: int, stack: ExitStack) -> tuple[list[str], IO[bytes] | None]:
    """Return an archive's members, and the stream of the one file that it wraps, if that is all it does."""
    for magic, opener in _PACKED.items():
        if re.match(magic, head):
            return [], opener(path)
    if not head.startswith(ZIP):
        return [], None
    archive = stack.enter_context(zipfile.ZipFile(path))
    check_size(sum(member.file_size for member in archive.infolist()), max_bytes)
    members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if len(members) == 1 and not members[0].endswith(".npy"):
        return members, archive.open(members[0])
    return members, None


def several_files(members: list[str]) -> Unreadable:
    """Return the refusal of an archive."""
    return Unreadable(f"It is an archive of several files ({listed(members)}). Unpack it, and give one, or the folder.")
