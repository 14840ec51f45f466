"""One batch of proximal problems, and the scales by which its solvers measure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..batching import per_member
from ..maps.splitting import ProximalMap
from .function import BatchedFunction, noise_like

NEAR_ZERO = 1e-6
"""An entry below this share of the input's size is set to zero, unless that costs more than the accuracy."""

STEP_SPREAD = 3.0
"""Steps beyond this multiple of the typical one are held by the penalty, not by the distance, and are scaled so."""

MOVE_PER_ACCURACY = 1e6
"""A caller who asks for more accuracy also gets it while the points still move."""

_USUAL_PUSH = 100.0
"""At a strength that erases noise and keeps signal, a full step's squared length is under this many costs."""

_SMALL = 1e-3
"""A share of a size that is negligible, yet far above rounding."""


@dataclass
class Problem:
    """Minimize `sum((z - x)**2 / (2 * step)) + function(z) + partner's value` for each member of a batch.

    Attributes:
        function: The terms that have no proximal map.
        x: (B, ...) in float64.
        step: The same shape.
        accuracy: The duality gap to reach, as a share of `scale`.
        partner: The proximal map of the other terms, or None.
        partner_value: Their (B,) value.
    """

    function: BatchedFunction
    x: Tensor
    step: Tensor
    accuracy: float
    partner: ProximalMap | None
    partner_value: Callable[[Tensor], Tensor]

    @property
    def share_of_move(self) -> float:
        """While the solver outside moves, a gap of this share of its move counts as none (Schmidt et al. 2011)."""
        return min(MOVE_PER_ACCURACY * self.accuracy, _SMALL)

    def cost(self, z: Tensor) -> Tensor:
        """Return the (B,) objectives."""
        distance = ((z - self.x).square() / (2 * self.step)).flatten(1).sum(1)
        return distance + self.function.values(z) + self.partner_value(z)

    @cached_property
    def unit(self) -> Tensor:
        """(B, ...) each coordinate's natural length."""
        typical = self.step.flatten(1).sort().values[:, (self.x[0].numel() - 1) // 2]
        return self.step.minimum(STEP_SPREAD * per_member(typical, self.x)).sqrt()

    @cached_property
    def _push(self) -> Tensor:
        """(B, ...) the function's slopes near x, times the units."""
        point = self.x + _SMALL * self.x.abs().amax().clamp_min(_SMALL) * noise_like(self.x, 0)
        return self.function.slopes(point) * self.unit

    @cached_property
    def reach(self) -> Tensor:
        """(B,) how far the function's slopes would move a coordinate that they touch."""
        moves = (self._push * self.unit).flatten(1)
        reach = (moves.square().sum(1) / (moves != 0).sum(1)).sqrt()
        return torch.where(reach > 0, reach, self.unit.flatten(1).mean(1))

    @cached_property
    def scale(self) -> Tensor:
        """(B,) the size of the cost: what the penalty charges near x, or what erasing x costs if that is less."""
        erasing = (self.x.square() / (2 * self.step)).flatten(1).sum(1)
        charge = self.function.values(self.x).abs() + self.partner_value(self.x).abs()
        return torch.minimum(erasing, charge) + erasing * _SMALL + self._least_scale

    @cached_property
    def steepness(self) -> Tensor:
        """(B,) how many times further than needed the slopes could push, at least 1. Errors cost that much more."""
        return (self._push.square().flatten(1).sum(1) / self.scale / _USUAL_PUSH).clamp_min(1).sqrt()

    @cached_property
    def _least_scale(self) -> Tensor:
        """(B,) what the slopes would gain on one coordinate, up to 1. It sets the scale where x itself is zero."""
        gain = self._push.square().flatten(1).mean(1)
        return torch.where(gain > 0, gain.clamp_max(1), 1.0)

    def neatened(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return `z` with exact zeros where it has only come near them, and its (B,) costs."""
        size = self.x.abs().flatten(1).amax(1).maximum(self.unit.flatten(1).amin(1) * self._least_scale.sqrt())
        neat = z * (z.abs() > NEAR_ZERO * per_member(size, z))
        before, after = self.cost(z), self.cost(neat)
        harmless = after <= before + self.accuracy * self.scale / 10
        return torch.where(per_member(harmless, z), neat, z), torch.where(harmless, after, before)
