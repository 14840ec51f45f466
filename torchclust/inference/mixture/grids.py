"""Grids of strengths, derived from the data for any penalty."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...penalties import Penalty
from ...penalties.batch import PenaltyBatch
from ..data.rows import Rows
from ..optim.descent import nearest
from .family import Family

ERASED, ALIVE = 0.01, 0.3
"""A grid's top leaves this share of the largest estimate, and its bottom this share of the median one."""

LEAST_SPAN, MOST_SPAN = 10, 1e4
"""The limits on a grid's top over its bottom."""

LOG_RANGE, N_BISECTIONS = 100.0, 13
"""Strengths are sought between 2**-100 and 2**100, to 2%."""

OVERWHELMING = 2.0**60
"""A strength that leaves only what a penalty does not charge for, such as the common value of fused clusters."""

SHRINKAGE_TOLERANCE = 1e-6
"""The tolerance of the inner solver that shrinks by a penalty with no proximal map."""


class NoGridError(ValueError):
    """No strength of a penalty erases its parameter."""


@torch.no_grad()
def strength_grid(family: Family, rows: Rows, partitions: Tensor, name: str, size: int) -> list[float]:
    """Return `size` falling strengths for the penalty on the parameter `name`.

    They run from one that erases the estimates of the (S, m) starting partitions to one that leaves the
    typical coordinate alive. The last is 0, except where the parameter would then have no estimate.
    """
    penalty = family.model.penalties()[name]
    target, steps = (part.double() for part in family.estimates(name, rows, partitions))
    limit = _shrunk(penalty, OVERWHELMING, target, steps) if penalty.has_prox else torch.zeros_like(target)
    sizes = (target - limit).abs()
    if not (sizes > torch.finfo(target.dtype).eps ** 0.5 * target.abs()).any():
        if target.any() and (limit == target).all() and family.model.n_components > 1:
            raise NoGridError(name)
        return [float(penalty.strength)]

    def left(strength: float) -> Tensor:
        return (_shrunk(penalty, strength, target, steps) - limit).abs()

    top = _least(name, lambda strength: left(strength).amax() <= ERASED * sizes.amax())
    low = _least(name, lambda strength: (left(strength) / sizes)[sizes > 0].median() <= ALIVE)
    low = min(max(low, top / MOST_SPAN), top / LEAST_SPAN)
    with_zero = not family.needs_penalty(name) and size > 2
    count = size - with_zero
    return [top * (low / top) ** (index / max(count - 1, 1)) for index in range(count)] + [0.0] * with_zero


def _shrunk(penalty: Penalty, strength: float, target: Tensor, steps: Tensor) -> Tensor:
    batch = PenaltyBatch(penalty, target.new_full((len(target),), strength))
    return nearest(target, steps.expand_as(target), target, batch, SHRINKAGE_TOLERANCE)


def _least(name: str, holds: Callable[[float], Tensor]) -> float:
    """Return the least strength at which `holds`. Zero counts as one that does not."""
    lower, upper = -LOG_RANGE, LOG_RANGE
    for _ in range(N_BISECTIONS):
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if holds(2**middle) else (middle, upper)
    if upper == LOG_RANGE:
        raise NoGridError(name)
    return 2**upper


def around(center: float, grid: list[float]) -> list[float]:
    """Return `center` and two strengths on each side, at a third of the grid's spacing."""
    positive = [value for value in grid if value > 0]
    if len(positive) < 2 or center == 0:
        return [center]
    ratio = (positive[0] / positive[1]) ** (1 / 3)
    return [center * ratio**offset for offset in range(-2, 3)]
