"""Sparse k-means, alone and with resampling."""

from __future__ import annotations

import math
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..inference.feature_weights import centered_between, sparse_weights
from ..inference.hartigan import cluster_means, memberships
from ..inference.resampling import resample_sparse_kmeans
from ..inference.sparse_tuning import CRITERIA, Tuning, default_bounds, tune
from .base import Estimator
from .validation import (
    as_generator,
    as_table,
    check_choice,
    check_distinct,
    check_integer,
    check_number,
    count_distinct,
    to_numpy,
)


class Centered:
    """A table about its column means, in units of a power of two that keeps float32 squares in range."""

    def __init__(self, X: Any, device: Any) -> None:
        self.table = as_table(X, device, min_rows=2)
        first = self.table.values[0]
        self.values = self.table.values - first  # Centering twice makes a constant column exactly zero.
        shift = self.values.mean(0)
        self.values -= shift
        self.origin, self.unit = first.double() + shift, 1.0
        largest = float(self.values[:64].abs().amax()) or float(self.values.abs().amax())
        if largest and not 1e-4 < largest < 1e4:
            self.unit = 2.0 ** round(math.log2(largest))
            self.values /= self.unit

    def unscaled(self, centers: Tensor) -> np.ndarray:
        return to_numpy(centers.double() * self.unit + self.origin)


