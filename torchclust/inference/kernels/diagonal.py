"""The M-step of a diagonal mixture under L1 penalties, in torch. It defines the result of the Triton form."""

from __future__ import annotations

import torch
from torch import Tensor

from ...models import Statistics
from ...penalties.maps.splitting import soft_threshold

EMPTY = 1e-10
"""The least cluster size that a division sees."""


def diagonal_update(
    statistics: Statistics, log_variances: Tensor, floor: Tensor, mean_slopes: Tensor, variance_slopes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the logits, the means, and then the log variances about those means."""
    cells = statistics.moments["cells"].clamp_min(EMPTY)
    means = soft_threshold(statistics.sums / cells, log_variances.exp() / cells * mean_slopes)
    cells, scatter = scatter_about(means, statistics, cells, shared=log_variances.shape[-2] == 1)
    return log_shares(statistics.counts), means, shrunk_log_variances(cells, scatter, variance_slopes, floor)


def log_shares(counts: Tensor) -> Tensor:
    """Return the logs of the (B, K) clusters' shares."""
    return (counts / counts.sum(-1, keepdim=True)).clamp_min(EMPTY).log()


def scatter_about(means: Tensor, statistics: Statistics, cells: Tensor, shared: bool) -> tuple[Tensor, Tensor]:
    """Return the weight of the cells and their summed squares about (B, K, p) means, pooled if they are `shared`."""
    scatter = torch.addcmul(statistics.sums, means, cells, value=-0.5)
    torch.addcmul(statistics.moments["squares"], means, scatter, value=-2, out=scatter)
    return (cells.sum(-2, keepdim=True), scatter.sum(-2, keepdim=True)) if shared else (cells, scatter)


def shrunk_log_variances(cells: Tensor, scatter: Tensor, slopes: Tensor, floor: Tensor) -> Tensor:
    """Minimize (cells * log v + scatter / v) / 2 + slopes * |log v| above the floor. Overwrites `scatter`."""
    room = cells - 2 * slopes  # Where none is left, no scatter can pull a variance below 1.
    below = torch.addcmul((room <= 0).to(room.dtype), scatter, torch.where(room > 0, 1 / room, 0)).clamp_max_(1)
    above = scatter.mul_(1 / (cells + 2 * slopes))
    return torch.maximum(torch.maximum(above, below, out=above), floor, out=above).log_()
