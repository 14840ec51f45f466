"""Proximal gradient with a penalty that has kinks and belongs to no single parameter."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...penalties.batch import PenaltyBatch
from ...penalties.maps.splitting import ProximalMap
from ...penalties.numerical.map import ACCURACY, NumericalMap
from .accelerated import AcceleratedProximalGradient
from .optimizers import Group

Coupling = Callable[[list[Tensor]], Tensor]
"""A penalty on all of an optimizer's tensors, in their order."""


class JointMap:
    """The proximal map of a coupling plus each group's own penalty, on all the tensors laid end to end.

    Args:
        groups: The optimizer's groups, with one tensor each.
        coupling: The penalty that no group holds.
        name: What to call it in a report.
        accuracy: The duality gap to reach, as a share of the cost.
    """

    def __init__(self, groups: Sequence[Group], coupling: Coupling, name: str, accuracy: float = ACCURACY) -> None:
        self.groups, self.coupling = groups, coupling
        self.shapes = [group["params"][0].shape for group in groups]
        self.own = [PenaltyBatch(group["penalty"]) for group in groups]
        self.map = NumericalMap(self._without_maps, None, name, accuracy)
        self.map.prepare(_joined([group["params"][0].detach() for group in groups]).double())

    def __call__(self, points: list[Tensor], steps: list[Tensor]) -> list[Tensor]:
        """Return the map of a point, with a step per coordinate."""
        x, partner, limits = _joined(points), self._partner(points), [group.get("minimum") for group in self.groups]
        slopes: list[Any] = [own.known_slopes(point[None]) for own, point in zip(self.own, points)]
        plain = all(each is not None for each in slopes)
        l1 = _joined([each.expand(1, *shape) for each, shape in zip(slopes, self.shapes)]) if plain else None
        found = self._symmetric(self._parts(self.map(x, _joined(steps), partner, self._known_value, l1)))
        return [z if least is None else z.clamp(min=least) for z, least in zip(found, limits)]

    def rounded_at(self, points: list[Tensor], steps: list[Tensor]) -> tuple[list[Tensor], Coupling]:
        """Return the map of a point, and the terms without a map, with their kinks rounded stiffly about it."""
        z, rounded = self.map.rounded_at(_joined(points), _joined(steps), self._partner(points), self._known_value)
        return self._parts(z), lambda parts: rounded(_joined(parts))[0]

    def _partner(self, points: list[Tensor]) -> ProximalMap | None:
        limits = (group.get("minimum") for group in self.groups)
        bounded = any(least is not None and (point < least).any() for point, least in zip(points, limits))
        return self._known_prox if bounded or any(own.proximable is not None for own in self.own) else None

    def _parts(self, flat: Tensor) -> list[Tensor]:
        parts = flat.reshape(-1).split([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes)]

    def _symmetric(self, parts: list[Tensor]) -> list[Tensor]:
        return [(z + z.mT) / 2 if group.get("positive_definite") else z for z, group in zip(parts, self.groups)]

    def _without_maps(self, flat: Tensor, _: None) -> Tensor:
        parts = self._symmetric(self._parts(flat))
        try:
            value = self.coupling(parts)
        except (ValueError, torch.linalg.LinAlgError):  # A trial point lies outside its domain.
            return flat.sum() * math.nan
        return sum((own.mapless(z) for own, z in zip(self.own, parts) if own.mapless is not None), value)

    def _known_value(self, flat: Tensor) -> Tensor:
        return sum((own.known_value(z[None]) for own, z in zip(self.own, self._parts(flat))), flat.new_zeros(1))

    def _known_prox(self, flat: Tensor, steps: Tensor) -> Tensor:
        each = zip(self.own, self.groups, self._parts(flat), self._parts(steps))
        return _joined([own.known_prox(z[None], step[None], group.get("minimum")) for own, group, z, step in each])


class CoupledProximalGradient(AcceleratedProximalGradient):
    """The same optimizer, with the groups' maps replaced by one joint map."""

    def __init__(self, groups: Sequence[Group], joint: JointMap, curvature: Callable[[], Sequence[Tensor]]) -> None:
        super().__init__(groups, curvature=curvature)
        self.joint = joint

    def _forward_backward(self, points: list[Tensor], gradients: list[Tensor], steps: list[Tensor]) -> list[Tensor]:
        return self.joint([x - step * gradient for x, gradient, step in zip(points, gradients, steps)], steps)

    def _is_exact(self) -> bool:
        return False

    def _penalty(self) -> float:
        return super()._penalty() + float(self.joint.coupling([value.detach() for value, _ in self._members()]))


def has_kinks(groups: Sequence[Group], coupling: Coupling) -> bool:
    """Return whether a coupling needs a joint map. A smooth one is better differentiated with the loss."""
    return JointMap([group | {"penalty": None} for group in groups], coupling, "").map.has_kinks()


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts])[None]
