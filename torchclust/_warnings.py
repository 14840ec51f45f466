"""Warnings that a caller inside the library can hold back.

`warnings.catch_warnings` swaps filters that all threads share, and two threads that overlap leave the wrong ones
behind. So the library never touches the filters, and holds back its own warnings for one thread alone.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD = ContextVar[list[Warning] | None]("held", default=None)


def warn(message: str | Warning, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """Warn as `warnings.warn` does, unless warnings are being held."""
    if (held := _HELD.get()) is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        held.append(message if isinstance(message, Warning) else category(message))


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings from `warn`, and show none."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
