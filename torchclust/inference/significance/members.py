"""The members of the scan: ways to find groups in a batch of leading components, and to score them.

Components are (..., m, n), with the rows along the last axis. Rows that pad a table are zero, and join no group.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...models.medians import lower_median
from ..kernels import Geometry, hartigan
from ..partition.hartigan import seed_labels, spectral_halves
from ..runtime import Randomness, for_members

ROWS_PER_CLUSTER = 3
"""The fewest samples per cluster at which a member can tell anything."""

DIRECTIONS_PER_RANK, N_TURNS = 4, 4
"""A split in two is sought from this many random directions per component, each of which is improved so often."""

N_STARTS, N_STEPS = 2, 4
"""The effort of k-means. The test holds its level at any effort, since the data and the draws get the same."""

MANY_ROWS, MOST_STARTS = 100, 12
"""For many groups, so many rows get one start. Fewer get more, and twice the steps: there they cost little, and a
missed optimum costs the most power."""

_ROUNDING = 1e-6
"""What float32 cannot resolve."""


def geometry_of(components: Tensor) -> Geometry:
    """Return the point sets of (..., m, n) centered components, as one batch."""
    flat = components.flatten(0, -3)
    return Geometry(flat.mT, False, flat.square().sum(1))


def classic_splits(scores: Tensor, present: Tensor, generator: Randomness) -> Tensor:
    """Return (G, B, S, n) splits for the cluster index of (G, B, m, n) scores, whose real rows are `present`.

    One or two far rows make the best 2-means split, and are no cluster. Such a split gives way to the halves of
    the first component.
    """
    points, padding = geometry_of(scores), present == 0
    starts = spectral_halves(points, N_STARTS, generator).unflatten(0, scores.shape[:2]).masked_fill_(padding, -1)
    found = hartigan(points, starts.flatten(0, 1), 2, 2 * N_STEPS)[0].view_as(starts) > 0
    first = scores[:, :, :1].masked_fill(padding, torch.nan)
    halves = first > lower_median(first, -1)[..., None]
    return torch.where(too_small(found, present.sum(-1))[..., None], halves, found)


def too_small(splits: Tensor, n_rows: Tensor) -> Tensor:
    """Say which of (..., n) splits have a side too small to be a cluster, where the rows allow larger sides."""
    sizes = splits.sum(-1)
    return torch.minimum(sizes, n_rows - sizes) < (n_rows // 2).clamp_max(ROWS_PER_CLUSTER)


def up_to(ranks: Sequence[int], like: Tensor) -> Tensor:
    """Return (len(ranks), max(ranks)) ones and zeros that pick the leading components for each rank."""
    return like.new_tensor([[column < rank for column in range(max(ranks))] for rank in ranks])


def whitened_splits(
    z: Tensor, ranks: Sequence[int], n_rows: Tensor, generator: Randomness, n_directions: int = DIRECTIONS_PER_RANK
) -> Tensor:
    """Return (U, B, ranks, 2, n) splits of whitened components: the best found of even sizes, and of a small group.

    Every direction has the same variance, so 2-means has many optima and needs many starts. Turning a direction
    toward the split that it makes costs far less than a step of k-means, and does as well. The directions of all ranks
    turn together, each with zeros beyond its rank.

    Args:
        z: (U, B, R, n) for R = max(ranks).
        ranks: The numbers of leading components that are searched.
        n_rows: (U, 1, 1) the real rows.
        generator: The source of the directions.
        n_directions: Those per component.
    """
    picks = up_to(ranks, z)
    counts = [n_directions * rank if rank > 1 else 1 for rank in ranks]
    owners = _numbered(counts, z.device)[0]
    allowed = picks[owners]

    def draw(count: int, own: torch.Generator) -> Tensor:
        return z.new_empty(count, len(z), *allowed.shape).normal_(generator=own)

    directions = for_members(generator, z.shape[1], draw).transpose(0, 1) * allowed
    for _ in range(N_TURNS):
        directions = ((directions @ z).sign_() @ z.mT).mul_(allowed)
    even = _best_of_each(directions, directions.square().sum(-1), owners, len(ranks)) @ z > 0

    # A small group lies far out, so these directions start at the longest rows and turn toward the longest tail.
    counts = [min(n_directions * rank // DIRECTIONS_PER_RANK, z.shape[-1]) for rank in ranks]
    owners, places = _numbered(counts, z.device)
    allowed, longest = picks[owners], (picks @ z.square()).topk(max(counts)).indices[:, :, owners, places]
    directions = z.gather(-1, longest[:, :, None].expand(-1, -1, z.shape[2], -1)).mT * allowed
    for _ in range(N_TURNS):
        directions = ((directions @ z).relu_().square_() @ z.mT).mul_(allowed)
        directions /= directions.abs().amax(-1, keepdim=True).clamp_min(_ROUNDING)
    along = directions @ z
    tails = along.gt_(along.amax(-1, keepdim=True) / 2)
    uneven = _best_of_each(tails, (between_sums(z, tails, n_rows) * allowed).sum(-1), owners, len(ranks)) > 0
    return torch.stack([even, uneven], -2)


def _numbered(counts: Sequence[int], device: torch.device) -> Tensor:
    """Return, for things that come in groups of these sizes, each one's group and its place in that group."""
    return torch.tensor([(group, place) for group, size in enumerate(counts) for place in range(size)], device=device).T


def _best_of_each(candidates: Tensor, merits: Tensor, owners: Tensor, n_owners: int) -> Tensor:
    """Return each owner's best of (..., D, w) candidates, by their (..., D) merits, which are not negative."""
    own = owners == torch.arange(n_owners, device=owners.device)[:, None]
    best = torch.where(own, merits[..., None, :], -1).argmax(-1, keepdim=True)
    return candidates.gather(-2, best.expand(*best.shape[:-1], candidates.shape[-1]))


def between_sums(centered: Tensor, splits: Tensor, n_rows: Tensor) -> Tensor:
    """Return each component's (..., S, m) between-cluster sum of squares under (..., S, n) splits of `n_rows`."""
    sides = splits.to(centered.dtype)
    sizes = sides.sum(-1)
    return (sides @ centered.mT).square() * (n_rows / (sizes * (n_rows - sizes)).clamp_min(1))[..., None]


def log_index(between: Tensor, total: Tensor) -> Tensor:
    """Return log(within / total), whose null is closer to a Gaussian than the ratio's."""
    return (1 - between.clamp_min(0) / total).clamp_min(_ROUNDING).log()


def many_groups(z: Tensor, generator: Randomness) -> Tensor:
    """Return the (B,) `log_index` of r + 1 clusters, the most that (B, r, n) whitened rows can hold evenly apart."""
    n_clusters, n_starts = z.shape[1] + 1, min(max(round((MANY_ROWS / z.shape[2]) ** 2), 1), MOST_STARTS)
    z = z * z.square().mean(1, keepdim=True).add_(1).rsqrt_()  # On a sphere, a far row cannot count as a cluster.
    points = geometry_of(z.sub_(z.mean(2, keepdim=True)))
    starts = seed_labels(points, n_clusters, n_starts, generator)
    between = hartigan(points, starts, n_clusters, N_STEPS * min(n_starts, 2))[1]
    return log_index(between.amax(1), points.norms.sum(-1))
