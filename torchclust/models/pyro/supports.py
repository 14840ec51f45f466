"""Where parameters live, with the smooth maps onto those sets that SVI and NUTS need."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to, transforms


class Above(constraints.Constraint):
    """Values above a floor. Far from it the map is the identity, so the floor does not distort the geometry."""

    def __init__(self, floor: Tensor) -> None:
        self.floor = floor

    def check(self, value: Tensor) -> Tensor:
        return value >= self.floor


class PositiveDefinite(constraints.Constraint):
    """Symmetric positive definite matrices. Torch has no bijection for its own such constraint."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(value).info == 0


class _FromTriangle(Transform):
    """From p (p + 1) / 2 numbers to L L', where L is lower triangular with a logged diagonal."""

    domain: Any = constraints.real_vector
    codomain: Any = PositiveDefinite()
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FromTriangle)

    def forward_shape(self, shape: Any) -> Any:
        width = math.isqrt(2 * shape[-1])
        return torch.Size([*shape[:-1], width, width])

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])

    def _call(self, x: Tensor) -> Tensor:
        width = math.isqrt(2 * x.shape[-1])
        rows, columns = torch.tril_indices(width, width, -1, device=x.device).unbind()
        factor = torch.diag_embed(x[..., :width].exp())
        factor[..., rows, columns] = x[..., width:]
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(y)
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([factor.diagonal(dim1=-2, dim2=-1).log(), factor[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        width = y.shape[-1]
        return width * math.log(2) + x[..., :width] @ torch.arange(width + 1, 1, -1, dtype=x.dtype, device=x.device)


for _registry in (biject_to, transform_to):
    _registry.register(PositiveDefinite, lambda _: _FromTriangle())
    _registry.register(
        Above,
        lambda above: transforms.ComposeTransform(
            [transforms.SoftplusTransform(), transforms.AffineTransform(above.floor, 1.0)]
        ),
    )
