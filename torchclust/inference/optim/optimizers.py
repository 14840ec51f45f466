"""Proximal optimizers: a gradient step on the loss, then each penalty's proximal map."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator
from copy import deepcopy
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._precision import HALVES, full_precision, widened
from ..._warnings import warn
from ...penalties import Penalty
from ...penalties.batch import PenaltyBatch
from ...penalties.maps.unsolved import collecting_unsolved
from ...penalties.numerical.function import with_slopes
from ...penalties.numerical.map import ACCURACY
from ...penalties.tensors import HELD_FIXED, as_number, is_learnable, needs_scalar_step

Group = dict[str, Any]

_MAX_HALVINGS = 40
"""A step that still leaves the positive definite matrices after this many halvings is not taken."""

_HOLDING = 1e-12
"""The share of the longest step at which a proximal map sees a coordinate that must not move."""

_ALIVE: weakref.WeakSet[ProximalOptimizer] = weakref.WeakSet()


def is_thresholded(value: Tensor) -> bool:
    """Return whether an optimizer that still exists applies a penalty to this tensor."""
    members = (member for optimizer in list(_ALIVE) for member in optimizer._members())
    return any(own is value and group["penalty"] is not None for own, group in members)


class ProximalOptimizer(torch.optim.Optimizer):
    """The base of the proximal optimizers. The loss that you differentiate must leave the penalties out.

    Each parameter group may hold:

    - `penalty`: a `Penalty`, applied to each of the group's tensors. If it has no `prox`, one is worked out
      numerically at every step.
    - `penalty_scale`: a factor on the penalty, such as 1 / n beside a loss that is a mean over rows.
    - `minimum`: a lower bound, a number or a tensor.
    - `positive_definite`: True to keep (..., p, p) matrices symmetric and positive definite.

    As with a module's architecture, `state_dict` leaves the penalties to the code that builds the
    optimizer, so it holds only tensors and numbers.
    """

    _map_accuracy: ClassVar[float] = ACCURACY

    def __init__(self, params: Any, lr: float, penalty: Penalty | None, **defaults: Any) -> None:
        if not lr > 0:
            raise ValueError(f"lr must be positive, got {lr}.")
        shared = {"lr": lr, "penalty": penalty, "penalty_scale": 1.0, "minimum": None, "positive_definite": False}
        super().__init__(params, shared | defaults)
        _ALIVE.add(self)

    def add_param_group(self, param_group: Group) -> None:
        penalty = param_group.get("penalty", self.defaults["penalty"])
        if penalty is not None and not isinstance(penalty, Penalty):
            raise TypeError(f"A group's penalty must be a Penalty such as L1(0.1), or None; got {penalty!r}.")
        if not param_group.get("penalty_scale", 1.0) > 0:
            raise ValueError(f"A group's penalty_scale must be positive, got {param_group['penalty_scale']}.")
        if is_learnable(penalty):
            warn(HELD_FIXED.format(solver=type(self).__name__), stacklevel=2)
        super().add_param_group(param_group)

    @property
    def _numerical_maps(self) -> dict[int, PenaltyBatch]:
        """The numerical proximal maps, by the position of their tensor. Each starts from its own last result."""
        return vars(self).setdefault("_maps", {})

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        state["param_groups"] = [{k: v for k, v in group.items() if k != "penalty"} for group in state["param_groups"]]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in (self.defaults, *self.param_groups):
            group.setdefault("penalty_scale", 1.0)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        penalties = [group["penalty"] for group in self.param_groups]
        keys, values = (
            chain.from_iterable(group["params"] for group in groups)
            for groups in (state_dict["param_groups"], self.param_groups)
        )
        # Torch would round the state to each parameter's dtype, but that of a half-precision one is float32.
        saved = state_dict["state"]
        halves = {key: value for key, value in zip(keys, values) if value.dtype in HALVES and key in saved}
        others = {key: own for key, own in saved.items() if key not in halves}
        super().load_state_dict(state_dict | {"state": deepcopy(others)})  # Steps change it in place.
        for group, penalty in zip(self.param_groups, penalties):
            group["penalty"] = penalty
        for key, value in halves.items():
            self.state[value] = {
                name: widened(each).to(value.device, copy=True) if isinstance(each, Tensor) else each
                for name, each in saved[key].items()
            }

    def _members(self) -> Iterator[tuple[Tensor, Group]]:
        return ((value, group) for group in self.param_groups for value in group["params"] if value.requires_grad)

    @full_precision
    def _proximal_step(self, place: int, x: Tensor, gradient: Tensor, step: Tensor, group: Group) -> Tensor:
        """Return one forward-backward step for the tensor at `place`, with a step per coordinate."""
        penalty: Any = group["penalty"]
        batch = self._numerical_maps.get(place)
        # A sum hands its strength to its parts when it is split, and a schedule may have changed it since.
        strength = None if batch is None or batch.mapless is None else as_number(batch.mapless.strength)
        if batch is None or batch.penalty is not penalty or strength != as_number(group["penalty"].strength):
            batch = PenaltyBatch(penalty, accuracy=self._map_accuracy)
            if batch.mapless is not None:
                self._numerical_maps[place] = batch
        if (scale := group["penalty_scale"]) != 1:  # The same move, with the map at a step `scale` times as long.
            gradient, step = gradient / scale, step * scale
        return batch.step(x[None], gradient[None], step[None], minimum_of(group, x), group["positive_definite"])[0]


def minimum_of(group: Group, x: Tensor) -> Tensor | float | None:
    """Return the group's lower bound. A tensor follows `x` to its device, as a checkpoint may come from another."""
    if isinstance(group["minimum"], Tensor):
        group["minimum"] = group["minimum"].to(x.device)
    return group["minimum"]


