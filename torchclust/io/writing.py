"""Writing results so that nothing is lost or misread."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

MODEL = "model.safetensors"
"""The name of the model in a folder of results."""


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, or not at all."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _inert(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky and not re.fullmatch(r"-\d+(\.\d+)?", value) else value


def unguarded(text: str) -> str:
    """Take off the apostrophe that `csv_text` put before a name."""
    return text[1:] if _inert(text[1:]) == text else text


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV, with its index if that has a name."""
    table = table.reset_index() if table.index.name else table.copy()
    for name in table.columns[table.dtypes.map(lambda dtype: dtype.kind == "O")]:
        table[name] = table[name].map(_inert)
    return table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def check_folder(folder: Path, overwrite: bool) -> None:
    """Raise, before any work is done, if results could not or should not go to `folder`."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{str(nearest)!r} is not a folder that can be written to. Choose another --out.")
    if folder.is_dir() and any(folder.iterdir()) and not overwrite:
        raise ValueError(f"The folder {str(folder)!r} is not empty. Choose another --out, or add --overwrite.")


@contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files then replace `names` in `folder`: all of them, or none.

    Other files in `folder` are left alone.
    """
    folder.absolute().parent.mkdir(parents=True, exist_ok=True)
    existed = folder.is_dir()
    with tempfile.TemporaryDirectory(
        prefix=".partial-", dir=folder if existed else folder.absolute().parent
    ) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        yield new
        if not existed:
            os.replace(new, folder)
            return
        old.mkdir()
        for name in names:
            if (folder / name).exists():
                shutil.copy2(folder / name, old / name)
        try:
            _move_all(new, folder, names)
        except BaseException:
            _move_all(old, folder, names)
            raise


def _move_all(source: Path, folder: Path, names: Sequence[str]) -> None:
    for name in names:
        if (source / name).exists():
            os.replace(source / name, folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
