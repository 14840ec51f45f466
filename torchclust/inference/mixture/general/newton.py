"""An M-step of proximal Newton steps (Lee, Sun and Saunders 2014), with the Hessian's diagonal as its metric."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ....models.statistics import Parameters
from ....models.terms import has_separable_penalty
from ....penalties.batching import per_member
from ...optim.accelerated import ROUNDINGS
from ...optim.curvature import gradients_of, sign_patterns
from ...optim.runs import Run
from ...processes import add_across
from ...runtime import spans
from ..loss import free_parameters
from ..misfit import Misfit
from ..state import Penalties, State, batch_size, chosen, joined, select
from ..steps import Steps

START_STEPS = 8
"""A start that this many Newton steps have not settled goes on with gradient steps."""

MISS, MOST_DOUBT = 2, 10
"""A member's doubt grows by the first with each forecast that misses, and falls by 1 with each that holds. At the
second its parameters act together, or have a kink, and it takes accelerated gradient steps as well."""

FORECAST_ERROR = 0.7
"""A step that gains what its quadratic model forecast, to within this share, is converging fast enough."""

FAR, LONG_STEP, IDLE_GAIN = 8.0, 0.02, 2e-6
"""A value beyond the first is running away if a step would move it by the second share, to gain under the third a row.
It is held, since a density loses its digits on the way to infinity, as a negative binomial does toward a Poisson."""

RETREAT, LONGEST = 0.25, 100.0
"""The factor on a step that has failed, and the longest step in Newton steps."""


class NewtonSteps(Steps):
    """Where a parameter's entries belong to separate features, its Hessian is diagonal, and one product gives it.

    One such step usually makes the whole M-step, and EM then converges as fast as with an exact one (Lange 1995).
    """

    _wording = "responsibilities", "proximal Newton steps"
    _stops_runaways = True
    _has_kinks = False  # Whether the density is piecewise linear in a parameter, as Laplace's is in its location.

    @cached_property
    def _limits(self) -> dict[str, dict[str, Any]]:
        return {name: self.model.constraint(name) for name in free_parameters(self.model)}

    @cached_property
    def _signs(self) -> Parameters:
        values = State.of(self.model).parameters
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
        run, ones = state.run or Run(), self.model.logits.new_ones(batch_size(state.parameters))
        values, scale = state.parameters, state.warm_start.get("scale", ones)
        if penalties is None:  # No E-step follows up a start, so it goes on for as long as it gains.
            for _ in range(START_STEPS):
                values, scale, settled, _ = self._grouped(misfit, values, scale, Penalties(), tolerance)
                if settled.all():
                    return State(values)
            return self._descended(misfit, State(values), ~settled, None, tolerance)
        values, scale, settled, as_forecast = self._grouped(misfit, values, scale, penalties, tolerance)
        missed, doubt = ~(settled | as_forecast), state.warm_start.get("doubt", ones)
        doubt = doubt.add(missed, alpha=MISS + 1).sub_(1).clamp_(0, MOST_DOUBT)
        state = State(values, {"scale": scale, "doubt": doubt}, missed, run=run)
        if run.skips(sound := doubt < MOST_DOUBT):
            return state
        found = self._descended(misfit, state, ~sound, penalties, tolerance)
        return replace(state, parameters=found.parameters, unfinished=missed & sound, stalled=found.stalled)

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

    def _grouped(
        self, misfit: Misfit, values: Parameters, scale: Tensor, penalties: Penalties, tolerance: float
    ) -> tuple[Any, ...]:
        """Take `_step` in groups that fit a CPU's cache."""
        groups = spans(len(scale), misfit.group_size() if scale.is_cpu else len(scale))
        if len(groups) == 1:
            return self._step(misfit, values, scale, penalties, tolerance)
        steps = (self._step(misfit[own], select(values, own), scale[own], penalties[own], tolerance) for own in groups)
        found, *rest = zip(*steps)
        return joined(found), *map(torch.cat, rest)

    def _step(
        self, misfit: Misfit, values: Parameters, scale: Tensor, penalties: Penalties, tolerance: float
    ) -> tuple[Parameters, Tensor, Tensor, Tensor]:
        """Try the (B,) share `scale` of a Newton step, and keep it where it helps.

        Return the values, the next scale, whether there was nothing left to gain, and whether the gain was as forecast.
        """
        loss, gradients, sizes = self._derivatives(misfit, values)
        trial, bounds = dict(values), []
        for name, limits in self._limits.items():
            steps = per_member(scale, values[name]) / sizes[name]
            ahead = torch.addcmul(values[name], steps, gradients[name], value=-1)
            trial[name] = penalties.on(name).prox(ahead, steps, limits.get("minimum"))
            move = trial[name] - values[name]
            bounds.append(torch.addcdiv(gradients[name], move, steps, value=0.5).mul_(move).reshape(len(move), -1))
        saved = penalties.total(values) - penalties.total(trial)
        forecast, gain = saved - torch.cat(bounds, 1).sum(1), saved + loss - misfit.total(trial)
        # Below the rounding of the loss a gain says nothing, and the forecast is the better guide.
        rounding = loss.abs().mul_(ROUNDINGS * torch.finfo(scale.dtype).eps)
        settled = forecast <= rounding.clamp_min(tolerance) * scale
        better = (gain >= -rounding * settled) & (gain < torch.inf)
        values = trial if better.is_cpu and better.all() else chosen(better, trial, values)
        # A step that gains more than forecast has met less curvature along its way. The next is lengthened to suit,
        # as by Barzilai and Borwein (1988), and the one after that mends what this does to the other directions.
        excess, is_plain = (gain / forecast).sub_(1).to(scale.dtype), scale == 1
        longer = (1 - excess).clamp_min_(1 / LONGEST).reciprocal_()
        following = torch.where(is_plain & (excess > FORECAST_ERROR), longer, 1.0)
        following = torch.where(better | (scale > 1), following, RETREAT * scale).masked_fill_(settled, 1)
        return values, following, settled, is_plain & (excess.abs() <= FORECAST_ERROR)

    @torch.enable_grad()
    def _derivatives(self, misfit: Any, values: Parameters) -> tuple[Tensor, Parameters, Parameters]:
        """Return the (B,) misfit, and its gradient and curvature by parameter, from one pass."""
        leaves, totals = {name: values[name].detach().requires_grad_() for name in self._limits}, []  # type: ignore[var-annotated]
        for piece in misfit.pieces():
            loss = misfit.loss(values | leaves, piece)
            first = dict(zip(leaves, gradients_of(loss.sum(), list(leaves.values()), create_graph=True)))
            second = [
                gradients_of(first[name], [leaves[name]], weights=signs.expand_as(leaves[name]))[0]
                for name, signs in self._signs.items()
            ]
            found = [each.detach() for each in (loss, *first.values(), *second)]
            totals = list(map(torch.add, totals, found)) or found
        loss, *rest = add_across(totals, misfit.is_sharded)
        gradients, products = dict(zip(leaves, rest)), dict(zip(self._signs, rest[len(leaves) :]))
        if "logits" in leaves:  # The larger of a cluster's weight and the weight that the model gives it.
            products["logits"] = gradients["logits"].clamp_min(0).add_(misfit.counts())
        sizes = {}
        for name, own in products.items():
            # Far from the optimum the Hessian says little. So no step goes further than the value's own size plus one.
            bound = (gradients[name] / values[name].abs().add_(1)).abs_()
            sizes[name] = size = bound.fmax(own.abs()).clamp_min_(torch.finfo(own.dtype).tiny ** 0.25)
            if self._stops_runaways:
                is_idle = gradients[name].square() < IDLE_GAIN * misfit.rows.weight * size
                gradients[name].masked_fill_(is_idle & (bound > LONG_STEP * size) & (values[name].abs() > FAR), 0)
        return loss, gradients, sizes
