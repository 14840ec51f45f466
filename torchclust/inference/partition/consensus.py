"""Consensus clustering for every K, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime import draw_seeds, run_tasks, seeded
from .hartigan import Geometry, best_start, consensus, hartigan, memberships, seed_labels
from .matching import adjusted_rand, majority
from .separation import DISTINCT, separations
from .views import FEATURE_COUNTS, FeatureSet, feature_sets, most_variable, stacked

FACTOR_SHARE = 0.501
"""The share of the vote that the factor mixtures hold: half, and the casting vote. The k-means views divide the rest.

At exactly half, two camps would tie on many rows, and the result would be a blend that neither voted for.
"""

ModelVotes = Callable[[Sequence[FeatureSet], Tensor, Tensor, int, int, torch.Generator], Tensor]
"""From the feature sets, the most variable columns, the k-means votes, K and a number of starts, to (V, n) votes."""


@dataclass(frozen=True)
class Consensus:
    """The consensus at one K.

    Attributes:
        labels: (n,) clusters, numbered by first appearance. None is empty.
        votes: (V, n) the voters' partitions, renumbered to match `labels`.
        weights: (V,) each voter's share of the vote.
        silhouette: The mean cosine silhouette, averaged over the feature sets.
        agreement: The weighted mean adjusted Rand index between the votes and `labels`.
        separation: The least of the clusters' `separations`, on the 2000 most variable features.
    """

    labels: Tensor
    votes: Tensor
    weights: Tensor
    silhouette: float
    agreement: float
    separation: float

    @classmethod
    def of_one_cluster(cls, like: Consensus) -> Consensus:
        """Return K = 1 for the same rows and voters. It has no score."""
        return cls(0 * like.labels, 0 * like.votes, like.weights, math.nan, math.nan, math.nan)

    @property
    def score(self) -> float:
        """The merit of this K: high when the clusters are well apart and the voters find the same ones."""
        return self.silhouette * max(self.agreement, 0.0)


@torch.no_grad()
def consensus_by_k(
    centered: Tensor,
    sizes: Sequence[int],
    n_init: int,
    generator: torch.Generator,
    model_votes: ModelVotes,
    progress: bool | None = False,
) -> dict[int, Consensus]:
    """Cluster (n, p) centered rows, with no constant column, at each K in `sizes`. Each K has its own seed."""
    sets, seed = feature_sets(centered), draw_seeds(generator, 1)[0]
    wide = stacked([view for each in sets for view in (each.scores, each.balanced)])
    leading = most_variable(centered, FEATURE_COUNTS[-1])
    variable = sets[max(len(sets) - 2, 0)]  # The 2000 most variable features, or all if there are no more.

    def at(size: int) -> Consensus:
        own = seeded(seed + size, centered.device)
        narrow = stacked([view for each in sets for view in each.narrow_views(size)])
        plain = torch.cat([kmeans_votes(views, size, n_init, own) for views in (wide, narrow)])
        factor = model_votes(sets, leading, plain, size, n_init, own)
        shares = [(1 - FACTOR_SHARE) / len(plain)] * len(plain) + [FACTOR_SHARE / len(factor)] * len(factor)
        votes, weights = torch.cat([plain, factor]), centered.new_tensor(shares, dtype=torch.float64)
        labels, votes = majority(votes, weights, consensus(votes, size, own, weights.sqrt()), size)
        silhouette = sum(float(cosine_silhouette(each.balanced, labels, size)) for each in sets) / len(sets)
        agreement, gaps = weights @ adjusted_rand(votes, labels, size), separations(variable.scores, labels, size)
        return Consensus(labels, votes, weights, silhouette, float(agreement), float(gaps.amin()))

    return dict(zip(sizes, run_tasks(at, sizes, "Consensus", progress)))


def kmeans_votes(views: Geometry, n_clusters: int, n_init: int, generator: torch.Generator) -> Tensor:
    """Return the (V, n) best k-means partition of each view."""
    return best_start(*hartigan(views, seed_labels(views, n_clusters, n_init, generator), n_clusters))[0]


def best_k(by_k: dict[int, Consensus]) -> int:
    """Return the K with the best score, or the largest K above it at which a gap parts every two clusters.

    Where groups nest or lie in a line, the score prefers the coarse split, however clear the fine one is.
    """
    distinct = [size for size, each in by_k.items() if each.separation > DISTINCT]
    return max([max(by_k, key=lambda size: by_k[size].score), *distinct])


def cosine_silhouette(unit_rows: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return the mean silhouette (Rousseeuw 1987) of (n, d) unit rows under the cosine distance.

    A row's mean distance to a cluster needs only that cluster's sum, so no n x n matrix is formed.
    """
    members = memberships(labels, n_clusters, unit_rows.dtype)
    sizes = members.sum(1, keepdim=True)
    totals = (sizes - members @ unit_rows @ unit_rows.T).clamp_min(0)
    others = (sizes[labels, 0] - 1).clamp_min(0)
    within = (totals * members).sum(0) / others.clamp_min(1)
    nearest = (totals / sizes).masked_fill((members > 0) | (sizes == 0), torch.inf).amin(0)
    return ((nearest - within) / torch.maximum(nearest, within) * (others > 0)).nan_to_num(0).mean()
