"""Lending torch's threads on a CPU: to independent tasks, or to NumPy and SciPy.

Only tasks of a few large operations gain: on small ones the threads wait for Python. The workers, and NumPy and SciPy
where we call them, use no more threads than `torch.set_num_threads` allows, and every setting is put back.
"""

from __future__ import annotations

import contextlib
import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (Its BLAS must be loaded before `_blas` looks for it.)
import torch
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

MOST_WORKERS = 4
"""Python runs one thread at a time between torch's operations, so further workers would mostly wait for each other."""

_TASKS_AHEAD = 4
"""The tasks per worker that are begun before the oldest result is handed over. It bounds the results in memory."""

_IS_WORKER = contextvars.ContextVar("is_worker", default=False)

_LENT = contextvars.ContextVar("lent_threads", default=0)

_SETTING_THREADS, _SETTING_BLAS = threading.Lock(), threading.RLock()


def n_threads() -> int:
    """Return the threads that torch allows this one, those that are lent included."""
    return torch.get_num_threads() if _IS_WORKER.get() else _LENT.get() or torch.get_num_threads()


def n_workers(device: torch.device) -> int:
    """Return how many tasks can run at once. A GPU is kept busy by one."""
    return 1 if device.type != "cpu" or _IS_WORKER.get() else min(n_threads(), MOST_WORKERS)


def side_by_side(function: Callable[[Task], Result], tasks: Sequence[Task], device: torch.device) -> Iterator[Result]:
    """Yield `function` of each task, in order.

    The tasks must share no generator and write to no common tensor. A user's own code may not be safe in threads, and
    never comes here.
    """
    count = min(n_workers(device), len(tasks))
    if count < 2:
        yield from map(function, tasks)
        return
    inference, gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def run(task: Task) -> Result:
        _IS_WORKER.set(True)
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):  # Each thread has its own.
            return function(task)

    pool, pending = _started_pool(count), deque[Future[Result]]()
    try:
        for task in tasks:
            pending.append(pool.submit(contextvars.copy_context().run, run, task))
            if len(pending) > _TASKS_AHEAD * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _started_pool(count: int) -> ThreadPoolExecutor:
    """Return workers that divide this thread's torch threads among them."""
    own, allowed = torch.get_num_threads(), n_threads()
    pool, all_started = ThreadPoolExecutor(count), threading.Barrier(count)

    def limit(_: int) -> None:
        all_started.wait()
        torch.get_num_threads()  # A thread's first call takes over the process's setting, and would undo the next.
        torch.set_num_threads(allowed // count)

    # Torch also remembers the last setting for threads that start later, so it is put back at once.
    with _SETTING_THREADS:
        try:
            list(pool.map(limit, range(count)))
        finally:
            all_started.abort()
            torch.set_num_threads(own)
    return pool


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let NumPy and SciPy use at most so many threads. That setting is the process's, so callers take turns."""
    with _SETTING_BLAS, _blas().limit(limits=min([count, *(each["num_threads"] for each in _blas().info())])):
        yield


@contextlib.contextmanager
def torch_threads_lent() -> Iterator[None]:
    """Keep torch to one thread, and leave the others to `side_by_side` and to NumPy.

    Torch's idle threads spin for some milliseconds after each operation, and would take the cores from those.
    """
    own, token = torch.get_num_threads(), _LENT.set(n_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(own)
        _LENT.reset(token)


@contextlib.contextmanager
def threads_to_blas() -> Iterator[None]:
    """Lend torch's threads to NumPy and SciPy."""
    with blas_threads(n_threads()), torch_threads_lent():
        yield
