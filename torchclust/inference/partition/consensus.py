"""Consensus clustering for every K, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import memberships
from ..runtime import draw_seeds, keep_freed_memory, padded_batches, shown, task_budget
from .matching import adjusted_rand, majority
from .separation import DISTINCT, separations
from .sizes import Sizes
from .views import FEATURE_COUNTS, FeatureSet, feature_sets, most_variable, stacked

FACTOR_SHARE = 0.501
"""The share of the vote that the factor mixtures hold: half, and the casting vote. The k-means views divide the rest.

At exactly half, two camps would tie on many rows, and the result would be a blend that neither voted for.
"""

_MODELS_PER_START = 8
"""With each k-means start come about this many models of K x n memberships, which set the size of a batch."""

ModelVoters = Callable[[Sequence[FeatureSet], Tensor], Callable[[Sizes, Tensor, int], Tensor]]
"""From the feature sets and the most variable columns, to a function that gives (G, V, n) votes.

That function takes G numbers of clusters, the k-means votes at each, and a number of starts.
"""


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
    model_voters: ModelVoters,
    progress: bool | None = False,
) -> dict[int, Consensus]:
    """Cluster (n, p) centered rows, with no constant column, at each K in the rising `sizes`."""
    sets, seed, device = feature_sets(centered), draw_seeds(generator, 1)[0], centered.device
    wide = stacked([view for each in sets for view in (each.scores, each.balanced)])
    model_votes = model_voters(sets, most_variable(centered, FEATURE_COUNTS[-1]))
    keep_freed_memory(device)

    def at(batch: Sizes) -> list[Consensus]:
        narrow = stacked([view for each in sets for view in each.narrow_views(batch.used)])
        plain = torch.cat([batch.best_on_shared(wide, n_init), batch.best_on_own(narrow, n_init)], 1)
        return _count_votes(plain, model_votes(batch, plain, n_init), batch, sets)

    costs = [_MODELS_PER_START * n_init * size * len(centered) for size in sizes]
    parts = shown(padded_batches(costs, task_budget(device, cached=True)), "Consensus", progress)
    return dict(zip(sizes, (each for part in parts for each in at(Sizes.of(sizes[part], seed, device)))))


def _count_votes(plain: Tensor, factor: Tensor, sizes: Sizes, sets: Sequence[FeatureSet]) -> list[Consensus]:
    """Return the consensus of the (G, V, n) votes of k-means and of the mixtures, at each of G numbers of clusters."""
    n_plain, n_factor, largest, used = plain.shape[1], factor.shape[1], sizes.largest, sizes.used
    shares = [(1 - FACTOR_SHARE) / n_plain] * n_plain + [FACTOR_SHARE / n_factor] * n_factor
    votes, weights = torch.cat([plain, factor], 1), plain.new_tensor(shares, dtype=torch.float64)
    labels, votes = majority(votes, weights, sizes.consensus(votes[:, None], weights.sqrt())[:, 0], largest, used)
    variable = sets[max(len(sets) - 2, 0)]  # The 2000 most variable features, or all if there are no more.
    scores = [
        torch.stack([cosine_silhouette(each.balanced, labels, largest) for each in sets]).mean(0),
        adjusted_rand(votes, labels[:, None], largest) @ weights,
        separations(variable.scores, labels, largest, used).amin((1, 2)),
    ]
    return [
        Consensus(own, voted, weights, *merits)
        for own, voted, merits in zip(labels, votes, torch.stack(scores, 1).tolist())
    ]


def best_k(by_k: dict[int, Consensus]) -> int:
    """Return the K with the best score, or the largest K above it at which a gap parts every two clusters.

    Where groups nest or lie in a line, the score prefers the coarse split, however clear the fine one is.
    """
    distinct = [size for size, each in by_k.items() if each.separation > DISTINCT]
    return max([max(by_k, key=lambda size: by_k[size].score), *distinct])


def cosine_silhouette(unit_rows: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return the mean cosine silhouette (Rousseeuw 1987) of (n, d) unit rows under each of (..., n) partitions.

    A row's mean distance to a cluster needs only that cluster's sum, so no n x n matrix is formed.
    """
    members = memberships(labels, n_clusters, unit_rows.dtype)
    sizes = members.sum(-1, keepdim=True)
    totals = (sizes - members @ unit_rows @ unit_rows.T).clamp_min(0)
    others = (sizes[..., 0].gather(-1, labels) - 1).clamp_min(0)
    within = (totals * members).sum(-2) / others.clamp_min(1)
    nearest = (totals / sizes).masked_fill((members > 0) | (sizes == 0), torch.inf).amin(-2)
    return ((nearest - within) / torch.maximum(nearest, within) * (others > 0)).nan_to_num(0).mean(-1)
