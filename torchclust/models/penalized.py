"""Penalties that are registered on a module's parameters."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._precision import HALVES, float32_at_least
from ..penalties import L1, Penalty
from . import inputs, substitution
from .statistics import Parameters

Target = str | tuple[str, ...]
"""The parameter that a penalty acts on, or the parameters that it couples."""

SAVED_FIELDS = {"penalized": "_penalty_attributes", "typical_inputs": "_remembered", "fitted_with": "_fitted_with"}
"""The private attributes that a file must hold, by their keys there."""


def as_penalty(penalty: Penalty | float | None) -> Penalty | None:
    """Read a number as L1 at that strength, and 0 as no penalty."""
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, Tensor) and penalty.requires_grad:
        return L1(penalty)
    try:
        strength = float(penalty)
    except (TypeError, ValueError):
        raise TypeError(f"A penalty must be a number or a Penalty such as L1(2.0), got {penalty!r}.") from None
    return L1(strength) if strength else None


def names_in(target: Target) -> tuple[str, ...]:
    """Return the names of a penalty's parameters."""
    return (target,) if isinstance(target, str) else target


class PenalizedModule(nn.Module):
    """A module of (..., p) rows whose `loss` is a penalty minus the summed `log_prob`."""

    n_features: int
    _penalty_attributes: Mapping[Target, str] = {}  # Replaced on registering, never changed in place.
    _given: inputs.Inputs | None = None  # On a shallow copy, the inputs of the rows that it will be passed.

    def register_penalty(self, name: Target, penalty: Penalty | float | None) -> None:
        """Put a penalty on a parameter, in place of any that it had. Add penalties with `+` to give it several.

        Args:
            name: Any parameter's name, `"logits"` included. With a tuple of names the penalty's `forward`
                gets an argument for each; if it takes only one, it gets them stacked. It is then differentiated.
            penalty: A `Penalty`, a number for L1, or None.
        """
        name, penalty = name if isinstance(name, str) else tuple(name), as_penalty(penalty)
        name = name[0] if isinstance(name, tuple) and len(name) == 1 else name
        known = [*substitution.stored_parameters(self), *substitution.computed_names(self)]
        if not name or not set(names_in(name)) <= set(known):
            raise ValueError(
                f"register_penalty expected the name of a parameter, got {name!r}. Create the nn.Parameter first, "
                f"or choose from {', '.join(known)}."
            )
        if penalty is not None:
            self._arguments(name, penalty)
        self._store_penalty(name, penalty)

    def penalties(self) -> dict[Target, Penalty | None]:
        """Return the registered penalties by the name of their parameter."""
        return {name: getattr(self, attribute) for name, attribute in self._penalty_attributes.items()}

    @float32_at_least
    def penalty(self) -> Tensor:
        """Return the scalar sum of the penalties. Every solver and program follows an override of this method."""
        return self._registered_total()

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the (...,) log density of (..., p) rows."""
        raise NotImplementedError

    @float32_at_least
    def loss(self, x: Tensor, given: Any = None) -> Tensor:
        """Return the penalty minus the summed log-likelihood of (n, p) rows, with the inputs that are `given`. This
        scalar is what every solver and program minimizes.
        """
        model = self.with_inputs(given)._drawn()
        return model.penalty() - model.log_prob(x).sum()

    def input_names(self) -> dict[str, bool]:
        """Return the names that `given` may hold, and whether each is required."""
        return {}

    def with_inputs(self, given: Any) -> Self:
        """Return a shallow copy for n rows with these (n, ...) inputs. Its methods then need no `given`."""
        return self if given is None else inputs.bound(self, inputs.checked_inputs(self, given))

    def current(self) -> Parameters:
        """Return the parameters by name, as the density reads them."""
        return substitution.visible_parameters(self)

    def assign(self, parameters: Parameters) -> None:
        """Copy unbatched values into the module."""
        substitution.assign(self, parameters)

    def with_values(self, parameters: Parameters | None) -> Self:
        """Return a shallow copy that reads unbatched `parameters` in place of its own. Gradients reach them."""
        return self if parameters is None else substitution.substitute(self, parameters)

    def constraint(self, name: str) -> dict[str, Any]:
        """Return a parameter's limits: a `minimum` (a tensor that broadcasts), or `positive_definite=True`."""
        return {}

    def _store_penalty(self, name: Target, penalty: Penalty | None) -> None:
        attribute = self._penalty_attributes.get(name, "_".join((*names_in(name), "penalty")).replace(".", "_"))
        setattr(self, attribute, penalty)
        self._penalty_attributes = {**self._penalty_attributes, name: attribute}

    def _is_separable(self) -> bool:
        """Return whether the penalty is just the registered terms, each on one stored parameter."""
        computed = substitution.computed_names(self)
        return not overrides_penalty(self) and all(isinstance(n, str) and n not in computed for n in self._active())

    def _active(self) -> dict[Target, Penalty]:
        return {name: penalty for name, penalty in self.penalties().items() if penalty is not None}

    def _registered_total(self) -> Tensor:
        return self._total(self._active())

    def _total(self, terms: Mapping[Target, Penalty]) -> Tensor:
        values = [penalty(*self._arguments(name, penalty)) for name, penalty in terms.items()]
        return sum(values[1:], values[0]) if values else self._like().new_zeros(())

    def _arguments(self, name: Target, penalty: Penalty) -> list[Tensor]:
        values = [substitution.value_of(self, each) for each in names_in(name)]
        if len(values) == 1 or _accepts(penalty, len(values)):
            return values
        if not _accepts(penalty, 1) or any(value.shape != values[0].shape for value in values):
            raise TypeError(
                f"register_penalty expected {type(penalty).__name__}.forward to take {len(values)} tensors, one for "
                f"each of {name}. With one argument it gets them stacked, which needs equal shapes."
            )
        return [torch.stack(values)]

    def _drawn(self) -> Self:
        """Return the module with each `PyroSample` drawn, so that all of one computation sees the same draw."""
        return self.with_values(self.current()) if substitution.sampled_priors(self) else self

    def __widened__(self) -> Self:
        """Return the module or, if it is in half precision, a shallow copy that reads its values as float32."""
        return substitution.in_float32(self) if self._like().dtype in HALVES else self

    def _like(self) -> Tensor:
        """Return a tensor of the module's dtype and device."""
        return next(self.parameters())


def overrides_penalty(model: PenalizedModule) -> bool:
    """Return whether a subclass has redefined `penalty` or `loss`."""
    return type(model).penalty is not PenalizedModule.penalty or type(model).loss is not PenalizedModule.loss


def _accepts(penalty: Penalty, n_arguments: int) -> bool:
    parameters = inspect.signature(penalty.forward).parameters.values()
    positional = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    required = len([each for each in positional if each.default is each.empty])
    unlimited = any(each.kind == each.VAR_POSITIONAL for each in parameters)
    return required <= n_arguments and (unlimited or n_arguments <= len(positional))
