"""The tensors inside nested dataclasses, dictionaries and sequences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor


def nested_map(function: Callable[[Any], Any], nest: Any, leaves: type | tuple[type, ...] = Tensor) -> Any:
    """Return a copy with `function` of each leaf. A dataclass that compares by identity is kept as it is."""
    if isinstance(nest, leaves):
        return function(nest)
    if isinstance(nest, dict):
        return {key: nested_map(function, each, leaves) for key, each in nest.items()}
    if isinstance(nest, list | tuple):
        return type(nest)(nested_map(function, each, leaves) for each in nest)
    if is_dataclass(nest) and not isinstance(nest, type) and type(nest).__eq__ is not object.__eq__:
        return replace(
            nest, **{own.name: nested_map(function, getattr(nest, own.name), leaves) for own in fields(nest)}
        )
    return nest


def tensors_in(nest: Any) -> list[Tensor]:
    """Return the tensors, in the order in which `nested_map` meets them."""
    found: list[Tensor] = []
    nested_map(found.append, nest)
    return found


def with_tensors(nest: Any, tensors: Sequence[Tensor]) -> Any:
    """Return a copy that holds these in the places of `tensors_in`."""
    others = iter(tensors)
    return nested_map(lambda _: next(others), nest)
