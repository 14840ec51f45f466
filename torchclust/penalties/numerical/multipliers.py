"""The proximal map of a function whose kinks are known, by the method of multipliers (Rockafellar 1976).

Each round minimizes the function with its kinks rounded, and takes the slopes there as the next multipliers. The
rounded minimum lies below the true one, so the distance between the two values certifies the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batching import per_member
from ..maps.unsolved import collecting_unsolved
from . import kink_rules, root_rules  # noqa: F401  Importing them registers their rules.
from .function import BatchedFunction, noise_like, with_slopes
from .kinks import ChangingKinks, Rounding
from .problem import Problem
from .quasi_newton import minimize
from .tracing import Trace

FIRST_STIFFNESS, STIFFENING, MOST_STIFFNESS = 10.0, 3.0, 1e7
"""The curvature of a rounded kink, as a multiple of the distance term's: at first, its growth, and its limit."""

GOOD_PROGRESS = 0.5
"""A round that leaves more than this share of the gap is followed by stiffer kinks."""

INNER_SHARE = 1e-2
"""A round ends when what it could still gain is this share of the last relative gap to the power 1.5."""

WARM_GAP = 1e-5
"""The relative gap that is assumed at a warm start, to set the first round's effort."""

MOST_ROUNDS, MOST_FAILURES = 60, 3
"""The limits on the rounds, and on those whose line search fails. A failure points to a kink that is not known."""

HIDDEN_KINK = 1e5
"""A curvature this many times that of the rounded kinks is taken for a kink that is not known."""

_ROUNDING = 1e-29
"""The share of the cost that rounding errors in a gradient promise to gain, at a stiffness of 1."""

_NUDGE = 1e-3
"""The share of the input's size by which it is moved, to see how each kink's argument responds."""


class RoundedFunction:
    """A batched function, and what has been measured of its kinks.

    Attributes:
        multipliers: (B, ...) for each kink.
        gains: (B,) for each kink, how far its argument moves with the input, over the size of its slopes.
    """

    def __init__(self, function: BatchedFunction, x: Tensor) -> None:
        self.function, nudge = function, _NUDGE * x.abs().amax().clamp_min(_NUDGE)
        points = [x + nudge * noise_like(x, seed) for seed in range(2)]
        self.rank_weights = self._rank_weights(x)
        first, second = (function.map(self._survey, point) for point in points)
        count = len(first) // 2
        self.multipliers = [torch.zeros_like(each) for each in first[:count]]
        self.gains = [
            _size(after - before) / nudge / slopes.abs().reshape(len(x), -1).amax(1).clamp_min(_NUDGE)
            for before, after, slopes in zip(first, second, first[count:])
        ]

    def __call__(self, z: Tensor, widths: list[Tensor], twice_differentiable: bool = False) -> list[Tensor]:
        """Return the (B,) rounded values, followed by each kink's slopes."""
        count = len(self.multipliers)

        def call(strength: Any, own: Tensor, *state: Tensor) -> list[Tensor]:
            rounding = Rounding(state[:count], state[count:], twice_differentiable)
            value = self._traced(own, strength, Trace(own, rounding, self.rank_weights))
            if len(rounding.kinks) < count:
                raise ChangingKinks
            return [value, *(kink.slope for kink in rounding.kinks)]

        return self.function.map(call, z, *self.multipliers, *widths) if count else [self.function.values(z)]

    def _traced(self, z: Tensor, strength: Any, trace: Trace) -> Tensor:
        with self.function.context(), trace:
            return self.function.function(z, strength).reshape(())

    def _survey(self, strength: Any, z: Tensor) -> list[Tensor]:
        self._traced(z, strength, trace := Trace(z, Rounding(None), self.rank_weights))
        return [getattr(kink, part).detach() for part in ("argument", "slope") for kink in trace.rounding.kinks]

    @torch.enable_grad()
    def _rank_weights(self, x: Tensor) -> list[Tensor | None]:
        """Return the weights on each sort's result, up to a factor, if they are the same at two distant points."""
        strengths, found = self.function.strengths, []
        for seed in range(2):
            z = ((1 + 3 * seed) * x.abs().amax().clamp_min(1) * noise_like(x[0], seed)).requires_grad_()
            trace = Trace(z, Rounding(None))
            value = self._traced(z, None if strengths is None else float(strengths.max()), trace)
            if not (trace.sorts and value.requires_grad):
                return []
            weights = torch.autograd.grad(value, trace.sorts, materialize_grads=True)
            found.append([each / each.abs().amax() for each in weights])
        return [first if torch.allclose(first, second) else None for first, second in zip(*found)]


