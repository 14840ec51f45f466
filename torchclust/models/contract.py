"""What solvers need of a mixture, checked before they start. Each error names the method at fault."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..penalties import Penalty
from .shortcuts import DENSITY_METHODS, components_hold
from .substitution import sampled_priors, stored_parameters
from .terms import has_separable_penalty, loss_without_data

OBJECTIVE_METHODS = (*DENSITY_METHODS, "log_prob", "penalty", "loss")

CHECKED_ROWS = 64
"""The rows on which a model's methods are compared with each other."""


def check_is_mixture(model: Any, expectation: str) -> None:
    """Raise unless `model` is a `BaseMixture` that has been set up. `expectation` opens the message."""
    if not hasattr(type(model), "split_groups"):
        raise TypeError(f"{expectation} a subclass of torchclust.models.BaseMixture, got a {type(model).__name__}.")
    if not hasattr(model, "logits"):
        raise TypeError(f"{type(model).__name__}.__init__ must call super().__init__(n_components, n_features).")
    if model.logits.shape != (model.n_components,):
        raise ValueError(
            f"{type(model).__name__}.__init__ must leave logits as the (K,) log weights of the clusters, but gives "
            f"them the shape {tuple(model.logits.shape)}. Give your own parameter another name."
        )


def checked_components(model: Any) -> Distribution:
    """Return `model.components()`, if it is a distribution of the right shapes."""
    components, name = model.components(), f"{type(model).__name__}.components()"
    expected = (model.n_components,), (model.n_features,)
    if not isinstance(components, Distribution):
        raise TypeError(
            f"{name} must return a torch Distribution with batch shape {expected[0]} and event shape {expected[1]}, "
            f"got a {type(components).__name__}."
        )
    if (components.batch_shape, components.event_shape) != expected:
        raise ValueError(
            f"{name} must have batch shape (K,) = {expected[0]} and event shape (p,) = {expected[1]}, got "
            f"{tuple(components.batch_shape)} and {tuple(components.event_shape)}. Give it (K, p) parameters, and "
            "wrap a distribution of single cells as Independent(distribution, 1)."
        )
    return components


def support_of(model: Any) -> Any:
    """Return the constraint on a cell, or else on a row, that the components state; None if they state none."""
    if not components_hold(type(model)):
        return None
    try:
        support: Any = checked_components(model).support
    except NotImplementedError:
        return None
    while isinstance(support, constraints.independent) and support.base_constraint.event_dim == 0:
        support = support.base_constraint
    return None if constraints.is_dependent(support) else support


def check_in_support(model: Any, x: Tensor, first_row: int = 0, columns: Any = None, prefix: str = "") -> None:
    """Raise if any of the (n, p) rows is one that the components could never give. NaN is let through."""
    if (support := support_of(model)) is None:
        return
    by_cell = support.event_dim == 0
    possible = support.check(x[:, None]).any(1) | (x.isnan() if by_cell else x.isnan().any(1))
    if not possible.all():
        row, *column = (~possible).nonzero()[0].tolist()
        place = f"{prefix}row {first_row + row}"
        if by_cell:
            place += f", column {column[0] if columns is None else columns[column[0]]!r} holds {x[row, column[0]]:g}"
        raise ValueError(
            f"The data lies outside the support of {type(model).__name__}.components(): {place}. The data reach the "
            "model unscaled, so pass values that its density can give, or choose another density."
        )


def check_objective(model: Any, x: Tensor) -> None:
    """Raise unless `loss` on the (n, p) rows is a penalty minus the log-likelihood of `joint_log_prob`."""
    name = type(model).__name__
    if sampled := list(sampled_priors(model)):
        raise ValueError(f"{name}.{sampled[0]} is a PyroSample, which no solver can fit. Use program() with Pyro.")
    for method in OBJECTIVE_METHODS:
        if method in vars(model):
            raise TypeError(f"{name}.{method} is set on one object. Solvers expect a method of its class.")
    registered = list(model.penalties().values())
    for attribute, child in model.named_children() if has_separable_penalty(model) else ():
        if isinstance(child, Penalty) and child not in registered:
            raise ValueError(f"{name}.{attribute} is a penalty that nothing applies. Pass it to register_penalty.")
    check_in_support(model, x)
    x = x[:CHECKED_ROWS]
    values = {key: value.detach().clone().requires_grad_() for key, value in stored_parameters(model).items()}
    with torch.enable_grad():
        view = model.with_values(values)
        joint = view.joint_log_prob(x)
        if joint.shape != (len(x), model.n_components):
            raise ValueError(f"{name}.joint_log_prob must have shape (n, K), got {tuple(joint.shape)}.")
        rows = joint.logsumexp(-1)
        total = rows.sum() + _checked_penalty(view)
        gradients = torch.autograd.grad(rows.sum(), list(values.values()), allow_unused=True)
    learnable = [key for key in values if "logits" not in key.split(".")]
    if learnable and all(gradient is None for key, gradient in zip(values, gradients) if key in learnable):
        raise ValueError(
            f"No gradient passes from {name}.components() to its parameters. It must build the distribution from "
            "them on every call, without detach() and without keeping one from __init__."
        )
    if _foreign_parameters(total, [*values.values(), *view.parameters()]):
        raise ValueError(
            f"{name}.components() or penalty() reads a parameter other than through self, as a stored lambda does, so "
            "no solver can move it. Read it as an attribute of self; or freeze it, if it is meant to stay."
        )
    if not rows.isfinite().all():
        raise ValueError(
            f"{name}.components() must give every row a finite log density at the starting values, but gives "
            f"{float(rows.detach()[~rows.isfinite()][0])}. Check its parameters' first values, and the data's range."
        )
    _check_totals(model, x, rows.detach())


def _checked_penalty(model: Any) -> Tensor:
    penalty = model.penalty()
    if not isinstance(penalty, Tensor) or penalty.ndim or not penalty.isfinite():
        raise ValueError(
            f"{type(model).__name__}.penalty() must return a finite scalar tensor, and so must the forward of each "
            f"registered penalty; got {penalty!r}."
        )
    return penalty


def _foreign_parameters(output: Tensor, own: list[Tensor]) -> bool:
    """Return whether `output` depends on a trainable parameter outside `own`."""
    known = {id(value) for value in own}
    return any(isinstance(leaf, torch.nn.Parameter) and key not in known for key, leaf in leaves_of(output).items())


def leaves_of(output: Tensor) -> dict[int, Tensor]:
    """Return, by id, the tensors that a backward pass from `output` would give gradients to."""
    leaves, seen, nodes = {}, set(), [output.grad_fn]
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        if (leaf := getattr(node, "variable", None)) is not None:
            leaves[id(leaf)] = leaf
        nodes += [parent for parent, _ in node.next_functions]
    return leaves


@torch.no_grad()
def _check_totals(model: Any, x: Tensor, rows: Tensor) -> None:
    name, penalty, own = type(model).__name__, model.penalty(), model.log_prob(x)
    rounding = torch.finfo(rows.dtype).eps ** 0.6 * (1 + rows.abs().sum() + penalty.abs())
    if own.shape != rows.shape or not (own - rows).abs().sum() <= rounding:
        raise ValueError(
            f"{name}.log_prob must be the mixture of its components, since solvers need each cluster's density. "
            "To change the density, override components() and leave log_prob alone."
        )
    if not (model.loss(x) - loss_without_data(model) + rows.sum()).abs() <= rounding:
        raise ValueError(
            f"{name}.loss must be a term that does not depend on the rows, minus their summed log_prob. Override "
            "penalty() for the first and components() for the second."
        )
