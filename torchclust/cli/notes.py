"""How the commands tell of warnings."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_FORMAT_LIBRARY = re.compile(r"[/\\](openpyxl|anndata|rdata|pyarrow)[/\\]")
"""These warn of styles, old layouts and classes, which say nothing of the values."""


@contextmanager
def noting(show: bool = True) -> Iterator[list[str]]:
    """Keep each distinct warning for the report, and `show` it as one plain line.

    A command owns its process, so this alone may swap the warning filters.
    """
    notes: list[str] = []

    def keep(message: Any, category: type[Warning], filename: str, *rest: Any, **named: Any) -> None:
        text = " ".join(str(message).split())
        idle = issubclass(category, (DeprecationWarning, ResourceWarning)) or _FORMAT_LIBRARY.search(filename)
        if text not in notes and not idle:
            notes.append(text)
            if show:
                print("Note:", text, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = keep
        yield notes
