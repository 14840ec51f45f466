"""Derivatives of a penalized optimum, by the implicit function theorem (Bertrand et al. 2022).

The optimum is a fixed point of `z = prox(z - gradient(z))`, in coordinates that are scaled so that the step is 1.
Write H for the Hessian of the smooth part and J for the Jacobian of the proximal map. J is symmetric, and is zero
off the support, so the symmetric matrix `J - J (I - H) J` is the Hessian of the whole problem on its support. Conjugate
gradients need only products with it, and nothing is kept of the steps that found the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._warnings import warn
from ...penalties.numerical.function import noise_like

SETTLED, REACHED = 1e-10, 1e-4
"""Newton's method stops at the first distance from a fixed point, in standard errors, and has failed at the second."""

MOST_NEWTON_STEPS, STEP_LENGTHS = 40, (1.0, 0.4, 0.1, 0.02)
"""The limits of that method. A step that does not help is tried again shorter."""

SOLVED, USABLE, FOR_NEWTON = 1e-9, 1e-4, 1e-4
"""Relative residuals of a linear system: the aim for a gradient, the most that is accepted, and the aim for a step."""

MOST_PRODUCTS, PROBING_PRODUCTS = 3000, 40
"""The most products with the Hessian in one system, and in the search for a direction of negative curvature."""

FLAT = 1e-7
"""A curvature below this, where 1 is typical, is that of a direction which the objective does not determine."""

_ROUNDING = 1e-12
"""Objectives that differ by this share are equal, and their residuals decide."""

Map = Callable[[Tensor], Tensor]


class Linearization:
    """One proximal gradient step from a flat `point`, with the graph that differentiates it.

    Attributes:
        shifted: The point after the gradient step.
        image: The point after the proximal map. Its graph reaches whatever `loss` and `prox` depend on.
        residual: The image minus the point.
    """

    @torch.enable_grad()
    def __init__(self, loss: Map, prox: Map, point: Tensor) -> None:
        self.loss, self.prox, self.point = loss, prox, point.detach().requires_grad_()
        (self.gradient,) = torch.autograd.grad(loss(self.point), self.point, create_graph=True)
        self.shifted = self.point - self.gradient
        self.image = prox(self.shifted)
        self.residual = (self.image - self.point).detach()

    def distance(self) -> float:
        """Return the largest entry of the residual."""
        return float(self.residual.abs().amax().nan_to_num(float("inf")))

    def settled(self, objective: Callable[[Tensor], float]) -> Linearization:
        """Return the same at the fixed point, found by Newton's method on the support. It never raises `objective`."""
        best, lowest = self, objective(self.point.detach())
        for _ in range(MOST_NEWTON_STEPS):
            if best.distance() <= SETTLED:
                break
            off_support = best.residual - best._jacobian(best.residual)
            target = best._jacobian(best.residual + off_support - best._hessian(off_support))
            solution = best._solve(target, FOR_NEWTON, damping=min(best.distance(), REACHED))[0]
            move = off_support + best._jacobian(solution)
            rounding = _ROUNDING * (1 + abs(lowest))
            for length in STEP_LENGTHS:
                value = objective(point := best.point.detach() + length * move)
                if value <= lowest + rounding:
                    trial = Linearization(self.loss, self.prox, point)
                    if value < lowest - rounding or trial.residual.norm() < best.residual.norm():
                        break
            else:
                break
            best, lowest = trial, value
        return best

    def is_saddle(self) -> bool:
        """Return whether a short search finds a direction on the support in which the objective curves downward."""
        return self._solve(self._system(noise_like(self.residual, 0)), SOLVED, PROBING_PRODUCTS)[2]

    def value(self) -> Tensor:
        """Return the image, whose zeros are exact; or, where a step would overshoot, the point with those zeros."""
        if self.distance() <= 100 * SETTLED:
            return self.image.detach().clone()
        return self.point.detach() * ((self.image != 0) | (self.distance() > REACHED))

    def attached(self) -> Tensor:
        """Return the fixed point, with its implicit gradient."""
        return _Implicit.apply(self.image, self)

    def adjoint(self, gradient: Tensor) -> Tensor:
        """Return what one step must pass back, so that it passes back as much as all of the iteration would."""
        solution, residual, _ = self._solve(self._jacobian(gradient), SOLVED)
        if not residual <= USABLE:
            warn(
                "The gradient is not reliable, since the fit does not determine what the loss depends on. Loadings, "
                "for one, can be rotated freely. Make the loss a function of the density, or add a small Ridge.",
                RuntimeWarning,
                stacklevel=2,
            )
        on_support = self._jacobian(solution)
        return gradient + on_support - self._hessian(on_support)

    def _hessian(self, vector: Tensor) -> Tensor:
        return _product(self.gradient, self.point, vector)

    def _jacobian(self, vector: Tensor) -> Tensor:
        return _product(self.image, self.shifted, vector)

    def _system(self, vector: Tensor) -> Tensor:
        on_support = self._jacobian(vector)
        return on_support - self._jacobian(on_support - self._hessian(on_support))

    def _solve(
        self, target: Tensor, tolerance: float, max_iter: int = MOST_PRODUCTS, damping: float = 0.0
    ) -> tuple[Tensor, float, bool]:
        """Return the best conjugate gradient iterate, its relative residual, and whether curvature was negative.

        `damping` keeps rounding errors from growing along flat directions, such as the level of the logits.
        """
        solution = best = torch.zeros_like(target)
        residual = direction = target
        first = least = square = float(target @ target)
        for _ in range(max_iter):
            if not square > tolerance**2 * first:
                break
            product = self._system(direction) + damping * direction
            curvature, length = float(direction @ product), float(direction @ direction)
            if not curvature > FLAT**2 * length:
                return best, (least / first) ** 0.5, curvature < -(FLAT**0.5) * length
            solution, residual = solution + square / curvature * direction, residual - square / curvature * product
            previous, square = square, float(residual @ residual)
            direction = residual + square / previous * direction
            best, least = (solution, square) if square < least else (best, least)
        return best, (least / first) ** 0.5 if first else 0.0, False


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, linearization: Linearization) -> Tensor:
        ctx.linearization = linearization
        return linearization.value()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.linearization.adjoint(gradient), None


def _product(output: Tensor, point: Tensor, vector: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(vector)
    return torch.autograd.grad(output, point, vector, retain_graph=True, materialize_grads=True)[0]


def probe_map(prox: Map, point: Tensor, distance: float) -> tuple[Tensor, Tensor, bool]:
    """Return a direction, a map's derivative along it by central differences, and whether the map bends there.

    It bends if an entry is within `distance` of entering or leaving the support, or a fused group.
    """
    noise = noise_like(point, 0)
    direction = noise.sign() * (1 + noise.abs().tanh()) / 2
    with torch.no_grad():
        middle, ahead, behind = (prox(point + side * distance * direction) for side in (0, 1, -1))
    bend = ((ahead - middle) - (middle - behind)).abs() > distance / 10 + 100 * torch.finfo(
        point.dtype
    ).eps * point.abs()
    return direction, (ahead - behind) / (2 * distance), bool(bend.any())
