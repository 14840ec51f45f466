"""The clusters at each K, their scores, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..kernels import memberships
from ..runtime import seeded
from .gaps import GAUSSIAN_CUT, LEAST_GAP, measure_gaps
from .matching import adjusted_rand
from .samples import MOST_SUMMARIZED, ROWS_PER_GROUP, covering_sample
from .views import FeatureSet

MERE_CUTS = 3.3
"""Clusters whose mean gap is under this may be pieces of one Gaussian, whose halves lie 2.65 apart."""

HEAD_START = 1.05
"""The factor by which a level beyond doubt is ahead, since a cluster of a few stray rows hardly changes a score."""

SAME = 0.98
"""Above this adjusted Rand index, trees have found the models' clusters, and only misplace a few of the rows."""

N_RESAMPLES = 100
"""The random weightings of the rows, the voters and the feature sets under which each level is scored again."""


@dataclass(frozen=True)
class Level:
    """The consensus at one K.

    Attributes:
        labels: (n,) clusters, numbered by first appearance. None is empty.
        votes: (V, n) the voters' partitions, renumbered to match `labels`.
        weights: (V,) each voter's share of the vote.
        silhouette: The mean cosine silhouette, averaged over the feature sets.
        agreement: The weighted mean adjusted Rand index between the votes and `labels`.
        parted: The rows' mean gap from their cluster to its nearest, as a share of `LEAST_GAP` and at most 1.
        separation: The narrowest gap.
        modularity: That of a neighbour graph, if the rows are many.
        scores: (1 + R,) the score, and the same under each random weighting.
        clarities: (1 + R,) likewise, the separation times the agreement. Above `LEAST_GAP` it is beyond doubt.
    """

    labels: Tensor
    votes: Tensor
    weights: Tensor
    silhouette: float
    agreement: float
    parted: float
    separation: float
    modularity: float
    scores: np.ndarray
    clarities: np.ndarray

    @classmethod
    def of_one_cluster(cls, like: Level) -> Level:
        """Return K = 1 for the same rows and voters. It has no score."""
        nan, unscored = math.nan, like.scores * math.nan
        return cls(0 * like.labels, 0 * like.votes, like.weights, nan, nan, nan, nan, nan, unscored, unscored)

    @property
    def score(self) -> float:
        """High when the clusters are compact, the voters find the same ones, and gaps lie between them."""
        return float(self.scores[0])


class Scorer:
    """Scores partitions of the rows of some feature sets. Every level meets the same random weightings.

    The score is the silhouette, times the root of `agreement`, times `parted`: of the three, the agreement changes most
    with the seed. Many rows show a cluster's shape, which is seldom the ball that the silhouette rewards. The root is
    then taken of the silhouette instead, and the modularity of their (n, n) `graph` is a fourth factor.
    """

    def __init__(
        self, sets: Sequence[FeatureSet], gaps_in: FeatureSet, seed: int, graph: sparse.coo_array | None = None
    ) -> None:
        self.sets, self.seed, self.graph = sets, seed, graph
        self.points = torch.stack([gaps_in.halfway, gaps_in.scores])[:, None]
        ones = self.points.new_ones(len(gaps_in.scores))
        self.row_weights, self.set_weights = self._weightings(ones, 0), self._weightings(ones[: len(sets)], 1)

    def _weightings(self, weights: Tensor, stream: int) -> Tensor:
        """Return (1 + R, m) shares: those of (m,) weights, and R random ones that vary as a half-size resample does."""
        generator = seeded(self.seed - 1 - stream, weights.device)
        factors = weights.new_empty(1 + N_RESAMPLES, len(weights)).normal_(generator=generator).square_()
        factors[0] = 1
        return torch.nn.functional.normalize(factors.mul_(weights), 1, 1)

    def __call__(self, labels: Tensor, votes: Tensor, weights: Tensor, sizes: Sequence[int]) -> list[Level]:
        """Return the level of each of (G, n) partitions into `sizes` clusters, with (G, V, n) matched votes."""
        if labels.shape[1] <= MOST_SUMMARIZED:
            return self._levels(labels, votes, weights, sizes, slice(None))
        levels = []
        for own, voted, size in zip(labels, votes, sizes):  # One seed gives every level nearly the same sample.
            rows = covering_sample(own, MOST_SUMMARIZED, ROWS_PER_GROUP, seeded(self.seed, own.device))
            levels += self._levels(own[None], voted[None], weights, [size], rows)
        return levels

    def _levels(
        self, labels: Tensor, votes: Tensor, weights: Tensor, sizes: Sequence[int], rows: Tensor | slice
    ) -> list[Level]:
        largest, some, by_row = max(sizes), labels[:, rows], self.row_weights[:, rows].T
        by_row = by_row if isinstance(rows, slice) else by_row / by_row.sum(0)
        silhouettes = torch.stack([cosine_silhouettes(each.balanced[rows], some, largest) for each in self.sets], 1)
        silhouette = (silhouettes @ by_row * self.set_weights.T).sum(1)
        agreement = adjusted_rand(votes, labels[:, None], largest) @ self._weightings(weights, 2).T
        # The mean gap serves best where faint components count too. The narrowest is measured as for the verdict.
        gaps = measure_gaps(self.points[:, :, rows], some, largest).nearest.take_along_dim(some[None], 2)
        parted, separation = (gaps[0] / LEAST_GAP).clamp_max(1) @ by_row, gaps[1].amin(1, keepdim=True)
        if self.graph is None:
            modularities, scores = [math.nan] * len(sizes), silhouette * agreement.clamp_min(0).sqrt()
        else:
            modularities = [modularity(self.graph, own) for own in labels.cpu().numpy()]
            scores = silhouette.clamp_min(0).sqrt() * agreement.clamp_min(0) * parted.new_tensor(modularities)[:, None]
        resampled = torch.stack([scores * parted, separation * agreement]).cpu().numpy()
        merits = torch.stack([each[:, 0] for each in (silhouette, agreement, parted, separation)], 1).tolist()
        return [
            Level(own, voted.short(), weights, *merit, *rest)
            for own, voted, merit, *rest in zip(labels, votes, merits, modularities, *resampled)
        ]


