"""Sparse k-means."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.partition.centers import Centered, weighted_distances
from ...inference.partition.feature_weights import centered_between, sparse_weights
from ...inference.partition.hartigan import cluster_means
from ...inference.partition.sparse_tuning import CRITERIA, Tuning, default_bounds, tune
from ...inference.processes import check_same_rows
from ..base import Estimator
from ..cohorts.prediction import checked_predict
from ..cohorts.reference import Reference
from ..validation import (
    as_generator,
    as_table,
    check_choice,
    check_distinct,
    check_integer,
    check_number,
    count_distinct,
    from_numpy,
    to_numpy,
)

BOUNDS_BY_BIC, BOUNDS_BY_RESAMPLING = 20, 10
"""The size of the default pool. Criteria that refit on permutations or halves cost far more per bound."""


def given_bounds(l1_bound: Any) -> tuple[float, ...]:
    """Return one L1 bound or several, checked and in rising order."""
    given = np.ravel(l1_bound).tolist() or [None]
    return tuple(sorted({check_number("l1_bound", bound, 1, closed=True) for bound in given}))


@full_precision
def center_distances(estimator: Any, X: Any) -> np.ndarray:
    """Return the (n, K) distances of new rows to an estimator's centers, under its feature weights."""
    values = estimator._new_rows(X, estimator.device).values
    centers, weights = (
        from_numpy(part).to(values.device) for part in (estimator.cluster_centers_, estimator.feature_weights_)
    )
    return to_numpy(weighted_distances(values, centers, weights))


class WeightedCenters(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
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
        """Return the (n,) nearest centers under the feature weights, with a warning where `assign` would do more."""
        return checked_predict(self, X)

    def _predict(self, X: Any) -> np.ndarray:
        return center_distances(self, X).argmin(1)

    def transform(self, X: Any) -> np.ndarray:
        """Return the (n, K) weighted distances to the centers."""
        return center_distances(self, X)

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _tuning(self, data: Centered, n_rows: int) -> Tuning:
        n_clusters = check_integer("n_clusters", self.n_clusters, 1)
        check_choice("criterion", self.criterion, CRITERIA)
        check_distinct(count_distinct([data.raw], max(n_clusters, 2)), max(n_clusters, 2), "n_clusters")
        if self.one_standard_error and "bic" in self.criterion:
            raise ValueError("one_standard_error needs criterion='gap' or 'prediction_strength', which have errors.")
        if self.l1_bound is None:
            count = (
                (BOUNDS_BY_BIC if "bic" in self.criterion else BOUNDS_BY_RESAMPLING)
                if self.n_bounds is None
                else self.n_bounds
            )
            varying = int((data.values.amax(0) > 0).sum())
            bounds = default_bounds(varying, check_integer("n_bounds", count, 2))
        else:
            bounds = given_bounds(self.l1_bound)
        needed = n_clusters * (2 if self.criterion == "prediction_strength" and len(bounds) > 1 else 1)
        if n_rows < needed:
            raise ValueError(f"Each fit would see too few rows: {n_rows} of the {needed} it needs. Lower n_clusters.")
        counts = check_integer("n_init", self.n_init, 1), check_integer("n_permutations", self.n_permutations, 2)
        bounds = bounds[-1:] if n_clusters == 1 else bounds
        return Tuning(n_clusters, bounds, self.criterion, *counts, bool(self.one_standard_error))


class SparseKMeans(WeightedCenters):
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

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> model = tc.SparseKMeans(3, random_state=0).fit(x)
        >>> int(model.support_[:50].sum()), model.predict(x[:5]).shape
        (50, (5,))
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

    @full_precision
    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the (n, p) rows of `X`. `y` is ignored."""
        rows = as_table(X, self.device, min_rows=2)
        data = Centered(rows.values)
        x, tuning = data.values, self._tuning(data, len(data.values))
        check_same_rows(x, self.distributed)
        generator = as_generator(self.random_state, x.device, self.distributed)
        choice, partitions, curves = tune(x[None], tuning, generator, self.progress, self.distributed)
        chosen, table = int(choice), pd.DataFrame({name: to_numpy(curve[0].double()) for name, curve in curves.items()})
        self._check_curve(table, chosen, tuning, int((x.amax(0) > 0).sum()) if len(table) > 1 else 0)
        labels, self.l1_bound_ = partitions[0, chosen], tuning.bounds[chosen]
        between = centered_between(x, labels[None], tuning.n_clusters)[0].double() * (tuning.n_clusters > 1)
        weights = sparse_weights(between, self.l1_bound_, resolution=torch.finfo(x.dtype).eps)
        self._remember_features(rows.columns, x.shape[1])
        self.labels_, self.feature_weights_, self.support_ = to_numpy(labels), to_numpy(weights), to_numpy(weights > 0)
        self.cluster_centers_ = to_numpy(data.unscaled(cluster_means(x, labels, tuning.n_clusters)))
        self._reference = Reference.of(rows.values, self.labels_, tuning.n_clusters, centered=x)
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
            warn(message, stacklevel=4)
        kept = table["n_selected"][chosen]
        if (chosen == 0 and kept > 1 and tuning.bounds[0] > 1 and n_varying > 2) or (
            chosen == len(table) - 1 and kept < n_varying
        ):
            advice = " The tightest bound often means that there are no clusters." * (chosen == 0)
            message = (
                f"The best bound, {tuning.bounds[chosen]:.3g}, lies on the edge of the pool. Widen l1_bound.{advice}"
            )
            warn(message, stacklevel=4)
