"""The objective of one model, for a family that drives a torch optimizer itself."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from torch import Tensor

from ...models.statistics import Parameters
from ..optim.accelerated import AcceleratedProximalGradient
from ..optim.coupled import CoupledProximalGradient
from .objective import Objective


class OneModel(Objective):
    """What `Family.objective` returns. The optimizer moves `values`, which are copies of the free parameters."""

    @cached_property
    def parameters(self) -> Parameters:
        """All parameters by name."""
        return {name: own[0].clone().requires_grad_(name in self.limits) for name, own in self.state.parameters.items()}

    @property
    def values(self) -> Parameters:
        """Those that may move."""
        return {name: self.parameters[name] for name in self.limits}

    @property
    def groups(self) -> list[Any]:
        """An optimizer's group for each of those."""
        return list(map(self.split.groups(self.model.with_values(self.parameters)).get, self.limits))

    def optimizer(self, trust_curvature: bool) -> AcceleratedProximalGradient:
        """Return an optimizer of `values`. Unless the model's curvature is trusted, steps are also kept short."""

        def curvature() -> list[Tensor]:
            gradient = None if trust_curvature else self.flat({name: own.grad for name, own in self.values.items()})  # type: ignore[misc]
            return [size[0] for size in self.parts(self.curvature(self._point(), gradient)).values()]

        if self.state.maps and self.is_joint:
            return CoupledProximalGradient(self.groups, self.state.maps[0], curvature)
        return AcceleratedProximalGradient(self.groups, curvature=curvature)

    def penalty(self) -> Tensor:
        """Return the part of the loss that `smooth` leaves out."""
        return self.charge(self._point())[0]

    def smooth(self) -> Tensor:
        """Return the smooth part of the loss."""
        return self.loss(self._point())[0]

    def closure(self) -> Tensor:
        """Return the same, and leave its gradients in `.grad`."""
        loss, gradient = self.differentiated(self._point())
        for name, part in self.parts(gradient).items():
            self.values[name].grad = part[0]
        return loss[0]

    def _point(self) -> Tensor:
        return self.flat(self.values).detach()
