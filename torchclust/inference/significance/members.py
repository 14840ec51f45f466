"""The members of the scan: ways to find groups in a batch of leading components, and to score them."""

from __future__ import annotations

import torch
from torch import Tensor

from ...models.medians import lower_median
from ..data.design import Design
from ..partition.hartigan import Geometry, hartigan, seed_labels, spectral_halves
from ..runtime import Randomness, random_like

WIDTH = 24
"""The leading components that the scan looks at."""

RANKS = (1, 2, 3, 4, 6, 8, 12)
"""The numbers of whitened components that are searched, as far as `ROWS_PER_RANK` allows."""

ROWS_PER_RANK, ROWS_PER_CLUSTER = 4, 3
"""The fewest samples per component, and per cluster, at which a member can tell anything."""

N_EVENINGS, TAIL = 3, 8.0
"""The rounds in which rows are evened, and the degrees of freedom of the Student's t whose weights they get.

A lower value wears down real groups. At twice this one, samples of two noise levels begin to pass for clusters.
"""

DIRECTIONS_PER_RANK, N_TURNS = 4, 4
"""A split in two is sought from this many random directions per component, each of which is improved so often."""

N_STARTS, N_STEPS = 2, 4
"""The effort of k-means. The test holds its level at any effort, since the data and the draws get the same."""

MANY_ROWS, MOST_STARTS = 100, 12
"""For many groups, so many rows get one start. Fewer get more, and twice the steps: there they cost little, and a
missed optimum costs the most power."""

_ROUNDING, _JITTER = 1e-6, 1e-5
"""What float32 cannot resolve, and what keeps a factorization from failing where rows coincide."""


