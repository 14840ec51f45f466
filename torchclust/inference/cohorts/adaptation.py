"""Taking a cohort's own shift and scale out of each feature, without assuming that it holds every cluster.

Each feature is given the mean and variance that it would have under some shares of the clusters. Standardizing is the
case of the fitted shares, and it would invent every cluster in a cohort that holds one. So the shares are estimated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .agreement import Agreement
from .centroids import ALL, Centroids
from .typicality import Yardstick

MOST_ROWS = 2000
"""The shares are estimated on at most so many evenly spaced rows."""

N_ROUNDS = 20
"""The most rounds in which the shares and the rows' clusters are updated in turn."""

LEAST_COHERENCE = 0.35
"""A cohort holds one cluster if its `_coherence` is below this. Real cohorts of other platforms mostly pass 0.5."""

LEAST_CONTRAST = 0.3
"""Clusters that add less than this to the log of that variance, as those of one marker do, leave no such trace."""

N_REFINEMENTS, ORDINARY, MOST_STRETCH = 2, 0.05, 3
"""How often the map is found again from the rows of this typicality, and the most that it stretches a feature."""

CHANCE_FIT = 100
"""The likelihood ratio that means which say nothing can reach by luck. Every cluster is granted it."""

INDEPENDENT_MARKERS = 20
"""The markers' means are correlated, so together they count as at most this many independent clues."""


