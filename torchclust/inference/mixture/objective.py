"""A batch's loss with a step size for every coordinate, so that no solver has a learning rate to tune."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture
from ...models.statistics import Parameters
from ...penalties.batch import PenaltyBatch
from ..optim.batched import Descent, minimized
from ..optim.curvature import measured_curvature
from ..optim.runs import Run
from ..runtime import spans
from .loss import Loss
from .members import over_members
from .state import Penalties, State, chosen, joined, select

LEAST_COUNT = 1e-3
"""The share of one row that an empty cluster is taken to hold, so that its steps stay finite."""

REMEASURE_AFTER = 0.1
"""The curvature is measured again once a coordinate has moved this far, in standard deviations of one row."""

STALLED_GAIN, STALLED_TOLERANCES = 1e-4, 1000
"""A solver has stalled if it stops while a full step promises this much per cell, and this many tolerances."""


class Objective(Loss):
    """The problem that `optim.batched` descends. It remembers what it last measured, and replaces that as a whole."""

    trusts_curvature = False
    """Whether `linearized` takes the curvature as it is, and does not raise it to keep steps short."""

    _measured: tuple[Parameters, Parameters] = {}, {}  # The measured part of the curvature, and where it was taken.
    _linearized: tuple[Tensor, ...] = ()

    @cached_property
    def run(self) -> Run:
        """The limit on the inner steps."""
        return self.state.run or Run()

    def __getitem__(self, members: Tensor | slice) -> Objective:
        part = copy.copy(self)
        part.state, part.penalties, part.start = self.state[members], self.penalties[members], self.start[members]
        part.misfit = self.misfit[members]
        part._counts = self._counts[members]
        part._measured = select(self._measured[0], members), select(self._measured[1], members)
        part._linearized = tuple(each[members] for each in self._linearized)
        return part

    def linearized(self, point: Tensor) -> tuple[Tensor, ...]:
        """Return the loss, the loss plus the charge, the gradient and the curvature."""
        last = self._linearized[0] if self._linearized else None
        if not (point is last or (last is not None and self.run.length is None and torch.equal(point, last))):
            (loss, gradient), inside = self.differentiated(point), point
            if not self.run.sees(sound := loss.abs() < math.inf):
                gradient = torch.where(sound[:, None], gradient, 0)
                inside = torch.where(sound[:, None], point, self.start)
            value = loss + self.charge(point)
            curvature = self.curvature(inside, None if self.trusts_curvature else gradient, sound)
            self._linearized = point, loss, value, gradient, curvature
        return self._linearized[1:]

    def curvature(self, point: Tensor, gradient: Tensor | None, changed: Tensor | bool = True) -> Tensor:
        """Return the (B, N) inverse step sizes: the model's own curvature where it gives one, and else a measured one.

        Far from the optimum, or where a density saturates, the Hessian says nothing of how far to go. So, given the
        `gradient`, the curvature is raised until no coordinate is pushed further than its own size plus one.
        """
        parts = self.parts(point)
        sizes = over_members(
            self._own_curvature, self.model, self.parameters_at(point), Penalties(), self._counts, maps=self.maps
        )
        unknown = [name for name in parts if name not in sizes]
        if gradient is None and not (unknown or self.has_smooth_rest):
            return self.flat(sizes)
        reach = {name: _reach(part) for name, part in parts.items()}
        for name, size in self._remeasured(parts, reach, unknown, changed).items():
            sizes[name] = sizes[name] + size if name in sizes else size
        if gradient is None:
            return self.flat(sizes)
        forces = self.parts(gradient.abs())
        for name, part in parts.items():
            if term := self.penalties.terms.get(name):
                forces[name].add_(_slopes(term, part), alpha=self.split.weight)
            size = sizes[name].maximum(forces[name] / reach[name]).clamp_min_(torch.finfo(part.dtype).tiny ** 0.25)
            sizes[name] = (size + size.mT) / 2 if name in self.matrices else size
        return self.flat(sizes)

    def step_sizes(self, point: Tensor) -> Parameters:
        """Return the (B, ...) steps by parameter. At an optimum they are its variances."""
        return self.parts(1 / self.curvature(point, self.differentiated(point)[1]))

    def has_stalled(self, descent: Descent, tolerance: float) -> Tensor:
        """Return whether each member, which has stopped gaining, is short of an optimum, as happens at a kink."""
        point, suspects = descent.point, descent.shortened
        if self.run.sees(~suspects):
            return suspects
        gradient = self.differentiated(point)[1]
        curvature = self.curvature(point, gradient, suspects)
        move = self.prox(point - gradient / curvature, 1 / curvature, suspects) - point
        least = max(STALLED_GAIN * self.rows.weight * self.model.n_features, STALLED_TOLERANCES * tolerance)
        return suspects & ((move.square() * curvature).sum(1) / 2 > least)

    def lowered(self, tolerance: float, max_iter: int, share: float = 0.0) -> State:
        """Return the models after `optim.batched.minimized`."""
        if not self.limits:
            return State(self.state.parameters)
        # A member that has finished costs as much as the others. On a CPU only small ones gain more than that,
        # and those that share a pass over a stream or the warm start of a numerical map.
        gains = not self.start.is_cpu or not (self.is_exact or self.is_joint)
        size = self.misfit.group_size()
        if not gains and len(self.start) > max(size, 1):
            groups = [self[members] for members in spans(len(self.start), size)]
            found = [group.lowered(tolerance, max_iter, share) for group in groups]
            sizes, points = zip(*(group._measured for group in groups))
            self._measured = joined(sizes), joined(points)
            flags: list[Any] = [own.stalled for own in found]
            return State(joined([own.parameters for own in found]), stalled=torch.cat(flags), maps=self.state.maps)
        descent = minimized(self, tolerance, max_iter, share)
        stalled = self.has_stalled(descent, tolerance) | ~descent.value.isfinite()
        parameters = {name: value.contiguous() for name, value in self.parameters_at(descent.point).items()}
        return State(parameters, stalled=stalled, maps=self.state.maps)

    @cached_property
    def _counts(self) -> Tensor:
        """The (B, K) least sizes of the clusters: their responsibilities, if there are any."""
        counts = self.start.new_zeros(len(self.start), self.model.n_components)
        if (own := self.misfit.counts()) is not None:
            counts = own.to(counts)
        return counts.clamp_min(LEAST_COUNT * self.rows.weight / self.rows.n_rows)

    def _own_curvature(self, model: BaseMixture, least: Tensor) -> Parameters:
        counts = (self.rows.weight * model.weights).maximum(least)
        known = {"logits": counts} | model.curvature(counts)
        return {name: size.expand_as(self._forms[name]) for name, size in known.items() if name in self.limits}

    def _remeasured(self, parts: Parameters, reach: Parameters, unknown: list[str], changed: Any) -> Parameters:
        """Return the curvature of the density in the `unknown` parameters, plus that of the penalty's smooth rest."""
        old, then = self._measured
        if old:
            units = {name: (size / self.rows.weight).sqrt_().maximum(reach[name] ** -1) for name, size in old.items()}
            moves = [(parts[name] - then[name]).abs_().mul_(units[name]).reshape(len(self.start), -1) for name in old]
            changed = changed & (torch.cat(moves, 1) > REMEASURE_AFTER).any(1)
        if not (unknown or self.has_smooth_rest) or (old and self.run.sees(~changed)):
            return old
        if old and self.run.length is None and self.start.is_cpu and not changed.all():
            members = changed.nonzero()[:, 0]  # On a CPU, the others would cost as much as these.
            new = self[members]._measure(select(parts, members), unknown)
            new = {name: size.index_copy(0, members, new[name]) for name, size in old.items()}
        else:
            new = self._measure(parts, unknown)
        self._measured = (chosen(changed, new, old), chosen(changed, parts, then)) if old else (new, parts)
        return self._measured[0]

    def _measure(self, parts: Parameters, unknown: list[str]) -> Parameters:
        leaves = {name: part.detach().requires_grad_() for name, part in parts.items()}
        values, probed = self.state.parameters | leaves, {name: leaves[name] for name in unknown}
        new = measured_curvature(lambda: self.misfit.terms(values), probed, self.run, self.misfit.is_sharded)
        if self.has_smooth_rest:
            own = measured_curvature(
                lambda: [(rest := self._rest(values), torch.ones_like(rest))], leaves, Run(), False
            )
            new = {name: size + new.get(name, 0) for name, size in own.items()}
        return new


def _reach(values: Tensor) -> Tensor:
    each = values.reshape(len(values), -1)
    typical = torch.linalg.vector_norm(each, dim=1, keepdim=True).div_(each.shape[1] ** 0.5)
    return each.abs().clamp_min_(typical).add_(1).view_as(values)


def _slopes(term: PenaltyBatch, values: Tensor) -> Tensor:
    """Return the sizes of a penalty's derivatives, which are 0 at a kink."""
    if (slopes := term.l1_slopes(values)) is not None:
        return slopes * (values != 0)
    with torch.enable_grad():
        point = values.detach().requires_grad_()
        return torch.autograd.grad(term.value(point).sum() + 0 * point.sum(), point)[0].abs().nan_to_num_(0.0, 0.0)
