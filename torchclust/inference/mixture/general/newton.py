"""An M-step of proximal Newton steps (Lee, Sun and Saunders 2014), with the Hessian's diagonal as its metric."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ....models.statistics import Parameters
from ....models.terms import has_separable_penalty
from ...optim.accelerated import ROUNDINGS
from ...optim.curvature import gradients_of, sign_patterns
from ...optim.runs import Run
from ...processes import add_across
from ...runtime import spans
from ..loss import free_parameters
from ..misfit import Misfit
from ..state import Penalties, State, batch_size, chosen, joined, penalty_total, select, state_of
from ..steps import EMPTY, Steps

START_STEPS = 6
"""A start that this many Newton steps have not settled goes on with gradient steps."""

LEFT_OVER = 0.7
"""A step must leave less than this share of its own gain for a second one. If not, the parameters act together, or are
far from their optimum, and accelerated gradient steps finish the M-step."""


class NewtonSteps(Steps):
    """Where a parameter's entries belong to separate features, its Hessian is diagonal, and one product gives it.

    One such step usually makes the whole M-step, and EM then converges as fast as with an exact one (Lange 1995).
    """

    _wording = "responsibilities", "proximal Newton steps"
    _has_kinks = False  # Whether the density is piecewise linear in a parameter, as Laplace's is in its location.

    @cached_property
    def _limits(self) -> dict[str, dict[str, Any]]:
        return {name: self.model.constraint(name) for name in free_parameters(self.model)}

    @cached_property
    def _signs(self) -> Parameters:
        values = state_of(self.model).parameters
        return {name: sign_patterns(1, values[name]) for name in self._limits if name != "logits"}

    def _takes_newton_steps(self, penalties: Penalties | None) -> bool:
        if self._has_kinks or not self._limits or any(own.get("positive_definite") for own in self._limits.values()):
            return False
        if penalties is None:
            return True
        return has_separable_penalty(self.model) and all(term.mapless is None for term in penalties.terms.values())

    def _m_step_wording(self) -> str:
        return self._wording[1] if self._takes_newton_steps(Penalties.of(self.model)) else Steps._wording[1]

    def _lowered(self, misfit: Misfit, state: State, penalties: Penalties | None, tolerance: float) -> State:
        if not self._takes_newton_steps(penalties):
            return super()._lowered(misfit, state, penalties, tolerance)
        if penalties is not None:
            values, settled, helped, is_enough = self._grouped(misfit, state.parameters, penalties, tolerance)
            state, done = State(values, run=state.run), settled | (helped & is_enough)
            return (
                state
                if (state.run or Run()).skips(done)
                else self._descended(misfit, state, ~done, penalties, tolerance)
            )
        values = state.parameters
        for _ in range(START_STEPS):  # No E-step follows up a start, so it goes on for as long as it gains.
            values, settled, helped, _ = self._grouped(misfit, values, Penalties(), tolerance)
            if (settled | ~helped).all():
                break
        return State(values) if settled.all() else self._descended(misfit, State(values), ~settled, None, tolerance)

    def _descended(
        self, misfit: Misfit, state: State, members: Tensor, penalties: Penalties | None, tolerance: float
    ) -> State:
        """Return the batch after the `members` in a (B,) mask have taken gradient steps."""
        if not members.is_cpu or not members.any():
            found: Any = super()._lowered(misfit, state, penalties, tolerance)
            return State(chosen(members, found.parameters, state.parameters), stalled=members & found.stalled)
        own = members.nonzero()[:, 0]
        found = super()._lowered(misfit[own], state[own], penalties and penalties[own], tolerance)
        values = {name: value.index_copy(0, own, found.parameters[name]) for name, value in state.parameters.items()}
        return State(values, stalled=members.index_copy(0, own, found.stalled))

    def _grouped(self, misfit: Misfit, values: Parameters, penalties: Penalties, tolerance: float) -> tuple[Any, ...]:
        """Take `_step` in groups that fit a CPU's cache."""
        groups = spans(count := batch_size(values), misfit.group_size() if self.model.logits.is_cpu else count)
        if len(groups) == 1:
            return self._step(misfit, values, penalties, tolerance)
        found, *rest = zip(*(self._step(misfit[own], select(values, own), penalties[own], tolerance) for own in groups))
        return joined(found), *map(torch.cat, rest)

    def _step(
        self, misfit: Misfit, values: Parameters, penalties: Penalties, tolerance: float
    ) -> tuple[Parameters, Tensor, Tensor, Tensor]:
        """Try a Newton step, and keep it where it helps.

        Return the values, and whether there was nothing to gain, whether it helped, and whether it left little.
        """
        loss, gradients, products = self._derivatives(misfit, values, self._signs)
        trial, steps = dict(values), {}
        for name, limits in self._limits.items():
            steps[name] = self._step_sizes(name, values[name], gradients[name], products, misfit)
            ahead = torch.addcmul(values[name], steps[name], gradients[name], value=-1)
            trial[name] = penalties.on(name).prox(ahead, steps[name], limits.get("minimum"))
        after, later, _ = self._derivatives(misfit, trial, {})
        step, move = self._flat(steps), self._flat(trial) - self._flat(values)
        # The move, and the error in the gradient that the diagonal forecast, both in standard errors.
        own = torch.linalg.vecdot(move, forecast := move / step)
        error = self._flat(later).sub_(self._flat(gradients)).sub_(forecast).masked_fill_(move == 0, 0)
        gain = loss - after + penalty_total(penalties, values) - penalty_total(penalties, trial)
        rounding = loss.abs().mul_(ROUNDINGS * torch.finfo(move.dtype).eps)
        settled = own <= 2 * rounding.clamp_min(tolerance)  # Below the loss's rounding, a gain says nothing.
        helped = (gain >= -rounding * settled) & (gain < torch.inf)
        values = trial if helped.is_cpu and helped.all() else chosen(helped, trial, values)
        return values, settled, helped, torch.linalg.vecdot(error.square_(), step) <= LEFT_OVER * own

    def _flat(self, parts: Parameters) -> Tensor:
        return torch.cat([parts[name].reshape(len(parts[name]), -1) for name in self._limits], 1)

    def _step_sizes(self, name: str, value: Tensor, gradient: Tensor, products: Parameters, misfit: Any) -> Tensor:
        """Return the reciprocal of one parameter's curvature."""
        if name == "logits":  # The larger of a cluster's weight and the weight that the model gives it.
            return gradient.clamp_min(0).add_(misfit.counts()).clamp_min_(EMPTY).reciprocal_()
        # Far from the optimum the Hessian says little. So no step goes further than the value's own size plus one.
        size = (gradient / value.abs().add_(1)).abs_().fmax(products[name].abs())
        return size.clamp_min_(torch.finfo(value.dtype).tiny ** 0.25).reciprocal_()

    @torch.enable_grad()
    def _derivatives(
        self, misfit: Misfit, values: Parameters, signs: Parameters
    ) -> tuple[Tensor, Parameters, Parameters]:
        """Return the (B,) misfit, its gradients, and each Hessian's product with any `signs`, from one pass."""
        leaves = {name: values[name].detach().requires_grad_() for name in self._limits}
        totals: list[Tensor] = []
        for piece in misfit.pieces():
            loss = misfit.loss(values | leaves, piece)
            first = dict(zip(leaves, gradients_of(loss.sum(), list(leaves.values()), create_graph=bool(signs))))
            second = [
                gradients_of(first[name], [leaves[name]], weights=own.expand_as(leaves[name]))[0]
                for name, own in signs.items()
            ]
            found = [each.detach() for each in (loss, *first.values(), *second)]
            totals = list(map(torch.add, totals, found)) or found
        loss, *rest = add_across(totals, misfit.is_sharded)
        return loss, dict(zip(leaves, rest)), dict(zip(signs, rest[len(leaves) :]))