def winners(levels: Mapping[int, Level]) -> list[int]:
    """Return the best K, and then the best under each random weighting.

    That is the K with the highest score, unless a finer level is beyond doubt. Where groups nest or lie in a line, or
    one is very small, the score prefers a coarse split however clear the fine one is.
    """
    sizes, ordered = np.array(sorted(levels)), [levels[size] for size in sorted(levels)]
    clear = np.stack([each.clarities for each in ordered]) > LEAST_GAP
    return np.maximum(sizes[_highest(ordered)], (clear * sizes[:, None]).max(0)).tolist()


def better(first: Level, second: Level, is_given: bool = False) -> Level:
    """Return the better of two partitions into as many clusters. Whoever gave that number may expect faint ones."""
    if adjusted_rand(first.labels, second.labels, int(first.labels.max()) + 1) > SAME and first.separation > LEAST_GAP:
        return first
    return (first, second)[_highest([first, second], GAUSSIAN_CUT if is_given else MERE_CUTS)[0]]


def _highest(levels: Sequence[Level], least: float = MERE_CUTS) -> np.ndarray:
    """Return the (1 + R,) places of the highest scores. If gaps part some level, a mean gap under `least` loses."""
    scores = np.stack([np.where(each.clarities > LEAST_GAP, HEAD_START * each.scores, each.scores) for each in levels])
    if any(each.separation > LEAST_GAP for each in levels):
        cuts = [each.parted * LEAST_GAP < least and each.separation <= LEAST_GAP for each in levels]
        scores[cuts] = -np.inf
    return scores.argmax(0)


def modularity(graph: sparse.coo_array, labels: np.ndarray) -> float:
    """Return the share of an (n, n) graph's weight that lies within (n,) clusters, beyond chance (Newman 2004)."""
    starts, total = labels[graph.row], graph.data.sum()
    degrees = np.bincount(starts, graph.data) / total
    return float(graph.data[starts == labels[graph.col]].sum() / total - degrees @ degrees)


def cosine_silhouettes(unit_rows: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return the (..., n) cosine silhouettes (Rousseeuw 1987) of (n, d) unit rows under (..., n) partitions.

    A row's mean distance to a cluster needs only that cluster's sum, so no n x n matrix is formed.
    """
    members = memberships(labels, n_clusters, unit_rows.dtype)
    sizes, own = members.sum(-1, keepdim=True), labels[..., None, :]
    totals = (sizes - members @ unit_rows @ unit_rows.T).clamp_min_(0)
    others = (sizes[..., 0].gather(-1, labels) - 1).clamp_min(0)
    within = totals.gather(-2, own)[..., 0, :] / others.clamp_min(1)
    nearest = totals.div_(sizes).masked_fill_(sizes == 0, torch.inf).scatter_(-2, own, torch.inf).amin(-2)
    return ((nearest - within) / torch.maximum(nearest, within) * (others > 0)).nan_to_num(0)
