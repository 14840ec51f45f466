"""Batched k-means with Hartigan's rule, for wide and for tall data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._precision import float32_at_least
from ..runtime import CHECK_EVERY, Randomness, random_like

# A step moves every point whose gain is at least this share of the best gain.
_CROWD = 0.2

START_POWER = 10
"""A start of 2-means mixes the components at random, each weighted by its variance to this power."""

_TALL = 20
"""With this many rows per dimension moves barely interact, so every point that gains moves at once."""

_ROUNDINGS = 16
"""A gain below this many units in the last place of the largest squared norm is rounding error."""

_SHRINK_AT = 0.7
"""Dropping settled problems and starts copies the others, so it waits until only this share is left."""


@dataclass(frozen=True)
class Geometry:
    """A batch of centered point sets, known through their inner products.

    Attributes:
        data: (B, n, n) Gram matrices if `is_gram`, else (B, n, p) points.
        is_gram: Which of the two `data` holds.
        norms: (B, n) squared lengths.
    """

    data: Tensor
    is_gram: bool
    norms: Tensor

    @classmethod
    def of(cls, centered: Tensor) -> Geometry:
        """Take (B, n, p) centered points, and form Gram matrices unless they would be larger."""
        if centered.shape[-2] <= centered.shape[-1] + 1:
            return cls.of_gram(centered @ centered.mT)
        return cls(centered, False, torch.linalg.vector_norm(centered, dim=-1).square())

    @classmethod
    def of_gram(cls, gram: Tensor) -> Geometry:
        """Take (B, n, n) Gram matrices of centered points."""
        return cls(gram, True, gram.diagonal(dim1=-2, dim2=-1).contiguous())

    def inner(self, weights: Tensor) -> Tensor:
        """Return the inner product of every point with (B, ..., n) weighted sums of points."""
        product = weights.flatten(1, -2) @ self.data
        return (product if self.is_gram else product @ self.data.mT).view(weights.shape)

    def __getitem__(self, members: Tensor) -> Geometry:
        return Geometry(self.data.index_select(0, members), self.is_gram, self.norms[members])


@dataclass(frozen=True)
class KMeansResult:
    """The best start of each problem.

    Attributes:
        labels: (..., n) clusters.
        inertia: (...,) the within-cluster sum of squares.
    """

    labels: Tensor
    inertia: Tensor


@float32_at_least
def kmeans(x: Tensor, n_clusters: int, *, generator: torch.Generator, n_init: int = 20) -> KMeansResult:
    """Cluster (..., n, p) points from `n_init` k-means++ starts.

    At the result no single point can move to another cluster and lower the objective, the shift of
    both centers counted (Hartigan and Wong 1979). Lloyd's algorithm stops well short of that when p > n.
    """
    if not 1 <= n_clusters <= x.shape[-2]:
        raise ValueError(f"n_clusters must lie between 1 and the {x.shape[-2]} rows, got {n_clusters}.")
    points = x.detach().reshape(-1, *x.shape[-2:])
    geometry = Geometry.of(points - points.mean(1, keepdim=True))
    labels, between = best_start(*hartigan(geometry, seed_labels(geometry, n_clusters, n_init, generator), n_clusters))
    inertia = (geometry.norms.sum(-1) - between).clamp_min(0)
    return KMeansResult(labels.view(x.shape[:-1]), inertia.view(x.shape[:-2]))


def best_start(labels: Tensor, between: Tensor) -> tuple[Tensor, Tensor]:
    """Reduce (B, S, n) labels and (B, S) between-cluster sums of squares to each problem's best start."""
    best, start = between.max(1)
    return labels[torch.arange(len(labels), device=labels.device), start], best


def memberships(labels: Tensor, n_clusters: int, dtype: torch.dtype) -> Tensor:
    """Turn (..., n) labels into (..., K, n) ones and zeros."""
    clusters = torch.arange(n_clusters, dtype=dtype, device=labels.device)[:, None]
    members = clusters.new_empty(*labels.shape[:-1], n_clusters, labels.shape[-1])
    return torch.eq(labels.to(dtype).unsqueeze(-2), clusters, out=members)


