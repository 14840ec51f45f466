"""Sparse k-means on many subsamples, for confidence and stable weights (Bi 2012)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels import memberships
from ..runtime import random_like, seeded_batches, task_budget
from .feature_weights import centered_between, sparse_weights
from .hartigan import cluster_means
from .hartigan import consensus as kmeans_consensus
from .matching import canonical_numbers, majority, matched, vote_shares
from .sparse_paths import bounds_at_once, nearest_centers, paths_are_independent
from .sparse_tuning import Tuning, rand_index, tune

_RUNS_AT_ONCE = 100
"""The most resamples in one batch, and the most that are tried as the first reference."""

_MOST_REMATCHES = 20
"""The limit on rounds of matching the runs to their own vote."""


@dataclass(frozen=True)
class Resampled:
    """What the runs agree on.

    Attributes:
        labels: (n,) the clusters, none of them empty.
        confidence: (n, K) the share of runs that put each row in each cluster.
        weights: (p,) the mean of each run's weights divided by its bound.
        frequency: (p,) the share of runs that kept each feature.
        bounds: (R,) each run's bound.
    """

    labels: Tensor
    confidence: Tensor
    weights: Tensor
    frequency: Tensor
    bounds: Tensor


@torch.no_grad()
def resample_sparse_kmeans(
    centered: Tensor,
    tuning: Tuning,
    n_resamples: int,
    n_rows: int,
    generator: torch.Generator,
    progress: bool | None = False,
    distributed: bool = False,
) -> Resampled:
    """Tune and fit `n_resamples` subsets of `n_rows` of the (n, p) rows, and predict the rest each time."""
    device, n_clusters = centered.device, tuning.n_clusters

    def run(count: int, own: Any) -> tuple[Tensor, ...]:
        rows = random_like(centered, (count, len(centered)), Tensor.uniform_, own).argsort(1)[:, :n_rows]
        subsets = centered.index_select(0, rows.flatten()).view(*rows.shape, -1)
        # Centering twice makes a column that is constant in the subset exactly zero.
        origin = subsets[:, :1].clone()
        origin += (shift := subsets.sub_(origin).mean(1, keepdim=True))
        chosen, labels, _ = tune(subsets.sub_(shift), tuning, own, one_path=True)  # The votes do the rest.
        if (chosen < 0).any():
            raise ValueError("adjusted_bic is undefined at every bound in a resample. Use criterion='bic'.")
        labels = labels[torch.arange(len(rows), device=device), chosen]
        bounds = centered.new_tensor(tuning.bounds, dtype=torch.float64)[chosen]
        weights = sparse_weights(centered_between(subsets, labels[:, None], n_clusters)[:, 0], bounds)
        predicted = nearest_centers(centered, cluster_means(subsets, labels, n_clusters) + origin, weights)
        sums = (weights / bounds[:, None]).sum(0).float(), (weights > 0).sum(0, dtype=torch.int16)
        return predicted.scatter_(1, rows, labels), bounds, *sums

    cells = n_rows * centered.shape[1] * bounds_at_once(centered[:n_rows], len(tuning.bounds))
    size = min(task_budget(device) // cells, _RUNS_AT_ONCE)
    # A fixed bound, and the criteria that resample, draw for the batch as a whole.
    divisible = paths_are_independent(n_rows) and len(tuning.bounds) > 1 and "bic" in tuning.criterion
    runs = seeded_batches(run, n_resamples, size, generator, "Resamples", progress, distributed, divisible)
    labels, bounds = (torch.cat([each[index].to(device) for each in runs]) for index in (0, 1))
    weights, kept = (
        sum((each[index].to(centered) for each in runs), centered.new_zeros(())) / n_resamples for index in (2, 3)
    )
    confidence = consensus(labels, n_clusters)
    winners = confidence.argmax(1)
    if len(winners.unique()) < n_clusters:
        # With more groups than K the runs split them in different ways, and one cluster can win every row.
        even = confidence.new_full((n_resamples,), 1 / n_resamples)
        winners, votes = majority(labels, even, kmeans_consensus(labels, n_clusters, generator), n_clusters)
        confidence = vote_shares(votes, even, n_clusters)
    return Resampled(winners, confidence, weights, kept, bounds)


def consensus(labels: Tensor, n_clusters: int) -> Tensor:
    """Match (R, n) partitions to a common reference by optimal assignment, and return the (n, K) vote shares.

    The first reference is the run that agrees most with the others; after that it is the vote itself.
    """
    agreement = torch.stack([rand_index(run, labels, n_clusters).sum() for run in labels[:_RUNS_AT_ONCE]])
    shares = memberships(labels[agreement.argmax()], n_clusters, torch.float64)
    for _ in range(_MOST_REMATCHES):
        previous, shares = shares, memberships(matched(labels, shares), n_clusters, torch.float64).mean(0)
        if torch.equal(previous, shares):
            break
    return shares[canonical_numbers(shares.argmax(0), n_clusters).argsort()].T
