"""The proximal map of a function that is known only by running it.

| The function | Method | Proof |
|---|---|---|
| A sum over single coordinates | A root search in each | The brackets |
| Smooth, or with kinks from torch's own operations | The method of multipliers | A duality gap |
| Any other convex one, on a small parameter | Cutting planes | A duality gap |

A map that none of them can prove is reported as unsolved.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._precision import full_precision
from ..maps.splitting import ProximalMap
from ..maps.unsolved import report_unsolved
from .coordinatewise import solve_coordinatewise
from .cutting_planes import CuttingPlanes
from .function import BatchedFunction, ScalarFunction, follows_its_slopes, has_kink_at, is_coordinatewise
from .multipliers import Multipliers, RoundedFunction
from .problem import Problem

ACCURACY, USABLE = 1e-9, 1e-6
"""The duality gap that a map aims for, as a share of its cost, and the one beyond which it is unsolved."""

SHARE_OF_TOLERANCE = 0.1
"""The share of the tolerance of the solver outside that a map may lose."""

MOST_EVALUATIONS, MOST_CUTS, AFTER_FAILURE = 20_000, 2000, 100
"""The evaluations that one map may spend on multipliers, on each member's planes, and on either after a failure."""

HOLDING_STIFFNESS = 1e6
"""The curvature, over the distance term's, of a kink that stands in for a constraint."""

MOST_CUT_COORDINATES = 1000
"""Cutting planes are not tried on a larger parameter."""


