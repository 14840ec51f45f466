"""What solvers need of a mixture, checked before they start. Each error names the method at fault."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..penalties import Penalty
from . import inputs
from .checks import CollectedChecks
from .exponential import cells_of
from .missing import log_density, stated_support
from .shortcuts import DENSITY_METHODS, components_hold
from .substitution import sampled_priors, stored_parameters
from .terms import has_separable_penalty, loss_without_data

OBJECTIVE_METHODS = (*DENSITY_METHODS, "log_prob", "penalty", "loss")

CHECKED_ROWS = 64
"""The rows on which a model's methods are compared with each other."""

_CHECKED_CELLS = 2**22
"""With inputs the components have a value per row, cluster and feature, so the rows are checked a part at a time."""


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


def check_gaps(
    model: Any, x: Tensor, first_row: int = 0, columns: Any = None, prefix: str = "", fitting: bool = True
) -> None:
    """Raise if the (n, p) rows have a missing cell that the model cannot integrate out, in a fit or a prediction."""
    for own, values, places, present in model.parts(x):
        if own.integrates_missing or (own.predicts_missing and not fitting) or not values.isnan().any():
            continue
        if not own._is_by_components or cells_of(checked_components(inputs.part_of(own, slice(1)))) is None:
            row, column = values.isnan().nonzero()[0].tolist()
            remedy = "Impute them, or use a density that factors over features"
            raise ValueError(
                f"The data has {int(values.isnan().sum())} missing (NaN) values, which {type(own).__name__} cannot "
                f"integrate out; the first is at {prefix}row {first_row + row}, column {_names(x, places, columns)[column]!r}. "
                f"{remedy}{'' if present is None else ', or leave the whole block of such a row missing'}."
            )


def _names(x: Tensor, places: Any, columns: Any) -> list[Any]:
    listed = range(x.shape[1]) if isinstance(places, slice) else places.tolist()
    return list(listed) if columns is None else [columns[place] for place in listed]


def check_values(model: Any, x: Tensor, first_row: int = 0, columns: Any = None, prefix: str = "") -> None:
    """Raise if an input is not finite, or one of the (n, p) rows is one that the components could never give.

    NaN in the rows is let through.
    """
    check_finite(model, x, first_row, prefix)
    with _naming_inputs(model, "log_weights"):
        inputs.completed(model, x).mixing_log_probs()
    for own, values, places, present in model.parts(x):
        names = _names(x, places, columns)
        size = max(_CHECKED_CELLS // (own.n_components * own.n_features), 1) if own._given else max(len(x), 1)
        for rows in (slice(start, start + size) for start in range(0, len(x), size)):
            some = values[rows] if present is None else values[rows].masked_fill(~present[rows, None], torch.nan)
            _check_in_support(inputs.part_of(own, rows), some, first_row + rows.start, names, prefix)


def check_finite(model: Any, x: Tensor, first_row: int = 0, prefix: str = "") -> None:
    """Raise if an input of the (n, p) rows is not finite. This asks nothing of a model that is yet to be calibrated."""
    for own, present in model._readers(x):
        for name, value in (own._given or {}).items():
            is_odd = ~value.isfinite().reshape(len(value), -1).all(1) & present
            if is_odd.any():
                raise ValueError(
                    f"The input {name!r} is missing or infinite in {prefix}row {first_row + int(is_odd.byte().argmax())}. "
                    "Fill it in, or leave that row out."
                )


def _check_in_support(model: Any, x: Tensor, first_row: int, columns: list[Any], prefix: str) -> None:
    with _naming_inputs(model, "components"):
        support = support_of(model)
    if support is None:
        return
    by_cell = support.event_dim == 0
    possible = support.check(x[:, None]).any(1) | (x.isnan() if by_cell else x.isnan().any(1))
    if not possible.all():
        row, *column = (~possible).nonzero()[0].tolist()
        place = f"{prefix}row {first_row + row}"
        if by_cell:
            place += f", column {columns[column[0]]!r} holds {x[row, column[0]]:g}"
        raise ValueError(
            f"The data lies outside the support of {type(model).__name__}.components(): {place}. The data reach the "
            "model unscaled, so pass values that its density can give, or choose another density."
        )


@contextmanager
def _naming_inputs(model: Any, method: str) -> Iterator[None]:
    """Torch's own errors about shapes and dtypes do not say which input is at fault."""
    try:
        yield
    except (RuntimeError, IndexError) as error:
        if not model._given or isinstance(error, NotImplementedError):
            raise
        raise ValueError(
            f"{type(model).__name__}.{method}() failed: {str(error).rstrip('.')}.{inputs.described(model)} Check the "
            "inputs' shapes, and pass floats where it multiplies matrices."
        ) from error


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
    moved = {
        name: value + 0.01 * torch.arange(value.numel()).to(value).sin().view_as(value).abs()
        for name, value in stored_parameters(model).items()
        if not model.constraint(name)
    }
    model, last = model.with_values(moved), slice(-1, None)
    with CollectedChecks(), _naming_inputs(model, "components"):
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
