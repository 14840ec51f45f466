"""The inner solver of an M-step that has no closed form."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...penalties import Sum
from ...penalties.batch import PenaltyBatch
from ...penalties.batching import per_member
from ...penalties.tensors import needs_scalar_step
from ..runtime import CHECK_EVERY
from .runs import Run

_GROWTH, _AFTER_MOMENTUM, _AFTER_FAILURE = 1.1, 0.8, 0.3
"""The factors on a step after it has helped, after it has failed with momentum, and after it has failed without."""

_STEPS, _COUPLED_STEPS = 40, 100
"""The most inner steps, and those for a quadratic that couples coordinates. EM's next step resumes from there."""

_WORTHWHILE = 0.1
"""A numerical map costs more than an EM step, so inner steps end at one that adds under this share to the gain."""

_RETRIES, _ROUNDINGS = 4, 100
"""The shorter steps that follow a numerical map which has lost more than this many units in the last place."""


def descend(
    loss: Callable[[Tensor], Tensor],
    slope: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    penalty: PenaltyBatch,
    tolerance: float,
    *,
    minimum: Tensor | None = None,
    symmetric: bool = False,
    max_iter: int = _STEPS,
    run: Run | None = None,
) -> Tensor:
    """Lower `loss + penalty` for each member of a (B, ...) batch, by FISTA steps that are kept only if they help.

    Args:
        loss: A function from the batch to its (B,) smooth losses; NaN or infinite where infeasible.
        slope: A function from the batch to the loss's gradient and a step per coordinate.
        start: The batch. No member ends worse than it starts, so EM stays monotone.
        penalty: The penalty.
        tolerance: Stop when no member gains or loses more than this in a step.
        minimum: A lower bound.
        symmetric: Whether the members are symmetric matrices.
        max_iter: The most steps, a multiple of `CHECK_EVERY`.
        run: How many of them to take without looking.
    """
    x = previous = kept = start
    run, done = run or Run(), start.new_zeros((), dtype=torch.bool)
    penalty.tolerance = tolerance
    first = value = loss(x).double() + penalty.value(x)
    scale, streak = x.new_ones(len(x)), x.new_zeros(len(x))
    for step in range(1, max_iter + 1):
        ahead = torch.addcmul(x, per_member((streak - 1).clamp_min(0) / (streak + 2), x), x - previous)
        ahead = ahead if minimum is None else ahead.clamp(min=minimum)
        gradient, steps = slope(ahead)
        moved = penalty.step(ahead, gradient, steps * per_member(scale, x), minimum, symmetric)
        gain = value - (loss(moved).double() + penalty.value(moved))
        better = gain >= 0
        previous, x = x, torch.where(per_member(better, x), moved, x)
        value = torch.where(better, value - gain, value)
        # A failure is blamed on momentum if there was any, and otherwise on the step.
        scale = torch.where(
            better,
            (_GROWTH * scale).clamp_max(1),
            torch.where(streak > 1, _AFTER_MOMENTUM * scale, _AFTER_FAILURE * scale),
        )
        streak = (streak + 1) * better
        if penalty.mapless is not None and (gain.abs() <= tolerance + _WORTHWHILE * (first - value)).all():
            return x
        if step % CHECK_EVERY == 0:
            kept, done = torch.where(done, kept, x), done | (gain.abs() <= tolerance).all() | (step == max_iter)
            if run.ends(done, step, CHECK_EVERY):
                break
    return kept


def nearest(target: Tensor, steps: Tensor, start: Tensor, penalty: PenaltyBatch, tolerance: float) -> Tensor:
    """Minimize `sum((z - target)**2 / (2 * steps)) + penalty(z)`. No member ends worse than `start`."""
    penalty.tolerance = tolerance
    z, own = penalty.prox(target, steps), penalty.penalty
    if own is None or (penalty.mapless is None and not isinstance(own, Sum) and not needs_scalar_step(own)):
        return z

    def distance(point: Tensor) -> Tensor:
        return ((point - target).square() / (2 * steps)).flatten(1).sum(1)

    # An iterated map of a penalty that is not convex is only stationary, so it must prove that it helps.
    gain = (distance(start).double() + penalty.value(start)) - (distance(z).double() + penalty.value(z))
    z = torch.where(per_member(gain >= 0, z), z, start)
    if penalty.mapless is None or (gain >= -tolerance - _ROUNDINGS * torch.finfo(z.dtype).eps * distance(z)).all():
        return z
    return descend(distance, lambda point: ((point - target) / steps, steps), z, penalty, tolerance, max_iter=_RETRIES)


def nearest_in_metric(
    target: Tensor,
    hessian: Callable[[Tensor], Tensor],
    diagonal: Tensor,
    start: Tensor,
    penalty: PenaltyBatch,
    tolerance: float,
    run: Run | None = None,
) -> Tensor:
    """The same for a quadratic that couples coordinates, given products with its Hessian and its diagonal."""
    if penalty.penalty is None:
        return target
    return descend(
        lambda z: ((z - target) * hessian(z - target)).flatten(1).sum(1) / 2,
        lambda z: (hessian(z - target), 1 / diagonal),
        start,
        penalty,
        tolerance,
        max_iter=_COUPLED_STEPS,
        run=run,
    )
