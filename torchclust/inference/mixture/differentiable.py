"""A fit that gradients pass through."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...models import BaseMixture
from ...models.contract import check_is_mixture, leaves_of
from ...models.statistics import Parameters
from ...models.substitution import copy_in, stored_parameters
from ...models.terms import has_separable_penalty, loss_without_data, penalizes_level
from ...penalties.batch import PenaltyBatch
from ...penalties.maps.unsolved import collecting_unsolved
from ...penalties.tensors import checked
from ..nests import nested_map
from ..optim.coupled import JointMap, has_kinks
from ..optim.implicit import REACHED, Linearization, probe_map
from .in_place import checked_plan
from .loop import solve
from .objective import Objective
from .state import Solver, select, state_of

STEP = 0.5
"""The step of the fixed point, as a share of the curvature's. A penalty that is not convex needs one below 1."""

STEPS_PER_ATTEMPT = 100
"""Where the solver crawls, as EM does on factors, Newton's method is tried after every this many steps."""

EDGE, NUMERICAL_EDGE = 1e-6, 1e-4
"""Within this many standard errors of a change of support, a fit has no derivative. A numerical map is less exact."""

MAP_ACCURACY = 1e-12
"""The duality gap of the numerical map that finds the slopes at a penalty's kinks."""

AGREEMENT = 1e-3
"""Autograd through a proximal map must match its finite differences to this share, or `forward` is used instead."""


@full_precision
def differentiable_fit(
    model: BaseMixture, x: Tensor, *, solver: str = "em", tol: float = 1e-9, max_iter: int = 5000, given: Any = None
) -> Parameters:
    """Minimize `model.loss(x)` from the model's values, and return the optimum as a differentiable function.

    Gradients reach `x`, its inputs, and every tensor in the penalties that requires them. They come from the conditions
    that hold at the optimum, on its support, so their memory and time do not grow with the number of steps. The work is
    done in float64. There is a warning if the optimum was not reached, or has no derivative.

    Args:
        model: Any mixture, with its penalties and its starting values. It is not changed.
        x: The (n, p) rows. Nothing is standardized here.
        solver: `"em"` or `"proximal"`.
        tol: The gain per cell at which the solver hands over to Newton's method, which finishes the fit.
        max_iter: The solver's most steps.
        given: The rows' inputs by name.

    Returns:
        The parameters by name, in the model's dtype. Use them as `model.with_values(parameters).log_prob(rows)`.
    """
    check_is_mixture(model, "differentiable_fit expected")
    if not isinstance(x, Tensor) or x.ndim != 2:
        raise TypeError("differentiable_fit needs the rows as an (n, p) tensor. Convert them with torch.as_tensor.")
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            given = given and nested_map(Tensor.clone, dict(given))
            return differentiable_fit(model, x.clone(), solver=solver, tol=tol, max_iter=max_iter, given=given)
    exact, rows, left = copy_in(torch.float64, model), x.double(), max_iter
    plan, data = checked_plan(exact, rows, solver, None, given=given)
    while True:
        fits = solve(plan.steps, data, state_of(exact), Solver(solver, tol, min(left, STEPS_PER_ATTEMPT)))
        values, result, left = select(fits.parameters, 0), fits.result(0), left - STEPS_PER_ATTEMPT
        if not result.history[-1].isfinite():
            raise ValueError("The objective is not finite. Check the rows, the penalties and the starting values.")
        exact.assign(values)
        objective, goes_on = plan.steps.objective(plan.model, data), result.reason == "max_iter" and left > 0
        if not objective.limits:
            return _in_dtypes_of(model, values)
        with collecting_unsolved() as unsolved:
            found, cause = _Problem(exact.with_inputs(given), rows, objective).solve(polish=result.converged or goes_on)
        if not (goes_on and cause):
            break
        exact.assign(found)
    values |= found
    if not (result.converged or goes_on):
        cause = f"the solver stopped with the reason {result.reason!r}. {fits.unsolved or _REMEDIES[result.reason]}"
    elif unsolved:
        cause = f"a proximal map fell short. {unsolved[-1]}"
    if cause:
        warn(f"The fit's gradients are not reliable: {cause}", ConvergenceWarning, stacklevel=3)
    if "logits" in objective.limits and not penalizes_level(plan.model):
        values["logits"] = values["logits"].log_softmax(-1)  # Their level is arbitrary, and so has no derivative.
    return _in_dtypes_of(model, values)


def _in_dtypes_of(model: BaseMixture, values: Parameters) -> Parameters:
    return {name: values[name].to(own.dtype) for name, own in stored_parameters(model).items()}


_REMEDIES = {
    "max_iter": "Raise max_iter, or start nearer.",
    "collapsed": "Start elsewhere, or lower n_components.",
    "stalled": "Smooth the kinks of the density, or give the penalty a prox.",
}


