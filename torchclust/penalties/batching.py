"""Applying code that was written for one model to a batch of them."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_MAPPING = ContextVar("mapping", default=False)


def per_member(values: Tensor, batch: Tensor) -> Tensor:
    """Shape (B,) values so that they broadcast against a (B, ...) batch."""
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def try_vmap(call: Callable[..., Any], *batches: Tensor | None) -> Any:
    """Map `call` over (B, ...) batches, or return None if it cannot be vectorized, as when it branches on values.

    The caller then loops, and a real fault recurs there. A batch that is None reaches `call` as None.
    """
    # Torch warns where it loops over the batch itself, which is no worse than what the caller would do.
    warn_of_loops = getattr(torch._C._functorch, "_set_vmap_fallback_warning_enabled", bool)
    warn_of_loops(False)
    is_outermost, token = not _MAPPING.get(), _MAPPING.set(True)
    try:
        return torch.vmap(call, tuple(None if batch is None else 0 for batch in batches))(*batches)
    except (RuntimeError, TypeError, ValueError):
        return None
    finally:
        _MAPPING.reset(token)
        warn_of_loops(is_outermost)
