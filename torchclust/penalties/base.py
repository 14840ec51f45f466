"""The penalty contract, and sums of penalties."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function, has_torch_function

from .batching import per_member, try_vmap
from .maps.graphs import count_fused
from .maps.splitting import prox_of_sum, prox_with_l1, prox_with_quadratic, prox_with_unequal_steps, soft_threshold
from .tensors import as_number, checked_strength, detached, tensor_like, tensors_in

_TIED_TO_THE_VALUE = ("prox", "degrees_of_freedom", "largest_strength", "_links", "_batch_value", "_batch_prox")
"""The methods that hold only for the `forward` that they were written with."""


class Penalty(nn.Module):
    """A penalty on one parameter of one model.

    Subclasses write `forward`. Every other method is optional: without `prox`, solvers work the proximal map out
    numerically. Means arrive as (K, p), variances as their (K, p) departure from 1, precisions as (K, p, p), loadings
    as (q, p) and a spectrum as (p,). A parameter that all clusters share has 1 in place of K.

    A subclass that redefines `forward` loses its parent's `prox`, and a fit warns of that. Declare it with
    `keeps_shortcuts=True` if the value is the same, or with `keeps_shortcuts=False` to go without the warning.

    `a + b`, `2 * a` and `sum(penalties)` give penalties too.

    Args:
        strength: The number that a search varies. It must be finite and not negative. An `nn.Parameter`, or a
            tensor that requires gradients, is kept as it is, so gradients reach it.
    """

    scalar_step: bool = False
    """Set this to True if `prox` takes only a number as its step. Solvers then reach unequal steps by iterating."""

    _keeps_shortcuts: ClassVar[bool] = False
    _redefined_by: ClassVar[type | None] = None  # The class that gave up a `prox` without saying so.

    def __init__(self, strength: float | Tensor = 1.0) -> None:
        super().__init__()
        self.strength: Any = checked_strength(strength)

    def __init_subclass__(cls, keeps_shortcuts: bool | None = None, **kwargs: Any) -> None:
        # A subclass that redefines the value must not inherit a map, or a shortcut, for another value.
        super().__init_subclass__(**kwargs)
        own, cls._keeps_shortcuts = vars(cls), bool(keeps_shortcuts)
        if keeps_shortcuts or not own.keys() & {"forward", "prox"}:
            return
        inherits_map = "prox" not in own and cls.prox is not Penalty.prox
        cls._redefined_by = cls if inherits_map and keeps_shortcuts is None else None
        for name in _TIED_TO_THE_VALUE if "forward" in own else ["_batch_prox"]:
            if name not in own:
                setattr(cls, name, getattr(Penalty, name))

    def forward(self, x: Tensor) -> Tensor:
        """Return the penalty at one model's parameter `x`, such as its (K, p) means, as a differentiable scalar."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(self, x).")

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Return the z, of `x`'s shape, that minimizes `sum((z - x)**2 / (2 * step)) + forward(z)`.

        `step` is a positive number, or a tensor that broadcasts to `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no prox; solvers work the map out from forward.")

    def degrees_of_freedom(self, x: Tensor) -> Tensor | int | None:
        """Return the number of free values in a fitted `x`, for BIC; or None for the default count.

        Entries that are too small to count arrive as exact zeros. By default, zeros are not counted, and values that
        the penalty has made equal count once.
        """
        links = self._links(x)
        return None if links is None else count_fused(x, links)

    def largest_strength(self, x: Tensor, step: Tensor) -> Tensor | float | None:
        """Return the strength beyond which `prox(x, step)` has nothing left to erase; or None to have it sought.

        A default grid starts there. `x` is an unpenalized estimate and `step`, of the same shape, its variance. For
        a norm the answer is the dual norm of `x / step`.
        """
        return None

    @property
    def has_prox(self) -> bool:
        """Whether `prox` is defined."""
        return type(self).prox is not Penalty.prox

    def with_strength(self, strength: float | Tensor) -> Self:
        """Return a copy at another strength."""
        return self._at(checked_strength(strength))

    def detached(self) -> Self:
        """Return a copy that shares this penalty's tensors, but passes no gradients to them."""
        return detached(self)

    def bind(self, feature_names: Sequence[Hashable]) -> Penalty:
        """Return this penalty with any feature names resolved to columns. Estimators call it."""
        return self

    def __add__(self, other: Penalty) -> Sum:
        return Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, numbers.Real) and other == 0 else NotImplemented  # `sum` starts at 0.

    def __mul__(self, factor: float | Tensor) -> Penalty:
        return self._times(checked_strength(factor)) if isinstance(factor, numbers.Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Torch refuses to copy a computed tensor, such as `log_strength.exp()`, and estimators copy their penalties.
        for value in tensors_in(self):
            if not value.is_leaf:
                memo.setdefault(id(value), value.detach().clone().requires_grad_())
        clone = memo[id(self)] = object.__new__(type(self))
        clone.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return clone

    def extra_repr(self) -> str:
        return f"strength={as_number(self.strength):g}"

    def _times(self, factor: float | Tensor) -> Penalty:
        return Sum(self, strength=factor)

    def _at(self, strength: float | Tensor) -> Self:
        clone = copy.copy(self)
        state = vars(clone)
        if "strength" not in state or isinstance(strength, nn.Parameter):
            state.pop("strength", None)
            for store in ("_parameters", "_buffers"):
                state[store] = {name: value for name, value in state[store].items() if name != "strength"}
        (state["_parameters"] if isinstance(strength, nn.Parameter) else state)["strength"] = strength
        return clone

    def _links(self, x: Tensor) -> Tensor | None:
        """Return (2, E) pairs of features whose values this penalty can make equal."""
        return None

    def _split(self) -> tuple[Penalty | None, Penalty | None]:
        """Return the part that has no proximal map, and the part that has one."""
        return (None, self) if self.has_prox else (self, None)

    def _batch_value(self, x: Tensor, strength: Tensor | None) -> Tensor:
        """Return (B,) values for x of (B, ...), at (B,) strengths or at the penalty's own."""
        return self._map(lambda penalty, one: penalty(one), strength, x).to(x.dtype)

    def _batch_prox(self, x: Tensor, step: Tensor, strength: Tensor | None) -> Tensor:
        if self.scalar_step:
            members = zip(self._members(strength, len(x)), x, step.expand_as(x))
            return torch.stack([prox_with_unequal_steps(member.prox, *one) for member, *one in members])
        return self._map(lambda penalty, *one: penalty.prox(*one), strength, x, step.expand_as(x))

    def _map(self, call: Callable[..., Tensor], strength: Tensor | None, *batches: Tensor) -> Tensor:
        if len(batches[0]) > 1:
            mapped = try_vmap(lambda s, *one: call(self if s is None else self._at(s), *one), strength, *batches)
            if mapped is not None:
                return mapped
        members = self._members(strength, len(batches[0]))
        return torch.stack([call(member, *one) for member, *one in zip(members, *batches)])

    def _members(self, strength: Tensor | None, count: int) -> list[Self]:
        return [self] * count if strength is None else [self._at(each) for each in strength.tolist()]


class BuiltIn(Penalty, keeps_shortcuts=False):
    """A penalty written once for a batch: `x` is (B, ...) and `strength` broadcasts against it."""

    _proportional: ClassVar[bool] = True
    """Whether the value is proportional to the strength."""

    _smooth: ClassVar[bool] = False
    """Whether the value has no kink."""

    _acts_on_level_sets: ClassVar[bool] = False
    """Whether it charges for differences alone, by their size, so that a sum with L1 has an exact map."""

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        """Return a (B, ...) tensor that sums to the value of each member."""
        raise NotImplementedError

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        if has_torch_function((x,)):  # A penalty that is built from this one is then solved with this one's map.
            return handle_torch_function(BuiltIn.forward, (x,), self, x)
        return self._value(x)

    def _value(self, x: Tensor) -> Tensor:
        batch = torch.atleast_1d(x)[None]
        return self._terms(batch, self._strength_for(batch, None)).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        batch = torch.atleast_1d(x)[None]
        step = tensor_like(x, step).expand_as(batch)
        return self._solve(batch, step, self._strength_for(batch, None)).reshape(x.shape)

    def _batch_value(self, x: Tensor, strength: Tensor | None) -> Tensor:
        x = x if x.ndim > 1 else x[:, None]
        terms = self._terms(x, self._strength_for(x, strength)).flatten(1)
        return terms.squeeze(1) if terms.shape[1] == 1 else terms.sum(1)

    def _batch_prox(self, x: Tensor, step: Tensor, strength: Tensor | None) -> Tensor:
        if x.ndim == 1:
            return self._batch_prox(x[:, None], step.expand_as(x)[:, None], strength)[:, 0]
        return self._solve(x, step.expand_as(x), self._strength_for(x, strength))

    def _strength_for(self, x: Tensor, strength: Tensor | None) -> Tensor:
        if strength is None and isinstance(self.strength, float):
            return x.new_full([1] * x.ndim, self.strength)
        return per_member(tensor_like(x, self.strength) if strength is None else strength, x)

    def _is_unchanged(self) -> bool:
        """Return whether no subclass has redefined the value or the map."""
        later = map(vars, takewhile(lambda kind: kind is not BuiltIn, type(self).__mro__))
        return not any(("forward" in own or "prox" in own) and not own.get("_keeps_shortcuts") for own in later)

    def _times(self, factor: float | Tensor) -> Penalty:
        plain = isinstance(factor, float) and not isinstance(self.strength, Tensor)
        if plain and self._proportional and self._is_unchanged():
            return self._at(factor * self.strength)
        return super()._times(factor)

    def _slopes(self, x: Tensor, strength: Tensor) -> Tensor | None:
        """Return each coordinate's slope, if the penalty is a weighted L1."""
        return None

    def _quadratic(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor] | None, Tensor] | None:
        """Return products with the Hessian and a diagonal that bounds it, if the penalty is a quadratic form.

        There is no function if the Hessian is that diagonal.
        """
        return None


class Sum(BuiltIn):
    """`strength` times a sum of penalties; `a + b` builds one.

    The proximal map solves the joint problem: it is the minimizer when the terms are convex, and a
    stationary point otherwise. A search varies the common `strength` and keeps the terms in proportion.
    """

    def __init__(self, *terms: Penalty, strength: float | Tensor = 1.0) -> None:
        super().__init__(strength)
        if not terms or not all(isinstance(term, Penalty) for term in terms):
            raise TypeError("Sum takes one or more Penalty objects, as in Sum(L1(1.0), Ridge(2.0)).")
        self.terms: Any = nn.ModuleList()
        for term in terms:
            plain = type(term) is Sum and not isinstance(term.strength, Tensor) and term.strength == 1
            self.terms.extend(cast(Sum, term).terms if plain else [term])

    def forward(self, x: Tensor) -> Tensor:
        return (self.strength * sum(term(x) for term in self.terms)).to(x.dtype).reshape(())

    prox, _batch_value, _batch_prox = BuiltIn.prox, BuiltIn._batch_value, BuiltIn._batch_prox

    def degrees_of_freedom(self, x: Tensor) -> Tensor | int | None:
        """Return the least of the terms' counts. Values that any of them has fused count once."""
        counts = [super().degrees_of_freedom(x), *(stated_count(term, x) for term in self.terms)]
        return min((count for count in counts if count is not None), default=None)

    def largest_strength(self, x: Tensor, step: Tensor) -> Tensor | float | None:
        if len(self.terms) > 1 or not (own := as_number(self.terms[0].strength)):
            return None
        largest = self.terms[0].largest_strength(x, step)
        return None if largest is None else largest / own

    @property
    def has_prox(self) -> bool:
        return all(term.has_prox for term in self.terms)

    def bind(self, feature_names: Sequence[Hashable]) -> Penalty:
        return Sum(*[term.bind(feature_names) for term in self.terms], strength=self.strength)

    def _links(self, x: Tensor) -> Tensor | None:
        links = [own for term in self.terms if (own := term._links(x)) is not None]
        return torch.cat(links, 1) if links else None

    def _split(self) -> tuple[Penalty | None, Penalty | None]:
        sides = [[part for part in side if part is not None] for side in zip(*(t._split() for t in self.terms))]
        mapless, proximable = (Sum(*side)._at(self.strength) if side else None for side in sides)
        return mapless, proximable

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        return torch.stack([term._batch_value(x, None) for term in self.terms], 1) * strength.flatten(1)

    def _slopes(self, x: Tensor, strength: Tensor) -> Tensor | None:
        slopes: list[Any] = [l1_slopes(term, x) for term in self.terms]
        return None if type(self) is not Sum or any(own is None for own in slopes) else strength * sum(slopes)

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        step = (step * strength).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        others, coupling = [], []
        for term in self.terms:
            quadratic = term._quadratic(x) if isinstance(term, BuiltIn) and term._is_unchanged() else None
            if quadratic is None:
                others.append(term)
            elif quadratic[0] is None:
                # A ridge joins the distance term exactly, which keeps a non-convex partner exact too.
                x, step = x / (1 + quadratic[1] * step), step / (1 + quadratic[1] * step)
            else:
                coupling.append(quadratic)
        prox = _joint_map(others, x)
        if not coupling:
            return prox(x, step)
        products, bounds = zip(*coupling)
        return prox_with_quadratic(prox, lambda z: _added([each(z) for each in products]), _added(bounds), x, step)


def _added(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def _joint_map(terms: list[Penalty], x: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    slopes = [l1_slopes(term, x) for term in terms]
    rest = [term for term, own in zip(terms, slopes) if own is None]
    total: Any = sum(own for own in slopes if own is not None)
    if not rest:
        return lambda z, step: soft_threshold(z, step * total)
    first = rest[0]
    if (
        len(terms) > len(rest) == 1
        and isinstance(first, BuiltIn)
        and first._acts_on_level_sets
        and first._is_unchanged()
    ):
        return partial(prox_with_l1, partial(first._batch_prox, strength=None), total)
    return partial(prox_of_sum, [partial(term._batch_prox, strength=None) for term in terms])


def lost_maps(penalty: Penalty) -> list[type]:
    """Return the classes in a penalty that have lost a parent's `prox` by redefining `forward`, without saying so."""
    return [part._redefined_by for part in penalty.modules() if isinstance(part, Penalty) and part._redefined_by]


def stated_count(penalty: Penalty, x: Tensor) -> Tensor | int | None:
    """Call `degrees_of_freedom`, unless the penalty uses that name for a setting, as a Student prior may."""
    return penalty.degrees_of_freedom(x) if callable(penalty.degrees_of_freedom) else None


def l1_slopes(penalty: Penalty, x: Tensor, strengths: Tensor | None = None) -> Tensor | None:
    """Return the slope of each coordinate of a (B, ...) batch if the penalty is a weighted L1, and otherwise None."""
    return penalty._slopes(x, penalty._strength_for(x, strengths)) if isinstance(penalty, BuiltIn) else None
