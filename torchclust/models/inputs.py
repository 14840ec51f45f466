"""The rows' further inputs. They travel on a shallow copy of a model, so its methods need no argument for them."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._precision import working_dtype
from .statistics import Chunk, rows_of

Inputs = dict[str, Tensor]
"""The rows' inputs by name, each of shape (n, ...)."""

ANY = "**"
"""Stands for every name, among those of a method that takes `**inputs`."""

REMEMBERED_ROWS = 256
"""A fitted model keeps the inputs of so many rows. Its summaries, which no rows are passed to, average over them."""


def declared_by(kind: type) -> dict[str, dict[str, bool]]:
    """Return, for each of a class's methods that may take inputs, their names and whether each is required."""
    found = {}
    for method, n_own in (("components", 1), ("log_weights", 1), ("calibrate", 3)):
        if inspect.isfunction(function := getattr(kind, method, None)):
            names = found[method] = dict[str, bool]()
            for place, each in enumerate(inspect.signature(function).parameters.values()):
                if each.kind is each.VAR_KEYWORD:
                    names[ANY] = False
                elif place >= n_own and each.kind is not each.VAR_POSITIONAL:
                    names[each.name] = each.default is each.empty
    return found


def check_names(model: Any, names: Any) -> None:
    """Raise if one of the names is no input of the model."""
    known = model.input_names()
    unknown = [name for name in names if name not in known and ANY not in known]
    if unknown:
        remedy = "Leave it out, or make it an argument of components() or log_weights()."
        if known:
            remedy = f"Its inputs are {', '.join(map(repr, known))}. Rename it, or leave it out."
        raise ValueError(f"{type(model).__name__} takes no input {unknown[0]!r}. {remedy}")


def check_is_mapping(given: Any) -> None:
    """Raise unless a caller's inputs have names."""
    if not isinstance(given, Mapping):
        raise TypeError(f"given must be a dict of arrays with a row per sample, got a {type(given).__name__}.")


def check_length(name: str, value: Tensor, n_rows: int) -> None:
    """Raise unless an input has an entry for each row."""
    if value.shape[:1] != (n_rows,):
        raise ValueError(
            f"The input {name!r} must have an entry for each of the {n_rows} rows, but its shape is "
            f"{tuple(value.shape)}."
        )


def converted(given: Inputs, dtype: torch.dtype, device: torch.device | None = None) -> Inputs:
    """Return inputs whose floats have this dtype. Integers and booleans keep theirs."""
    return {name: own.to(device, dtype if own.is_floating_point() else None) for name, own in given.items()}


def checked_inputs(model: Any, given: Any) -> Inputs:
    """Return a caller's inputs as tensors on the model's device. Floats get its dtype, and integers stay integers."""
    check_is_mapping(given)
    check_names(model, given)
    like, found = model._like(), {}
    for name, value in given.items():
        if not isinstance(value, Tensor):
            try:
                value = torch.tensor(np.ascontiguousarray(value), device=like.device)
            except (TypeError, ValueError):
                raise TypeError(f"The input {name!r} is no array of numbers. Encode it as one.") from None
        found[name] = value
    return converted(found, working_dtype(like.dtype), like.device)


def bound(model: Any, given: Inputs | None, is_complete: bool = False) -> Any:
    """Return a shallow copy for rows with these inputs, which may be known to have no missing cell."""
    view = object.__new__(type(model))
    view.__dict__.update(model.__dict__, _given=given, _is_complete=is_complete)
    return view


def part_of(model: Any, rows: Tensor | slice | int) -> Any:
    """Return a bound model for some of its rows."""
    return bound(model, rows_of(model._given, rows), model._is_complete) if model._given else model


def completed(model: Any, x: Tensor) -> Any:
    """Return the model with every input of the (n, p) rows: those that are bound, and its defaults for the rest."""
    if not model._given and not model.input_names():
        return model
    check_present(model, len(x))
    given = model._given or {}
    if given.keys() >= model.input_names().keys():
        return model
    return bound(model, model.default_inputs(x) | given, model._is_complete)


def check_present(model: Any, n_rows: int) -> None:
    """Raise unless the bound inputs include all that the model needs or was fitted with, in the shapes of the fit."""
    given, earlier = model._given or {}, model._remembered or {}
    for name in (*(name for name, needed in model.input_names().items() if needed), *model._fitted_with):
        if name not in given:
            raise ValueError(_missing(model, name))
    for name, value in given.items():
        check_length(name, value, n_rows)
        if name in earlier and value.shape[1:] != earlier[name].shape[1:]:
            raise ValueError(
                f"Each row of the input {name!r} has the shape {tuple(value.shape[1:])}, but had "
                f"{tuple(earlier[name].shape[1:])} in the fit. Pass it as it was passed then."
            )


def arguments_of(model: Any, method: str) -> Inputs:
    """Return the bound inputs that one of the model's methods takes."""
    names, given = model._declared.get(method, {}), model._given or {}
    for name, needed in names.items():
        if needed and name not in given:
            raise ValueError(_missing(model, name))
    return {name: value for name, value in given.items() if name in names or ANY in names}


def _missing(model: Any, name: str) -> str:
    return f"{type(model).__name__} needs the input {name!r}. Pass given={{{name!r}: ...}}, with a row per sample."


def flattened(model: Any, x: Tensor) -> tuple[Any, Tensor]:
    """Return (..., n, p) rows as one matrix, with the inputs repeated to match. A single row's inputs have no n."""
    given = model._given or {}
    if x.ndim == 1:
        return bound(model, {name: value[None] for name, value in given.items()}), x[None]
    copies = x.shape[:-2].numel()
    repeated = {name: value.expand(copies, *value.shape).flatten(0, 1) for name, value in given.items()}
    return bound(model, repeated), x.flatten(0, -2)


def n_bound(model: Any) -> int:
    """Return the number of rows whose inputs are bound, or 0."""
    return len(next(iter(model._given.values()))) if model._given else 0


def evenly(count: int, most: int, device: torch.device) -> Tensor:
    """Return at most `most` of `count` places, at even steps."""
    size = min(count, most)
    return (2 * torch.arange(size, device=device) + 1) * count // (2 * size)


def remember(model: Any, x: Tensor, given: Inputs | None) -> None:
    """Have a model keep the inputs of some of the (n, p) rows that it is fitted to, and which of them were passed."""
    model._remember(x, given)


@torch.no_grad()
def calibrate(model: Any, x: Tensor, n_samples: float, given: Inputs | None) -> None:
    """Call the model's `calibrate` on (m, p) rows, with those of their inputs that it names, and then `remember`."""
    model._calibrate_on(x, n_samples, given)
    remember(model, x, given)


def typical(model: Any) -> Any:
    """Return the model for the rows that are bound; or, if none are, for those that it remembers."""
    if model._given or not model._remembered:
        return model
    like = model._like()
    return bound(model, converted(model._remembered, like.dtype, like.device))


def described(model: Any) -> str:
    """Return a sentence on the bound inputs' shapes, for an error."""
    shapes = [f"{name!r} is {tuple(own.shape)} of {own.dtype}" for name, own in (model._given or {}).items()]
    return f" The input {', and '.join(shapes)}." if shapes else ""


def for_chunk(model: Any, chunk: Chunk) -> Any:
    """Return the model at the inputs of a chunk's rows, which have been checked."""
    return bound(model, chunk.given if model.input_names() else None, chunk.observed is None)