class NumericalMap:
    """Solves a sequence of proximal problems for one function, each from where the last one ended.

    Args:
        function: A scalar function of one member's values and its strength.
        strengths: (B,) strengths, or None.
        name: What to call the function in a report.
        accuracy: The duality gap to reach, as a share of the cost.
    """

    def __init__(
        self, function: ScalarFunction, strengths: Tensor | None, name: str, accuracy: float = ACCURACY
    ) -> None:
        self.function, self.name, self.accuracy = function, name, accuracy
        self.strengths = None if strengths is None else strengths.double()
        self._shape: torch.Size | None = None

    @torch.no_grad()
    def prepare(self, x: Tensor) -> None:
        """Study the function near a (B, ...) float64 batch, and forget earlier maps."""
        self._shape, self._batched = x.shape, BatchedFunction(self.function, self.strengths, x[0])
        self._differentiable = follows_its_slopes(self._batched, x)
        self._coordinatewise: bool | None = None
        self._multipliers: Multipliers | None = None
        self._planes: dict[int, CuttingPlanes] = {}
        self._origin, self._failed = x, False

    @torch.no_grad()
    def has_kinks(self) -> bool:
        """Return whether the prepared function calls an operation with a kink, or its slope jumps at zero."""
        return (
            bool(self._method().rounded.multipliers)
            or not self._differentiable
            or has_kink_at(self._batched, 0 * self._origin)
        )

    @full_precision
    def __call__(
        self,
        x: Tensor,
        step: Tensor,
        partner: ProximalMap | None,
        partner_value: Callable[[Tensor], Tensor],
        partner_slopes: Tensor | None,
        tolerance: float = 0.0,
    ) -> Tensor:
        """Return the map of a (B, ...) batch under the function plus a partner that has its own map.

        Args:
            x: The batch.
            step: Steps that broadcast to it.
            partner: The partner's map, or None.
            partner_value: Its (B,) value.
            partner_slopes: Its slopes if it is a weighted L1, and otherwise None.
            tolerance: The gain that the solver outside would ignore. A share of it is an acceptable gap.
        """
        with torch.inference_mode(False), torch.no_grad():
            points, steps = (part.to(torch.float64, copy=True) for part in (x, step.expand_as(x)))
            # A member that has failed, or whose step is nil, stays as it is and must not hold up the others.
            usable = points.isfinite() & steps.isfinite() & (steps > 0)
            points, steps = torch.where(usable, points, 0.0), torch.where(usable, steps, 1.0)
            if x.shape != self._shape:
                self.prepare(points)
            if partner_slopes is not None and self._is_coordinatewise():
                z = solve_coordinatewise(lambda z: self._batched.slopes(z) + partner_slopes * z.sign(), points, steps)
                solved = bool(self._batched.values(z).isfinite().all())
            else:
                problem = Problem(self._batched, points, steps, self.accuracy, partner, partner_value)
                enough = min(SHARE_OF_TOLERANCE * tolerance / float(problem.scale.amax()), USABLE)
                problem.accuracy = max(self.accuracy, enough)
                z, solved = self._coupled(problem)
        if not self._differentiable:
            report_unsolved(
                f"The gradient of {self.name} does not describe it: it jumps, or part of it is detached. Give it a "
                "prox(x, step) method."
            )
        elif not solved:
            report_unsolved(
                f"The proximal map of {self.name} could not be worked out from its value. Give it a prox(x, step) "
                "method, or write its kinks with abs, relu, clamp, max, norm, sort or the built-in penalties."
            )
        return torch.where(usable, z.to(x.dtype), x)

    def rounded_at(
        self, x: Tensor, step: Tensor, partner: ProximalMap | None, partner_value: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return one float64 map, and the function with its kinks rounded stiffly about it.

        It has the right slopes there, and a Hessian that holds whatever rests on a kink in place.
        """
        problem, method = Problem(self._batched, x, step, self.accuracy, partner, partner_value), self._method()
        with torch.no_grad():
            z, gaps = method.solve(problem, MOST_EVALUATIONS)
            if not (gaps <= USABLE).all() or not self._differentiable:
                report_unsolved(
                    f"Autograd cannot follow the kinks of {self.name}. Give it a prox that is written in torch."
                )
            rounded, widths = copy.copy(method.rounded), method.widths(problem, HOLDING_STIFFNESS)
        return z, lambda point: rounded(point, widths, twice_differentiable=True)[0]

    def _is_coordinatewise(self) -> bool:
        if self._coordinatewise is None:  # It takes dozens of gradients, so it waits until the answer is of use.
            self._coordinatewise = is_coordinatewise(self._batched.slopes, self._origin)
        return self._coordinatewise

    def _method(self) -> Multipliers:
        if self._multipliers is None:
            self._multipliers = Multipliers(RoundedFunction(self._batched, self._origin))
        return self._multipliers

    def _coupled(self, problem: Problem) -> tuple[Tensor, bool]:
        usable = max(USABLE, self.accuracy)
        z, gaps = self._method().solve(problem, AFTER_FAILURE if self._failed or self._planes else MOST_EVALUATIONS)
        if z[0].numel() <= MOST_CUT_COORDINATES:
            z, gaps = z.clone(), gaps.clone()
            for member in (~(gaps <= usable)).nonzero()[:, 0].tolist():
                z[member], gaps[member] = self._cut(problem, z, member)
                self._failed = self._failed or not gaps[member] <= usable
        solved = bool((gaps <= usable).all())
        self._failed = not solved
        return z, solved

    def _cut(self, problem: Problem, z: Tensor, member: int) -> tuple[Tensor, float]:
        own = slice(member, member + 1)

        def partner_value(point: Tensor) -> Tensor:  # The partner may have a strength for each member.
            return problem.partner_value(point.expand_as(z))[own]

        function = BatchedFunction(self.function, None if self.strengths is None else self.strengths[own], z[member])
        alone = replace(
            problem, function=function, x=problem.x[own], step=problem.step[own], partner_value=partner_value
        )
        planes = self._planes.setdefault(member, CuttingPlanes())
        found, gap = planes.solve(alone, z[own], AFTER_FAILURE if self._failed else MOST_CUTS)
        if problem.partner is not None:  # Planes see the partner's value alone, and a constraint has none.
            moved = problem.partner(found.expand_as(z), ACCURACY**2 * problem.step)[own] - found
            gap += float((moved.square() / alone.step).sum() / alone.scale)
        return found[0], gap