class _Problem:
    """A model's loss as a smooth part and a proximal map, on one flat vector whose unit is a standard error."""

    def __init__(self, model: BaseMixture, x: Tensor, objective: Objective) -> None:
        self.model, self.x, self.names = model, x, list(objective.limits)
        self.start = [objective.state.parameters[name][0] for name in self.names]
        with torch.no_grad():
            self.steps = [STEP * size[0] for size in objective.step_sizes(objective.start).values()]
        self.unit = torch.cat([step.sqrt().flatten() for step in self.steps])
        # An override may weigh the registered terms by a tensor, which only its own code can differentiate.
        self.separable = has_separable_penalty(model)
        registered = model.penalties() if self.separable else {}
        own = [PenaltyBatch(None if (each := registered.get(name)) is None else checked(each)) for name in self.names]
        self.by_value = [batch.mapless for batch in own]
        self.groups = [
            {"params": [value], "penalty": batch.proximable, **model.constraint(name)}
            for name, value, batch in zip(self.names, self.start, own)
        ]
        self.rounded: Callable[[list[Tensor]], Tensor] = self.rest
        self.on_edge: bool | None = None

    def solve(self, polish: bool) -> tuple[Parameters, str]:
        """Return the optimum with its graph, and the reason not to trust that, if there is one."""
        shifted = self.parts(Linearization(self.data_loss, lambda z: z, self.flat(self.start)).shifted.detach())
        for place, point in enumerate(shifted):
            self.check_map(place, point)
        if has_kinks(self.groups, self.rest):
            self.round_kinks(shifted)
        step = Linearization(
            lambda z: self.data_loss(z) + self.rounded(self.parts(z)), self.prox, self.flat(self.start)
        )
        step = step.settled(self.objective) if polish else step
        fixed = step.point.detach()
        depends = torch.is_grad_enabled() and (step.loss(fixed) + self.prox(fixed).sum()).requires_grad
        values = dict(zip(self.names, self.parts(step.attached() if depends else step.value())))
        return values, self.doubt(step, values)

    def doubt(self, step: Linearization, values: Parameters) -> str:
        """Return why the point is no optimum or has no derivative, or nothing."""
        fitted = self.model.with_values({name: value.detach() for name, value in values.items()})
        if not step.distance() <= REACHED:
            return "the fixed point was not reached. Lower tol, or give every penalty a prox that is written in torch."
        if fitted.n_components > 1 and "logits" in values and not fitted.support().any():
            return (
                "the clusters are identical, so their weights are arbitrary. Start them apart with model.assign, or "
                "lower the penalties."
            )
        if probe_map(self.prox, step.shifted.detach(), EDGE)[2] if self.on_edge is None else self.on_edge:
            return "a value is just entering or leaving the support, where there is no derivative. Move a strength."
        return "the fixed point is a saddle, and not an optimum. Start elsewhere." if step.is_saddle() else ""

    def flat(self, parts: list[Tensor]) -> Tensor:
        """Return the parameters as one scaled vector."""
        return torch.cat([part.flatten() for part in parts]) / self.unit

    def parts(self, flat: Tensor) -> list[Tensor]:
        """Undo `flat`."""
        pieces = (flat * self.unit).split([value.numel() for value in self.start])
        return [piece.view_as(value) for piece, value in zip(pieces, self.start)]

    def data_loss(self, flat: Tensor) -> Tensor:
        """Return minus the log-likelihood."""
        return -self.model.with_values(dict(zip(self.names, self.parts(flat)))).log_prob(self.x).sum()

    @torch.no_grad()
    def objective(self, flat: Tensor) -> float:
        """Return the whole loss, with its kinks as they have been rounded. It is infinite outside the domain."""
        parts = self.parts(flat)
        known = [group["penalty"](part) for group, part in zip(self.groups, parts) if group["penalty"] is not None]
        try:
            return float(sum(known, self.data_loss(flat) + self.rounded(parts)))
        except (ValueError, torch.linalg.LinAlgError):
            return math.inf

    def rest(self, parts: list[Tensor]) -> Tensor:
        """Return the part of the penalty that is differentiated by its value."""
        if not self.separable:
            return loss_without_data(self.model.with_values(dict(zip(self.names, parts))))
        terms = (penalty(part) for penalty, part in zip(self.by_value, parts) if penalty is not None)
        return sum(terms, self.unit.new_zeros(()))

    def prox(self, flat: Tensor) -> Tensor:
        """Apply the maps of the other part."""
        return self.flat([self.map_of(place, part) for place, part in enumerate(self.parts(flat))])

    def map_of(self, place: int, value: Tensor) -> Tensor:
        """Apply one parameter's map."""
        group: dict[str, Any] = self.groups[place]
        symmetric = bool(group.get("positive_definite"))
        value = (value + value.mT) / 2 if symmetric else value
        return PenaltyBatch(group["penalty"]).prox(
            value[None], self.steps[place][None], group.get("minimum"), symmetric
        )[0]

    @torch.enable_grad()
    def check_map(self, place: int, value: Tensor) -> None:
        """Hand a penalty over to `rest` if autograd does not pass through its map, as when that uses NumPy."""
        if (penalty := self.groups[place]["penalty"]) is None:
            return
        unit = self.steps[place].sqrt()

        def scaled(point: Tensor) -> Tensor:
            return self.map_of(place, point * unit) / unit

        direction, expected, bends = probe_map(scaled, point := value / unit, EDGE)
        try:
            (found,) = torch.autograd.grad(scaled(point.requires_grad_()), point, direction)
            agrees = found.isfinite().all() and (bends or (found - expected).abs().amax() <= AGREEMENT)
            if agrees and leaves_of(penalty(value)).keys() <= leaves_of(scaled(point.detach())).keys():
                return
        except RuntimeError:
            pass
        own = self.by_value[place]
        self.by_value[place], self.groups[place]["penalty"] = penalty if own is None else own + penalty, None

    def round_kinks(self, shifted: list[Tensor]) -> None:
        """Replace `rest` by a form whose kinks are so stiff that they hold the support and the ties in place."""
        joint = JointMap(self.groups, self.rest, "the penalty", accuracy=MAP_ACCURACY)
        self.start, self.rounded = joint.rounded_at(shifted, self.steps)
        self.on_edge = probe_map(
            lambda z: self.flat(joint(self.parts(z), self.steps)), self.flat(shifted), NUMERICAL_EDGE
        )[2]
