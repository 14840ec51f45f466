"""The proximal map of a sorted L1 norm at a step per coordinate."""

from __future__ import annotations

import torch
from torch import Tensor

from .graphs import group_levels

_ROUNDINGS = 100
"""A block is split if its leaders pull by more than this many units in the last place of the row's slopes."""


def shrink_sorted(sizes: Tensor, step: Tensor, slopes: Tensor) -> Tensor:
    """Minimize `sum((z - sizes)**2 / (2 * step)) + sum(slopes * sort(z))` over z >= 0, for each of (R, d) rows.

    The slopes fall, and the sort is descending. Unequal steps can reorder the values, so one sort and an isotonic
    regression do not solve this. Start with one block at one level, and split it wherever its leading members pull
    up harder than their slopes hold them down (the decomposition algorithm; Bach 2013). It ends at the exact solution.
    """
    weights, (n_rows, length) = 1 / step, sizes.shape
    places = torch.arange(n_rows * length, device=sizes.device)
    order, starts = places.view(sizes.shape), places % length == 0

    def levels(order: Tensor, blocks: Tensor) -> Tensor:
        return group_levels((weights * sizes).take(order) - slopes, weights.take(order), blocks).clamp_min(0)

    with torch.no_grad():
        least = _ROUNDINGS * torch.finfo(sizes.dtype).eps * slopes.sum(1, keepdim=True)
        while True:
            blocks = starts.cumsum(0) - 1
            pull = weights.take(order) * (sizes.take(order) - levels(order, blocks))
            by_pull = pull.argsort(dim=1, descending=True)
            within = by_pull.gather(1, blocks.view(sizes.shape).gather(1, by_pull).argsort(dim=1, stable=True))
            order, excess = order.gather(1, within), pull.gather(1, within) - slopes
            running = excess.cumsum(1)
            before = (running - excess).flatten()[starts][blocks]
            surplus = (running - least).flatten() - before
            # The last block of a row may rest on zero, and then its whole surplus is negative.
            surplus = surplus.masked_fill(starts.roll(-1), 0)
            best = torch.zeros_like(surplus).scatter_reduce(0, blocks, surplus, "amax")[blocks]
            cuts = (surplus == best) & (surplus > 0)
            if not cuts.any():
                break
            starts = starts | cuts.roll(1)
    return levels(order, blocks).take(order.flatten().argsort()).view(sizes.shape)
