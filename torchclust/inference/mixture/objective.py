"""`model.loss` on rows that come in chunks, divided as a proximal optimizer needs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.penalized import PenaltySplit
from ...models.statistics import Density, Parameters
from ...models.substitution import value_of
from ...penalties import L1
from ...penalties.batch import PenaltyBatch
from ..data.rows import Rows
from ..optim.accelerated import AcceleratedProximalGradient
from ..optim.curvature import MeasuredCurvature
from ..optim.kinks import kinks_at_zero
from ..optim.optimizers import proximal_step
from ..runtime import add_across

LEAST_COUNT = 1e-3
"""The share of one row that an empty cluster is taken to hold, so that its steps stay finite."""

REMEASURE_AFTER = 0.1
"""The curvature is measured again once a coordinate has moved this far, in standard deviations of one row."""

STALLED_GAIN, STALLED_TOLERANCES = 1e-4, 1000
"""A solver has stalled if it stops while a full step promises this much per cell, and this many tolerances."""


class Objective:
    """The loss of one model: a smooth part to differentiate, and groups whose penalties an optimizer applies.

    With `responsibilities` the log-likelihood gives way to EM's lower bound on it, the expected log joint.

    Args:
        model: The model. It is not changed: `values` holds copies of its parameters, which the optimizer moves.
        free: The names of the parameters that may move.
        density: A function from a model to its joint log density on a chunk.
        rows: The data.
        chunk_size: The rows per chunk.
        responsibilities: (K, n) for this process's rows, times their weights.
        split: A function from the model to the penalty to use in place of its own.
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
    ) -> None:
        stored = model.stored_parameters()
        self.parameters = {name: value.detach().clone().requires_grad_(name in free) for name, value in stored.items()}
        self.values, self.model = {name: self.parameters[name] for name in free}, model.with_values(self.parameters)
        self.density, self.rows, self.chunk_size, self.responsibilities = density, rows, chunk_size, responsibilities
        penalty = split(self.model) if split else _thresholding_kinks(self.model, free)
        groups = penalty.groups(self.model)
        self.groups, self.remainder = [groups.pop(name) for name in free], penalty.remainder
        self.constant = _penalty_of(list(groups.values()))  # What the frozen parameters pay.
        self._measure: MeasuredCurvature | None = None
        self._measured: Parameters = {}
        self._measured_at: Parameters = {}

    def optimizer(self, trust_curvature: bool) -> AcceleratedProximalGradient:
        """Return an optimizer of `values`. Unless the model's curvature is trusted, steps are also kept short."""
        return AcceleratedProximalGradient(self.groups, curvature=self.curvature if trust_curvature else self.bounded)

    def penalty(self) -> Tensor | float:
        """Return the part of the penalty that the groups hold."""
        return _penalty_of(self.groups)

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
        if optimizer.last_scale() == 1:
            return False
        self.closure()
        promised = 0.0
        for value, group, curvature in zip(self.values.values(), optimizer.param_groups, self.bounded()):
            assert value.grad is not None
            move = proximal_step(value, value.grad, (1 / curvature).expand_as(value), group) - value
            promised += float((move.square() * curvature).sum()) / 2
        return promised > max(STALLED_GAIN * self.rows.weight * self.model.n_features, STALLED_TOLERANCES * tolerance)

    def _pass(self) -> Iterator[tuple[Chunk, Tensor | None]]:
        for place, chunk in self.rows.placed_chunks(self.chunk_size):
            yield chunk, None if self.responsibilities is None else self.responsibilities[:, place]

    def _rest(self) -> Tensor | float:
        return self.constant if self.remainder is None else self.constant + self.remainder(self.model)

    def _differentiated(self, function: Callable[[], Tensor], model: BaseMixture) -> list[Tensor]:
        stored = self.parameters if model is self.model else model.stored_parameters()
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


def _thresholding_kinks(model: BaseMixture, free: list[str]) -> PenaltySplit:
    """Return the model's split, with any weighted L1 that hides in the remainder moved over to be thresholded."""
    split, stored = model.split_penalty(), model.stored_parameters()
    if (rest := split.remainder) is None:
        return split
    found = {
        name: kinks_at_zero(lambda value, name=name: rest(model.with_values({name: value})), stored[name])  # type: ignore[misc]
        for name in free
    }
    lassos = {name: L1(1.0, weights) for name, weights in found.items() if weights.any()}
    joined = {name: split.separable[name] + own if name in split.separable else own for name, own in lassos.items()}
    return PenaltySplit(
        split.separable | joined,
        lambda view: rest(view) - sum(own(value_of(view, name)) for name, own in lassos.items()),
    )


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