def weighted_distances(values: Tensor, centers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the (n, K) distances of (n, p) rows to (K, p) centers under (p,) feature weights."""
    kept = np.flatnonzero(weights)
    own, scale, columns = (
        torch.tensor(part, device=values.device) for part in (centers[:, kept], np.sqrt(weights[kept]), kept)
    )
    points = (values[:, columns] - own[0]).mul_(scale)
    return to_numpy(torch.cdist(points, (own - own[0]) * scale, compute_mode="donot_use_mm_for_euclid_dist"))


def own_confidence(estimator: Any) -> np.ndarray:
    """Return each sample's (n,) confidence in the cluster that it was given."""
    return np.take_along_axis(estimator.confidence_, estimator.labels_[:, None], 1)[:, 0]


def tight_labels(estimator: Any, threshold: float) -> np.ndarray:
    """Return an estimator's `labels_`, with -1 for the samples whose confidence is below `threshold`."""
    check_is_fitted(estimator, "confidence_")
    threshold = check_number("threshold", threshold, 0, 1, closed=True)
    return np.where(own_confidence(estimator) >= threshold - 1e-12, estimator.labels_, -1)


class _WeightedCenters(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    n_clusters: int
    l1_bound: Any
    criterion: str
    n_bounds: int | None
    n_permutations: int
    one_standard_error: bool
    n_init: int
    device: Any
    cluster_centers_: np.ndarray
    feature_weights_: np.ndarray

    def predict(self, X: Any) -> np.ndarray:
        """Return the (n,) nearest centers under the feature weights."""
        return self._distances(X).argmin(1)

    def transform(self, X: Any) -> np.ndarray:
        """Return the (n, K) weighted distances to the centers."""
        return self._distances(X)

    def _distances(self, X: Any) -> np.ndarray:
        return weighted_distances(self._new_rows(X, self.device).values, self.cluster_centers_, self.feature_weights_)

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _tuning(self, data: Centered, n_rows: int) -> Tuning:
        n_clusters = check_integer("n_clusters", self.n_clusters, 1)
        check_choice("criterion", self.criterion, CRITERIA)
        check_distinct(count_distinct([data.table.values], max(n_clusters, 2)), max(n_clusters, 2), "n_clusters")
        if self.one_standard_error and "bic" in self.criterion:
            raise ValueError("one_standard_error needs criterion='gap' or 'prediction_strength', which have errors.")
        if self.l1_bound is None:
            count = (20 if "bic" in self.criterion else 10) if self.n_bounds is None else self.n_bounds
            varying = int((data.values.amax(0) > 0).sum())
            bounds = default_bounds(varying, check_integer("n_bounds", count, 2))
        else:
            given = np.ravel(self.l1_bound).tolist() or [None]
            bounds = tuple(sorted({check_number("l1_bound", bound, 1, closed=True) for bound in given}))
        needed = n_clusters * (2 if self.criterion == "prediction_strength" and len(bounds) > 1 else 1)
        if n_rows < needed:
            raise ValueError(f"Each fit would see too few rows: {n_rows} of the {needed} it needs. Lower n_clusters.")
        counts = check_integer("n_init", self.n_init, 1), check_integer("n_permutations", self.n_permutations, 2)
        bounds = bounds[-1:] if n_clusters == 1 else bounds
        return Tuning(n_clusters, bounds, self.criterion, *counts, bool(self.one_standard_error))


class SparseKMeans(_WeightedCenters):
    """k-means on weighted features, where an L1 bound sets most weights to zero (Witten and Tibshirani 2010).

    It works on the data's own scale, so a feature with a larger variance counts for more.

    Args:
        n_clusters: K.
        l1_bound: The bound on the sum of the weights, from 1 to sqrt(p); or several to choose among. By
            default the choice is among `n_bounds` that are log-spaced from 1.2 to 0.9 sqrt(p).
        criterion: `"bic"`, `"gap"`, `"adjusted_bic"` or `"prediction_strength"`.
        n_bounds: The size of the default pool: 20 for the two BICs and 10 otherwise.
        n_permutations: The permuted copies for `"gap"`.
        one_standard_error: Whether to take the tightest bound within one standard error of the best.
        n_init: The k-means starts.
        distributed: Whether to divide permutations and splits among processes that all hold the same rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar.

    Attributes:
        labels_: (n,) clusters. They are a Hartigan optimum, so each row is nearest to its own center.
        feature_weights_: (p,) with a sum of squares of at most 1.
        support_: (p,) whether a weight is positive.
        cluster_centers_: (K, p) the clusters' means.
        objective_: The weighted between-cluster sum of squares.
        l1_bound_: The bound in use.
        results_: A row per bound, with the criterion. `selected` marks the choice.
    """

    def __init__(
        self,
        n_clusters: int = 2,
        l1_bound: Any = None,
        criterion: str = "bic",
        *,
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the (n, p) rows of `X`. `y` is ignored."""
        data = Centered(X, self.device)
        x, tuning = data.values, self._tuning(data, len(data.values))
        generator = as_generator(self.random_state, x.device, self.distributed)
        choice, partitions, curves = tune(x[None], tuning, generator, self.progress, self.distributed)
        chosen, table = int(choice), pd.DataFrame({name: to_numpy(curve[0].double()) for name, curve in curves.items()})
        self._check_curve(table, chosen, tuning, int((x.amax(0) > 0).sum()) if len(table) > 1 else 0)
        labels, self.l1_bound_ = partitions[0, chosen], tuning.bounds[chosen]
        between = centered_between(x, labels[None], tuning.n_clusters)[0].double() * (tuning.n_clusters > 1)
        weights = sparse_weights(between, self.l1_bound_, resolution=torch.finfo(x.dtype).eps)
        self._remember_features(data.table.columns, x.shape[1])
        self.labels_, self.feature_weights_, self.support_ = to_numpy(labels), to_numpy(weights), to_numpy(weights > 0)
        self.cluster_centers_ = data.unscaled(cluster_means(x, labels, tuning.n_clusters))
        self.objective_ = float(weights @ between) * data.unit**2
        table["objective"] *= data.unit**2
        if data.unit != 1:  # Put the likelihoods back on the data's own scale.
            per_feature = 2 * len(x) * math.log(data.unit)
            table["bic"] += per_feature * int((x.amax(0) > 0).sum())
            if "adjusted_bic" in table:
                table["adjusted_bic"] += per_feature * table["n_selected"]
        table.insert(0, "l1_bound", tuning.bounds)
        self.results_ = table.astype({"n_selected": int}).assign(selected=table.index == chosen)
        return self

    def _check_curve(self, table: pd.DataFrame, chosen: int, tuning: Tuning, n_varying: int) -> None:
        reason = "it needs fewer kept features than the smallest cluster has samples"
        if chosen < 0:
            raise ValueError(f"adjusted_bic is undefined at every bound: {reason}. Use criterion='bic'.")
        if len(table) == 1:
            return
        if undefined := int(table[tuning.criterion].isna().sum()):
            message = (
                f"adjusted_bic is undefined at {undefined} of {len(table)} bounds: {reason}. 'bic' has no such limit."
            )
            warnings.warn(message, stacklevel=3)
        kept = table["n_selected"][chosen]
        if (chosen == 0 and kept > 1 and tuning.bounds[0] > 1 and n_varying > 2) or (
            chosen == len(table) - 1 and kept < n_varying
        ):
            advice = " The tightest bound often means that there are no clusters." * (chosen == 0)
            message = (
                f"The best bound, {tuning.bounds[chosen]:.3g}, lies on the edge of the pool. Widen l1_bound.{advice}"
            )
            warnings.warn(message, stacklevel=3)


class ResampledSparseKMeans(_WeightedCenters):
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the (n, p) rows of `X`. `y` is ignored."""
        data = Centered(X, self.device)
        x, count = data.values, check_integer("n_resamples", self.n_resamples, 1)
        n_rows = round(check_number("subsample", self.subsample, 0, 1, closed=True) * len(x))
        threshold = check_number("threshold", self.threshold, 0, 1, closed=True)
        tuning, generator = self._tuning(data, n_rows), as_generator(self.random_state, x.device, self.distributed)
        runs = resample_sparse_kmeans(x, tuning, count, n_rows, generator, self.progress, self.distributed)
        labels, top = runs.labels, runs.confidence.gather(1, runs.labels[:, None])[:, 0]
        tight = memberships(labels.masked_fill(top < threshold - 1e-12, -1), tuning.n_clusters, x.dtype)
        loose = ~tight.any(1, keepdim=True)
        if loose.any():
            warnings.warn(
                f"{int(loose.sum())} clusters have no sample with a confidence of {threshold}, so their centers "
                "average all samples by confidence. Lower threshold or n_clusters.",
                stacklevel=2,
            )
        members = torch.where(loose, runs.confidence.T.to(x.dtype), tight)
        self._remember_features(data.table.columns, x.shape[1])
        self.cluster_centers_ = data.unscaled(members @ x / members.sum(1, keepdim=True).clamp_min(1e-10))
        self.labels_, self.confidence_, self.l1_bounds_ = map(to_numpy, (labels, runs.confidence, runs.bounds))
        self.feature_weights_, self.selection_frequency_ = to_numpy(runs.weights.double()), to_numpy(runs.frequency)
        self.support_ = self.selection_frequency_ >= 0.5
        return self

    def tight_labels(self, threshold: float = 0.9) -> np.ndarray:
        """Return `labels_`, with -1 for the samples whose confidence is below `threshold`."""
        return tight_labels(self, threshold)
