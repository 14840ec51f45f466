"""How ordinary a row is for its cluster: its rank among the fitted rows, each of which was measured out of fold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..runtime import spans
from ..threads import threads_to_blas
from .centroids import ALL, FEWEST_MARKERS, MORE_MARKERS, Centroids

LEVEL = 0.02
"""A row belongs to no cluster if its typicality is below this."""

N_FOLDS, MANY_ROWS = 10, 100
"""The folds in which the fitted rows are measured. Half as many do for more than so many rows."""

TAIL, GAUSSIAN_DECAY, PRIOR_ROWS = 0.2, 0.6, 5
"""Beyond the farthest fifth of the fitted rows, an exponential tail stands in for the rank, so that a few dozen rows
can show a small chance. Its scale, and each cluster's own spread, lean toward the usual as if by so many rows."""

CLEAR_GAIN = 0.05
"""The rule takes more markers only if that raises its accuracy by this much."""

FLAT = 0.1
"""A wide row belongs to no cluster if its values spread less than this share of those of the flattest fitted row."""

_MAD_TO_DEVIATION = 1.4826
_LEAST_SPREAD, _SLACK, _CELLS_PER_PART = 0.001, 0.1, 2**20


@dataclass(frozen=True)
class Ranking:
    """The distribution of some misfits among the fitted rows.

    Attributes:
        middles: (K, s) each cluster's typical value of each of s misfits.
        spreads: (K, s) the spread about those.
        known: (n,) the fitted rows' `remoteness`, in rising order.
    """

    middles: np.ndarray
    spreads: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, misfits: np.ndarray, labels: np.ndarray, n_clusters: int, least: float = _LEAST_SPREAD) -> Ranking:
        """Summarize (n, s) misfits that are roughly Gaussian within each of the (n,) clusters.

        Their spread is taken to be no less than the share `least` of their size.
        """
        middles = _leaning_medians(misfits, labels, n_clusters, 1)
        departures = abs(misfits - middles[labels]) * (len(labels) / max(len(labels) - n_clusters, 1)) ** 0.5
        spreads = _MAD_TO_DEVIATION * _leaning_medians(departures, labels, n_clusters, 4 * PRIOR_ROWS)
        spreads = np.maximum(spreads, least * abs(middles).mean(0)).clip(np.finfo(np.float32).eps)
        return cls(middles, spreads, np.sort(((misfits - middles[labels]) / spreads[labels]).max(1)))

    def typicality(self, misfits: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (m,) share of fitted rows that are as remote, by the worse of a row's (m, s) misfits."""
        remoteness, count = ((misfits - self.middles[labels]) / self.spreads[labels]).max(1), len(self.known)
        start = int((1 - TAIL) * count)
        edge, excess = self.known[start], self.known[start:] - self.known[start]
        decay = (len(excess) * np.median(excess) / np.log(2) + PRIOR_ROWS * GAUSSIAN_DECAY) / (len(excess) + PRIOR_ROWS)
        ranks = (1 + count - np.searchsorted(self.known, np.minimum(remoteness, edge))) / (1 + count)
        return ranks * np.exp(-(remoteness - edge).clip(0) / max(decay, GAUSSIAN_DECAY))


def _leaning_medians(values: np.ndarray, labels: np.ndarray, n_clusters: int, prior_rows: int) -> np.ndarray:
    """Return (K, s) medians, each pulled toward that of all rows."""
    overall = np.median(values, 0)
    medians = np.tile(overall, (n_clusters, 1))
    for cluster in np.unique(labels):
        own = values[labels == cluster]
        medians[cluster] += (np.median(own, 0) - overall) * len(own) / (len(own) + prior_rows)
    return medians


@dataclass(frozen=True)
class Yardstick:
    """A rule, and how it treats fitted rows that it has not seen.

    Attributes:
        rule: The rule of all rows.
        ranking: That of the cube roots of their misfits, which are nearly Gaussian.
        variance: A row's variance about its center, along one direction between clusters.
        least_spread: A row whose values spread less than this is blank, or was divided by some factor.
        accuracy: The mean over the clusters of the share of rows that the rule puts back.
    """

    rule: Centroids
    ranking: Ranking
    variance: float
    least_spread: float
    accuracy: float

    @classmethod
    @threads_to_blas()
    def of(cls, rows: np.ndarray, labels: np.ndarray, n_clusters: int, unchosen: np.ndarray) -> Yardstick:
        """Measure (n, q) rows with no constant column, in (n,) clusters that are numbered from 0.

        Features that were chosen for parting these rows make them look tighter than new rows, even out of fold. So
        overall distances are taken on those in the (q,) mask `unchosen`, or if they are too few, with more slack.
        """
        is_fair = unchosen.sum() >= min(FEWEST_MARKERS, len(unchosen))
        counted = np.flatnonzero(unchosen) if is_fair and not unchosen.all() else ALL
        rule = Centroids.of(rows, labels, n_clusters, counted=counted)
        folds = labels.argsort(kind="stable").argsort() % (N_FOLDS if len(rows) <= MANY_ROWS else N_FOLDS // 2)
        masks = [folds == fold for fold in np.unique(folds)]
        rules = [Centroids.of(rows[~held], labels[~held], n_clusters, rule, counted) for held in masks]
        points, order = (
            [each.standardized(rows[held]) for each, held in zip(rules, masks)],
            folds.argsort(kind="stable"),
        )
        accuracy, own = -np.inf, labels[order]
        for count in (rule.n_markers, *MORE_MARKERS):
            tried = [replace(each, n_markers=count).squares(z).argmin(1) for each, z in zip(rules, points)]
            hits = np.bincount(own, np.hstack(tried) == own) / np.bincount(own).clip(1)
            if (score := hits.sum() / rule.present.sum()) > accuracy + CLEAR_GAIN:
                rule, accuracy, chosen = replace(rule, n_markers=count), score, tried
        rules, nearest = [replace(each, n_markers=rule.n_markers) for each in rules], np.hstack(chosen)
        misfits = np.vstack([each.misfits(z, found) for each, z, found in zip(rules, points, chosen)])
        variance = max(float(np.minimum(misfits[:, 0], np.quantile(misfits[:, 0], 0.95)).mean()), 1.0)
        least_spread = FLAT * float(_spreads(rows).min()) * (rows.shape[1] >= FEWEST_MARKERS)
        ranking = Ranking.of(np.cbrt(misfits), nearest, n_clusters, _LEAST_SPREAD if is_fair else _SLACK)
        return cls(rule, ranking, variance, least_spread, float(accuracy))

    def shares(self, z: np.ndarray) -> np.ndarray:
        """Return the (m, K) chances of the clusters for standardized rows, if each row is in one of them."""
        return softmax(self.rule.squares(z) / (-2 * self.variance), 1)

    def typicality(self, z: np.ndarray, labels: np.ndarray, ordinary: np.ndarray | None = None) -> np.ndarray:
        """Return the (m,) typicality of standardized rows in their clusters.

        Another platform has other noise, so an adapted cohort's misfits count from the median of its `ordinary` rows.
        """
        rule, parts = self.rule, spans(len(z), _CELLS_PER_PART // z.shape[1])
        misfits = np.cbrt(np.vstack([rule.misfits(z[part], labels[part]) for part in parts]))
        if ordinary is not None:
            misfits /= np.median((misfits / self.ranking.middles[labels].clip(1e-12))[ordinary], 0).clip(1)
        return np.where(self.are_flat(z), 0, np.nan_to_num(self.ranking.typicality(misfits, labels)))

    def are_flat(self, z: np.ndarray) -> np.ndarray:
        """Return (m,) whether a standardized row's values spread far less than those of any fitted row."""
        parts = spans(len(z), _CELLS_PER_PART // z.shape[1])
        return np.hstack([_spreads(self.rule.origin + self.rule.unit * z[part]) for part in parts]) < self.least_spread


def _spreads(rows: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(rows)
    seen[:, 0] |= ~seen.any(1)
    return np.nan_to_num(rows.std(1, np.float64, where=seen))
