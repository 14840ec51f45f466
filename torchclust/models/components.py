"""Calling a model's `components` and `log_weights` at the bound inputs, and checking what they return."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from . import inputs
from .missing import log_density, stated_support
from .shortcuts import components_hold


class Part(NamedTuple):
    """The share of some rows that one density describes. A model of blocks has several, and any other has one.

    Attributes:
        model: That density's model, with its inputs.
        x: (n, q) its columns. A row that lacks them all holds a stand-in.
        columns: Their places among all columns.
        present: (n,) False for those rows, or None.
    """

    model: Any
    x: Tensor
    columns: Any
    present: Tensor | None = None


def checked_components(model: Any) -> Distribution:
    """Return `model.components()` at the bound inputs, if it is a distribution of the right shapes."""
    given, name = inputs.arguments_of(model, "components"), f"{type(model).__name__}.components()"
    components, batch, event = model.components(**given), (model.n_components,), (model.n_features,)
    if not isinstance(components, Distribution):
        raise TypeError(
            f"{name} must return a torch Distribution with batch shape {batch} and event shape {event}, "
            f"got a {type(components).__name__}."
        )
    by_row = (inputs.n_bound(model), *batch) if given else batch
    if (components.batch_shape != batch and components.batch_shape != by_row) or components.event_shape != event:
        raise ValueError(
            f"{name} must have batch shape {'(n, K)' if given else '(K,)'} = {by_row} and event shape (p,) = {event}, "
            f"got {tuple(components.batch_shape)} and {tuple(components.event_shape)}. Give it (K, p) parameters, and "
            f"wrap a distribution of single cells as Independent(distribution, 1).{inputs.described(model)}"
        )
    return components


def checked_log_weights(model: Any) -> Tensor:
    """Return `model.log_weights()` at the bound inputs, if it has the right shape."""
    values, size = model.log_weights(**inputs.arguments_of(model, "log_weights")), model.n_components
    if not isinstance(values, Tensor) or (values.shape != (size,) and values.shape != (inputs.n_bound(model), size)):
        raise ValueError(
            f"{type(model).__name__}.log_weights() must return a tensor of shape (n, K) = "
            f"{(inputs.n_bound(model), size)}, got {tuple(getattr(values, 'shape', ()))}.{inputs.described(model)}"
        )
    return values


def component_log_probs(model: Any, x: Tensor) -> Tensor:
    """Return each cluster's (n, K) log density of (n, p) rows, without its weight."""
    model = inputs.completed(model, x)
    if model._is_by_components and not model.predicts_missing:
        return log_density(model, checked_components(model), x[:, None])
    return model.joint_log_prob(x) - model.mixing_log_probs()


def support_of(model: Any) -> Any:
    """Return the constraint on a cell, or else on a row, that the components state; None if they state none."""
    try:
        return stated_support(checked_components(model)) if components_hold(type(model)) else None
    except NotImplementedError:
        return None
