"""Rounding off the kinks of a function while it runs.

Each kink that torch can make is a largest product `max(y * u for y in C)` of its argument u: C is [-1, 1] for `abs`, a
ball for a norm, a simplex for a maximum. Given a multiplier y0 and a width w, it is replaced by
`max(y * u - w * |y - y0|**2 / 2)`. That is smooth, lies below the kink, and touches it once y0 is the right slope.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

SHARP = 1e-9
"""The width of a kink that has no multiplier yet. The function is then as good as exact."""


class ChangingKinks(Exception):
    """The function took another path, so its kinks no longer match their multipliers."""


@dataclass
class Kink:
    """One place where a run of the function met a kink.

    Attributes:
        argument: Its argument.
        slope: The y at which the largest product is reached: the next multiplier.
    """

    argument: Tensor
    slope: Tensor


class Rounding:
    """Rounds kinks in the order in which they are met, and records them.

    Args:
        multipliers: A multiplier for each kink, or None to leave them all sharp.
        widths: A width for each kink.
        twice_differentiable: Whether second derivatives must be right too.
    """

    def __init__(
        self, multipliers: Sequence[Tensor] | None, widths: Sequence[Tensor] = (), twice_differentiable: bool = False
    ) -> None:
        self.multipliers, self.widths, self.twice_differentiable = multipliers, widths, twice_differentiable
        self.kinks: list[Kink] = []

    def terms(self, u: Tensor, project: Callable[[Tensor], Tensor]) -> Tensor:
        """Return terms that add up to the rounded kink, given the projection onto its set."""
        multiplier, width = self._next(u)
        slope = project(multiplier + self._held(u) / width)
        self.kinks.append(Kink(u, slope))
        return slope * u - width / 2 * (slope - multiplier).square()

    def envelope(self, u: Tensor, penalty: Any) -> Tensor:
        """Return a rounded penalty that has a proximal map: its Moreau envelope, shifted by the multiplier."""
        multiplier, width = self._next(u)
        shifted = self._held(u) + width * multiplier
        z = penalty.prox(shifted, width)
        slope = (shifted - z) / width
        self.kinks.append(Kink(u, slope))
        return penalty(z) + (slope * (u - z) - width / 2 * (slope - multiplier).square()).sum()

    def positive_part(self, u: Tensor) -> Tensor:
        """Return max(u, 0)."""
        return self.terms(u, lambda y: y.clamp(0, 1))

    def size(self, u: Tensor) -> Tensor:
        """Return |u|."""
        return self.terms(u, lambda y: y.clamp(-1, 1))

    def length(self, u: Tensor) -> Tensor:
        """Return the Euclidean norm along the last axis."""
        return self.terms(u, lambda y: y / y.square().sum(-1, keepdim=True).clamp_min(1).sqrt()).sum(-1)

    def root(self, u: Tensor, exponent: float) -> Tensor:
        """Return `u**exponent`, as the norm of something unknown. It has no direction to learn, only a width."""
        size = u.clamp_min(torch.finfo(u.dtype).tiny ** 0.5) ** exponent
        multiplier, width = self._next(size)
        slope = (self._held(size) / width).clamp_max(1)
        self.kinks.append(Kink(size, slope))
        return slope * size - width / 2 * (slope.square() - multiplier.square())

    def largest(self, u: Tensor) -> Tensor:
        """Return the maximum along the last axis."""
        return self.terms(u, _onto_simplex).sum(-1)

    def singular_values(self, u: Tensor) -> Tensor:
        """Return values that add up to the nuclear norm of each matrix, and equal its singular values in the end."""
        multiplier, width = self._next(u)
        left, values, right = torch.linalg.svd(multiplier + self._held(u) / width, full_matrices=False)
        slope = left * values.clamp_max(1)[..., None, :] @ right
        self.kinks.append(Kink(u, slope))
        loss = width / 2 * (slope - multiplier).square().sum((-2, -1))
        return values.clamp_max(1) * ((left.mT @ u) * right).sum(-1) - loss[..., None] / values.shape[-1]

    def ranked(self, u: Tensor, weights: Tensor) -> Tensor:
        """Return the sum of falling `weights` times `u` in falling order, along the last axis."""
        return self.terms(u, lambda y: _onto_permutations(y, weights)).sum(-1)

    def _held(self, u: Tensor) -> Tensor:
        # At the largest product its own derivative is zero, so the gradient need not pass through the slope.
        return u if self.twice_differentiable else u.detach()

    def _next(self, u: Tensor) -> tuple[Tensor, Tensor | float]:
        if self.multipliers is None:
            return torch.zeros_like(u), SHARP
        place = len(self.kinks)
        if place >= len(self.multipliers) or self.multipliers[place].shape != u.shape:
            raise ChangingKinks
        return self.multipliers[place], self.widths[place]


def _onto_simplex(y: Tensor) -> Tensor:
    y = y - y.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, y.shape[-1] + 1, dtype=y.dtype, device=y.device)
    return (y - ((y.sort(descending=True).values.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)).clamp_min(0)


def _onto_permutations(y: Tensor, weights: Tensor) -> Tensor:
    """Project onto the convex hull of the weights' permutations, by isotonic regression (Blondel et al. 2020)."""
    values, order = y.sort(descending=True)
    excess = (values - weights).reshape(-1, y.shape[-1])
    # Each row is put wholly below the one before, so that one regression serves all.
    drops = (excess.amax(1) - excess.amin(1).roll(1) + 1).detach().cumsum(0)
    starts = isotonic_regression((excess.detach() - drops[:, None]).flatten().cpu().numpy(), increasing=False).blocks
    sizes = torch.as_tensor(starts, device=y.device).diff()
    blocks = torch.repeat_interleave(sizes)
    means = y.new_zeros(len(sizes)).index_add(0, blocks, excess.flatten()) / sizes
    return torch.zeros_like(y).scatter(-1, order, values - means[blocks].view(y.shape))
