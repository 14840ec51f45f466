"""One penalty at a batch of strengths: what the solvers work with."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .base import Penalty, l1_slopes
from .joint import JointGraphical
from .maps.splitting import prox_of_sum
from .numerical.map import ACCURACY, NumericalMap
from .restricted import Restricted


class PenaltyBatch:
    """Applies `penalty`, or none, to (B, ...) tensors at (B,) `strengths`, by default its own.

    Terms without a `prox` get a numerical one, solved to `accuracy`. It starts from its last result, so keep the
    batch for as long as a solver runs.

    Attributes:
        mapless: The terms that have no `prox`, or None.
        proximable: Those that have one, or None.
        tolerance: The gain that the solver would ignore. Setting it spares a numerical map needless accuracy.
    """

    def __init__(self, penalty: Penalty | None, strengths: Tensor | None = None, accuracy: float = ACCURACY) -> None:
        self.penalty, self.strengths, self.accuracy = penalty, strengths, accuracy
        self.mapless, self.proximable = (None, None) if penalty is None else penalty._split()
        self.tolerance = 0.0
        self._numerical: NumericalMap | None = None

    def __getitem__(self, members: Tensor | slice) -> PenaltyBatch:
        return self if self.strengths is None else PenaltyBatch(self.penalty, self.strengths[members], self.accuracy)

    def value(self, x: Tensor) -> Tensor:
        """Return the (B,) penalties."""
        return self._value_of(self.penalty, x)

    def l1_slopes(self, x: Tensor) -> Tensor | None:
        """Return the slope of each coordinate if the penalty is a weighted L1 or absent, else None."""
        return self._slopes_of(self.penalty, x)

    def joint(self) -> JointGraphical | None:
        """Return the penalty if it is a `JointGraphical`, which has a solver of its own, else None."""
        own = self.penalty
        return own if isinstance(own, JointGraphical) and own._is_unchanged() else None

    def prox(self, x: Tensor, step: Tensor, minimum: Tensor | float | None = None, symmetric: bool = False) -> Tensor:
        """Apply the penalty's map, above a lower bound or among symmetric matrices."""
        if self.mapless is None:
            return self.known_prox(x, step, minimum, symmetric)
        if x.ndim == 1:  # A scalar parameter is solved as a vector of one.
            return self.prox(x[:, None], step.expand_as(x)[:, None], minimum)[:, 0]
        if self._numerical is None:
            function = partial(_value_at, self.mapless, symmetric)
            self._numerical = NumericalMap(function, self.strengths, _name(self.mapless), self.accuracy)
        bounded = minimum is not None and bool((x < minimum).any())
        known = partial(self.known_prox, minimum=minimum, symmetric=symmetric)
        partner = known if bounded or self.proximable is not None else None
        z = self._numerical(x, step, partner, self.known_value, self.known_slopes(x), self.tolerance)
        return z if minimum is None else z.clamp(min=minimum)

    def known_value(self, x: Tensor) -> Tensor:
        """Return the (B,) values of the terms that have a `prox`."""
        return self._value_of(self.proximable, x)

    def known_slopes(self, x: Tensor) -> Tensor | None:
        """Return `l1_slopes` for those terms alone."""
        return self._slopes_of(self.proximable, x)

    def known_prox(
        self, x: Tensor, step: Tensor, minimum: Tensor | float | None = None, symmetric: bool = False
    ) -> Tensor:
        """Apply the map of those terms alone."""
        proximable = self.proximable
        z = x if proximable is None else proximable._batch_prox(x, step, self.strengths)
        if symmetric and proximable is not None and _asymmetric(z):
            z = prox_of_sum(
                [lambda a, s: proximable._batch_prox(a, s, self.strengths), lambda a, _: (a + a.mT) / 2], x, step
            )
            z = z * (z.mT != 0)
        return z if minimum is None else z.clamp(min=minimum)

    def step(
        self, x: Tensor, gradient: Tensor, step: Tensor, minimum: Tensor | float | None = None, symmetric: bool = False
    ) -> Tensor:
        """Take a forward-backward step, given the gradient of the loss alone."""
        z = self.prox(x - step * gradient, step, minimum, symmetric)
        return (z + z.mT) / 2 if symmetric else z

    def _value_of(self, penalty: Penalty | None, x: Tensor) -> Tensor:
        return x.new_zeros(len(x)) if penalty is None else penalty._batch_value(x, self.strengths)

    def _slopes_of(self, penalty: Penalty | None, x: Tensor) -> Tensor | None:
        if penalty is None:
            return x.new_zeros([1] * x.ndim)
        if x.ndim == 1:
            return None if (slopes := self._slopes_of(penalty, x[:, None])) is None else slopes[:, 0]
        if isinstance(penalty, Restricted):
            wide = penalty._widen(x, 0.0)
            slopes = l1_slopes(penalty.inner._at(penalty.strength), wide, self.strengths)
            return None if slopes is None else penalty.narrow(slopes.expand_as(wide))
        return l1_slopes(penalty, x, self.strengths)


def _value_at(penalty: Penalty, symmetric: bool, z: Tensor, strength: Any) -> Tensor:
    return (penalty if strength is None else penalty._at(strength))((z + z.mT) / 2 if symmetric else z)


def _name(penalty: Penalty) -> str:
    own = [type(each).__name__ for each in penalty.modules() if isinstance(each, Penalty)]
    return next(name for name in own if name not in ("Sum", "Restricted"))


def _asymmetric(matrices: Tensor) -> bool:
    rounding = 100 * torch.finfo(matrices.dtype).eps * matrices.abs().amax()
    return bool((matrices - matrices.mT).abs().amax() > rounding)