def is_positive_definite(matrices: Tensor) -> bool:
    """Return whether all (..., p, p) matrices have a Cholesky factor."""
    return not torch.linalg.cholesky_ex(matrices).info.any()


class _Stochastic(ProximalOptimizer):
    _map_accuracy = 1e-7  # Noise in the gradients hides more than this.

    def _direction(self, value: Tensor, gradient: Tensor, group: Group) -> tuple[Tensor, Tensor]:
        """Return the averaged gradient and the step of each coordinate."""
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in `.grad`, and return the closure's loss if there is one."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for place, (value, group) in enumerate(self._members()):
            if value.grad is not None:
                self._update(place, value, widened(value.grad.to_dense()), group)
        return loss

    @full_precision
    def _update(self, place: int, value: Tensor, gradient: Tensor, group: Group) -> None:
        gradient, step = self._direction(value, gradient, group)
        if group["lr"] == 0:
            return
        x, state = widened(value), self.state[value]
        if "unrounded" in state:  # It stands for the parameter, unless something else has changed that since.
            x = torch.where(state["unrounded"].to(value.dtype) == value, state["unrounded"], x)
        if group["positive_definite"]:
            x = self._moved_within_cone(place, x, state, (gradient + gradient.mT) / 2, (step + step.mT) / 2, group)
        else:
            x = self._moved(place, x, state, gradient, step, group)
        if value.dtype in HALVES:  # Most steps are below their rounding, and must add up.
            _keep(state, "unrounded", x)
        value.copy_(x)

    def _moved_within_cone(
        self, place: int, x: Tensor, state: dict[str, Any], gradient: Tensor, step: Tensor, group: Group
    ) -> Tensor:
        """Return matrices after a step that is short enough to keep them positive definite."""
        for halvings in range(_MAX_HALVINGS):
            moved = self._moved(place, x, state, gradient, step / 2**halvings, group)
            # Staying above half the old matrix keeps clear of the boundary, where gradients explode.
            if is_positive_definite(moved - x / 2):
                return moved
        return x

    def _moved(
        self, place: int, value: Tensor, state: dict[str, Any], gradient: Tensor, step: Tensor, group: Group
    ) -> Tensor:
        """Return the tensor after one step. A coordinate whose step is 0 stays as it is."""
        if group["penalty"] is None:
            return self._proximal_step(place, value, gradient, step, group)
        held = step == 0
        step = torch.where(held, _HOLDING * step.amax(), step).clamp_min(torch.finfo(step.dtype).tiny ** 0.5)
        if not state.get("differentiates"):
            with collecting_unsolved() as reports:
                moved = self._proximal_step(place, value, gradient, step, group)
            if reports:
                state["differentiates"] = place in self._numerical_maps
                instead = " It is differentiated from now on, which gives no exact zeros." * (
                    place in self._numerical_maps
                )
                warn(reports[0] + instead, RuntimeWarning, stacklevel=2)
        if state.get("differentiates"):
            batch = PenaltyBatch(group["penalty"])
            (slope, _) = with_slopes(lambda own: [PenaltyBatch(batch.mapless).value(own[None])], value)
            gradient = gradient + group["penalty_scale"] * slope
            moved = self._proximal_step(place, value, gradient, step, group | {"penalty": batch.proximable})
        return torch.where(held, value, moved)


