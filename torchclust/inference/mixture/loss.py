"""`model.loss` for a batch of models, on rows that come in chunks, divided as proximal steps need it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.statistics import Parameters
from ...models.substitution import stored_parameters
from ...models.terms import PenaltySplit, split_penalty
from ...penalties.batch import PenaltyBatch
from ..optim.coupled import JointMap, has_kinks
from ..processes import add_across
from .members import over_members, unless_refused
from .misfit import Misfit
from .state import Penalties, State, batch_size, penalty_total, select


def free_parameters(model: BaseMixture) -> list[str]:
    """Return the names of the parameters that a fit moves."""
    return [name for name, value in stored_parameters(model).items() if value.requires_grad and value.numel()]


class Loss:
    """The losses of B models at (B, N) points, which hold their free parameters end to end.

    `loss` is the smooth part, and `charge` is the part of the penalty that `prox` applies. Any other part of the
    penalty joins the smooth part; if it has kinks, it gets a numerical proximal map instead.

    Args:
        model: The model. It is only read.
        maps: Whether the model's methods can be vectorized.
        misfit: The part of the loss that the rows enter.
        state: The values to start from.
        penalties: The members' penalties; or terms by parameter, which take the place of the whole penalty.
    """

    def __init__(
        self,
        model: BaseMixture,
        maps: bool,
        misfit: Misfit,
        state: State,
        penalties: Penalties | dict[Any, PenaltyBatch],
    ) -> None:
        self.model, self.maps, self.misfit, self.rows, self.state = model, maps, misfit, misfit.rows, state
        self.limits = {name: model.constraint(name) for name in free_parameters(model)}
        self.matrices = [name for name, limits in self.limits.items() if limits.get("positive_definite")]
        self.start, self._forms = self.flat(state.parameters), {name: state.parameters[name][0] for name in self.limits}
        self._last: tuple[Tensor | None, Parameters] = None, {}
        if isinstance(penalties, dict):
            self.split, self.penalties = PenaltySplit({}, None), Penalties(penalties)
        else:
            self.split, given = split_penalty(model), Penalties.of(model).terms | penalties.terms
            self.penalties = replace(penalties, terms={name: given[name] for name in self.split.terms})
        if self.split.remainder is not None and self.limits and state.maps is None:
            self.state = replace(state, maps=self._joint_maps(penalties))
        self.is_joint = any(self.state.maps or ())
        self.has_smooth_rest = self.split.remainder is not None and not self.is_joint
        self.is_exact = not self.is_joint and all(term.mapless is None for term in self.penalties.terms.values())

    def flat(self, parts: Parameters) -> Tensor:
        """Lay (B, ...) tensors of the free parameters' shapes end to end."""
        count = batch_size(self.state.parameters)
        pieces = [parts[name].reshape(count, -1) for name in self.limits]
        return torch.cat(pieces, 1) if pieces else self.model.logits.new_zeros(count, 0)

    def parts(self, point: Tensor) -> Parameters:
        """Undo `flat`."""
        if point is not self._last[0]:  # A trial asks for the same point several times.
            pieces, parts = point.split_with_sizes([like.numel() for like in self._forms.values()], 1), {}
            for (name, like), piece in zip(self._forms.items(), pieces):
                parts[name] = (piece if piece.dtype == like.dtype else piece.to(like.dtype)).view(-1, *like.shape)
            self._last = point, parts
        return dict(self._last[1])

    def parameters_at(self, point: Tensor) -> Parameters:
        """Return all parameters, the frozen ones too."""
        return self.state.parameters | self.parts(point)

    def clamped(self, point: Tensor) -> Tensor:
        """Raise each coordinate to its minimum."""
        return point if self._floors is None else point.maximum(self._floors)

    @cached_property
    def _floors(self) -> Tensor | None:
        floors = {name: own["minimum"] for name, own in self.limits.items() if own.get("minimum") is not None}
        if not floors:
            return None
        lowest = self.parts(torch.full_like(self.start, -math.inf))
        return self.flat(lowest | {name: lowest[name].clamp(min=own) for name, own in floors.items()})[0]

    def within_domain(self, point: Tensor, values: Tensor) -> Tensor:
        """Return (B,) `values`, with infinity for a member whose matrices should be positive definite and are not."""
        for name in self.matrices:
            failed = torch.linalg.cholesky_ex(self.parts(point)[name]).info.reshape(len(point), -1).any(1)
            values = values.masked_fill(failed, math.inf)
        return values

    def loss(self, point: Tensor) -> Tensor:
        """Return the (B,) smooth part, over all processes. It is not finite outside the parameters' domain."""
        values = self.parameters_at(point)
        total = self.misfit.total(values)
        return self.within_domain(point, total + self._rest(values) if self.has_smooth_rest else total)

    def differentiated(self, point: Tensor, batch: Chunk | None = None, factor: Any = 1) -> tuple[Tensor, Tensor]:
        """Return `loss` and its (B, N) gradient; or their estimates from a `batch` that counts `factor` times."""
        if batch is not None:
            loss, gradient = (factor * each for each in self._with_gradient(point, self.misfit.loss, (batch, None)))
        else:
            found = (self._with_gradient(point, self.misfit.loss, piece) for piece in self.misfit.pieces())
            loss, gradient = next(found)
            for more in found:
                loss, gradient = loss + more[0], gradient + more[1]
            loss, gradient = add_across([loss, gradient], self.misfit.is_sharded)
        if self.has_smooth_rest:
            loss, gradient = map(torch.add, (loss, gradient), self._with_gradient(point, self._rest))
        return self.within_domain(point, loss), gradient

    def charge(self, point: Tensor) -> Tensor:
        """Return the (B,) part of the penalty that `loss` leaves out."""
        values = self.parameters_at(point)
        terms = penalty_total(self.penalties, values)
        if self.split.weight != 1:
            terms = self.split.weight * terms
        return terms + self._rest(values) if self.is_joint else terms

    def prox(self, point: Tensor, steps: Tensor, active: Tensor) -> Tensor:
        """Apply the proximal map of `charge`, within the constraints. Only the `active` members' results count."""
        if self.is_joint:
            point, maps = point.clone(), self.state.maps or []
            for member in active.nonzero()[:, 0].tolist():
                own, sizes = (list(select(self.parts(each), member).values()) for each in (point, steps))
                point[member] = torch.cat([z.flatten() for z in maps[member](own, sizes)])
            return point
        parts, lengths = self.parts(point), self.parts(steps if self.split.weight == 1 else steps * self.split.weight)
        for name, limits in self.limits.items():
            z = self.penalties.on(name).prox(parts[name], lengths[name], limits.get("minimum"), name in self.matrices)
            parts[name] = (z + z.mT) / 2 if name in self.matrices else z
        return self.flat(parts)

    def _rest(self, values: Parameters) -> Tensor:
        def rest(members: slice) -> Tensor:
            assert self.split.remainder is not None
            own, penalties = select(values, members), self.penalties[members]
            return over_members(self.split.remainder, self.model, own, penalties, maps=self.maps)

        return unless_refused(rest, values).double()

    @torch.enable_grad()
    def _with_gradient(self, point: Tensor, function: Callable[..., Tensor], *arguments: Any) -> tuple[Tensor, Tensor]:
        value = function(self.parameters_at(point := point.detach().requires_grad_()), *arguments)
        if not value.requires_grad:
            return value, torch.zeros_like(point)
        return value.detach(), torch.autograd.grad(value.sum(), point, materialize_grads=True)[0]

    def _joint_maps(self, penalties: Any) -> list[JointMap | None]:
        """Return each member's map of the whole penalty; or None for all, if what no term holds has no kinks."""
        name = f"the part of {type(self.model).__name__}'s penalty that is not registered on one parameter"

        def problem(model: BaseMixture) -> tuple[Any, Any]:
            split: Any = split_penalty(model)
            frozen = {key: value for key, value in stored_parameters(model).items() if key not in self.limits}

            def coupling(values: list[Tensor]) -> Tensor:
                fixed = {key: value.to(values[0].dtype) for key, value in frozen.items()}
                return split.remainder(model.with_values(fixed | dict(zip(self.limits, values))))

            return list(map(split.groups(model).get, self.limits)), coupling

        problems = list(map(problem, penalties.models(self.model, self.state.parameters)))
        kinked = any(has_kinks(*each) for each in problems)
        return [JointMap(*each, name) if kinked else None for each in problems]
