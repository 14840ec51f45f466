"""The penalty contract, and sums of penalties."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from .splitting import prox_of_sum


class Penalty(nn.Module):
    """A penalty on one parameter of one model.

    Subclasses write `forward`, and `prox` if they want exact zeros. Means arrive as (K, p), variances
    as their (K, p) departure from 1, precisions as (K, p, p), loadings as (q, p) and a spectrum as
    (p,). A parameter that all clusters share has 1 in place of K.

    Args:
        strength: The number that a search varies. It must be finite and not negative.
    """

    def __init__(self, strength: float = 1.0) -> None:
        super().__init__()
        self.strength: Any = strength if isinstance(strength, nn.Parameter) else _checked(strength)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A subclass that redefines the value must not inherit a map, or a shortcut, for another value.
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        stale = ["prox", "_batch_value", "_batch_prox"] if "forward" in own else []
        for name in stale + (["_batch_prox"] if "prox" in own else []):
            if name not in vars(cls):
                setattr(cls, name, getattr(Penalty, name))

    def forward(self, x: Tensor) -> Tensor:
        """Return the penalty at `x`, as a differentiable scalar."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(self, x).")

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Return the z that minimizes `sum((z - x)**2 / (2 * step)) + forward(z)`.

        `step` is a positive number, or a tensor that broadcasts to `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no prox; solvers differentiate it instead.")

    @property
    def has_prox(self) -> bool:
        """Whether `prox` is defined."""
        return type(self).prox is not Penalty.prox

    def with_strength(self, strength: float) -> Self:
        """Return a copy at another strength."""
        return self._at(_checked(strength))

    def bind(self, feature_names: Sequence[Hashable]) -> Penalty:
        """Return this penalty with any feature names resolved to columns. Estimators call it."""
        return self

    def __add__(self, other: Penalty) -> Sum:
        return Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def extra_repr(self) -> str:
        return f"strength={float(self.strength):g}"

    def _at(self, strength: float | Tensor) -> Self:
        clone = copy.copy(self)
        vars(clone)["strength"] = strength
        return clone

    def _split(self) -> tuple[Penalty | None, Penalty | None]:
        """Return the part to differentiate and the part to threshold."""
        return (None, self) if self.has_prox else (self, None)

    def _batch_value(self, x: Tensor, strength: Tensor | None) -> Tensor:
        """Return (B,) values for x of (B, ...), at (B,) strengths or at the penalty's own."""
        return self._map(lambda penalty, one: penalty(one), strength, x).to(x.dtype)

    def _batch_prox(self, x: Tensor, step: Tensor, strength: Tensor | None) -> Tensor:
        return self._map(lambda penalty, *one: penalty.prox(*one), strength, x, step.expand_as(x))

    def _map(self, call: Callable[..., Tensor], strength: Tensor | None, *batches: Tensor) -> Tensor:
        if strength is not None and len(strength) > 1:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", message=".*performance drop.*")
                    return torch.vmap(lambda s, *one: call(self._at(s), *one))(strength, *batches)
            except (RuntimeError, TypeError, ValueError):
                pass  # Code that branches on its data cannot be vectorized. A real fault recurs below.
        members = [self] * len(batches[0]) if strength is None else map(self._at, strength.tolist())
        return torch.stack([call(member, *one) for member, *one in zip(members, *batches)])


class BuiltIn(Penalty):
    """A penalty written once for a batch: `x` is (B, ...) and `strength` broadcasts against it."""

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        """Return a (B, ...) tensor that sums to the value of each member."""
        raise NotImplementedError

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        batch = torch.atleast_1d(x)[None]
        return self._terms(batch, self._strength_for(batch, None)).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        batch = torch.atleast_1d(x)[None]
        step = torch.as_tensor(step, dtype=x.dtype, device=x.device).expand_as(batch)
        return self._solve(batch, step, self._strength_for(batch, None)).reshape(x.shape)

    def _batch_value(self, x: Tensor, strength: Tensor | None) -> Tensor:
        return self._terms(x, self._strength_for(x, strength)).flatten(1).sum(1)

    def _batch_prox(self, x: Tensor, step: Tensor, strength: Tensor | None) -> Tensor:
        return self._solve(x, step.expand_as(x), self._strength_for(x, strength))

    def _strength_for(self, x: Tensor, strength: Tensor | None) -> Tensor:
        if strength is None:
            strength = torch.as_tensor(self.strength, dtype=x.dtype, device=x.device)
        return strength.reshape(-1, *[1] * (x.ndim - 1))


class Sum(BuiltIn):
    """`strength` times a sum of penalties; `a + b` builds one.

    The proximal map solves the joint problem: it is the minimizer when the terms are convex, and a
    stationary point otherwise. Solvers differentiate the terms that have no `prox` and threshold the
    others. A search varies the common `strength` and keeps the terms in proportion.
    """

    def __init__(self, *terms: Penalty, strength: float = 1.0) -> None:
        super().__init__(strength)
        if not terms or not all(isinstance(term, Penalty) for term in terms):
            raise TypeError("Sum takes one or more Penalty objects, as in Sum(L1(1.0), Ridge(2.0)).")
        self.terms: Any = nn.ModuleList()
        for term in terms:
            self.terms.extend(term.terms if type(term) is Sum and term.strength == 1 else [term])

    @property
    def has_prox(self) -> bool:
        return all(term.has_prox for term in self.terms)

    def bind(self, feature_names: Sequence[Hashable]) -> Penalty:
        return Sum(*[term.bind(feature_names) for term in self.terms], strength=self.strength)

    def _split(self) -> tuple[Penalty | None, Penalty | None]:
        sides = [[part for part in side if part is not None] for side in zip(*(t._split() for t in self.terms))]
        smooth, proximable = (Sum(*side, strength=self.strength) if side else None for side in sides)
        return smooth, proximable

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        return torch.stack([term._batch_value(x, None) for term in self.terms], 1) * strength.flatten(1)

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        step = (step * strength).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        maps = []
        for term in self.terms:
            curvature = getattr(term, "_quadratic", lambda: None)()
            if curvature is None:
                maps.append(partial(term._batch_prox, strength=None))
            else:
                # A quadratic joins the distance term exactly, which keeps a non-convex partner exact too.
                x, step = x / (1 + curvature * step), step / (1 + curvature * step)
        return prox_of_sum(maps, x, step)


def _checked(strength: float) -> float:
    value = float(strength)
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"A penalty's strength must be finite and not negative, got {strength}. Use 0 for none.")
    return value
