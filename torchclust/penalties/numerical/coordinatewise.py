"""The proximal map of a sum of functions of single coordinates, from its slopes alone."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..batching import per_member

ACCURACY = 1e-12
"""Roots are bracketed to this share of the largest input. The slopes beside zero are read at the same distance."""

MOST_STEPS = 200
"""Enough to widen a bracket from that accuracy to any size, and to halve it back."""

N_NODES = 48
"""The points at which the slope is integrated, to compare two local minima of a penalty that is not convex."""

_APART = 1e-6
"""Two local minima that differ by less than this share of the largest input are one."""


def solve_coordinatewise(slopes: Callable[[Tensor], Tensor], x: Tensor, step: Tensor) -> Tensor:
    """Minimize `(z - x)**2 / (2 * step) + f(z)` in each coordinate, given f's slopes. Its kinks may lie anywhere.

    One search descends from zero and one from `x`. If f is not convex they can end apart, and the lower one wins.
    """
    size = per_member(x.abs().flatten(1).amax(1), x)
    size = torch.where(size > 0, size, 1.0)
    tiny = (ACCURACY * size).expand_as(x)

    def excess(z: Tensor) -> Tensor:
        return (z - x + step * slopes(z)).clamp(-size / ACCURACY, size / ACCURACY)

    beside_zero = excess(-tiny), excess(tiny)
    rests = (beside_zero[0] <= 0) & (beside_zero[1] >= 0)
    rightward = (beside_zero[1] < 0) & ((beside_zero[0] <= 0) | (x > 0))
    start, at_start = torch.where(rightward, tiny, -tiny), torch.where(rightward, *beside_zero[::-1])
    near = _descend(excess, start * ~rests, at_start * ~rests, tiny, beside_zero)
    far = _descend(excess, x, excess(x), tiny, beside_zero)
    if not ((far - near).abs() > _APART * size).any():
        return near
    # Nodes that crowd toward the ends also integrate a slope that is infinite there, as that of a root is.
    rise = torch.zeros_like(x)
    for angle in (math.pi * (node + 0.5) / N_NODES for node in range(N_NODES)):
        rise += math.sin(angle) * excess(torch.lerp(near, far, (1 - math.cos(angle)) / 2))
    return torch.where((rise * (far - near) < 0) & ((far - near).abs() > _APART * size), far, near)


def _descend(
    excess: Callable[[Tensor], Tensor],
    start: Tensor,
    at_start: Tensor,
    tiny: Tensor,
    beside_zero: tuple[Tensor, Tensor],
) -> Tensor:
    """Return the first place downhill from `start` where `excess`, the cost's slope times the step, changes sign."""
    direction = -at_start.sign()
    # Along the direction the excess is negative at `low`. It is positive at `high`, once there is one.
    low, at_low = start * direction, -at_start.abs()
    high, at_high = torch.full_like(start, math.inf), torch.zeros_like(start)
    before_zero, after_zero = (
        direction * torch.where(direction > 0, *sides) for sides in (beside_zero, beside_zero[::-1])
    )
    stride, last_side, done = torch.ones_like(start), torch.zeros_like(start), at_start == 0
    for count in range(MOST_STEPS):
        open_ended = high.isinf()
        secant = torch.lerp(low, high, at_low / (at_low - at_high) if count % 3 < 2 else 0.5)
        trial = torch.where(open_ended, low - stride * at_low, secant)
        # Zero is the likeliest kink and its slopes are known, so a search stops there before it passes.
        meets_zero = (low < -tiny) & (trial > -tiny)
        leaves_zero = low == -tiny
        trial = torch.where(meets_zero, -tiny, torch.where(leaves_zero, tiny, trial))
        value = direction * excess(direction * trial)
        value = torch.where(meets_zero, before_zero, torch.where(leaves_zero, after_zero, value))
        side = torch.where(value <= tiny * ~(meets_zero | leaves_zero), -1.0, 1.0) * ~done
        # An end that stays twice in a row has its value halved, or the secant would creep (the Illinois rule).
        damping = torch.where((side == last_side) & ~open_ended, 0.5, 1.0)
        low, at_low = torch.where(side < 0, trial, low), torch.where(side < 0, value, at_low * damping)
        high, at_high = torch.where(side > 0, trial, high), torch.where(side > 0, value, at_high * damping)
        done = done | (value.abs() <= tiny) & (side < 0) | (high - low <= 2 * tiny)
        stride, last_side = 1.5 * stride, side
        if done.all():
            break
    found = torch.where(at_start == 0, start, direction * low)
    return found * (found.abs() > tiny)
