"""Grids of strengths, derived from the data for any penalty."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...penalties import Penalty
from ...penalties.batch import PenaltyBatch
from ...penalties.maps.unsolved import collecting_unsolved
from ...penalties.numerical.function import BatchedFunction
from ..data.rows import Rows
from ..optim.descent import nearest
from ..runtime import cache_budget
from .policy import Policy

ERASED, ALIVE = 0.01, 0.3
"""A grid's top leaves this share of the largest estimate, and its bottom this share of the median one."""

LEAST_SPAN, MOST_SPAN = 10, 1e4
"""The limits on a grid's top over its bottom."""

LOG_RANGE, LOG_PRECISION = 100.0, 0.03
"""Strengths are sought between 2**-100 and 2**100, to 2%."""

NUMERICAL_LOG_RANGE, GRID_ACCURACY = 10.0, 1e-6
"""Without a `prox` they are sought within 2**10 of where slopes and estimates balance, by maps of this accuracy."""

MOST_LEVELS = 7
"""The bisections that a GPU makes at once. Two such rounds cover the range."""

OVERWHELMING = 2.0**60
"""A strength that leaves only what a penalty does not charge for, such as the common value of fused clusters."""

SHRINKAGE_TOLERANCE = 1e-6
"""The tolerance of the inner solver that checks a numerical map."""


class NoGridError(ValueError):
    """No strength of a penalty erases its parameter."""


@torch.no_grad()
def strength_grid(policy: Policy, rows: Rows, partitions: Tensor, name: str, size: int) -> list[float]:
    """Return `size` falling strengths for the penalty on the parameter `name`.

    They run from one that erases the estimates of the (S, m) starting partitions to one that leaves the
    typical coordinate alive. The last is 0, except where the parameter would then have no estimate.
    """
    penalty = policy.model.penalties()[name]
    target, steps = (part.double() for part in policy.estimates(name, rows, partitions))
    shrink = _Shrinkage(penalty, target, steps.expand_as(target))
    stated = shrink.stated_top()
    lower, upper = shrink.log_range() if stated is None else (math.log2(stated / MOST_SPAN), math.log2(stated))
    limit = shrink(stated or (OVERWHELMING if penalty.has_prox else 2**upper))
    sizes = (target - limit).abs()
    if not (sizes > torch.finfo(target.dtype).eps ** 0.5 * target.abs()).any():
        if target.any() and (limit == target).all() and policy.model.n_components > 1:
            raise NoGridError(name)
        return [float(penalty.strength)]

    def left(strengths: list[float]) -> Tensor:
        return (shrink(*strengths).unflatten(0, (len(strengths), -1)) - limit).abs().flatten(1)

    # On a GPU, one map at many strengths takes no longer than at one.
    room = 1 if target.is_cpu or not penalty.has_prox else cache_budget(target.device) // target.numel()
    n_levels = max(min(MOST_LEVELS, room.bit_length() - 1), 1)
    sizes, least = sizes.flatten(), partial(_least, lower=lower, upper=upper, n_levels=n_levels)
    top = stated or least(lambda strengths: left(strengths).amax(1) <= ERASED * sizes.amax())
    if top == 2**LOG_RANGE:
        raise NoGridError(name)
    half = (sizes > 0).sum() / 2
    low = least(lambda strengths: (left(strengths) / sizes <= ALIVE).sum(1) >= half)
    low = min(max(low, top / MOST_SPAN), top / LEAST_SPAN)
    with_zero = name not in policy.needs_penalty and size > 2
    count = size - with_zero
    return [top * (low / top) ** (index / max(count - 1, 1)) for index in range(count)] + [0.0] * with_zero


@dataclass(frozen=True)
class _Shrinkage:
    """What a penalty leaves of (S, ...) estimates with the variances `steps`, as a function of its strength."""

    penalty: Penalty
    target: Tensor
    steps: Tensor

    def __call__(self, *strengths: float) -> Tensor:
        """Return the S estimates at the first strength, then at the second, and so on."""
        target, steps = (
            torch.cat([each] * len(strengths)) if strengths[1:] else each for each in (self.target, self.steps)
        )
        batch = PenaltyBatch(
            self.penalty, target.new_tensor([each for each in strengths for _ in self.target]), GRID_ACCURACY
        )
        with collecting_unsolved():  # A rough map only moves the grid.
            return nearest(target, steps, target, batch, SHRINKAGE_TOLERANCE)

    def stated_top(self) -> float | None:
        """Return the largest useful strength, if the penalty states it."""
        tops = [self.penalty.largest_strength(*one) for one in zip(self.target, self.steps)]
        numbers = [float(top) for top in tops if top is not None]
        if not all(0 <= top < math.inf for top in numbers):
            name = type(self.penalty).__name__
            raise ValueError(f"{name}.largest_strength must be finite and not negative, or None; got {numbers}.")
        return max(numbers, default=None) or None

    def log_range(self) -> tuple[float, float]:
        """Return the binary logarithms between which strengths are sought. A numerical map needs moderate ones."""
        if self.penalty.has_prox:
            return -LOG_RANGE, LOG_RANGE
        unit = self.penalty.with_strength(1.0)
        slopes = BatchedFunction(lambda z, _: unit(z), None, self.target[0]).slopes(self.target)
        ratio = float(self.target.norm() / (self.steps * slopes).norm())
        center = math.log2(ratio) if 0 < ratio < math.inf else 0.0
        return center - NUMERICAL_LOG_RANGE, center + NUMERICAL_LOG_RANGE


def _least(holds: Callable[[list[float]], Tensor], lower: float, upper: float, n_levels: int) -> float:
    """Return the least strength that `holds`, between two binary logarithms, by bisecting so many times a call."""
    while upper - lower > LOG_PRECISION:
        points = [lower + (upper - lower) * step / 2**n_levels for step in range(2**n_levels + 1)]
        verdicts, low, high = holds([2**each for each in points[1:-1]]).tolist(), 0, 2**n_levels
        while high - low > 1 and points[high] - points[low] > LOG_PRECISION:
            middle = (low + high) // 2
            low, high = (low, middle) if verdicts[middle - 1] else (middle, high)
        lower, upper = points[low], points[high]
    return 2**upper


def around(center: float, grid: list[float]) -> list[float]:
    """Return `center` and two strengths on each side, at a third of the grid's spacing."""
    positive = [value for value in grid if value > 0]
    if len(positive) < 2 or center == 0:
        return [center]
    ratio = (positive[0] / positive[1]) ** (1 / 3)
    return [center * ratio**offset for offset in range(-2, 3)]
