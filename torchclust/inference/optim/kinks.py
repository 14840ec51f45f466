"""Finding the L1 part of a function that is known only by its gradients."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime import seeded

NEAR_ZERO = 1e-12
"""The distance from zero at which slopes are compared. A smooth function's differ by no more than this order."""

AGREEMENT = 1e-3
"""Two measurements of one kink agree to this share."""


def kinks_at_zero(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return the w for which `function(x) - sum(w * |x|)` is smooth at zero, with 0 where there is no such w.

    A gradient step cannot settle on a kink, but a threshold can. Half the jump in slope is measured at two
    points whose coordinates lie in opposite orders. Only a kink that belongs to one coordinate is the same in both.
    """
    sizes = 1 + torch.rand(like.shape, generator=seeded(0, like.device), dtype=like.dtype, device=like.device)
    first, second = (
        _slope(function, NEAR_ZERO * own) - _slope(function, -NEAR_ZERO * own) for own in (sizes, 3 - sizes)
    )
    return torch.where((first > NEAR_ZERO**0.5) & ((first - second).abs() <= AGREEMENT * first), first / 2, 0.0)


@torch.enable_grad()
def _slope(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    point = point.requires_grad_()
    try:
        return torch.autograd.grad(function(point) + 0 * point.sum(), point)[0].nan_to_num(0.0, 0.0, 0.0)
    except (ValueError, torch.linalg.LinAlgError):  # Zero lies outside the function's domain.
        return torch.zeros_like(point)
