"""Accelerated proximal gradient with a line search."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...penalties import Penalty
from ...penalties.batch import PenaltyBatch
from .optimizers import ProximalOptimizer, is_positive_definite, proximal_step
from .stopping import SolverResult

_MAX_HALVINGS = 60
"""After this many halvings a step is below rounding in any dtype."""

_WINDOW = 5
"""Momentum makes single gains uneven, so convergence is judged on this many steps together."""

_GROWTH, _LONGEST = 1.25, 1e12
"""Each line search starts this much longer than the last one ended, up to this multiple of `lr`."""

_ROUNDINGS = 4
"""A loss may miss its bound by this many units in the last place."""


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
        run = memory.get("run", 0)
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
        memory.update(run=run + 1, objective=objective)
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
        """Step until five steps together gain no more than `tolerance`. The history is minus the objective."""
        with torch.no_grad():
            start = self._evaluate(closure, loss) + self._penalty()
        history = [-start]
        reason = "max_iter"
        for _ in range(max_iter):
            history.append(-float(self.step(closure, loss)))
            if on_step:
                on_step()
            if len(history) > _WINDOW and history[-1] - history[-1 - _WINDOW] <= tolerance:
                reason = "converged"
                break
        return SolverResult(torch.tensor(history, dtype=torch.float64, device=next(self._members())[0].device), reason)

    def last_scale(self) -> float:
        """Return the share of the first trial step that the last line search ended at."""
        return self.state[next(self._members())[0]].get("last_scale", 1.0)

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
        scale = min(memory.get("scale", 1 / _GROWTH) * _GROWTH, 1.0 if self.curvature else _LONGEST)
        slack = _ROUNDINGS * torch.finfo(start[0].dtype).eps * abs(before)
        for _ in range(_MAX_HALVINGS):
            bound = start[0].new_zeros((), dtype=torch.float64)
            for (value, group), x, gradient, curvature in zip(members, start, gradients, curvatures):
                if group["lr"] > 0:
                    step = (scale * group["lr"] / curvature).expand_as(x)
                    value.copy_(proximal_step(x, gradient, step, group))
                    move = value - x
                    bound = bound + (move * (gradient + move / (2 * step))).sum()
            moved = self._evaluate(closure, forward)
            after = moved + self._penalty()
            if moved <= loss + float(bound) + slack and after <= before + slack:
                memory["scale"] = memory["last_scale"] = scale
                if after <= before:
                    return after
                break
            memory["last_scale"] = scale = scale / 2
        self._place(start)
        return before

    def _place(self, points: list[Tensor]) -> None:
        for (value, group), point in zip(self._members(), points):
            value.copy_(point if group["minimum"] is None else point.clamp(min=group["minimum"]))

    def _evaluate(self, closure: Callable[[], Any], forward: Callable[[], Any] | None = None) -> float:
        if not all(is_positive_definite(value) for value, group in self._members() if group["positive_definite"]):
            return math.inf
        with torch.set_grad_enabled(forward is None):
            loss = (forward or closure)()
        return float(loss.detach() if isinstance(loss, Tensor) else loss)

    def _penalty(self) -> float:
        return float(
            sum(PenaltyBatch(group["penalty"]).value(value[None]).double() for value, group in self._members())
        )