@dataclass
class Multipliers:
    """The state of the method between two maps, so that each starts from the last one's slopes.

    Attributes:
        rounded: The function and its multipliers.
        stiffness: The present curvature of the rounded kinks.
        partner_slope: The multiplier of the terms that have their own map.
        point: The last minimizer of the rounded function.
    """

    rounded: RoundedFunction
    stiffness: float = FIRST_STIFFNESS
    partner_slope: Tensor | None = None
    point: Tensor | None = None

    def widths(self, problem: Problem, stiffness: float) -> list[Tensor]:
        """Return each kink's (B,) width."""
        return [(gain * problem.reach / stiffness).clamp_min(torch.finfo().tiny) for gain in self.rounded.gains]

    def solve(self, problem: Problem, budget: int) -> tuple[Tensor, Tensor]:
        """Return the best (B, ...) points within `budget` evaluations, and their (B,) gaps as shares of the cost."""
        z = problem.x if self.point is None else self.point
        if self.partner_slope is None:
            self.partner_slope = torch.zeros_like(z)
        best, gaps, failures = z, z.new_full((len(z),), math.inf), 0
        previous = self.point
        self.stiffness = max(self.stiffness / STIFFENING**2, FIRST_STIFFNESS)
        last = 1.0 if previous is None else WARM_GAP
        for count in range(MOST_ROUNDS):
            try:
                z, found, gap, spent, failed = self._round(problem, z, last, budget)
            except ChangingKinks:
                break
            better = gap <= gaps
            best, gaps = torch.where(per_member(better, z), found, best), torch.where(better, gap, gaps)
            budget, failures = budget - spent, failures + failed
            if previous is not None:
                moved = ((z - previous).square() / problem.step).flatten(1).sum(1) / 2
                gaps = gaps.masked_fill(gaps * problem.scale <= problem.share_of_move * moved, 0)
            if gaps.amax() <= problem.accuracy or budget <= 0 or failures >= MOST_FAILURES:
                break
            worst = float(gap[gaps > problem.accuracy].amax())
            if not (worst <= GOOD_PROGRESS * last or (count == 0 and worst < math.inf)):
                self.stiffness = min(self.stiffness * STIFFENING ** (1 if worst < math.inf else 3), MOST_STIFFNESS)
            last = min(worst, 1.0)
        self.point = z
        return best, gaps

    def _round(
        self, problem: Problem, z: Tensor, last_gap: float, budget: int
    ) -> tuple[Tensor, Tensor, Tensor, int, bool]:
        """Minimize the rounded cost and move the multipliers. Return the minimizer, its neater form, and its gap."""
        widths, unit, x, step = self.widths(problem, self.stiffness), problem.unit, problem.x, problem.step
        width, multiplier = unit.square() / self.stiffness, self.partner_slope
        assert multiplier is not None
        latest: list[Tensor] = []

        def cost(flat: Tensor) -> tuple[float, Tensor]:
            point = flat.view(x.shape) * unit
            slopes, values, *kinks = with_slopes(lambda own: self.rounded(own, widths), point)
            pull, near, slope = (point - x) / step, point, multiplier
            terms = pull * (point - x) / 2
            if problem.partner is not None:
                with collecting_unsolved():  # The last of these maps is checked by the gap.
                    near = problem.partner(point + width * multiplier, width)
                slope = multiplier + (point - near) / width
                terms = terms + slope * (point - near) - width / 2 * (slope - multiplier).square()
                values, slopes = values + problem.partner_value(near), slopes + slope
            latest[:] = [flat, values + terms.flatten(1).sum(1), slopes + pull, near, slope, *kinks]
            return float(latest[1].sum()), (latest[2] * unit).flatten()

        def left(gradient: Tensor) -> Tensor:  # What strong convexity says can still be gained.
            return (gradient.square() * step).flatten(1).sum(1) / 2

        share = INNER_SHARE * max(last_gap, problem.accuracy) ** 1.5 / problem.steepness.square()
        target = problem.scale * share.clamp_min(_ROUNDING * self.stiffness**2)
        flat, spent, failed = minimize(
            cost,
            (z / unit).flatten(),
            lambda: bool((left(latest[2]) <= target).all()),
            budget,
            HIDDEN_KINK * self.stiffness,
        )
        if flat is not latest[0]:
            cost(flat)
        _, rounded, gradient, near, slope, *kinks = latest
        found, exact = problem.neatened(near)
        gaps = (((exact - rounded).abs() + left(gradient)) / problem.scale).nan_to_num(math.inf)
        if rounded.isfinite().all():
            self.partner_slope, self.rounded.multipliers = slope, kinks
        return flat.view(x.shape) * unit, found, gaps, spent, failed and bool(rounded.isfinite().all())


def _size(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).square().mean(1).sqrt().nan_to_num(0.0)