@dataclass(frozen=True)
class Adaptation:
    """A cohort on the fitted scale.

    Attributes:
        z: (m, q) its rows, in the rule's units.
        at_fitted_shares: (m, markers) the same under the fitted shares. That map uses only the cohort's means and
            variances, so a rotation test of these rows stays exact.
        shares: (K,) the shares of the clusters that it was taken to hold.
        certainty: If that is one cluster, the chance that it is the right one; and otherwise None.
    """

    z: np.ndarray
    at_fitted_shares: np.ndarray
    shares: np.ndarray
    certainty: float | None

    def judged(self, yardstick: Yardstick, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (m,) typicality of the rows in their clusters, and the clusters that do not show their markers.

        An unseen group goes to some cluster, and `z` is bent so that it fits there. So the map is found again from the
        ordinary rows. If the group has a cluster to itself, its rows all get a typicality of 0.
        """
        rule, some = yardstick.rule, slice(None, None, -(-len(labels) // MOST_ROWS))
        found = Agreement.of(rule, self.z[some], labels[some])
        usurped = np.setdiff1d(found.clusters, found.agreeing)
        known, ordinary = ~np.isin(labels, usurped), np.zeros(len(labels), dtype=bool)
        if not known[some].any():
            return np.zeros(len(labels)), usurped
        sample, typicality = self.z[some], yardstick.typicality(self.z[some], labels[some], known[some])
        for rows in [some] * (N_REFINEMENTS - 1) + [ALL]:
            ordinary[some] = known[some] & (typicality >= min(ORDINARY, np.median(typicality[known[some]])))
            own, sizes = np.ma.masked_invalid(self.z[ordinary]), np.bincount(labels[ordinary], None, len(self.shares))
            spreads = np.fmax(own.std(0).filled(0), np.ma.masked_invalid(sample).std(0).filled(0) / MOST_STRETCH)
            z = (self.z[rows] - own.mean(0).filled(np.nan)) / spreads.clip(1e-12)
            z = _with_moments(z, rule.centers, rule.residuals.var(0), sizes / sizes.sum())
            typicality = yardstick.typicality(z, labels[rows], ordinary[rows])
        return typicality * known, usurped


def adapted(rule: Centroids, values: np.ndarray, shares: np.ndarray) -> Adaptation:
    """Map (m, q) rows on a scale of their own, whose columns all vary, to a rule that was fitted on (K,) shares."""
    means, within, markers = np.nanmean(values, 0), rule.residuals.var(0), rule.markers
    standard = (values - means) / np.nanstd(values, 0)
    some, certainty = np.nan_to_num(standard[:: -(-len(values) // MOST_ROWS), markers]), None
    plain = _with_moments(standard[:, markers], rule.centers[:, markers], within[markers], shares)
    if _coherence(rule, some) >= LEAST_COHERENCE:
        shares = _settled(rule, some, shares)
    else:  # The rows' spread says that they are one cluster, and only their means can say which.
        chances = _chances_by_means(rule, means, shares)
        shares, certainty = np.eye(len(shares))[chances.argmax()], float(chances.max())
    z = _with_moments(standard, rule.centers, within, shares)
    z[:, markers] = _amplified(rule, z[:, markers], shares)
    return Adaptation(z, plain, shares, certainty)


def _with_moments(standard: np.ndarray, centers: np.ndarray, within: np.ndarray, shares: np.ndarray) -> np.ndarray:
    mean = shares @ centers
    return mean + standard * np.sqrt(within + shares @ np.square(centers - mean))


def _amplified(rule: Centroids, z: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Stretch (m, markers) values until they vary between the clusters as much as fitted rows of these shares do.

    A noisier platform draws all rows toward their mean, where the largest cluster would take them.
    """
    centers = rule.centers[:, rule.markers]
    mean = shares @ centers
    expected = (rule.residuals[:, rule.markers] @ rule.basis).var(0).sum() + shares @ np.square(centers - mean).sum(1)
    found = np.square(np.nan_to_num(z - mean) @ rule.basis).sum(1).mean()
    return mean + (z - mean) * np.sqrt(max(expected / max(found, 1e-300), 1))


def _coherence(rule: Centroids, standard: np.ndarray) -> float:
    """Return how much a cohort's (m, markers) standardized values vary together, as the markers of clusters do.

    It is the variance toward the centers, on a log scale from 0, within the fitted clusters, to 1, across them.
    """
    if rule.present.sum() < 2:
        return 0.0
    centers, residuals = rule.centers[:, rule.markers], rule.residuals[:, rule.markers]
    toward = centers[rule.present] - centers[rule.present].mean(0)
    toward /= np.linalg.norm(toward, axis=1, keepdims=True).clip(1e-12)
    whole, spreads = residuals + centers[rule.labels], residuals.std(0).clip(1e-3)
    within, own, across = (
        np.log(((each * spreads) @ toward.T).var(0).sum().clip(1e-12))
        for each in (residuals / spreads, standard, whole / whole.std(0))
    )
    within = max(within, np.log(np.square(toward * spreads).sum().clip(1e-12)))  # That of independent markers.
    return float((own - within) / (across - within)) if across > within + LEAST_CONTRAST else 1.0


def _settled(rule: Centroids, standard: np.ndarray, shares: np.ndarray) -> np.ndarray:
    centers, within = rule.centers[:, rule.markers], rule.residuals[:, rule.markers].var(0)
    for _ in range(N_ROUNDS):
        points = _amplified(rule, _with_moments(standard, centers, within, shares), shares)
        nearness = 2 * points @ centers.T - np.square(centers).sum(1)
        labels = np.where(rule.present, nearness, -np.inf).argmax(1)
        found = np.bincount(labels, minlength=len(shares)) / len(labels)
        if np.array_equal(found, shares) or found.max() == 1:  # The markers vary together, so it is not one cluster.
            break
        shares = found
    return shares


def _chances_by_means(rule: Centroids, means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (K,) chances that a cohort with these (q,) means is each cluster, up to one shift and one factor.

    The rest of the chance goes to a cohort of all clusters, on a platform so noisy that they do not show.
    """
    centers = rule.origin + rule.unit * np.vstack([rule.centers, shares @ rule.centers])
    centers, own = centers - centers.mean(1, keepdims=True), means - means.mean()
    lengths = np.linalg.norm(centers, axis=1) * np.linalg.norm(own)
    correlations = np.divide(centers @ own, lengths, out=np.zeros(len(centers)), where=lengths > 0).clip(0, 1 - 1e-9)
    clues = max(len(own) * min(INDEPENDENT_MARKERS / len(rule.markers), 1) - 2, 0)
    possible = np.append(rule.present, rule.present.sum() > 1)
    evidence = np.logaddexp(-clues / 2 * np.log1p(-np.square(correlations)), np.log(CHANCE_FIT))
    return softmax(np.where(possible, evidence, -np.inf))[:-1]
