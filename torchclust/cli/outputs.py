"""Checking, before any work, that a command's output is safe to write."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace

from ..io.readers.folders import files_behind
from ..io.staging import check_folder
from ..io.writing import MODEL
from .blocks import named_path


def check_file(options: SimpleNamespace) -> None:
    """Check --out where it names a file."""
    if (out := options.out) is None:
        return
    _refuse_inputs(options, [out])
    if out.exists() and not out.is_file():
        raise ValueError(f"{str(out)!r} exists, and is no ordinary file. Choose a file as --out.")
    if out.exists() and not options.overwrite:
        raise ValueError(f"{str(out)!r} exists. Choose another file as --out, or add --overwrite.")
    if not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise ValueError(f"The folder {str(out.parent)!r} is absent or cannot be written to. Choose another --out.")


def check_results(options: SimpleNamespace, names: Iterable[str]) -> None:
    """Check --out where it names a folder, in which any of `names` may be written."""
    _refuse_inputs(options, [options.out, *(options.out / name for name in names)])
    check_folder(options.out, options.overwrite)


def _refuse_inputs(options: SimpleNamespace, outputs: list[Path]) -> None:
    """Files are compared as the system knows them, so no other spelling and no link of either kind hides one."""
    existing = {output: real for output in outputs if (real := Path(os.path.realpath(output))).exists()}
    for path in _inputs(options) if existing else ():
        for output, real in existing.items():
            if path.exists() and path.samefile(real):
                raise ValueError(
                    f"The output {str(output)!r} is also the input {str(path)!r}, which writing would destroy. "
                    "Choose another --out."
                )


def _inputs(options: SimpleNamespace) -> Iterator[Path]:
    given = vars(options)
    for text in (options.file, *(given.get("more") or ())):
        if text != "golub" or Path(text).is_file():
            yield from files_behind(Path(named_path(text)[1]).expanduser())
    if model := given.get("model"):
        yield (model / MODEL if model.is_dir() else model).expanduser()
    sheets = (*map(given.get, ("labels", "known_labels", "annotations")), *(given.get("adjust_for") or ()))
    yield from (path for each in sheets if each and os.path.isfile(path := Path(each).expanduser()))
