"""One penalty at a batch of strengths: what the solvers work with."""

from __future__ import annotations

import torch
from torch import Tensor

from .base import Penalty
from .elementwise import L1, AdaptiveL1
from .restricted import Restricted
from .spectral import Trace
from .splitting import prox_of_sum


class PenaltyBatch:
    """Applies `penalty`, or none, to (B, ...) tensors at (B,) `strengths`, by default its own."""

    def __init__(self, penalty: Penalty | None, strengths: Tensor | None = None) -> None:
        self.penalty, self.strengths = penalty, strengths
        self.smooth, self.proximable = (None, None) if penalty is None else penalty._split()

    def __getitem__(self, members: Tensor | slice) -> PenaltyBatch:
        return self if self.strengths is None else PenaltyBatch(self.penalty, self.strengths[members])

    def value(self, x: Tensor) -> Tensor:
        """Return the (B,) penalties."""
        return x.new_zeros(len(x)) if self.penalty is None else self.penalty._batch_value(x, self.strengths)

    def l1_slopes(self, x: Tensor) -> Tensor | None:
        """Return the slope of each coordinate if the penalty is a weighted L1 or absent, else None."""
        penalty = self.penalty
        if penalty is None:
            return x.new_zeros([1] * x.ndim)
        if isinstance(penalty, Restricted):
            wide = penalty._widen(x, 0.0)
            slopes = PenaltyBatch(penalty.inner._at(penalty.strength), self.strengths).l1_slopes(wide)
            return None if slopes is None else penalty.narrow(slopes.expand_as(wide))
        if isinstance(penalty, L1) and type(penalty) in (L1, AdaptiveL1, Trace):
            return penalty._weighted(x, penalty._strength_for(x, self.strengths))
        return None

    def prox(self, x: Tensor, step: Tensor, minimum: Tensor | float | None = None, symmetric: bool = False) -> Tensor:
        """Apply the map of the terms that have one, above a lower bound or among symmetric matrices."""
        proximable = self.proximable
        z = x if proximable is None else proximable._batch_prox(x, step, self.strengths)
        if symmetric and proximable is not None and _asymmetric(z):
            z = prox_of_sum(
                [lambda a, s: proximable._batch_prox(a, s, self.strengths), lambda a, _: (a + a.mT) / 2], x, step
            )
            z = z * (z.mT != 0)
        return z if minimum is None else z.clamp(min=minimum)

    def step(
        self, x: Tensor, gradient: Tensor, step: Tensor, minimum: Tensor | float | None = None, symmetric: bool = False
    ) -> Tensor:
        """Take a forward-backward step, given the gradient of the loss alone."""
        if self.smooth is not None:
            slope, curvature = self._linearize(self.smooth, x)
            if symmetric:
                slope, curvature = (slope + slope.mT) / 2, (curvature + curvature.mT) / 2
            gradient, step = gradient + slope, step / (1 + step * curvature)
        z = self.prox(x - step * gradient, step, minimum, symmetric)
        return (z + z.mT) / 2 if symmetric else z

    def _linearize(self, smooth: Penalty, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of the terms without a map, and a curvature that bounds them.

        The curvature is slope / x, the local quadratic approximation of Fan and Li (2001). Without it
        a kink at zero would force every coordinate to the tiny step that the smallest one needs.
        """
        near_zero = torch.finfo(x.dtype).eps ** 0.75
        with torch.enable_grad():
            point = torch.copysign(x.detach().abs().clamp_min(near_zero), x.detach()).requires_grad_()
            (slope,) = torch.autograd.grad(smooth._batch_value(point, self.strengths).sum(), point)
        ratio = slope / point.detach()
        return torch.where((ratio > 0) & (x.abs() < near_zero), ratio * x, slope), ratio.clamp_min(0)


def _asymmetric(matrices: Tensor) -> bool:
    rounding = 100 * torch.finfo(matrices.dtype).eps * matrices.abs().amax()
    return bool((matrices - matrices.mT).abs().amax() > rounding)
