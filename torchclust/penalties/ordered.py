"""A penalty whose slopes depend on rank."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .base import BuiltIn
from .maps.ordered import shrink_sorted
from .tensors import as_weights, register_weights


class SortedL1(BuiltIn):
    """`strength * sum_i weights_i * |x|_(i)`, with the sizes sorted from the largest down (SLOPE; Bogdan et al. 2015).

    The first values to enter pay the most, so it adapts to how many are real. Values of similar size become equal in
    size, and BIC counts them once. Its proximal map is exact.

    Args:
        strength: The multiplier.
        weights: Weights that never rise: one for each entry of the parameter, or one for each feature, and then each
            cluster is sorted by itself. By default all d entries are sorted together, under Benjamini and Hochberg's
            thresholds `normal_quantile(1 - q * i / (2 * d))`, divided by the first.
        q: The false discovery rate in the default weights.
    """

    weights: Tensor | None

    def __init__(self, strength: float | Tensor = 1.0, weights: Any = None, q: float = 0.1) -> None:
        super().__init__(strength)
        weights = as_weights(weights, "SortedL1 weights")
        if weights is not None and (weights.ndim != 1 or (weights.diff() > 0).any()):
            raise ValueError("SortedL1 weights must be a sequence that never rises. Sort them from the largest down.")
        if not 0 < q < 1:
            raise ValueError(f"q must lie between 0 and 1, got {q}.")
        self.q = float(q)
        register_weights(self, weights)

    def degrees_of_freedom(self, x: Tensor) -> Tensor:
        """Return the number of distinct non-zero sizes (Minami 2020)."""
        sizes = x.detach().abs().reshape(-1, len(self._weights_for(x[None]))).sort().values
        return (sizes.diff(prepend=torch.zeros_like(sizes[:, :1])) > 0).sum()

    def largest_strength(self, x: Tensor, step: Tensor) -> Tensor:
        weights = self._weights_for(x[None])
        forces = (x / step).abs().reshape(-1, len(weights)).sort(descending=True).values
        return (forces.cumsum(1) / weights.cumsum(0)).amax()

    def _weights_for(self, x: Tensor) -> Tensor:
        count = x[0].numel()
        if self.weights is None:
            tails = self.q * torch.arange(1, count + 1, dtype=x.dtype, device=x.device) / (2 * count)
            return torch.special.ndtri(tails) / torch.special.ndtri(tails[0])
        if len(self.weights) not in (count, x.shape[-1]):
            raise ValueError(
                f"SortedL1 has {len(self.weights)} weights for a parameter of shape {tuple(x.shape[1:])}. Give "
                f"{x.shape[-1]}, one for each feature, or {count}, one for each entry."
            )
        return self.weights.to(x)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        weights = self._weights_for(x)
        sizes = x.abs().reshape(x.shape[0], -1, weights.shape[0]).sort(descending=True).values
        return strength.flatten(1) * (sizes * weights).sum(-1)

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        weights = self._weights_for(x)
        if weights.requires_grad and (weights.diff() > 0).any():
            raise ValueError("SortedL1's weights no longer fall. Learn them as a running sum of positive steps.")
        sizes, steps, strengths = (
            part.double().reshape(-1, len(weights)) for part in (x.abs(), step, strength.expand_as(x))
        )
        return x.sign() * shrink_sorted(sizes, steps, strengths * weights).view(x.shape).to(x.dtype)
