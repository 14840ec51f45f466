"""Batched k-means with Hartigan's rule, for wide and for tall data."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._precision import float32_at_least
from .. import kernels
from ..kernels import Geometry, hartigan, memberships
from ..runtime import Randomness, for_members, random_like

CONSENSUS_STARTS = 20
"""The starts of the k-means that reconciles several partitions."""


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

    def draw(count: int, own: torch.Generator) -> Tensor:
        return geometry.norms.new_empty(n_clusters, count, n_init).uniform_(generator=own).permute(1, 2, 0)

    return kernels.seed_labels(geometry, for_members(generator, len(geometry.norms), draw))


def spectral_halves(geometry: Geometry, n_init: int, generator: Randomness) -> Tensor:
    """Return (B, S, n) two-cluster labels: the signs of random mixtures of the leading components."""
    norms = geometry.norms
    vectors = random_like(norms, (len(norms), n_init, norms.shape[-1]), Tensor.normal_, generator)
    return kernels.spectral_halves(geometry, vectors)


def consensus(partitions: Tensor, n_clusters: int, generator: torch.Generator, scales: Tensor | None = None) -> Tensor:
    """Return the (..., n) k-means of the memberships in (..., S, n) partitions, each times one of (S,) `scales`."""
    points = vote_points(partitions, n_clusters, torch.float64, scales)
    return kmeans(points, n_clusters, generator=generator, n_init=CONSENSUS_STARTS).labels


def vote_points(partitions: Tensor, n_clusters: int, dtype: torch.dtype, scales: Tensor | None = None) -> Tensor:
    """Return the (..., n, S K) centered memberships in (..., S, n) partitions, each times one of (..., S) `scales`."""
    members = memberships(partitions, n_clusters, dtype)
    sizes = members.sum(-1, keepdim=True)
    factors = sizes.clamp_min(1).rsqrt()
    if scales is not None:
        factors *= scales[..., None, None]
    return members.sub_(sizes / partitions.shape[-1]).mul_(factors).flatten(-3, -2).mT
