"""A penalty written for all features, applied to a model that leaves some out."""

from __future__ import annotations

import torch
from torch import Tensor

from .base import Penalty, stated_count
from .tensors import tensor_like


class Restricted(Penalty):
    """Shows `inner` a parameter of full width, with zeros for the features that are not `kept`.

    Estimators leave constant columns out of the model; a penalty's groups and weights still count them.
    """

    kept: Tensor

    def __init__(self, inner: Penalty, kept: Tensor, square: bool = False) -> None:
        super().__init__(float(inner.strength))
        self.inner = inner
        self.square = square
        self.register_buffer("kept", kept)

    @property
    def has_prox(self) -> bool:
        return self.inner.has_prox

    def forward(self, x: Tensor) -> Tensor:
        return self.inner._at(self.strength)(self._widen(x, 0.0))

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        step = tensor_like(x, step)
        return self._batch_prox(x[None], step, None)[0]

    def degrees_of_freedom(self, x: Tensor) -> Tensor | int | None:
        return stated_count(self.inner, self._widen(x, 0.0))

    def largest_strength(self, x: Tensor, step: Tensor) -> Tensor | float | None:
        return self.inner.largest_strength(self._widen(x, 0.0), self._widen(step, float(step.mean())))

    def _split(self) -> tuple[Penalty | None, Penalty | None]:
        parts = self.inner._at(self.strength)._split()
        mapless, proximable = (None if part is None else Restricted(part, self.kept, self.square) for part in parts)
        return mapless, proximable

    def _batch_value(self, x: Tensor, strength: Tensor | None) -> Tensor:
        return self.inner._at(self.strength)._batch_value(self._widen(x, 0.0), strength)

    def _batch_prox(self, x: Tensor, step: Tensor, strength: Tensor | None) -> Tensor:
        # A vanishing step holds the absent coordinates at zero.
        steps = self._widen(step.expand_as(x), torch.finfo(x.dtype).eps ** 2)
        wide = self.inner._at(self.strength)._batch_prox(self._widen(x, 0.0), steps, strength)
        return self.narrow(wide)

    def narrow(self, wide: Tensor) -> Tensor:
        """Drop the absent features from a tensor of full width."""
        kept = self.kept.to(wide.device)
        return wide[..., kept][..., kept, :] if self.square else wide[..., kept]

    def _widen(self, x: Tensor, fill: float) -> Tensor:
        columns = self.kept.to(x.device).nonzero()[:, 0]
        for axis in (-1, -2) if self.square else (-1,):
            shape = list(x.shape)
            shape[axis] = len(self.kept)
            x = x.new_full(shape, fill).index_copy(axis, columns, x)
        return x
