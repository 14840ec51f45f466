"""Lending torch's threads on a CPU: to independent tasks, or to NumPy and SciPy.

Only tasks of a few large operations gain: on small ones the threads wait for Python. The workers, and NumPy and SciPy
where we call them, use no more threads than `torch.set_num_threads` allows, and every setting is put back.
"""

from __future__ import annotations

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (Its BLAS must be loaded before `_blas` looks for it.)
import torch
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

MOST_WORKERS = 4
"""Python runs one thread at a time between NumPy's operations, so further workers would mostly wait for each other."""

_LOAN = contextvars.ContextVar["_Loan | None"]("loan", default=None)

_SETTING_THREADS, _SETTING_BLAS = threading.Lock(), threading.RLock()


@dataclass
class _Loan:
    """Threads that torch has lent. Their workers start on first use, and last as long as the loan."""

    n_threads: int
    pool: ThreadPoolExecutor | None = None


def n_threads() -> int:
    """Return the threads that torch allows this one, those that are lent included."""
    loan = _LOAN.get()
    return torch.get_num_threads() if loan is None else loan.n_threads


def n_workers() -> int:
    """Return how many tasks can run at once."""
    return min(n_threads(), MOST_WORKERS)


def side_by_side(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Return a NumPy `function` of each task, in order. If several tasks fail, the first one's error is raised.

    The tasks must write to no common array. A user's own code may not be safe in threads, and never comes here.
    """
    if (count := n_workers()) < 2 or len(tasks) < 2:
        return list(map(function, tasks))
    with contextlib.nullcontext(loan) if (loan := _LOAN.get()) else torch_threads_lent() as own:
        own.pool = own.pool or ThreadPoolExecutor(count)
        return list(own.pool.map(function, tasks))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let NumPy and SciPy use at most so many threads. That setting is the process's, so callers take turns."""
    with _SETTING_BLAS, _blas().limit(limits=min([count, *(each["num_threads"] for each in _blas().info())])):
        yield


@contextlib.contextmanager
def torch_threads_lent() -> Iterator[_Loan]:
    """Keep torch to one thread, and leave the others to `side_by_side` and to NumPy.

    Torch's idle threads spin for some milliseconds after each operation, and would take the cores from those.
    """
    own, loan = torch.get_num_threads(), _Loan(n_threads())
    token = _LOAN.set(loan)
    _set_own_threads(1)
    try:
        yield loan
    finally:
        if loan.pool is not None:
            loan.pool.shutdown(cancel_futures=True)
        _set_own_threads(own)
        _LOAN.reset(token)


def _set_own_threads(count: int) -> None:
    """Set this thread's torch threads alone. Torch also keeps the last setting for threads that start later."""
    with _SETTING_THREADS, ThreadPoolExecutor(1) as other:
        for_later = other.submit(torch.get_num_threads).result()
        torch.set_num_threads(count)
        other.submit(torch.set_num_threads, for_later).result()


@contextlib.contextmanager
def threads_to_blas() -> Iterator[None]:
    """Lend torch's threads to NumPy and SciPy."""
    with blas_threads(n_threads()), torch_threads_lent():
        yield
