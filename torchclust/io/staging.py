"""Changing several files of a folder in one step, so that even a killed process leaves all old or all new.

A new folder is filled elsewhere and renamed. In one that exists, each name first becomes a link that leads through
`current` to its old contents. One rename points `current` at the new files, and these then take the links' places.
The folder itself and its other files are never moved. Whoever writes there next tidies up after a killed process.
"""

from __future__ import annotations

import errno
import itertools
import os
import re
import shutil
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._warnings import warn
from .writing import explained

_SCRATCH = ".torchclust-partial"
_LEFTOVER = re.compile(r"(\..+)?\.torchclust-partial|\.partial-\w{8}|\..+\.[0-9a-f]{8}\.partial")


def check_folder(folder: Path, overwrite: bool) -> None:
    """Raise, before any work is done, if results could not or should not go to `folder`."""
    real = Path(os.path.realpath(folder))
    nearest = next(path for path in (real, *real.parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{str(nearest)!r} is not a folder that can be written to. Choose another --out.")
    if not overwrite and nearest == real and not all(map(_is_leftover, real.iterdir())):
        raise ValueError(f"The folder {str(folder)!r} is not empty. Choose another --out, or add --overwrite.")


def _is_leftover(path: Path) -> bool:
    return bool(_LEFTOVER.fullmatch(path.name)) or (_is_staged(path) and not path.exists())


def _is_staged(path: Path) -> bool:
    return path.is_symlink() and path.readlink() == Path(_SCRATCH, "current", path.name)


def replace_files(
    folder: Path, write: Callable[[Path], None], earlier: Callable[[Path], Collection[str]], overwrite: bool
) -> None:
    """Put new files in the place of earlier ones.

    Args:
        folder: Where they go.
        write: Writes the new files into an empty folder.
        earlier: Names the files in a folder that we wrote, which are removed. Any other file stays: under another
            name, if a new file needs its own.
        overwrite: Whether `folder` may hold files.
    """
    real = Path(os.path.realpath(folder))
    with explained(folder):
        beside = real.parent / f".{real.name[:50]}{_SCRATCH}"
        if not real.exists() or beside.exists():
            real.parent.mkdir(parents=True, exist_ok=True)
            with _claimed(beside):
                if not real.exists():
                    write(beside / "new")
                    os.replace(beside / "new", real)
                    return
        with _claimed(real / _SCRATCH) as scratch:
            check_folder(folder, overwrite)  # Another command may have been quicker.
            write(scratch / "new")
            ours, new = set(earlier(real)), set(os.listdir(scratch / "new"))
            kept = {name: _keep(real / name, scratch / "new") for name in sorted(new - ours) if (real / name).exists()}
            _switch(scratch, sorted({*ours, *new, *kept.values()}))
    for name, other in kept.items():
        warn(f"{name!r} was not as torchclust wrote it, so it was kept as {other!r}.")


@contextmanager
def _claimed(scratch: Path) -> Iterator[Path]:
    """Yield a scratch folder with an empty `new` in it, once no other process or thread has it."""
    lock = _locked(scratch)
    try:
        _settle(scratch)
        (scratch / "new").mkdir()
        yield scratch
    finally:
        try:
            _settle(scratch)
            with suppress(OSError):  # The next writer may have made its lock already.
                (scratch / "lock").unlink()
                scratch.rmdir()
        finally:
            os.close(lock)


def _locked(scratch: Path) -> int:
    """Return an open, locked file. The system frees it when its process dies, so no lock goes stale."""
    while True:
        with suppress(FileExistsError):
            scratch.mkdir()
        if scratch.is_symlink():
            raise ValueError(f"{str(scratch)!r} is a link, where a temporary folder belongs. Remove it.")
        try:
            lock = os.open(scratch / "lock", os.O_CREAT | os.O_RDWR, 0o666)
        except FileNotFoundError:
            continue
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
        with suppress(FileNotFoundError):  # Its last holder removes it.
            if os.path.samestat(os.fstat(lock), os.stat(scratch / "lock")):
                return lock
        os.close(lock)


def _switch(scratch: Path, names: list[str]) -> None:
    folder, link = scratch.parent, scratch / "link"
    (scratch / "old").mkdir()
    for name in names:
        if (folder / name).exists():
            _duplicate(folder / name, scratch / "old" / name)
    try:
        os.symlink("old", scratch / "current", target_is_directory=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        return _switch_without_links(scratch, names)
    for name in names:
        os.symlink(Path(_SCRATCH, "current", name), link)
        os.replace(link, folder / name)
    os.symlink("new", link, target_is_directory=True)
    os.replace(link, scratch / "current")


def _switch_without_links(scratch: Path, names: list[str]) -> None:
    """Some file systems have no links. There a failure is undone, but a process that is killed outright cannot be."""
    try:
        _move(scratch / "new", scratch.parent, names)
    except BaseException:
        _move(scratch / "old", scratch.parent, names)
        raise


def _settle(scratch: Path) -> None:
    """Put in each link's place the file that it leads to, and empty the scratch folder."""
    if scratch.name == _SCRATCH:
        _move(scratch / "current", scratch.parent, [path.name for path in scratch.parent.iterdir() if _is_staged(path)])
    for name in ("link", "current"):
        (scratch / name).unlink(missing_ok=True)
    for name in ("old", "new"):
        if (scratch / name).exists():
            shutil.rmtree(scratch / name)


def _move(source: Path, folder: Path, names: list[str]) -> None:
    for name in names:
        if (source / name).exists():
            os.replace(source / name, folder / name)
        else:
            (folder / name).unlink(missing_ok=True)


def _keep(path: Path, new: Path) -> str:
    """Put a file that is not ours among the new ones, under a free name, and return that."""
    if path.is_dir():
        raise ValueError(f"{str(path)!r} is a folder, where a result belongs. Move it, or choose another --out.")
    names = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
    name = next(each.name for each in names if not os.path.lexists(each))
    _duplicate(path, new / name)
    return name


def _duplicate(path: Path, target: Path) -> None:
    try:
        os.link(path.resolve(), target)
    except OSError:
        shutil.copy2(path, target)
