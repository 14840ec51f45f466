"""Telling when a density has shrunk onto repeated values, where the likelihood has no maximum."""

from __future__ import annotations

import torch
from torch import Tensor

from .base import BaseMixture
from .contract import support_of

NUDGE, NUDGE_ROUNDINGS = 1e-6, 4
"""Cells are moved by this share of their column's spread, or by this many units in the last place if that is more."""


@torch.no_grad()
def has_spike(model: BaseMixture, x: Tensor) -> Tensor:
    """Return whether moving the (n, p) rows imperceptibly costs more than one nat a row."""
    support = support_of(model)
    if support is None or support.is_discrete:
        return x.new_zeros((), dtype=torch.bool)
    spread = (x - x.nanmean(0)).abs().nanmean(0)
    nudge = torch.maximum(
        NUDGE * torch.where(spread > 0, spread, 1.0), NUDGE_ROUNDINGS * torch.finfo(x.dtype).eps * x.abs()
    )
    inside = support.check((x + nudge)[:, None]).any(1)
    moved = torch.where(inside if inside.ndim == 2 else inside[:, None], x + nudge, x)
    return ~((model.log_prob(x) - model.log_prob(moved)).mean() <= 1)
