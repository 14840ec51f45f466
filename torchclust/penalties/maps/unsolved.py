"""How an iterative proximal map says that it fell short, so that no solver calls its result converged."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..._warnings import warn

_REPORTS: ContextVar[list[str] | None] = ContextVar("unsolved_maps", default=None)


def report_unsolved(message: str) -> None:
    """Tell the solver that is collecting reports, or warn if there is none."""
    if (reports := _REPORTS.get()) is None:
        warn(message, RuntimeWarning, stacklevel=2)
    else:
        reports.append(message)


@contextmanager
def collecting_unsolved() -> Iterator[list[str]]:
    """Yield a list that receives the reports made inside the block, in place of warnings."""
    reports: list[str] = []
    token = _REPORTS.set(reports)
    try:
        yield reports
    finally:
        _REPORTS.reset(token)
