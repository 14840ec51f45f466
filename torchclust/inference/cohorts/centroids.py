"""A nearest-centroid rule on the markers of fitted clusters. It takes any subset of the features, and missing cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..data.columns import mean_filled
from ..partition.markers import Contrasts

FEWEST_MARKERS = 20
"""The rule looks at the markers that stand out from noise, and at no fewer features than this."""

MORE_MARKERS = (500, 2500)
"""The other numbers that are tried, for clusters that differ a little in very many features."""

N_TRENDS = 10
"""The leading directions within clusters that a row's distance discounts, since ordinary rows vary along them."""

FAR_SQUARES = (2.0, 32.0)
"""The range of a cell's squared distance from its center that counts as far. The cap keeps one cell from deciding."""

ALL = slice(None)
_RANK_TOLERANCE, _LEAST_SPREAD = 1e-8, 1e-3


@dataclass(frozen=True)
class Centroids:
    """The clusters of some rows, in units of each feature's spread within clusters.

    Attributes:
        origin: (q,) the features' means.
        unit: (q,) their moderated standard deviations within clusters.
        centers: (K, q) the clusters' means.
        labels: (n,) the rows' clusters.
        residuals: (n, q) the rows less their centers.
        ranking: The positions of the features that part the clusters best.
        n_markers: How many of those choose a row's cluster.
        present: (K,) whether a cluster has rows.
        counted: The features over which a row's overall distance is measured, as positions or a slice.
    """

    origin: np.ndarray
    unit: np.ndarray
    centers: np.ndarray
    labels: np.ndarray
    residuals: np.ndarray
    ranking: np.ndarray
    n_markers: int
    present: np.ndarray
    counted: np.ndarray | slice

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        labels: np.ndarray,
        n_clusters: int,
        like: Centroids | None = None,
        counted: np.ndarray | slice = ALL,
    ) -> Centroids:
        """Summarize (n, q) rows with no constant column. A fold is given the rule of all rows as `like`."""
        rows = mean_filled(rows)
        origin, scale = rows.mean(0, np.float64), rows.std(0, np.float64)
        if like is not None:  # A feature may vary only in the rows that were held out.
            scale = np.where(np.ptp(rows, axis=0) > _RANK_TOLERANCE * like.unit, scale, like.unit)
        standard, members = (rows - origin) / scale, labels == np.arange(n_clusters)[:, None]
        x = torch.from_numpy(standard)
        found = Contrasts.of(x, x.square(), torch.from_numpy(members.astype(float)))
        count = max(int(found.markers().any(0).sum()), FEWEST_MARKERS) if like is None else like.n_markers
        spread = found.spread[0].numpy().clip(_LEAST_SPREAD)
        centers = found.means.numpy() / spread
        residuals = standard / spread - centers[labels]
        ranking = found.ranking(MORE_MARKERS[-1]).numpy()
        return cls(origin, scale * spread, centers, labels, residuals, ranking, count, members.any(1), counted)

    @property
    def markers(self) -> np.ndarray:
        """The positions of the features that choose a row's cluster."""
        return self.ranking[: self.n_markers]

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        """Return (m, q) rows in the rule's units."""
        return (rows - self.origin) / self.unit

    @cached_property
    def basis(self) -> np.ndarray:
        """(markers, d) orthonormal directions that span the differences between the centers."""
        own = self.centers[self.present][:, self.markers]
        _, lengths, directions = np.linalg.svd(own - own.mean(0), full_matrices=False)
        return directions[lengths > _RANK_TOLERANCE * max(lengths[0], 1)].T

    @cached_property
    def _trends(self) -> tuple[np.ndarray, np.ndarray]:
        """The (q, r) leading directions of the residuals, and the (r,) share of a score on each to discount."""
        left = self.residuals[:, self.counted]
        count = min(N_TRENDS, min(left.shape) // 4)
        span = left @ left[:: max(len(left) // max(2 * count, 1), 1)][: 2 * count].T
        for _ in range(2):
            span = left @ (left.T @ np.linalg.qr(span)[0])
        directions = left.T @ np.linalg.qr(span)[0]
        squares, rotation = np.linalg.eigh(directions.T @ directions)
        squares = np.maximum(squares[count:], len(left))
        return directions @ rotation[:, count:] / squares**0.5, 1 - (squares / len(left)) ** -0.5

    def squares(self, z: np.ndarray) -> np.ndarray:
        """Return the (m, K) squared distances of standardized rows to the centers, over the markers that they have."""
        own, centers = z[:, self.markers], self.centers[:, self.markers]
        seen, own = ~np.isnan(own), np.nan_to_num(own)
        found = np.square(own).sum(1, keepdims=True) - 2 * own @ centers.T + seen @ np.square(centers).T
        return np.where(self.present, found, np.inf)

    def misfits(self, z: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return (m, 3) mean squares of standardized rows about the centers of their clusters.

        The first is along the directions between clusters, and is large for a row that lies between them or beyond
        one. The second is over all features that are `counted`. The third takes only `FAR_SQUARES`, and so shows
        a few markers of the row's own among thousands of features.
        """
        left = z - self.centers[labels]
        seen, left = ~np.isnan(left), np.nan_to_num(left, copy=False) if np.isnan(z).any() else left
        between = np.square(left[:, self.markers] @ self.basis).sum(1)
        share = seen[:, self.markers] @ np.square(self.basis).sum(1)
        left, seen, (directions, discounts) = left[:, self.counted], seen[:, self.counted], self._trends
        squares = np.square(left - (left @ directions * discounts) @ directions.T) * seen
        sums = between, squares.sum(1), (squares.clip(*FAR_SQUARES) - FAR_SQUARES[0]).sum(1) + 1
        counts = share, seen.sum(1), seen.sum(1)
        return np.stack(sums, 1) / np.maximum(np.stack(counts, 1), _RANK_TOLERANCE)
