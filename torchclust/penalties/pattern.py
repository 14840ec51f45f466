"""A constraint in the form of a penalty: keep the zeros and the ties of a fit, and shrink nothing."""

from __future__ import annotations

from torch import Tensor

from .base import Penalty
from .tensors import tensor_like


class FixedPattern(Penalty):
    """Holds at zero what is zero in `fitted`, and holds equal what is equal there between clusters.

    Args:
        fitted: A penalized estimate of the parameter.
        by_cluster: Whether its first axis is the cluster.
        tolerance: The size below which an entry or a difference counts as zero.
    """

    def __init__(self, fitted: Tensor, by_cluster: bool, tolerance: Tensor | float) -> None:
        super().__init__()
        self.free = fitted.abs() > tolerance
        self.ties = ((fitted[:, None] - fitted).abs() <= tolerance).to(fitted.dtype) if by_cluster else None

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        if self.ties is not None:
            weights = self.ties / tensor_like(x, step).expand_as(x)
            x = (weights * x).sum(1) / weights.sum(1)
        return x * self.free
