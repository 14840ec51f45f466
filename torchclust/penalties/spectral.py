"""Penalties on the eigenvalues of a positive semi-definite matrix (Huang et al. 2015)."""

from torch import Tensor

from .base import BuiltIn
from .elementwise import L1


class Trace(L1):
    """`strength * sum(|eigenvalues|)`. On a `FactorModel` it gives soft thresholding at `strength`.

    `x` holds the (p,) eigenvalues.
    """

    def __init__(self, strength: float | Tensor = 1.0) -> None:
        super().__init__(strength)


class Rank(BuiltIn):
    """`strength` times the number of non-zero eigenvalues. It gives hard thresholding.

    Its gradient is zero wherever it exists, so it acts only through its proximal map.

    `x` holds the (p,) eigenvalues.
    """

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        return strength * x.sign().abs()

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        return x * (x.square() > 2 * step * strength)
