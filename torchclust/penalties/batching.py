"""Applying code that was written for one model to a batch of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def per_member(values: Tensor, batch: Tensor) -> Tensor:
    """Shape (B,) values so that they broadcast against a (B, ...) batch."""
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def try_vmap(call: Callable[..., Any], *batches: Tensor | None) -> Any:
    """Map `call` over (B, ...) batches, or return None if it cannot be vectorized, as when it branches on values.

    The caller then loops, and a real fault recurs there. A batch that is None reaches `call` as None.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*performance drop.*")
            return torch.vmap(call, tuple(None if batch is None else 0 for batch in batches))(*batches)
    except (RuntimeError, TypeError, ValueError):
        return None
