"""Whether the rows that went to a cluster show its markers, or only lack those of the other clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..data.columns import varying
from .centroids import Centroids

FEWEST_ROWS = 3
"""A cluster with fewer rows than a triplicate is taken to be absent."""

N_MARKERS = 50
"""The strongest markers of a cluster, whose effect sizes are compared."""

AMID = 0.65
"""A cluster has no markers of its own if the others' mean is nearer than this share of the way to the nearest."""

LEAST_AGREEMENT = 0.75
"""A group with markers of its own reaches 0.71 in the place of one of two clusters, and less among more."""


@dataclass(frozen=True)
class Agreement:
    """The markers of the clusters that a cohort holds. Each cluster is compared with the others among those.

    Attributes:
        clusters: (c,) their numbers. There are none if the cohort holds fewer than two.
        features: (c, f) the positions of each one's markers, the strongest first.
        fitted: (c, f) their effect sizes in the fitted rows.
        new: (c, f) those in the cohort.
    """

    clusters: np.ndarray
    features: np.ndarray
    fitted: np.ndarray
    new: np.ndarray

    @classmethod
    def of(cls, rule: Centroids, z: np.ndarray, labels: np.ndarray) -> Agreement:
        """Compare (m, q) standardized rows in their (m,) clusters with those of the rule."""
        held = np.flatnonzero((np.bincount(labels, minlength=len(rule.present)) >= FEWEST_ROWS) & rule.present)
        if len(held) < 2:
            return cls(held[:0], np.empty((0, 0), int), np.empty((0, 0)), np.empty((0, 0)))
        fitted, new = _centers(rule.residuals + rule.centers[rule.labels], rule.labels, held), _centers(z, labels, held)
        contrasts = _contrasts(fitted[:, rule.markers])
        fitted, new = contrasts @ fitted, contrasts @ new
        features = np.argsort(-abs(fitted), kind="stable")[:, : min(N_MARKERS, len(rule.markers))]
        return cls(held, features, *(np.take_along_axis(each, features, 1) for each in (fitted, new)))

    @property
    def cosines(self) -> np.ndarray:
        """(c,) 1 where the effect sizes are in proportion, and 0 where they are unrelated."""
        lengths = np.linalg.norm(self.fitted, axis=1) * np.linalg.norm(self.new, axis=1)
        return (self.fitted * self.new).sum(1) / lengths.clip(1e-300)

    @property
    def agreeing(self) -> np.ndarray:
        """The numbers of the clusters that show their markers."""
        return self.clusters[self.cosines >= LEAST_AGREEMENT]


def _centers(z: np.ndarray, labels: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return the (c, q) means of some clusters, in units of the rows' own spread within those."""
    z, labels = z[np.isin(labels, held)], labels[np.isin(labels, held)]
    centers, varies = np.zeros((len(held), z.shape[1])), varying(z)
    if varies.any():
        centers[:, varies] = Centroids.of(z[:, varies], np.searchsorted(held, labels), len(held)).centers
    return centers


def _contrasts(centers: np.ndarray) -> np.ndarray:
    """Return (c, c) weights that set each center against the mean of the others, or its nearest if it is amid them."""
    own, distances = np.eye(len(centers)), cdist(centers, centers) + np.diag([np.inf] * len(centers))
    against_all = own - (1 - own) / (len(centers) - 1)
    is_amid = np.linalg.norm(against_all @ centers, axis=1) < AMID * distances.min(1)
    return np.where(is_amid[:, None], own - own[distances.argmin(1)], against_all)
