"""Known covariates, and what they leave of the data."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...models.factor import RANK_TOLERANCE, principal_components

NOTHING_LEFT = 1e-6
"""Residuals below this share of a column's spread are the rounding error of a perfect fit."""


@dataclass(frozen=True)
class Design:
    """The span of the constant and of any covariates.

    Attributes:
        basis: (n, q) orthonormal columns in float64. The first is constant.
    """

    basis: Tensor

    @classmethod
    def of(cls, rows: Tensor, covariates: Tensor | None = None) -> Design:
        """Span the constant and (n, c) covariates, which may be redundant, on the device of the n `rows`."""
        basis = rows.new_full((len(rows), 1), len(rows) ** -0.5, dtype=torch.float64)
        if covariates is None:
            return cls(basis)
        varying = covariates[:, covariates.amax(0) > covariates.amin(0)].to(basis)
        if varying.shape[1]:
            directions = components(torch.nn.functional.normalize(varying - varying.mean(0), dim=0))[0]
            basis = torch.cat([basis, directions], 1)
        return cls(basis)

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom, n - q."""
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def adjusts(self) -> bool:
        """Whether it holds more than the constant."""
        return self.basis.shape[1] > 1

    def residuals(self, x: Tensor) -> Tensor:
        """Return (n, p) float64 values less their least-squares fit. A column that is fitted exactly becomes zero."""
        centered = x - x[0]
        centered -= centered.mean(0)
        if not self.adjusts:
            return centered
        left = centered - self.basis @ (self.basis.T @ centered)
        return left.mul_(left.abs().amax(0) > NOTHING_LEFT * centered.abs().amax(0))


def components(residuals: Tensor, most: int | None = None) -> tuple[Tensor, Tensor]:
    """Return the (n, m) left singular vectors of centered rows that are not all zero, and their singular values."""
    return unit_components(*principal_components(residuals), most)


def unit_components(scores: Tensor, squares: Tensor, most: int | None = None) -> tuple[Tensor, Tensor]:
    """The same, from the result of `principal_components`."""
    singular = squares[squares > RANK_TOLERANCE * squares[0]][:most].sqrt()
    return scores[:, : len(singular)] / singular, singular
