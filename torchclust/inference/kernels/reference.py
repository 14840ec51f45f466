"""The kernels in plain torch. They define the results, and run wherever no faster form does."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..runtime import CHECK_EVERY
from .geometry import Geometry, memberships

START_POWER = 10
"""A start of 2-means mixes the components at random, each weighted by its variance to this power."""

ROUNDINGS = 16
"""A gain below this many units in the last place of the largest squared norm is rounding error."""

LEAST_CHANCE = 2.0**-120
"""The weight with which a copy of a seed can still become a seed."""

_CROWD = 0.2
"""A step moves every point whose gain is at least this share of the best gain."""

_TALL = 20
"""With this many rows per dimension moves barely interact, so every point that gains moves at once."""

_SHRINK_AT = 0.7
"""Dropping settled problems and starts copies the others, so it waits until only this share is left."""

_TINY = 1e-300
"""It keeps a divisor from zero."""


def seed_labels(geometry: Geometry, shares: Tensor, sizes: Tensor | None) -> Tensor:
    norms = geometry.norms[:, None].expand(-1, shares.shape[1], -1)
    nearest, free = torch.full_like(norms, math.inf), torch.ones_like(norms)
    labels = torch.zeros_like(norms, dtype=torch.long)
    for cluster, share in enumerate(shares.split(1, -1)):
        cumulative = (free * nearest.clamp_min(LEAST_CHANCE) if cluster else free).cumsum(-1)
        seed = torch.searchsorted(cumulative, (1 - share) * cumulative[..., -1:])
        chosen = torch.zeros_like(norms).scatter_(-1, seed, 1.0)
        distances = (norms + norms.gather(-1, seed) - 2 * geometry.inner(chosen)).clamp_min(0).scatter_(-1, seed, -1.0)
        closer = distances < nearest
        if sizes is not None:
            closer &= cluster < sizes[..., None]
        labels.masked_fill_(closer, cluster)
        nearest, free = torch.minimum(nearest, distances), free - chosen
    return labels


def spectral_halves(geometry: Geometry, vectors: Tensor) -> Tensor:
    for _ in range(START_POWER):
        vectors = geometry.inner(vectors)
        vectors /= vectors.abs().amax(-1, keepdim=True)
    return (vectors > 0).long()


def crowd_share(geometry: Geometry) -> float:
    """Return the share of the best gain from which a point moves with the crowd."""
    n_rows, width = geometry.data.shape[1:]
    return _CROWD if n_rows < _TALL * width else 0.0


def hartigan(
    geometry: Geometry, labels: Tensor, n_clusters: int, max_steps: int, sizes: Tensor | None
) -> tuple[Tensor, Tensor]:
    only_flips = n_clusters == 2 and sizes is None and not (labels < 0).any()
    labels = labels.to(geometry.norms.dtype)
    final_labels = labels.clone(memory_format=torch.contiguous_format)
    final_between = labels.new_zeros(labels.shape[:2])
    active = torch.arange(final_between.numel(), device=labels.device).view_as(final_between)
    sizes = torch.full_like(active, n_clusters) if sizes is None else sizes.expand_as(active)
    unused = torch.arange(n_clusters, device=labels.device)[:, None] >= sizes[..., None, None]
    fallback, previous = labels, torch.full_like(labels[..., :1], -math.inf)
    eps, share = torch.finfo(labels.dtype).eps, crowd_share(geometry)
    for step in range(1, max_steps + 1):
        between, gains, targets = _best_flips(geometry, labels) if only_flips else _best_moves(geometry, labels, unused)
        best, mover = gains.max(-1, keepdim=True)
        tolerance = eps * (between.clamp_min(0) + ROUNDINGS * geometry.norms.amax(-1)[:, None, None])
        failed = (between <= previous) & (previous > -math.inf)
        settled = ~failed & (best <= tolerance)
        current = labels
        crowd = torch.gt(gains, torch.maximum(share * best, tolerance), out=gains)
        labels = torch.lerp(torch.lerp(current, targets, crowd), fallback, failed.to(labels.dtype))
        fallback = current.scatter(-1, mover, targets.gather(-1, mover))
        previous = between.masked_fill(failed | settled, -math.inf)
        if step % CHECK_EVERY == 0 or step == max_steps:
            final_labels.flatten(0, 1)[active], final_between.view(-1)[active] = current, between.squeeze(-1)
            unsettled = ~settled[..., 0]
            n_problems, n_starts = torch.stack([unsettled.any(1).sum(), unsettled.sum(1).amax()]).tolist()
            if n_problems == 0:
                break
            if n_problems * n_starts <= _SHRINK_AT * active.numel():
                problems = settled[..., 0].all(1).argsort(stable=True)[:n_problems]
                kept = problems[:, None], settled[problems, :, 0].argsort(dim=1, stable=True)[:, :n_starts]
                geometry = geometry if n_problems == len(active) else geometry[problems]
                active, labels, fallback, previous, unused = (
                    each[kept] for each in (active, labels, fallback, previous, unused)
                )
    return final_labels.long(), final_between


def _best_moves(geometry: Geometry, labels: Tensor, unused: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (B, S, 1) objective, and each point's (B, S, n) gain from its best move and that move.

    No point moves to a cluster in the (B, S, K, 1) mask `unused`.
    """
    n_clusters, far = unused.shape[-2], torch.finfo(labels.dtype).max / 4
    members = memberships(labels, n_clusters, labels.dtype)
    counts = members.sum(-1, keepdim=True)
    sizes = counts.clamp_min(1)
    toward = geometry.inner(members)
    center_norms = (members * toward).sum(-1, keepdim=True) / sizes.square()
    between = (center_norms * sizes).sum(-2).masked_fill_((counts + unused).amin(-2) == 0, -math.inf)
    distances = toward.mul_(-2 / sizes).add_(center_norms.masked_fill_(unused, far)).add_(geometry.norms[:, None, None])
    leave = (distances * members).mul_(sizes / (sizes - 1).clamp_min(1) * (sizes > 1)).sum(-2)
    join = distances.mul_(counts / (counts + 1) + unused).add_(members, alpha=far)
    cheapest = join.amin(-2, keepdim=True)
    clusters = torch.arange(n_clusters, dtype=labels.dtype, device=labels.device)[:, None]
    targets = torch.eq(join, cheapest, out=members).mul_(clusters).amax(-2)
    return between, leave - cheapest.squeeze(-2), targets


