"""A constraint in the form of a penalty: keep the zeros and the ties of a fit, and shrink nothing."""

from __future__ import annotations

from torch import Tensor

from .base import Penalty


class FixedPattern(Penalty):
    """Holds at zero what is zero in `fitted`, and holds equal what is equal there between clusters.

    It serves only a `PenaltyBatch`, whose strengths are the members' places in `fitted`.

    Args:
        fitted: (B, ...) penalized estimates of the parameter.
        by_cluster: Whether the parameter's first axis is the cluster.
        tolerance: (B, ...) the size below which an entry or a difference counts as zero.
    """

    def __init__(self, fitted: Tensor, by_cluster: bool, tolerance: Tensor) -> None:
        super().__init__()
        self.free, self.ties = fitted.abs() > tolerance, None
        if by_cluster:
            self.ties = ((fitted[:, :, None] - fitted[:, None]).abs() <= tolerance[:, None]).to(fitted.dtype)

    @property
    def has_prox(self) -> bool:
        return True

    def _batch_value(self, x: Tensor, strength: Tensor | None) -> Tensor:
        return x.new_zeros(len(x))

    def _batch_prox(self, x: Tensor, step: Tensor, strength: Tensor | None) -> Tensor:
        if self.ties is not None:
            weights = self.ties[strength] / step.expand_as(x)[:, None]
            x = (weights * x[:, None]).sum(2) / weights.sum(2)
        return x * self.free[strength]
