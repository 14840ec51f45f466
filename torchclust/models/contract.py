"""What solvers need of a mixture, checked before they start. Each error names the method at fault."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..penalties import Penalty
from . import inputs
from .checks import CollectedChecks
from .randomness import noise_like
from .shortcuts import DENSITY_METHODS
from .substitution import sampled_priors, stored_parameters
from .terms import has_separable_penalty, loss_without_data
from .values import check_values, naming_inputs

OBJECTIVE_METHODS = (*DENSITY_METHODS, "log_prob", "penalty", "loss")

CHECKED_ROWS = 64
"""The rows on which a model's methods are compared with each other."""

_OFF_THE_START = 0.01
"""A coefficient that starts at zero would hide its input, so the parameters are moved this far."""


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
    check_values(model, x)
    x = x[:CHECKED_ROWS]
    model = inputs.completed(inputs.part_of(model, slice(CHECKED_ROWS)), x)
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
    if model._given:
        _check_rows_apart(model, x)


@torch.no_grad()
def _check_rows_apart(model: Any, x: Tensor) -> None:
    """Solvers pass rows in chunks and by cluster, so no row's density may depend on the inputs of others."""
    free = {name: value for name, value in stored_parameters(model).items() if not model.constraint(name)}
    moved = {name: value + _OFF_THE_START * noise_like(value).abs() for name, value in free.items()}
    model, last = model.with_values(moved), slice(-1, None)
    with CollectedChecks(), naming_inputs(model, "components"):
        together, alone = model.joint_log_prob(x)[last], inputs.part_of(model, last).joint_log_prob(x[last])
    tolerance = torch.finfo(x.dtype).eps ** 0.5
    if not torch.allclose(together, alone, tolerance, tolerance, equal_nan=True):
        raise ValueError(
            f"{type(model).__name__} gives a row a density that depends on the other rows' inputs, as it does when "
            "components() or log_weights() centers one. Do that beforehand, or keep the center from calibrate()."
        )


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
