"""The public way to give a model closed forms: steps and starts in one class, which is registered for the model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.shortcuts import density_owner
from ..data.rows import Rows
from .by_hand import OneModel
from .policy import Policy
from .starts import ClosedFormStarts, Starts
from .steps import ClosedFormSteps, Steps

_SETTINGS = ("default_criterion", "weak_penalties_are_slow", "n_search_starts")
"""What a family may say about the search, under the names that `Policy` has."""


class Family(Steps, Starts):
    """The steps, starts and grids of any mixture, from its `loss` alone. Each public method is a hook.

    The M-step is generalized (Dempster, Laird and Rubin 1977). Parameters come in batches of B models. A subclass may
    also set `default_criterion`, `n_search_starts` and `weak_penalties_are_slow` for the search.

    Args:
        model: The mixture. It is only read.
    """

    default_criterion: ClassVar[str] = Policy.default_criterion
    weak_penalties_are_slow: ClassVar[bool] = Policy.weak_penalties_are_slow
    n_search_starts: ClassVar[int] = Policy.n_search_starts

    _part_classes: Any = Steps, Starts, Policy
    _is_hooked, _objective_class = True, OneModel
    _own_steps = property(lambda self: self)

    def __init__(self, model: BaseMixture) -> None:
        self.model = model

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in _SETTINGS if "_part_classes" in vars(cls) else ():
            setattr(cls, name, getattr(cls._part_classes[2], name))

    def suits(self, sample: Chunk | None) -> bool:
        """Return whether this family's shortcuts hold for the model, and for data like `sample`."""
        return not self._obstacle(sample)

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return (S, ...) unpenalized estimates of a parameter and their variances, from which its grid is derived."""
        return self._part_classes[2](self, self).estimates(name, rows, partitions)

    def _three_parts(self) -> tuple[Steps, Starts, Policy]:
        """Return the three parts: the plain ones of a built-in family, and otherwise those that call its hooks."""
        steps, starts, policy = self._part_classes
        if "_part_classes" in vars(type(self)):
            return (own := steps(self.model)), (first := starts(own)), policy(own, first)
        hooked = policy(self, self)
        vars(hooked).update({name: getattr(self, name) for name in (*_SETTINGS, "estimates")})
        return self, self, hooked


class _PolicyFromLoss(Policy):
    """Sufficient statistics give no variances and no refit, so the search takes those from the general steps."""

    def __init__(self, steps: Steps, starts: Starts) -> None:
        super().__init__(general := Steps(steps.model), Starts(general))


class ClosedFormFamily(ClosedFormSteps, ClosedFormStarts, Family):
    """A family whose M-step is a function of `Statistics`. A subclass writes `m_step`; see `register_family`.

    It is used only while its formulas hold. A frozen, parametrized or further parameter, an override of `penalty`,
    or a penalty on a parameter outside `penalized` sends the model to the generalized M-step of `Family`.
    """

    _part_classes: Any = ClosedFormSteps, ClosedFormStarts, _PolicyFromLoss


Kind = TypeVar("Kind", bound=type[Family])

FAMILIES: dict[type, type[Family]] = {}
"""The registered families, by their class of model."""


def register_family(model: type[BaseMixture]) -> Callable[[Kind], Kind]:
    """Return a class decorator that has a `Family` fit `model`, and those of its subclasses that keep its density."""

    def register(family: Kind) -> Kind:
        FAMILIES[model] = family
        return family

    return register


def has_unexpected_gaps(family: Family, sample: Chunk | None) -> bool:
    """Return whether cells are missing under a model that does not say it takes them. Its family would read zeros."""
    return (
        sample is not None
        and sample.observed is not None
        and not (family.model.integrates_missing or family._reads_gaps)
    )


def family_of(model: BaseMixture, sample: Chunk | None = None) -> Family:
    """Return the registered family whose shortcuts hold for `model` and data like `sample`, or the general one."""
    for kind in type(model).__mro__:
        if kind in FAMILIES and density_owner(kind) is density_owner(type(model)):
            family = FAMILIES[kind](model)
            if not has_unexpected_gaps(family, sample) and family.suits(sample):
                return family
    return Family(model)
