"""Penalties that act on each coordinate alone."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .base import BuiltIn
from .maps.splitting import soft_threshold
from .tensors import as_weights, float_tensor, register_weights

# Stands in for an infinite weight: it pins a coordinate at zero, and 0 times it is 0 rather than NaN.
_PINNED = 1e18


class L1(BuiltIn):
    """The lasso, `strength * sum(weights * |x|)` (Pan and Shen 2007).

    `x` may have any shape.

    Args:
        strength: The multiplier.
        weights: Optional non-negative weights that broadcast to the parameter. An infinite weight
            holds its coordinate at zero. Gradients reach weights that require them.
    """

    weights: Tensor | None

    def __init__(self, strength: float | Tensor = 1.0, weights: Any = None) -> None:
        super().__init__(strength)
        register_weights(self, as_weights(weights, "L1 weights", largest=_PINNED))

    def _weighted(self, x: Tensor, strength: Tensor) -> Tensor:
        if self.weights is None:
            return strength
        shape, target = tuple(self.weights.shape), tuple(x.shape[1:])
        if len(shape) > len(target) or any(a not in (1, b) for a, b in zip(shape[::-1], target[::-1])):
            raise ValueError(f"L1 weights of shape {shape} must broadcast to the parameter's shape, {target}.")
        return strength * self.weights.to(x).clamp_max(_PINNED)

    def _slopes(self, x: Tensor, strength: Tensor) -> Tensor | None:
        return self._weighted(x, strength) if self._is_unchanged() else None

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        if self.weights is None:
            return strength.flatten(1) * x.abs().flatten(1).sum(1, keepdim=True)
        return self._weighted(x, strength) * x.abs()

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        return soft_threshold(x, step * self._weighted(x, strength))


class AdaptiveL1(L1):
    """L1 with weights `1 / |pilot|**power`, so a zero of the pilot stays zero (Xie, Pan and Shen 2008).

    The estimators run both stages in one call with `adaptive=True`.

    `x` may have any shape, and `pilot` has the same one.
    """

    def __init__(self, strength: float | Tensor = 1.0, *, pilot: Any, power: float = 1.0) -> None:
        super().__init__(strength, float_tensor(pilot).abs() ** -_above("power", power, 0))


class Ridge(BuiltIn):
    """`strength * sum(x**2) / 2`. It shrinks and never selects.

    `x` may have any shape.
    """

    _smooth = True

    def _quadratic(self, x: Tensor) -> tuple[None, Tensor]:
        return None, self._strength_for(x, None)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        return strength * x.square() / 2

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        return x / (1 + step * strength)


class ElasticNet(BuiltIn):
    """`strength * sum(l1_ratio * |x| + (1 - l1_ratio) * x**2 / 2)` (Zou and Hastie 2005).

    `x` may have any shape.
    """

    def __init__(self, strength: float | Tensor = 1.0, l1_ratio: float = 0.5) -> None:
        super().__init__(strength)
        if not 0 <= l1_ratio <= 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, got {l1_ratio}.")
        self.l1_ratio = float(l1_ratio)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        return strength * (self.l1_ratio * x.abs() + (1 - self.l1_ratio) * x.square() / 2)

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        scaled = step * strength
        return soft_threshold(x, scaled * self.l1_ratio) / (1 + scaled * (1 - self.l1_ratio))


class _FoldedConcave(BuiltIn):
    """A slope of `strength` up to one knot, falling linearly to zero at a second."""

    _proportional = False

    def __init__(self, strength: float | Tensor, gamma: float, scale: float) -> None:
        super().__init__(strength)
        self.gamma = gamma
        self.scale = _above("scale", scale, 0)

    def _first_knot(self, strength: Tensor) -> Tensor:
        raise NotImplementedError

    def _knots(self, strength: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, second = self._first_knot(strength), self.gamma * strength / self.scale
        return first, second, strength / (second - first).clamp_min(torch.finfo(strength.dtype).tiny)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        first, second, concavity = self._knots(strength)
        size = torch.minimum(x.abs(), second)
        return strength * size - concavity * (size - first).clamp_min(0).square() / 2

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        # A long step makes the problem non-convex, so compare the best point of each piece.
        first, second, concavity = self._knots(strength)
        size = x.abs()
        shrunk = size - step * strength
        bent = first + (shrunk - first) / (1 - step * concavity).clamp_min(torch.finfo(x.dtype).eps)
        best = shrunk.clamp_min(0).minimum(first)
        lowest = (best - size).square() / (2 * step) + self._terms(best, strength)
        for candidate in (bent.maximum(first).minimum(second), size.maximum(second)):
            cost = (candidate - size).square() / (2 * step) + self._terms(candidate, strength)
            best, lowest = torch.where(cost < lowest, candidate, best), torch.minimum(cost, lowest)
        return x.sign() * best


class SCAD(_FoldedConcave):
    """The smoothly clipped absolute deviation, `scale * scad(x; strength / scale, gamma)` (Fan and Li 2001).

    The slope is `strength` up to `|x| = strength / scale` and zero beyond `gamma` times that. The
    objective is a sum over samples, so set `scale` near a cluster's size: at 1, the knots lie far
    beyond any standardized mean and the penalty acts like L1.

    `x` may have any shape.
    """

    def __init__(self, strength: float | Tensor = 1.0, gamma: float = 3.7, scale: float = 1.0) -> None:
        super().__init__(strength, _above("gamma", gamma, 1), scale)

    def _first_knot(self, strength: Tensor) -> Tensor:
        return strength / self.scale


class MCP(_FoldedConcave):
    """The minimax concave penalty, `scale * mcp(x; strength / scale, gamma)` (Zhang 2010).

    The slope falls from `strength` at zero to nothing at `|x| = gamma * strength / scale`. Set `scale`
    as for `SCAD`.

    `x` may have any shape.
    """

    def __init__(self, strength: float | Tensor = 1.0, gamma: float = 3.0, scale: float = 1.0) -> None:
        super().__init__(strength, _above("gamma", gamma, 0), scale)

    def _first_knot(self, strength: Tensor) -> Tensor:
        return torch.zeros_like(strength)


def _above(name: str, value: float, limit: float) -> float:
    if not value > limit:
        raise ValueError(f"{name} must be greater than {limit}, got {value}.")
    return float(value)
