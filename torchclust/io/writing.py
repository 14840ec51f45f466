"""Writing results so that nothing is lost or misread."""

from __future__ import annotations

import errno
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

MODEL = "model.safetensors"
"""The name of the model in a folder of results."""


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Say plainly that the disk is full, and that nothing was lost."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        full = OSError(
            f"There is no room on the disk for {str(path)!r}, so nothing there was changed. Free some space, or "
            "write elsewhere."
        )
        full.errno = error.errno
        raise full from None


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, or not at all."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with explained(path), partial.open("xb") as file:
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
