"""Sparse k-means on many subsamples, for a confidence per sample."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.kernels import memberships
from ...inference.partition.centers import Centered, tight_centers
from ...inference.partition.resampling import resample_sparse_kmeans
from ...inference.processes import check_same_rows
from ..cohorts.reference import Reference
from ..validation import (
    as_generator,
    as_table,
    check_integer,
    check_number,
    to_numpy,
)
from .sparse import WeightedCenters

_ROUNDING = 1e-12
"""A confidence is a sum of shares, which can miss its threshold by this much."""


def own_confidence(estimator: Any) -> np.ndarray:
    """Return each sample's (n,) confidence in the cluster that it was given."""
    return np.take_along_axis(estimator.confidence_, estimator.labels_[:, None], 1)[:, 0]


def tight_labels(estimator: Any, threshold: float) -> np.ndarray:
    """Return an estimator's `labels_`, with -1 for the samples whose confidence is below `threshold`."""
    check_is_fitted(estimator, "confidence_")
    threshold = check_number("threshold", threshold, 0, 1, closed=True)
    return np.where(own_confidence(estimator) >= threshold - _ROUNDING, estimator.labels_, -1)


class ResampledSparseKMeans(WeightedCenters):
    """Sparse k-means on many subsamples, each tuned afresh, for a confidence per sample (Bi 2012).

    Args:
        n_clusters: K.
        n_resamples: The number of subsamples.
        subsample: The share of the rows in each, drawn without replacement. The rest are predicted.
        threshold: The confidence from which a sample helps to define its cluster's center.
        l1_bound: As for `SparseKMeans`.
        criterion: As for `SparseKMeans`.
        n_bounds: As for `SparseKMeans`.
        n_permutations: As for `SparseKMeans`.
        one_standard_error: As for `SparseKMeans`.
        n_init: As for `SparseKMeans`.
        distributed: Whether to divide the resamples among processes that all hold the same rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar.

    Attributes:
        labels_: (n,) each sample's most frequent cluster. A cluster that is no sample's most frequent keeps
            its own, so none is empty. `predict` uses the centers, and may differ for samples of low confidence.
        confidence_: (n, K) the share of runs that put a sample in a cluster.
        feature_weights_: (p,) the mean of each run's weights divided by its bound.
        selection_frequency_: (p,) the share of runs that kept a feature.
        support_: (p,) whether at least half of the runs kept a feature.
        cluster_centers_: (K, p) the means of the tight clusters at `threshold`.
        l1_bounds_: Each run's bound.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> model = tc.ResampledSparseKMeans(3, n_resamples=20, random_state=0).fit(x)
        >>> int((model.tight_labels(0.9) >= 0).sum())  # The samples that stay in one cluster.
        60
    """

    def __init__(
        self,
        n_clusters: int = 2,
        n_resamples: int = 100,
        subsample: float = 0.7,
        *,
        threshold: float = 0.9,
        l1_bound: Any = None,
        criterion: str = "bic",
        n_bounds: int | None = None,
        n_permutations: int = 25,
        one_standard_error: bool = False,
        n_init: int = 20,
        distributed: bool = False,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_resamples = n_resamples
        self.subsample = subsample
        self.threshold = threshold
        self.l1_bound = l1_bound
        self.criterion = criterion
        self.n_bounds = n_bounds
        self.n_permutations = n_permutations
        self.one_standard_error = one_standard_error
        self.n_init = n_init
        self.distributed = distributed
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @full_precision
    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the (n, p) rows of `X`. `y` is ignored."""
        rows = as_table(X, self.device, min_rows=2)
        data = Centered(rows.values)
        x, count = data.values, check_integer("n_resamples", self.n_resamples, 1)
        n_rows = round(check_number("subsample", self.subsample, 0, 1, closed=True) * len(x))
        threshold = check_number("threshold", self.threshold, 0, 1, closed=True)
        check_same_rows(x, self.distributed)
        tuning, generator = self._tuning(data, n_rows), as_generator(self.random_state, x.device, self.distributed)
        runs = resample_sparse_kmeans(x, tuning, count, n_rows, generator, self.progress, self.distributed)
        labels, top = runs.labels, runs.confidence.gather(1, runs.labels[:, None])[:, 0]
        tight = memberships(labels.masked_fill(top < threshold - _ROUNDING, -1), tuning.n_clusters, x.dtype)
        centers, loose = tight_centers(x, tight, runs.confidence)
        if loose.any():
            warn(
                f"{int(loose.sum())} clusters have no sample with a confidence of {threshold}, so their centers "
                "average all samples by confidence. Lower threshold or n_clusters.",
                stacklevel=3,
            )
        self._remember_features(rows.columns, x.shape[1])
        self.cluster_centers_ = to_numpy(data.unscaled(centers))
        self.labels_, self.confidence_, self.l1_bounds_ = map(to_numpy, (labels, runs.confidence, runs.bounds))
        self.feature_weights_, self.selection_frequency_ = to_numpy(runs.weights.double()), to_numpy(runs.frequency)
        self.support_ = self.selection_frequency_ >= 0.5
        self._reference = Reference.of(rows.values, self.labels_, tuning.n_clusters, centered=x)
        return self

    def tight_labels(self, threshold: float = 0.9) -> np.ndarray:
        """Return the (n,) `labels_`, with -1 for the samples whose confidence is below `threshold`."""
        return tight_labels(self, threshold)
