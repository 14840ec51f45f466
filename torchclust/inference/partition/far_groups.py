"""Finding a few rows that lie far out, together. It is a member of the scan test, and a voter in the consensus.

The others in both are made so that outliers cannot pass for clusters, and that hides such a group too.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .gaps import FEWEST_ROWS

N_SEEDS, MOST_ROWS, MOST_SHARE = 4, 64, 0.1
"""A group is sought around each of the longest rows. It has from three rows to so many, and to this share."""

TAIL_INDEX = 3.0
"""A gap is judged against a tail as heavy as that of Student's t with these degrees of freedom."""

LEAST_STEP = 0.2
"""The logarithm of the ratio that is no gap at all. Among many rows, such steps would add up to evidence."""

CONVINCING = 7.0
"""The evidence, in nats, that Gaussian rows hardly ever give, and noisy or heavy-tailed ones seldom."""

N_COMPONENTS, MOST_GROUPS = 24, 8
"""The leading components in which the consensus seeks such groups, one after another, and how many."""

_TINY = 1e-6


def far_groups(halfway: Tensor) -> Iterator[Tensor]:
    """Yield the (n,) mask of each convincing group in (n, m) half-whitened components, the clearest first."""
    points = halfway[:, :N_COMPONENTS].T.float()
    for _ in range(MOST_GROUPS):
        evidence, group = far_group(points)
        if evidence <= CONVINCING:
            return
        yield group
        points = points * ~group


def far_group(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (..., 1) evidence for the clearest small group in (..., m, n) components, and its (..., n) mask.

    The other rows are projected on a long one. Two things must then be unlikely. One is the gap behind the leading
    few, since the ratios between a heavy tail's largest values are exponential (Hill 1975). The other is how closely
    those few share a direction, which noisy rows, however long, do not. The evidence is the lesser of the two.

    The components should be half whitened: fully whitened noise would hide the group, and so would a strong trend.
    """
    width = points.shape[-2]
    count = min(int(MOST_SHARE * points.shape[-1]), MOST_ROWS)
    if count < FEWEST_ROWS:
        return points.new_zeros(*points.shape[:-2], 1), torch.zeros_like(points[..., 0, :], dtype=torch.bool)
    squares = points.square().sum(-2, keepdim=True)
    own, seeds = (each.mT for each in squares.topk(N_SEEDS))
    along = (points.take_along_dim(seeds.mT, -1).mT @ points).scatter_(-1, seeds, 0.0)
    leading, rows = along.topk(count)
    cosines = leading.clamp_min(0).square() / (own * squares.take_along_dim(rows, -1)).clamp_min(_TINY**2)
    sizes = torch.arange(2, count + 1, device=points.device)
    logs = leading.clamp_min(_TINY).log()
    gap = TAIL_INDEX * sizes * (logs[..., :-1] - logs[..., 1:] - LEAST_STEP)
    aligned = (1 - cosines[..., :-1].cummin(-1).values).clamp_min(_TINY).log() * (sizes - 1) * (1 - width) / 2
    evidence, best = (torch.minimum(gap, aligned) * (sizes >= FEWEST_ROWS)).max(-1, True)
    evidence, seed = evidence.max(-2, keepdim=True)
    group = (along >= leading.gather(-1, best)).scatter_(-1, seeds, True)
    return evidence[..., 0], group.take_along_dim(seed, -2)[..., 0, :]
