"""`model.loss` on rows that come in chunks, divided as a proximal optimizer needs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.penalized import PenaltySplit
from ...models.statistics import Density, Parameters
from ...penalties.batch import PenaltyBatch
from ..data.rows import Rows
from ..optim.accelerated import AcceleratedProximalGradient
from ..optim.coupled import CoupledProximalGradient, JointMap, has_kinks
from ..optim.curvature import MeasuredCurvature
from ..processes import add_across

LEAST_COUNT = 1e-3
"""The share of one row that an empty cluster is taken to hold, so that its steps stay finite."""

REMEASURE_AFTER = 0.1
"""The curvature is measured again once a coordinate has moved this far, in standard deviations of one row."""

STALLED_GAIN, STALLED_TOLERANCES = 1e-4, 1000
"""A solver has stalled if it stops while a full step promises this much per cell, and this many tolerances."""


@dataclass
class NumericalMaps:
    """The numerical proximal maps of one model. Handing them from one M-step to the next spares each a cold start.

    Attributes:
        own: Those of single parameters, by the position of their group.
        joint: That of a remainder with kinks.
        is_smooth: Whether the remainder has been found to have none.
    """

    own: dict[int, PenaltyBatch] = field(default_factory=dict)
    joint: JointMap | None = None
    is_smooth: bool = False


class Objective:
    """The loss of one model: a smooth part to differentiate, and groups whose penalties an optimizer applies.

    With `responsibilities` the log-likelihood gives way to EM's lower bound on it, the expected log joint. The part
    of the penalty that no group holds joins the smooth part; if it has kinks, it gets a proximal map instead.

    Args:
        model: The model. It is not changed: `values` holds copies of its parameters, which the optimizer moves.
        free: The names of the parameters that may move.
        density: A function from a model to its joint log density on a chunk.
        rows: The data.
        chunk_size: The rows per chunk.
        responsibilities: (K, n) for this process's rows, times their weights.
        split: A function from the model to the penalty to use in place of its own.
        maps: Those of an earlier objective with the same penalty.
    """

    def __init__(
        self,
        model: BaseMixture,
        free: list[str],
        density: Callable[[BaseMixture], Density],
        rows: Rows,
        chunk_size: int,
        responsibilities: Tensor | None = None,
        split: Callable[[BaseMixture], PenaltySplit] | None = None,
        maps: NumericalMaps | None = None,
    ) -> None:
        stored = model._stored_parameters()
        self.parameters = {name: value.detach().clone().requires_grad_(name in free) for name, value in stored.items()}
        self.values, self.model = {name: self.parameters[name] for name in free}, model.with_values(self.parameters)
        self.density, self.rows, self._chunk_size, self.responsibilities = density, rows, chunk_size, responsibilities
        penalty = split(self.model) if split else self.model._split_penalty()
        groups = penalty.groups(self.model)
        self.groups, self.remainder = [groups.pop(name) for name in free], penalty.remainder
        self.constant = _penalty_of(list(groups.values()))  # What the frozen parameters pay.
        self.maps = maps or NumericalMaps()
        for place, batch in self.maps.own.items():
            self.groups[place]["penalty"] = batch.penalty
        if self.remainder is not None and free and not self.maps.is_smooth:
            self._map_remainder(self.remainder)
        self._measure: MeasuredCurvature | None = None
        self._measured: Parameters = {}
        self._measured_at: Parameters = {}

    def optimizer(self, trust_curvature: bool) -> AcceleratedProximalGradient:
        """Return an optimizer of `values`. Unless the model's curvature is trusted, steps are also kept short."""
        curvature = self.curvature if trust_curvature else self.bounded
        if self.maps.joint is not None:
            return CoupledProximalGradient(self.groups, self.maps.joint, curvature)
        optimizer = AcceleratedProximalGradient(self.groups, curvature=curvature)
        optimizer._numerical_maps.update(self.maps.own)
        self.maps.own = optimizer._numerical_maps
        return optimizer

    def penalty(self) -> Tensor | float:
        """Return the part of the penalty that the optimizer applies."""
        joint = self.maps.joint
        coupled = 0.0 if joint is None else joint.coupling([value.detach() for value in self.values.values()])
        return _penalty_of(self.groups) + coupled

    def smooth(self) -> Tensor:
        """Return the smooth part of the loss, over all processes. It is infinite outside the parameters' domain."""
        parts = [self.on_chunk(self.model, chunk, shares) for chunk, shares in self._pass()]
        return add_across([sum(parts[1:], parts[0])], self.rows.distributed)[0] + self._rest()

    def closure(self) -> Tensor:
        """Return the smooth part too, and leave its gradients in `.grad`."""
        parts = (self.with_gradients(self.model, chunk, shares) for chunk, shares in self._pass())
        totals = next(parts)
        for part in parts:
            totals = [total + each for total, each in zip(totals, part)]
        totals = add_across(totals, self.rows.distributed)
        if self.remainder is not None:
            totals = [total + each for total, each in zip(totals, self.remainder_with_gradients(self.model))]
        for value, gradient in zip(self.values.values(), totals[1:]):
            value.grad = gradient
        return totals[0] + self.constant

    def on_chunk(self, model: BaseMixture, chunk: Chunk, shares: Tensor | None = None) -> Tensor:
        """Return minus the log-likelihood of one chunk, or minus its bound under (K, n) `shares`."""
        try:
            joint = self.density(model)(chunk if shares is None else chunk.unlabelled())
        except (ValueError, torch.linalg.LinAlgError):  # A distribution refuses a trial step outside its domain.
            return chunk.x.new_tensor(math.inf, dtype=torch.float64)
        if shares is None:
            return -chunk.total(joint.logsumexp(-2))
        return -(shares * joint.masked_fill(shares == 0, 0)).sum(dtype=torch.float64)

    def with_gradients(self, model: BaseMixture, chunk: Chunk, shares: Tensor | None = None) -> list[Tensor]:
        """Return `on_chunk`, followed by its gradient in each free parameter."""
        return self._differentiated(lambda: self.on_chunk(model, chunk, shares), model)

    def remainder_with_gradients(self, model: BaseMixture) -> list[Tensor]:
        """The same for the part of the penalty that no group holds."""
        assert self.remainder is not None
        return self._differentiated(partial(self.remainder, model), model)

    def curvature(self) -> list[Tensor]:
        """Return the model's own curvature where it gives one, and a measured one for the rest and the remainder."""
        with torch.no_grad():
            counts = self._counts()
            known = {"logits": counts} | self.model.curvature(counts)
        unknown = [name for name in self.values if name not in known]
        if (unknown or self.remainder is not None) and self._has_moved():
            self._measure = self._measure or MeasuredCurvature(
                {name: self.values[name] for name in unknown}, self.rows.distributed
            )
            self._measured = self._measure(self._weighted_densities) if unknown else {}
            if self.remainder is not None:
                own = MeasuredCurvature(self.values, False)(self._remainder_term)
                self._measured = {name: size + self._measured.get(name, 0) for name, size in own.items()}
            self._measured_at = {name: value.detach().clone() for name, value in self.values.items()}
        return [known.get(name, 0) + self._measured.get(name, 0) for name in self.values]  # type: ignore[misc]

    def bounded(self) -> list[Tensor]:
        """Return `curvature`, raised so that no coordinate is pushed further than its own size plus one.

        Far from the optimum, or where a density saturates, the Hessian says nothing of how far to go.
        """
        sizes = []
        for value, group, curvature in zip(self.values.values(), self.groups, self.curvature()):
            assert value.grad is not None
            force = value.grad.abs() + _slope(group["penalty"], value)
            size = torch.maximum(curvature, force / _reach(value)).clamp_min(torch.finfo(value.dtype).tiny ** 0.25)
            sizes.append((size + size.mT) / 2 if group.get("positive_definite") else size)
        return sizes

    @torch.no_grad()
    def has_stalled(self, optimizer: AcceleratedProximalGradient, tolerance: float) -> bool:
        """Return whether a solver that has stopped gaining is short of an optimum, as happens at a kink."""
        if optimizer._last_scale() == 1:
            return False
        self.closure()
        values, curvatures = list(self.values.values()), self.bounded()
        gradients: list[Any] = [value.grad for value in values]
        steps = [(1 / curvature).expand_as(value) for value, curvature in zip(values, curvatures)]
        moves = map(torch.sub, optimizer._forward_backward(values, gradients, steps), values)
        promised = sum(float((move.square() * curvature).sum()) for move, curvature in zip(moves, curvatures)) / 2
        return promised > max(STALLED_GAIN * self.rows.weight * self.model.n_features, STALLED_TOLERANCES * tolerance)

    def _map_remainder(self, remainder: Callable[[Any], Tensor]) -> None:
        """Move the remainder out of the smooth part and into a joint proximal map, if it has kinks."""
        if self.maps.joint is None:
            model, names, stored = self.model, list(self.values), self.parameters

            def coupling(values: list[Tensor]) -> Tensor:
                fixed = {
                    name: value.detach().to(values[0].dtype) for name, value in stored.items() if name not in names
                }
                return remainder(model.with_values(fixed | dict(zip(names, values))))

            name = f"the part of {type(model).__name__}'s penalty that is not registered on one parameter"
            self.maps.is_smooth = not has_kinks(self.groups, coupling)
            self.maps.joint = None if self.maps.is_smooth else JointMap(self.groups, coupling, name)
        if self.maps.joint is not None:
            self.remainder = None

    def _pass(self) -> Iterator[tuple[Chunk, Tensor | None]]:
        for place, chunk in self.rows.placed_chunks(self._chunk_size):
            yield chunk, None if self.responsibilities is None else self.responsibilities[:, place]

    def _rest(self) -> Tensor | float:
        return self.constant if self.remainder is None else self.constant + self.remainder(self.model)

    def _differentiated(self, function: Callable[[], Tensor], model: BaseMixture) -> list[Tensor]:
        stored = self.parameters if model is self.model else model._stored_parameters()
        values = [stored[name] for name in self.values]
        with torch.enable_grad():
            loss = function()
            if not loss.requires_grad:
                return [loss, *map(torch.zeros_like, values)]
            return [loss.detach(), *torch.autograd.grad(loss, values, materialize_grads=True)]

    def _counts(self) -> Tensor:
        counts = self.rows.weight * self.model.weights
        if self.responsibilities is not None:
            counts = counts.maximum(add_across([self.responsibilities.sum(1)], self.rows.distributed)[0].to(counts))
        return counts.clamp_min(LEAST_COUNT * self.rows.weight / self.rows.n_rows)

    def _weighted_densities(self) -> Iterator[tuple[Tensor, Tensor]]:
        for chunk, shares in self._pass():
            joint = self.density(self.model)(chunk.unlabelled())
            if shares is None:
                shares = chunk.weighted(chunk.mask_other_clusters(joint.detach()).softmax(0))
            yield joint.masked_fill(shares == 0, 0), shares

    def _remainder_term(self) -> list[tuple[Tensor, Tensor]]:
        assert self.remainder is not None
        value = self.remainder(self.model)
        return [(value, torch.ones_like(value))]

    @torch.no_grad()
    def _has_moved(self) -> bool:
        for name, size in self._measured.items():
            move = (self.values[name] - self._measured_at[name]).abs()
            units = torch.maximum((size / self.rows.weight).sqrt(), 1 / _reach(self.values[name]))
            if (move * units > REMEASURE_AFTER).any():
                return True
        return not self._measured


def _penalty_of(groups: list[dict[str, Any]]) -> Tensor | float:
    return sum(PenaltyBatch(group["penalty"]).value(group["params"][0].detach()[None])[0].double() for group in groups)


def _reach(value: Tensor) -> Tensor:
    value = value.detach()
    return 1 + torch.maximum(value.abs(), value.square().mean().sqrt())


def _slope(penalty: Any, value: Tensor) -> Tensor | float:
    if penalty is None:
        return 0.0
    with torch.enable_grad():
        point = value.detach().requires_grad_()
        return torch.autograd.grad(penalty(point) + 0 * point.sum(), point)[0].abs().nan_to_num(0.0, 0.0)
