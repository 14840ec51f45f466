"""Which family fits which model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ....models import BaseMixture, Chunk
from ....models.shortcuts import density_owner
from ..family import Family

Kind = TypeVar("Kind", bound=type[Family])

_FAMILIES: dict[type, type[Family]] = {}


def register_family(model: type[BaseMixture]) -> Callable[[Kind], Kind]:
    """Return a class decorator that has a `Family` fit `model`, and those of its subclasses that keep its density."""

    def register(family: Kind) -> Kind:
        _FAMILIES[model] = family
        return family

    return register


def family_of(model: BaseMixture, sample: Chunk | None = None) -> Family:
    """Return the registered family whose shortcuts hold for `model` and data like `sample`, or the general one."""
    for kind in type(model).__mro__:
        if kind in _FAMILIES and density_owner(kind) is density_owner(type(model)):
            family = _FAMILIES[kind](model)
            if family.suits(sample):
                return family
    return Family(model)