class ProximalSGD(_Stochastic):
    """Proximal stochastic gradient descent with momentum.

    The momentum buffer averages the gradients rather than adding them up, so the fixed points are the
    penalized optima at any momentum. `torch.optim.SGD` takes steps 1 / (1 - momentum) times as long.

    Args:
        params: Tensors or parameter groups; see `ProximalOptimizer`.
        lr: The step.
        momentum: The decay of the average, in [0, 1).
        penalty: The penalty of groups that name none.
    """

    def __init__(self, params: Any, lr: float = 1e-3, momentum: float = 0.0, penalty: Penalty | None = None) -> None:
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), got {momentum}.")
        super().__init__(params, lr, penalty, momentum=momentum)

    def _direction(self, value: Tensor, gradient: Tensor, group: Group) -> tuple[Tensor, Tensor]:
        if group["momentum"]:
            state = self.state[value]
            gradient = _keep(state, "average", state.get("average", gradient).lerp(gradient, 1 - group["momentum"]))
        return gradient, torch.full_like(gradient, group["lr"])


class ProximalAdam(_Stochastic):
    """Adam, followed by the proximal map at Adam's own step for each coordinate.

    Thresholding at the bare learning rate would solve a different problem. A coordinate that has never had a gradient,
    such as an embedding that no batch has used, has no step yet, so the penalty leaves it alone.

    Args:
        params: Tensors or parameter groups; see `ProximalOptimizer`.
        lr: The step.
        betas: The decay of the first and of the second moment.
        eps: The offset in the denominator.
        penalty: The penalty of groups that name none.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        penalty: Penalty | None = None,
    ) -> None:
        if not (all(0 <= beta < 1 for beta in betas) and eps > 0):
            raise ValueError(f"betas must lie in [0, 1) and eps must be positive, got {betas} and {eps}.")
        super().__init__(params, lr, penalty, betas=betas, eps=eps)

    def _direction(self, value: Tensor, gradient: Tensor, group: Group) -> tuple[Tensor, Tensor]:
        state, (first, second) = self.state[value], group["betas"]
        if "count" not in state:
            state.update(count=0, average=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        if not isinstance(state["count"], Tensor):  # A graph would hold a number fixed.
            state["count"] = gradient.new_full((), state["count"])
        count = state["count"].add_(1)
        average = state["average"].lerp_(gradient, 1 - first) / _weight_so_far(first, count)
        spread = (state["square"].lerp_(gradient.square(), 1 - second) / _weight_so_far(second, count)).sqrt()
        used = spread != 0
        if group["penalty"] is not None and needs_scalar_step(group["penalty"]):
            spread = (spread.square().sum() / used.sum().clamp_min(1)).sqrt()  # One step spares the map its iterations.
        return average, used * (group["lr"] / (spread + group["eps"]))


def _weight_so_far(decay: float, count: Tensor) -> Tensor:
    """Return 1 - decay**count, to all digits."""
    return -(count * (math.log(decay) if decay else -math.inf)).expm1()


def _keep(state: dict[str, Any], name: str, value: Tensor) -> Tensor:
    """Store a value in the memory of its last one, which is where a captured step reads it."""
    return state[name].copy_(value) if name in state else state.setdefault(name, value)