def cluster_means(x: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return the (..., K, p) means of (..., n, p) rows; zero for an empty cluster."""
    members = memberships(labels, n_clusters, x.dtype)
    return members @ x / members.sum(-1, keepdim=True).clamp_min(1)


def canonical(labels: Tensor, n_clusters: int) -> Tensor:
    """Number the clusters of (..., n) labels by first appearance, so that equal partitions are equal."""
    n_samples = labels.shape[-1]
    first = labels.new_full((*labels.shape[:-1], n_clusters), n_samples)
    first.scatter_reduce_(-1, labels, torch.arange(n_samples, device=labels.device).expand_as(labels), "amin")
    return first.argsort(dim=-1, stable=True).argsort(-1).gather(-1, labels)


def first_occurrences(rows: Tensor) -> Tensor:
    """Return the index of each distinct row's first occurrence, in order."""
    seen: dict[bytes, int] = {}
    for index, row in enumerate(rows.cpu().numpy()):
        seen.setdefault(row.tobytes(), index)
    return torch.tensor(list(seen.values()), device=rows.device)


def seed_labels(geometry: Geometry, n_clusters: int, n_init: int, generator: Randomness) -> Tensor:
    """Return (B, S, n) labels around k-means++ seeds. No cluster is empty."""
    norms = geometry.norms[:, None].expand(-1, n_init, -1)
    tiny = torch.finfo(norms.dtype).tiny ** 0.5
    nearest, free = torch.full_like(norms, math.inf), torch.ones_like(norms)
    labels = torch.zeros_like(norms, dtype=torch.long)
    for cluster in range(n_clusters):
        cumulative = (free * nearest.clamp_min(tiny) if cluster else free).cumsum(-1)
        share = 1 - random_like(norms, (*norms.shape[:2], 1), Tensor.uniform_, generator)
        seed = torch.searchsorted(cumulative, share * cumulative[..., -1:])
        chosen = torch.zeros_like(norms).scatter_(-1, seed, 1.0)
        distances = (norms + norms.gather(-1, seed) - 2 * geometry.inner(chosen)).clamp_min(0).scatter_(-1, seed, -1.0)
        labels.masked_fill_(distances < nearest, cluster)
        nearest, free = torch.minimum(nearest, distances), free - chosen
    return labels


def spectral_halves(geometry: Geometry, n_init: int, generator: Randomness) -> Tensor:
    """Return (B, S, n) two-cluster labels: the signs of random mixtures of the leading components."""
    norms = geometry.norms
    vectors = random_like(norms, (len(norms), n_init, norms.shape[-1]), Tensor.normal_, generator)
    for _ in range(START_POWER):
        vectors = geometry.inner(vectors)
        vectors /= vectors.abs().amax(-1, keepdim=True)
    return (vectors > 0).long()


def consensus(partitions: Tensor, n_clusters: int, generator: torch.Generator, scales: Tensor | None = None) -> Tensor:
    """Return the (..., n) k-means of the memberships in (..., S, n) partitions, each times one of (S,) `scales`."""
    members = memberships(partitions, n_clusters, torch.float64)
    sizes = members.sum(-1, keepdim=True).clamp_min(1)
    members = (members if scales is None else scales[:, None, None] * members) / sizes.sqrt()
    return kmeans(members.flatten(-3, -2).mT, n_clusters, generator=generator).labels


def hartigan(geometry: Geometry, labels: Tensor, n_clusters: int, max_steps: int = 10_000) -> tuple[Tensor, Tensor]:
    """Improve (B, S, n) labels to local optima. Return them and their (B, S) between-cluster sums of squares.

    A step moves a crowd of points at once. When that fails to improve a start, the start goes back
    and makes only its best single move, which always does.
    """
    labels = labels.to(geometry.norms.dtype)
    final_labels, final_between = (
        labels.clone(memory_format=torch.contiguous_format),
        labels.new_zeros(labels.shape[:2]),
    )
    active = torch.arange(final_between.numel(), device=labels.device).view_as(final_between)
    fallback, previous = labels, torch.full_like(labels[..., :1], -math.inf)
    eps = torch.finfo(labels.dtype).eps
    share = _CROWD if labels.shape[-1] < _TALL * geometry.data.shape[-1] else 0
    for step in range(1, max_steps + 1):
        between, gains, targets = _best_moves(geometry, labels, n_clusters)
        best, mover = gains.max(-1, keepdim=True)
        tolerance = eps * (between.clamp_min(0) + _ROUNDINGS * geometry.norms.amax(-1)[:, None, None])
        failed = (between <= previous) & (previous > -math.inf)
        settled = ~failed & (best <= tolerance)
        current = labels
        crowd = torch.gt(gains, torch.maximum(share * best, tolerance), out=gains)
        labels = torch.lerp(torch.lerp(current, targets, crowd), fallback, failed.to(labels.dtype))
        fallback = current.scatter(-1, mover, targets.gather(-1, mover))
        previous = between.masked_fill(failed | settled, -math.inf)
        if step % CHECK_EVERY == 0:
            final_labels.flatten(0, 1)[active], final_between.view(-1)[active] = current, between.squeeze(-1)
            unsettled = ~settled[..., 0]
            n_problems, n_starts = torch.stack([unsettled.any(1).sum(), unsettled.sum(1).amax()]).tolist()
            if n_problems == 0:
                break
            if n_problems * n_starts <= _SHRINK_AT * active.numel():
                problems = settled[..., 0].all(1).argsort(stable=True)[:n_problems]
                kept = problems[:, None], settled[problems, :, 0].argsort(dim=1, stable=True)[:, :n_starts]
                geometry = geometry if n_problems == len(active) else geometry[problems]
                active, labels, fallback, previous = (each[kept] for each in (active, labels, fallback, previous))
    return final_labels.long(), final_between


def _best_moves(geometry: Geometry, labels: Tensor, n_clusters: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (B, S, 1) objective, and each point's (B, S, n) gain from its best move and that move."""
    if n_clusters == 2:
        return _best_flips(geometry, labels)
    members = memberships(labels, n_clusters, labels.dtype)
    counts = members.sum(-1, keepdim=True)
    sizes = counts.clamp_min(1)
    toward = geometry.inner(members)
    center_norms = (members * toward).sum(-1, keepdim=True) / sizes.square()
    between = (center_norms * sizes).sum(-2).masked_fill_(counts.amin(-2) == 0, -math.inf)
    distances = toward.mul_(-2 / sizes).add_(center_norms).add_(geometry.norms[:, None, None])
    leave = (distances * members).mul_(sizes / (sizes - 1).clamp_min(1) * (sizes > 1)).sum(-2)
    join = distances.mul_(counts / (counts + 1)).add_(members, alpha=torch.finfo(labels.dtype).max / 4)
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
