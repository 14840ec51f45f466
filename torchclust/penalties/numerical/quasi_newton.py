"""A limited-memory quasi-Newton method that stays accurate after the values have stopped changing."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

MEMORY, MOST_TRIALS = 8, 25
"""The pairs of moves and gradient changes that are kept, and the most points of one line search."""

DECREASE, FLATTENING = 1e-4, 0.9
"""Wolfe's two constants: the least share of the promised gain, and the most share of the slope that may remain."""

_ROUNDING = 1e-13
"""Values that differ by this share are equal, and the slope decides between them (Hager and Zhang 2005)."""


def minimize(
    function: Callable[[Tensor], tuple[float, Tensor]],
    z: Tensor,
    finished: Callable[[], bool],
    budget: int,
    stiffest: float,
) -> tuple[Tensor, int, bool]:
    """Run L-BFGS on a flat vector, whose Hessian is about the identity, until `finished()` accepts the last point.

    Torch's own judges steps by values alone, so it stops at half the digits that a kink needs.

    Returns:
        The point, the evaluations that were spent, and whether it ran into a kink: a line search failed, or the
        curvature rose beyond `stiffest`.
    """
    (value, gradient), spent, scale = function(z), 1, 1.0
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)
    while spent < budget and not finished():
        direction = _direction(gradient, pairs, scale)
        slope = float(gradient @ direction)
        length, short, long, at_short, at_long = 1.0, 0.0, float("inf"), slope, float("nan")
        for _ in range(MOST_TRIALS):
            moved = torch.add(z, direction, alpha=length)
            (reached, there), spent = function(moved), spent + 1
            remaining = float(there @ direction)
            lower = reached <= value + DECREASE * length * slope + _ROUNDING * abs(value)
            if lower and abs(remaining) <= -FLATTENING * slope:
                break
            if lower and remaining < 0:
                short, at_short = length, remaining
            else:
                long, at_long = length, remaining
            share = min(max(at_short / (at_short - at_long), 0.05), 0.7) if at_long > 0 else 0.3
            length = 4 * length if long == float("inf") else short + share * (long - short)
        else:
            return z, spent, True
        move, change = moved - z, there - gradient
        curvature = move @ change
        pairs.append((move, change, curvature))
        z, value, gradient, scale = moved, reached, there, float(curvature / (change @ change))
        if scale * stiffest < 1:
            return z, spent, True
    return z, spent, False


def _direction(gradient: Tensor, pairs: deque[tuple[Tensor, Tensor, Tensor]], scale: float) -> Tensor:
    """Return minus the gradient times the estimate of the inverse Hessian (Nocedal 1980)."""
    direction, shares = -gradient, []
    for move, change, curvature in reversed(pairs):
        shares.append(move @ direction / curvature)
        direction.addcmul_(change, shares[-1], value=-1)
    direction *= scale
    for move, change, curvature in pairs:
        direction.addcmul_(move, shares.pop() - change @ direction / curvature)
    return direction