def evened(frames: Tensor, design: Design) -> Tensor:
    """Return whitened (B, n, R) rows, with variances of 1, that hardly depend on each row's own scale.

    Whitening turns a noisy row into a component of its own, which looks like a cluster. So each row is divided
    by sqrt(`TAIL` + d**2), as in fitting a Student's t, and the components are centered and whitened again, in
    their order. d is the row's Mahalanobis distance from the others alone, which exposes a noisy row at once.
    """
    n_samples, n_fixed = design.basis.shape
    # With fewer components a row's length is a poor guide to its noise. With more, evening wears down real groups.
    frames = frames[..., : max(min((design.freedom + 1) // ROWS_PER_RANK + 1, (design.freedom + 1) // 3), 1)]
    current = torch.cat([design.basis.float().expand(len(frames), -1, -1), frames], 2)
    weights, spare = torch.ones_like(frames[..., :1]), 1 - current.shape[2] / n_samples
    for _ in range(N_EVENINGS):
        own = torch.linalg.vector_norm(current[..., n_fixed:], dim=-1, keepdim=True).square()
        outside = (1 - own - current[..., :n_fixed].square().sum(-1, keepdim=True)).clamp_min(_JITTER)
        before, weights = weights, 1 / (TAIL + spare * own / outside * weights.sum(1, keepdim=True) / weights)
        current = _orthonormal(current * (weights / before).sqrt())
    whitened = current[..., n_fixed:]
    return (whitened - whitened.mean(1, keepdim=True)) * n_samples**0.5


def _orthonormal(columns: Tensor) -> Tensor:
    """Return the Gram-Schmidt basis of (B, n, m) columns, by way of Cholesky's factor, which is faster than QR."""
    products = columns.mT @ columns
    products.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(_ROUNDING**2)
    identity = torch.eye(columns.shape[2], dtype=columns.dtype, device=columns.device)
    return columns @ torch.linalg.solve_triangular(torch.linalg.cholesky_ex(products).L, identity, upper=False).mT


def ranks_for(design: Design, width: int) -> list[int]:
    """Return the ranks that are searched among `width` components."""
    return [rank for rank in RANKS if rank <= max(min((design.freedom + 1) // ROWS_PER_RANK, width), 1)]


def classic_splits(scores: Tensor, generator: Randomness) -> Tensor:
    """Return (B, S, n) splits for the cluster index of (B, n, m) scores.

    One or two far rows make the best 2-means split, and are no cluster. Such a split gives way to the halves of
    the first component.
    """
    points = Geometry.of(scores)
    found = hartigan(points, spectral_halves(points, N_STARTS, generator), 2, 2 * N_STEPS)[0]
    first = scores[:, None, :, 0]
    halves = first > lower_median(first, -1)[..., None]
    return torch.where(too_small(found)[..., None], halves.long(), found)


def too_small(splits: Tensor) -> Tensor:
    """Say which of (..., n) splits have a side too small to be a cluster, where the rows allow larger sides."""
    sizes, n_samples = splits.sum(-1), splits.shape[-1]
    return torch.minimum(sizes, n_samples - sizes) < min(ROWS_PER_CLUSTER, n_samples // 2)


def whitened_splits(z: Tensor, generator: Randomness, n_directions: int = DIRECTIONS_PER_RANK) -> Tensor:
    """Return (B, 2, n) splits of (B, n, r) whitened rows: the best found of even sizes, and of a small group.

    Every direction has the same variance, so 2-means has many optima and needs many starts. Turning a direction
    toward the split that it makes costs far less than a step of k-means, and does as well.
    """
    (count, n_samples, rank), across = z.shape, z.mT.contiguous()
    directions = random_like(z, (count, rank, n_directions * rank if rank > 1 else 1), Tensor.normal_, generator)
    for _ in range(N_TURNS):
        directions = across @ (directions.mT @ across).sign_().mT
    best = directions.square().sum(1, keepdim=True).argmax(2, keepdim=True)
    even = directions.take_along_dim(best, 2).mT @ across > 0
    # A small group lies far out, so these directions start at the longest rows and turn toward the longest tail.
    longest = across.square().sum(1, keepdim=True).topk(min(n_directions * rank // DIRECTIONS_PER_RANK, n_samples))
    directions = across.take_along_dim(longest.indices, 2)
    for _ in range(N_TURNS):
        directions = across @ (directions.mT @ across).relu_().square_().mT
        directions /= directions.abs().amax(1, keepdim=True).clamp_min(_ROUNDING)
    along = directions.mT @ across
    tails = along > along.amax(-1, keepdim=True) / 2
    uneven = tails.take_along_dim(between_sums(z, tails).argmax(1)[:, None, None], 1)
    return torch.cat([even, uneven], 1).long()


def between_sums(centered: Tensor, splits: Tensor) -> Tensor:
    """Return the (B, S) between-cluster sums of squares of (B, S, n) splits of (B, n, d) rows."""
    n_samples, sides = centered.shape[1], splits.to(centered.dtype)
    sizes = sides.sum(-1)
    return (centered.mT @ sides.mT).square().sum(1) * n_samples / (sizes * (n_samples - sizes)).clamp_min(1)


def log_index(between: Tensor, total: Tensor | float) -> Tensor:
    """Return log(within / total), whose null is closer to a Gaussian than the ratio's."""
    return (1 - between.clamp_min(0) / total).clamp_min(_ROUNDING).log()


def many_groups(z: Tensor, generator: Randomness) -> Tensor:
    """Return the (B,) `log_index` of r + 1 clusters, the most that (B, n, r) whitened rows can hold evenly apart."""
    n_clusters, n_starts = z.shape[2] + 1, min(max(round((MANY_ROWS / z.shape[1]) ** 2), 1), MOST_STARTS)
    z = z / (1 + z.square().mean(-1, keepdim=True)).sqrt()  # On a sphere, a far row cannot count as a cluster.
    points = Geometry.of(z - z.mean(1, keepdim=True))
    between = hartigan(
        points, seed_labels(points, n_clusters, n_starts, generator), n_clusters, N_STEPS * min(n_starts, 2)
    )[1]
    return log_index(between.amax(1), points.norms.sum(-1))
