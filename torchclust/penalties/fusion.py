"""Pairwise fusion across clusters."""

import torch
from torch import Tensor

from .base import BuiltIn


class PairwiseFusion(BuiltIn):
    """`strength * sum_j sum_{k < l} |x_kj - x_lj|` (Guo et al. 2010).

    Clusters that a feature does not separate get exactly equal values in it. The first axis of the
    parameter is the one that is fused.

    `x` is typically (K, p), with the clusters first and the features last.
    """

    _acts_on_level_sets = True

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        return strength * (x[:, :, None] - x[:, None]).abs().sum(2) / 2

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        # Unequal steps can reorder the values, so sorting does not solve this. Start with one block
        # and split it wherever some members pull up harder than their ties to the rest can hold.
        # order[k, l] is the sign of z_k - z_l as far as it is known.
        n_clusters, weights = x.shape[1], 1 / step
        order = x.new_zeros(x.shape[0], n_clusters, *x.shape[1:])
        for _ in range(n_clusters):
            block = 1 - order.abs()
            force = weights * x - strength * order.sum(2)
            level = (block * force[:, None]).sum(2) / (block * weights[:, None]).sum(2)
            pull = force - weights * level
            leaders = block * (pull[:, None] >= pull[:, :, None])
            count, size = leaders.sum(2), block.sum(2)
            surplus = ((leaders * pull[:, None]).sum(2) - strength * count * (size - count)) * (count < size)
            best = (block * surplus[:, None]).amax(2)
            cuts = (surplus == best) & (surplus > 0)
            rises = (leaders * cuts[:, :, None]).amax(1)
            order = order + block * torch.sign(rises[:, :, None] - rises[:, None])
        return level
