"""The terms of a module's penalty as solvers need them: at other strengths, held fixed, and split by parameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._warnings import warn
from ..penalties import Penalty, Sum
from ..penalties.tensors import HELD_FIXED, checked, is_learnable
from .penalized import PenalizedModule, Target
from .substitution import stored_parameters

Module = TypeVar("Module", bound=PenalizedModule)

_PROBES = ((0.0, 0.0), (0.37, 100.0))
"""Two unrelated points, as a shift of all parameters and a value of the registered penalties."""


@dataclass(frozen=True)
class PenaltySplit:
    """The total penalty in two parts, so that no term is both thresholded and differentiated.

    Attributes:
        terms: The registered terms that each act on one stored parameter, by its name. An optimizer applies them.
        remainder: A function from the model, at any values, to the rest, which is differentiated; or None.
        weight: The factor that an override of `penalty` puts on the terms.
    """

    terms: dict[str, Penalty]
    remainder: Callable[[Any], Tensor] | None
    weight: float = 1.0

    @property
    def separable(self) -> dict[str, Penalty]:
        """The terms times their weight."""
        if self.weight == 1:
            return self.terms
        return {name: Sum(term, strength=self.weight) for name, term in self.terms.items()}

    def groups(self, model: PenalizedModule) -> dict[str, dict[str, Any]]:
        """Return a proximal optimizer's group for each stored parameter, with its term and its constraint."""
        return {
            name: {"params": [value], "penalty": self.separable.get(name), **model.constraint(name)}
            for name, value in stored_parameters(model).items()
        }


def loss_without_data(model: PenalizedModule) -> Tensor:
    """Return the part of `loss` that no row enters: `penalty()`, plus what an override of `loss` adds."""
    if type(model).loss is PenalizedModule.loss:
        return model.penalty()
    return model.loss(model._like().new_zeros(0, model.n_features))


def has_separable_penalty(model: PenalizedModule) -> bool:
    """Return whether the penalty is just the registered terms, each on one stored parameter."""
    return model._is_separable()


def split_penalty(model: PenalizedModule) -> PenaltySplit:
    """Divide the penalty into what an optimizer thresholds and what it differentiates."""
    stored = stored_parameters(model)
    terms = {str(name): penalty for name, penalty in model._active().items() if name in stored}
    if has_separable_penalty(model):
        return PenaltySplit(terms, None)
    # An override may add to super().penalty(), scale it or drop it. Its derivative in that value tells which.
    first, second = (_weight_of(model, terms, *probe) for probe in _PROBES) if terms else (0.0, 0.0)
    if first != second or first < 0:
        return PenaltySplit({}, loss_without_data)
    return PenaltySplit(terms if first else {}, partial(_loss_with, terms=terms, value=0.0), first)


def _weight_of(model: PenalizedModule, terms: Mapping[str, Penalty], shift: float, value: float) -> float:
    shifted = model.with_values({name: own.detach() + shift for name, own in stored_parameters(model).items()})
    with torch.enable_grad():
        stand_in = model._like().new_tensor(value).requires_grad_()
        return float(torch.autograd.grad(_loss_with(shifted, terms, stand_in) + 0 * stand_in, stand_in)[0])


def _loss_with(model: PenalizedModule, terms: Mapping[str, Penalty], value: Tensor | float) -> Tensor:
    """Return `loss_without_data` with `value` in place of the registered `terms`."""
    view = model.with_values({})
    others = {name: penalty for name, penalty in model._active().items() if name not in terms}
    vars(view)["_registered_total"] = lambda: value + model._total(others)
    return loss_without_data(view)


def with_strengths(model: Module, strengths: Mapping[Target, Any]) -> Module:
    """Return a shallow copy, with the same parameters, whose penalties have other strengths: numbers or tensors."""
    view, penalties = model.with_values({}), model.penalties()
    for name, strength in strengths.items():
        if (penalty := penalties[name]) is not None:
            changed = penalty._at(strength) if isinstance(strength, Tensor) else penalty.with_strength(strength)
            view._store_penalty(name, changed)
    return view


def with_fixed_penalties(model: Module, solver: str | None = None) -> Module:
    """Return the module, or a shallow copy, whose penalties pass no gradients. A named `solver` warns of any."""
    if not _learnable(model):
        return model
    if solver is not None:
        warn(HELD_FIXED.format(solver=solver), stacklevel=3)
    view = model.with_values({})
    for holder, name, penalty in _learnable(view):
        holder._modules[name] = checked(penalty).detached()
    return view


def _learnable(model: torch.nn.Module) -> list[tuple[torch.nn.Module, str, Penalty]]:
    """Return each penalty that takes gradients, with the module that holds it and its name there."""
    found = []
    for name, own in model._modules.items():
        if isinstance(own, PenalizedModule):
            found += _learnable(own)
        elif isinstance(own, Penalty) and is_learnable(own):
            found.append((model, name, own))
    return found


def penalized_name(model: Any, name: Target) -> Target:
    """Return the key in `penalties()` that a parameter's name, or that of a penalty's attribute, stands for."""
    active = model._active()
    known: dict[Target, Target] = {model._penalty_attributes.get(key, key): key for key in active}
    known |= {key: key for key in active}
    if model.location_parameter in active or len(active) == 1:
        known.setdefault("mean_penalty", known.get(model.location_parameter or "", next(iter(active))))
    if (name := name if isinstance(name, str) else tuple(name)) not in known:
        raise ValueError(
            f"{type(model).__name__} has no penalty on {name!r}. Choose from {list(active)}, or register one."
        )
    return known[name]


@torch.no_grad()
def penalizes_level(model: Any) -> bool:
    """Return whether adding one number to all logits, which leaves the weights alone, changes the penalty."""
    if has_separable_penalty(model) and model.penalties().get("logits") is None:
        return False
    shifted = model.with_values({name: value + 1 for name, value in stored_parameters(model).items()})._drawn()
    first, second = (loss_without_data(shifted.with_values({"logits": model.logits + shift})) for shift in (0, 10))
    return not torch.isclose(first, second, 100 * torch.finfo(first.dtype).eps, 0.0)
