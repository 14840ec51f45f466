"""Keeping our arithmetic in float32 or better, whatever the training script around it has chosen.

A log density is a sum over thousands of features, and a membership depends on its last digits. The two or three
digits that autocast and TensorFloat-32 keep are not enough.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

HALVES = (torch.float16, torch.bfloat16)

_AUTOCASTING = [kind for kind in ("cpu", "cuda", "xpu", "mps") if torch.amp.is_autocast_available(kind)]

_BACKENDS: list[Any] = (
    [torch.backends.cuda.matmul, cast(Any, torch.backends.mkldnn).matmul]
    if hasattr(torch.backends, "fp32_precision")
    else []
)
"""From torch 2.9 on, each of these has a precision of its own, beside the one of `set_float32_matmul_precision`."""

_REDUCED = ("tf32", "bf16")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype in which values of `dtype` are computed with."""
    return torch.float32 if dtype in HALVES else dtype


def widened(value: Any) -> Any:
    """Return a tensor, a dictionary of them or one of our modules, with float32 in place of half precision."""
    if isinstance(value, Tensor):
        return value.float() if value.dtype in HALVES else value
    if isinstance(value, dict):
        return {name: widened(each) for name, each in value.items()}
    return value.__widened__() if hasattr(type(value), "__widened__") else value


def full_precision(function: Function) -> Function:
    """Run a function without autocast and with exact float32 products, and put both settings back afterwards."""
    return _wrapped(function, widens=False)


def float32_at_least(function: Function) -> Function:
    """The same as `full_precision`, for a function whose arguments are `widened` too. Gradients reach the originals."""
    return _wrapped(function, widens=True)


def _wrapped(function: Function, widens: bool) -> Function:
    def wrapper(*arguments: Any, **options: Any) -> Any:
        if widens:
            arguments, options = tuple(widened(each) for each in arguments), widened(options)
        if torch.compiler.is_compiling():  # A graph can hold autocast's state, but not the precision of products.
            with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
                return function(*arguments, **options)
        if not (any(map(torch.is_autocast_enabled, _AUTOCASTING)) or _EXACT_PRODUCTS.is_needed()):
            return function(*arguments, **options)
        with _without_autocast(), _EXACT_PRODUCTS:
            return function(*arguments, **options)

    # torch.compile keeps only a few graphs per code object, so each function needs its own.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return cast(Function, functools.update_wrapper(wrapper, function))


@contextlib.contextmanager
def _without_autocast() -> Iterator[None]:
    enabled = [kind for kind in _AUTOCASTING if torch.is_autocast_enabled(kind)]
    with contextlib.ExitStack() as stack:
        for kind in enabled:
            torch.set_autocast_enabled(kind, False)
            stack.callback(torch.set_autocast_enabled, kind, True)
        yield


class _ExactProducts:
    """The precision of products belongs to the whole process, so the first call in raises it, and the last one out
    puts it back, on whichever threads they run."""

    def __init__(self) -> None:
        self._lock, self._n_inside, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def is_needed(self) -> bool:
        return _products_are_reduced() or self._n_inside > 0

    def __enter__(self) -> None:
        with self._lock:
            self._n_inside += 1
            if _products_are_reduced():
                self._raise_precision()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._undo.close()

    def _raise_precision(self) -> None:
        for backend in _BACKENDS:
            self._undo.callback(_restore, backend, backend.fp32_precision)
        # Torch will not report the overall setting once a program has contradicted it for one backend.
        with contextlib.suppress(RuntimeError):
            self._undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            backend.fp32_precision = "ieee"


def _products_are_reduced() -> bool:
    if torch.compiler.is_compiling():  # After a graph break this is traced by itself, and the settings cannot be.
        return False
    if not _BACKENDS:
        return torch.get_float32_matmul_precision() != "highest"
    return any(backend.fp32_precision in _REDUCED for backend in _BACKENDS)


def _restore(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # A backend that only inherited its value must go on inheriting.
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


_EXACT_PRODUCTS = _ExactProducts()
