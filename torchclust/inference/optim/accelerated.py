"""Accelerated proximal gradient with a line search."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._precision import HALVES, full_precision
from ..._warnings import warn
from ...penalties import Penalty
from ...penalties.batch import PenaltyBatch
from ...penalties.maps.unsolved import collecting_unsolved, report_unsolved
from .optimizers import ProximalOptimizer, is_positive_definite, minimum_of
from .stopping import SolverResult

MAX_HALVINGS = 60
"""After this many halvings a step is below rounding in any dtype."""

WINDOW = 5
"""Momentum makes single gains uneven, so convergence is judged on this many steps together."""

GROWTH, _LONGEST = 1.25, 1e12
"""Each line search starts this much longer than the last one ended, up to this multiple of `lr`."""

ROUNDINGS = 4
"""A loss may miss its bound by this many units in the last place."""

MAP_ERROR = 1e-6
"""A numerical proximal map may raise the objective by this share. A shorter step would not mend that."""


class AcceleratedProximalGradient(ProximalOptimizer):
    """FISTA (Beck and Teboulle 2009) with backtracking and restarts. The objective never rises.

    Like `torch.optim.LBFGS` it needs a closure, which clears the gradients, computes the loss without
    the penalties, calls `backward` and returns the loss.

    Args:
        params: Tensors or parameter groups; see `ProximalOptimizer`.
        lr: The first trial step. The line search shrinks and grows it.
        penalty: The penalty of groups that name none.
        curvature: An optional function that returns a positive tensor per parameter, in group order.
            It is called after the closure, and steps are divided by it.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1.0,
        penalty: Penalty | None = None,
        curvature: Callable[[], Sequence[Tensor]] | None = None,
    ) -> None:
        super().__init__(params, lr, penalty)
        self.curvature = curvature
        if any(value.dtype in HALVES for value, _ in self._members()):
            warn(
                "A line search stops early on parameters in half precision. Convert them with float(), or use "
                "fit_mixture or ProximalAdam, which compute in float32.",
                stacklevel=2,
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"curvature": self.curvature}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None, loss: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the loss plus the penalties at the new point.

        The line search needs no gradients, so it calls `loss`, if given, in place of the closure.
        """
        if closure is None:
            raise ValueError("AcceleratedProximalGradient needs a closure for its line search: step(closure).")
        values = [value for value, _ in self._members()]
        memory = self.state[values[0]]
        origin = [value.clone() for value in values]
        # A tensor that has been added or thawed has no momentum, and changes the objective.
        same = memory.get("n_tensors", len(values)) == len(values) and all("previous" in self.state[x] for x in values)
        run = memory.get("run", 0) if same else 0
        if run > 1:
            momentum = (run - 1) / (run + 2)
            ahead = [x + momentum * (x - self.state[value]["previous"]) for x, value in zip(origin, values)]
            objective = self._search(closure, loss, ahead, memory)
            if not objective <= memory["objective"]:
                run = 0
        if run <= 1:
            objective = self._search(closure, loss, origin, memory)
            if not math.isfinite(objective):
                self._place(origin)
                raise ValueError("The loss is not finite at the start. Start from a feasible point.")
        for value, x in zip(values, origin):
            self.state[value]["previous"] = x
        memory.update(run=run + 1, objective=objective, n_tensors=len(values))
        return torch.tensor(objective, dtype=torch.float64, device=values[0].device)

    def minimize(
        self,
        closure: Callable[[], Any],
        *,
        tolerance: float = 1e-9,
        max_iter: int = 1000,
        loss: Callable[[], Any] | None = None,
        on_step: Callable[[], object] | None = None,
    ) -> SolverResult:
        """Step until five steps together gain no more than `tolerance`. The history is minus the objective.

        The reason is `"stalled"` if the last step's proximal map could not be solved.
        """
        with torch.no_grad():
            start = self._evaluate(closure, loss) + self._penalty()
        history = [-start]
        reason, unsolved = "max_iter", list[str]()
        for _ in range(max_iter):
            with collecting_unsolved() as reports:
                history.append(-float(self.step(closure, loss)))
            unsolved = reports[:1]
            if on_step:
                on_step()
            if len(history) > WINDOW and history[-1] - history[-1 - WINDOW] <= tolerance:
                reason = "stalled" if unsolved else "converged"
                break
        for report in unsolved:
            report_unsolved(report)
        return SolverResult(torch.tensor(history, dtype=torch.float64, device=next(self._members())[0].device), reason)

    def _forward_backward(self, points: list[Tensor], gradients: list[Tensor], steps: list[Tensor]) -> list[Tensor]:
        """Return a gradient step and then the proximal map, for each tensor that requires gradients."""
        groups = [group for _, group in self._members()]
        return [
            self._proximal_step(place, x, gradient, step, group) if group["lr"] > 0 else x
            for place, (x, gradient, step, group) in enumerate(zip(points, gradients, steps, groups))
        ]

    def _search(
        self, closure: Callable[[], Any], forward: Callable[[], Any] | None, start: list[Tensor], memory: dict[str, Any]
    ) -> float:
        """Move to a proximal step from `start` that decreases enough, and return the objective there."""
        members = list(self._members())
        self._place(start)
        loss = self._evaluate(closure)
        if not math.isfinite(loss):
            return math.inf
        start = [value.clone() for value, _ in members]
        before = loss + self._penalty()
        gradients = [torch.zeros_like(value) if value.grad is None else value.grad.clone() for value, _ in members]
        curvatures = self.curvature() if self.curvature else [value.new_ones(()) for value, _ in members]
        # With a curvature the natural step is 1, and a longer one could jump to another optimum.
        scale = min(memory.get("scale", 1 / GROWTH) * GROWTH, 1.0 if self.curvature else _LONGEST)
        slack = ROUNDINGS * torch.finfo(start[0].dtype).eps * abs(before)
        if len(curvatures) != len(members):
            raise ValueError(f"curvature must return a tensor for each of the {len(members)} parameters that move.")
        reached = math.inf
        for _ in range(MAX_HALVINGS):
            steps = [(scale * (group["lr"] or 1) / size).expand_as(x) for (x, group), size in zip(members, curvatures)]
            with collecting_unsolved() as reports:
                points = self._forward_backward(start, gradients, steps)
            bound = start[0].new_zeros((), dtype=torch.float64)
            for (value, _), x, point, gradient, step in zip(members, start, points, gradients, steps):
                move = value.copy_(point) - x
                bound = bound + (move * (gradient + move / (2 * step))).sum()
            moved = self._evaluate(closure, forward)
            after = moved + self._penalty()
            error = math.inf if reports else 0.0 if self._is_exact() else MAP_ERROR * abs(before)
            if moved <= loss + float(bound) + slack and after < math.inf and after <= before + slack + error:
                memory["scale"] = scale
                reached = after
                break
            scale = scale / 2
        for report in reports:
            report_unsolved(report)
        if reached <= before:
            return reached
        self._place(start)
        return before

    def _is_exact(self) -> bool:
        return not self._numerical_maps

    def _place(self, points: list[Tensor]) -> None:
        for (value, group), point in zip(self._members(), points):
            value.copy_(point if group["minimum"] is None else point.clamp(min=minimum_of(group, value)))

    def _evaluate(self, closure: Callable[[], Any], forward: Callable[[], Any] | None = None) -> float:
        if not all(is_positive_definite(value) for value, group in self._members() if group["positive_definite"]):
            return math.inf
        with torch.set_grad_enabled(forward is None):
            loss = (forward or closure)()
        return float(loss.detach() if isinstance(loss, Tensor) else loss)

    @full_precision
    def _penalty(self) -> float:
        members = [(x, group) for x, group in self._members() if group["penalty"] is not None]
        return float(sum(g["penalty_scale"] * PenaltyBatch(g["penalty"]).value(x[None]).double() for x, g in members))
