"""How the commands tell of warnings, and check where they will write."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any


@contextmanager
def noting(show: bool = True) -> Iterator[list[str]]:
    """Keep each distinct warning for the report, and `show` it as one plain line."""
    notes: list[str] = []

    def keep(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        text = " ".join(str(message).split())
        if text not in notes and not issubclass(category, (DeprecationWarning, ResourceWarning)):
            notes.append(text)
            if show:
                print("Note:", text, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = keep
        yield notes


def check_file(options: SimpleNamespace) -> None:
    if options.out is not None and options.out.exists() and (options.out.is_dir() or not options.overwrite):
        raise ValueError(f"{str(options.out)!r} exists. Choose another file as --out, or add --overwrite.")