def _best_flips(geometry: Geometry, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same for two clusters, in a third of the work: centered clusters have opposite sums."""
    n_samples = labels.shape[-1]
    toward, signs = geometry.inner(labels), 1 - 2 * labels
    square, count = (toward * labels).sum(-1, keepdim=True), labels.sum(-1, keepdim=True)
    product = count * (n_samples - count)
    between = square * n_samples / product.clamp_min(1)
    moved_square = torch.addcmul(geometry.norms[:, None] + square, signs, toward, value=2)
    moved_product = torch.addcmul(product - 1, signs, n_samples - 2 * count).clamp_min_(1)
    gains = moved_square.div_(moved_product).mul_(n_samples).sub_(between)
    return between.masked_fill_(product == 0, -math.inf), gains, 1 - labels


def sparse_weights(between: Tensor, bounds: Tensor, tie: float) -> Tensor:
    """The set of kept features is found by dropping negative weights until none is left (Hoyer 2004).

    On that set the answer is linear in `between`, so this form is differentiable.
    """
    bound = bounds[..., None]
    # Measuring down from the top keeps near-ties accurate.
    values = between.double() / between.detach().amax(-1, keepdim=True).double().clamp_min(_TINY)
    below = values - 1
    free = values / torch.linalg.vector_norm(values, dim=-1, keepdim=True).clamp_min(_TINY)
    slack = free.sum(-1, keepdim=True) <= bound
    if slack.all():
        return free.expand(torch.broadcast_shapes(free.shape, slack.shape)).to(between.dtype)

    def on(kept: Tensor, count: Tensor) -> Tensor:
        deviations = (below - (below * kept).sum(-1, keepdim=True) / count) * kept
        squares = deviations.square().sum(-1, keepdim=True)
        slope = (1 - bound.square() / count).clamp_min(_TINY) / squares.clamp_min(tie)
        return torch.addcmul(kept * (bound / count), deviations, slope.sqrt() * (squares > tie * count))

    with torch.no_grad():
        kept = torch.ones_like(values + bound)
        count = kept.sum(-1, keepdim=True)
        for step in range(1, values.shape[-1] + CHECK_EVERY):
            torch.gt(on(kept, count).detach(), 0, out=kept)
            previous, count = count, kept.sum(-1, keepdim=True)
            if step >= CHECK_EVERY and step % 2 == 0 and torch.equal(previous, count):
                break
    return torch.lerp(on(kept, count).clamp_min(0), free, slack.double()).to(between.dtype)


def factorize(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As the kernel of this name."""
    factor, failed = torch.linalg.cholesky_ex(matrices.mT)
    return factor, failed > 0


def invert(factor: Tensor, usable: Tensor) -> Tensor:
    """As the kernel of this name, once the members that are not `usable` hold the identity."""
    return torch.cholesky_inverse(factor).mT
