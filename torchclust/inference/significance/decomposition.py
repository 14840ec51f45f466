"""The rows under test, with the one decomposition that all tests of them share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...models.factor import principal_components
from ..data.design import Design, unit_components

NO_VARIATION = "All rows are identical, so there is nothing to test. Check the input."


@dataclass(frozen=True)
class Decomposition:
    """Rows that can be tested. Their principal components are computed on first use.

    Attributes:
        rows: (n, p) as they were given.
        x: (n, p) in float64, less the fit of any covariates.
        design: The constant, and those covariates.
    """

    rows: Tensor
    x: Tensor
    design: Design

    @classmethod
    def of(cls, rows: Tensor, covariates: Tensor | None = None) -> Decomposition:
        """Take (n, p) rows and (n, c) covariates, or raise if these leave nothing to test."""
        x, design = rows.detach().double(), Design.of(rows, covariates)
        if not design.adjusts:
            if torch.equal(x.amax(0), x.amin(0)):
                raise ValueError(NO_VARIATION)
        elif design.freedom < 2 or not (x := design.residuals(x)).any():
            raise ValueError(f"The covariates leave nothing to test in these {len(x)} samples. Adjust for fewer.")
        return cls(rows, x, design)

    def varying(self) -> Tensor:
        """Return the columns of `x` that are not constant."""
        varies = self.x.amax(0) > self.x.amin(0)
        return self.x if varies.all() else self.x[:, varies]

    @cached_property
    def principal(self) -> tuple[Tensor, Tensor]:
        """The (n, m) component scores, and their (m,) sums of squares."""
        x = self.varying()
        centered = x - x[0]
        return principal_components(centered.sub_(centered.mean(0)))

    def frame(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the leading (n, m) left singular vectors, and their singular values. None of these is zero."""
        return unit_components(*self.principal, min(most or self.design.freedom, self.design.freedom))
