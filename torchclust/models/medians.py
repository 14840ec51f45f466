"""Medians along an axis, in deterministic mode too."""

import torch
from torch import Tensor


def lower_median(x: Tensor, dim: int = 0) -> Tensor:
    """Return the middle value along `dim`, or the lower of two, leaving NaN out."""
    if not torch.are_deterministic_algorithms_enabled():
        return x.nanmedian(dim).values
    # CUDA refuses `median` and `kthvalue` in that mode, for the sake of their indices. NaN sorts last.
    middle = ((~x.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    return x.sort(dim).values.gather(dim, middle).squeeze(dim)
