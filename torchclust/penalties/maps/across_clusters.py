"""Closed-form maps that couple the K clusters of a (B, K, ...) batch, when all clusters have the same step."""

import torch
from torch import Tensor


def fuse_clusters(x: Tensor, threshold: Tensor) -> Tensor:
    """Return the map of `sum_{k < l} |x_k - x_l|`, for a `threshold` of (B, 1, ...): the step times the strength.

    Equal steps keep the values in order. Each is pulled by those above and below it, and any that would then cross are
    pooled, by the max-min formula of isotonic regression (Barlow et al. 1972).
    """
    count = x.shape[1]
    ordered = list(x.unbind(1))
    for sweep in range(count):  # For so few values, odd-even exchanges are many times faster than `sort`.
        for low in range(sweep % 2, count - 1, 2):
            pair = ordered[low : low + 2]
            ordered[low : low + 2] = torch.minimum(*pair), torch.maximum(*pair)
    pulled = [value + (count - 1 - 2 * rank) * threshold[:, 0] for rank, value in enumerate(ordered)]
    levels: dict[int, Tensor] = {}
    for first in range(count):
        sums = [pulled[first]]
        for value in pulled[first + 1 :]:
            sums.append(sums[-1] + value)
        least = None
        for last in reversed(range(first, count)):
            mean = sums[last - first] / (last - first + 1)
            least = mean if least is None else torch.minimum(least, mean)
            levels[last] = torch.maximum(levels[last], least) if first else least
    z = levels[0][:, None].expand_as(x)
    for rank in range(1, count):
        z = torch.where(x >= ordered[rank][:, None], levels[rank][:, None], z)
    return z


def shrink_clusters(x: Tensor, threshold: Tensor) -> Tensor:
    """Return the map of the Euclidean norm across clusters, for a `threshold` of (B, 1, ...)."""
    return x * (1 - threshold / cluster_norms(x).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)).clamp_min(0)


def cluster_norms(x: Tensor) -> Tensor:
    """Return the (B, 1, ...) Euclidean norms across clusters. Where all are zero, so is the gradient."""
    squares = x.square().sum(1, keepdim=True)
    empty = (squares == 0).to(x.dtype)
    return (squares + empty).sqrt() - empty
