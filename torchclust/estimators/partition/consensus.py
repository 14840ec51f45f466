"""Consensus clustering."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._memory import check_memory
from ..._precision import full_precision
from ..._warnings import warn
from ...inference.mixture.votes import MixtureVoters
from ...inference.partition import interpolation, markers
from ...inference.partition.centers import Centered
from ...inference.partition.consensus import MOST_ROWS, Ballot, ManyRows, consensus_levels
from ...inference.partition.feature_weights import centered_between
from ...inference.partition.hartigan import cluster_means
from ...inference.partition.levels import Level, winners
from ...inference.partition.matching import vote_shares
from ...inference.partition.samples import MOST_SUMMARIZED, ROWS_PER_GROUP, covering_sample
from ...inference.runtime import draw_seeds, memory_budget, spans
from ..base import Estimator
from ..cohorts.prediction import checked_predict
from ..cohorts.reference import Reference
from ..validation import (
    Table,
    as_generator,
    as_table,
    check_distinct,
    check_integer,
    check_number,
    count_distinct,
    from_numpy,
    per_row,
    to_numpy,
)
from .markers import marker_table
from .resampled import tight_labels
from .sparse import center_distances

ROWS_PER_CLUSTER = 3
"""K is chosen up to the samples over this: a triplicate is the smallest group that can be told from chance."""


class ConsensusClustering(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """The clusters on which many views of the data agree, at every K, with the features behind them.

    Half of the vote goes to k-means on principal components and on neighbour graphs, and half to mixtures
    whose clusters share factors. Each sees all features, and the 2000 and the 500 most variable. It works on the
    data's own scale, so prepare raw values with `AutoPreparation`. It finds clusters in any data; `analyze`
    also tests whether there are any.

    Args:
        n_clusters: K. By default it is chosen by the scores in `results_`, as the manual's page on the consensus says.
        max_clusters: The largest K that is tried, or a third of the samples if that is less. With None the range
            starts at 16, and grows for as long as its top scores well.
        n_init: The k-means starts on each view.
        n_resamples: The subsamples behind `selection_frequency_`.
        subsample: The share of each cluster in such a subsample.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar.

    Attributes:
        n_clusters_: The K in use. No cluster is empty.
        labels_: (n,) clusters. `predict` returns them for the fitted rows.
        confidence_: (n, K) the share of the vote that puts a sample in a cluster. It is no probability.
        results_: A row per K: `k`; the `score` and its parts `silhouette`, `agreement`, `parted` and, for many rows,
            `modularity`; the closest clusters' `separation` in standard deviations; the `smallest` cluster's size;
            `stability`, the share of resamples that this K wins; and `selected`.
        markers_: A row per cluster and marker: `cluster`, `feature`, `direction`, `effect_size`, `in_signature`.
        signature_: The names of the fewest features that reproduce the clusters.
        signature_accuracy_: The share of samples that so many features assign rightly, out of fold.
        support_: (p,) whether a feature is a marker of some cluster.
        feature_weights_: (p,) each marker's largest effect size, scaled to a sum of squares of 1.
        selection_frequency_: (p,) the share of subsamples in which a feature is a marker.
        l1_bounds_: Each subsample's sum of feature weights, which grows with the number of markers.
        cluster_centers_: (K, p) the clusters' means.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> model = tc.ConsensusClustering(max_clusters=6, random_state=0).fit(x)
        >>> model.n_clusters_, model.confidence_.shape
        (3, (60, 3))
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        max_clusters: int | None = 16,
        n_init: int = 10,
        n_resamples: int = 100,
        subsample: float = 0.7,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.n_init = n_init
        self.n_resamples = n_resamples
        self.subsample = subsample
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @full_precision
    def fit(self, X: Any, y: Any = None, *, exclude: Any = None) -> Self:
        """Cluster the (n, p) rows of `X`. `y` is ignored.

        Rows in the (n,) mask `exclude`, such as outliers, shape no cluster, center or marker. They get the label
        that `predict` gives them, and the same confidence in every cluster.
        """
        check_integer("n_resamples", self.n_resamples, 1)
        check_number("subsample", self.subsample, 0.1, 1, closed=True)
        check_integer("n_init", self.n_init, 1)
        table = as_table(X, self.device, min_rows=2)
        raw, kept, generator = table.values, _kept(exclude, table), as_generator(self.random_state, table.values.device)
        x, varying, origin, unit = _centered(raw, kept)
        most, given = self._range(x)
        kind = ManyRows if len(x) > MOST_ROWS else Ballot
        ballot = kind(x, self.n_init, draw_seeds(generator, 1)[0], MixtureVoters, self.progress)
        levels = consensus_levels(ballot, most, given, grows=self.max_clusters is None)
        del ballot
        best, *resampled = winners(levels)
        self.n_clusters_ = size = int(self.n_clusters or best)
        if self.n_clusters is None and self.max_clusters is not None and size >= self.max_clusters - 1 > 2:
            message = (
                f"The best K, {size}, is at the top of those tried, so there may be more clusters. Raise "
                "max_clusters (--max-clusters), or make it None so that the range grows by itself."
            )
            warn(message, stacklevel=3)
        self._remember_features(table.columns, raw.shape[1])
        levels[1] = Level.of_one_cluster(levels[2])
        own = levels[size].labels
        between = centered_between(x, own[None], size)[0]
        columns = varying[between.argsort(descending=True, stable=True)[: interpolation.N_FEATURES]]
        self._rule_columns, self._rule_origin, self._rule_unit = to_numpy(columns), to_numpy(origin[columns]), unit
        anchors = covering_sample(own, MOST_ROWS, ROWS_PER_GROUP, generator)
        labels = self._learn_rule(raw, kept, own, anchors)
        self._adopt(levels, resampled, self._stand_ins(raw, kept, labels, anchors))
        self.labels_ = to_numpy(labels)
        self._reference = Reference.of(raw, self.labels_, size, places := to_numpy(kept))
        self.confidence_[~np.isin(np.arange(len(raw)), places)] = 1 / size
        own = labels[kept]
        centers = origin.repeat(size, 1).index_add_(1, varying, cluster_means(x, own, size).double() * unit)
        self.cluster_centers_ = to_numpy(centers)
        if len(x) > MOST_SUMMARIZED:
            rows = covering_sample(own, MOST_SUMMARIZED, ROWS_PER_GROUP, generator)
            x, own = x[rows], own[rows]
        self._describe(x, varying, own, generator)
        return self

    def _range(self, x: Tensor) -> tuple[int, int | None]:
        """Return the largest K that may be tried, and the one that was given, which counts as 2 if it is 1."""
        given = None if self.n_clusters is None else max(check_integer("n_clusters", self.n_clusters, 1), 2)
        limit = MOST_ROWS if self.max_clusters is None else check_integer("max_clusters", self.max_clusters, 2)
        most = max(min(limit, len(x) // ROWS_PER_CLUSTER), 2)
        distinct = count_distinct([x], max(most, given or 2))
        check_distinct(distinct, given or 2, "n_clusters")
        return min(most, distinct), given

    def _learn_rule(self, raw: Tensor, kept: Tensor, labels: Tensor, anchors: Tensor) -> Tensor:
        """Learn the rule of `predict` from the labels of the kept rows, and return its labels for all rows."""
        points = self._rule_points(raw[kept[anchors]])
        self._anchors = to_numpy(points)
        self._coefficients = to_numpy(interpolation.fit_interpolant(points, labels[anchors], self.n_clusters_))
        self._exceptions: np.ndarray | None = None
        found, marks = self._interpolated(raw)
        if len(anchors) == len(kept) or not (wrong := found[kept] != labels).any():
            return found
        self._exceptions = to_numpy(torch.cat([marks[kept[wrong]], labels[wrong, None].to(marks)], 1))
        return interpolation.with_exceptions(found, marks, self._exceptions)

    def _rule_points(self, values: Tensor) -> Tensor:
        columns, origin = (from_numpy(part).to(values.device) for part in (self._rule_columns, self._rule_origin))
        return (values[:, columns] - origin) / self._rule_unit

    def _interpolated(self, values: Tensor) -> tuple[Tensor, Tensor]:
        anchors, coefficients = (from_numpy(part).to(values.device) for part in (self._anchors, self._coefficients))
        parts = spans(len(values), memory_budget(values.device) // max(anchors.shape))
        found = [interpolation.interpolate(self._rule_points(values[part]), anchors, coefficients) for part in parts]
        return torch.cat([labels for labels, _ in found]), torch.cat([marks for _, marks in found])

    def _stand_ins(self, raw: Tensor, kept: Tensor, labels: Tensor, anchors: Tensor) -> Tensor:
        """Return, for each row, the kept row whose votes it takes: itself, or the nearest anchor in its cluster."""
        own = torch.arange(len(kept), device=kept.device)
        if len(kept) == len(raw):
            return own
        places = torch.full_like(labels, -1).index_copy_(0, kept, own)
        lone, known = (places < 0).nonzero()[:, 0], kept[anchors]
        points = self._rule_points(raw[lone]), self._rule_points(raw[known])
        nearest = interpolation.nearest_in_cluster(points[0], labels[lone], points[1], labels[known])
        return places.index_copy_(0, lone, anchors[nearest])

    def _adopt(self, levels: dict[int, Level], resampled: list[int], stand_ins: Tensor) -> None:
        chosen = levels[self.n_clusters_]
        self._partitions = {size: to_numpy(each.labels[stand_ins].short()) for size, each in levels.items()}
        self._votes, self._vote_weights = to_numpy(chosen.votes[:, stand_ins]), to_numpy(chosen.weights)
        shares = vote_shares(chosen.votes.long(), chosen.weights, self.n_clusters_)
        self.confidence_ = to_numpy((shares / shares.sum(1, keepdim=True))[stand_ins])
        self.results_ = pd.DataFrame(
            {
                "k": size,
                **{name: getattr(each, name) for name in ("silhouette", "agreement", "score", "separation")},
                "smallest": np.bincount(self._partitions[size]).min(),
                "selected": size == self.n_clusters_,
                "parted": each.parted,
                "modularity": each.modularity,
                "stability": resampled.count(size) / len(resampled) if size > 1 else np.nan,
            }
            for size, each in sorted(levels.items())
            if size > 1 or self.n_clusters_ == 1
        )

    def _describe(self, x: Tensor, varying: Tensor, labels: Tensor, generator: torch.Generator) -> None:
        found = markers.describe(x, labels, self.n_clusters_, generator)
        frequency, sums = markers.marker_stability(
            x, labels, self.n_clusters_, self.n_resamples, self.subsample, generator, self.progress
        )
        columns = to_numpy(varying)
        self.feature_weights_, self.selection_frequency_ = np.zeros((2, self.n_features_in_))
        self.feature_weights_[columns] = to_numpy(markers.weights(found.effects, found.markers))
        self.selection_frequency_[columns], self.l1_bounds_ = to_numpy(frequency), to_numpy(sums.double())
        self.support_, names = self.feature_weights_ > 0, self._feature_names()[columns]
        self.markers_ = marker_table(found, names, np.arange(self.n_clusters_))
        self._signature_columns = columns[to_numpy(found.signature)]
        self.signature_, self.signature_accuracy_ = names[to_numpy(found.signature)].tolist(), found.accuracy

    def predict(self, X: Any) -> np.ndarray:
        """Return the (n,) clusters of new rows, by interpolating between the fitted ones.

        Every row gets a label. A warning says when `assign` would adapt the rows, or leave some out.
        """
        return checked_predict(self, X)

    def _reference_of_anchors(self) -> Reference:
        """Return a reference for a model that was saved without one. Its rule holds fitted rows too."""
        anchors, coefficients = from_numpy(self._anchors), from_numpy(self._coefficients)
        labels = to_numpy(interpolation.interpolate(anchors, anchors, coefficients)[0])
        found = Reference.of(anchors * self._rule_unit + from_numpy(self._rule_origin), labels, self.n_clusters_)
        unchosen = found.unchosen & (len(self._rule_columns) == self.n_features_in_)
        return replace(found, columns=self._rule_columns[found.columns], unchosen=unchosen)

    @full_precision
    def _predict(self, X: Any) -> np.ndarray:
        labels, marks = self._interpolated(self._new_rows(X, self.device).values)
        exceptions = getattr(self, "_exceptions", None)  # A saved model may lack them.
        return to_numpy(labels if exceptions is None else interpolation.with_exceptions(labels, marks, exceptions))

    def transform(self, X: Any) -> np.ndarray:
        """Return the (n, K) distances to the centers, on the weighted markers. `predict` looks at more than these."""
        return center_distances(self, X)

    def labels_at(self, k: int) -> np.ndarray:
        """Return the (n,) consensus at another K of `results_`."""
        check_is_fitted(self, "labels_")
        if check_integer("k", k, 1) not in self._partitions:
            raise ValueError(f"K = {k} was not fitted. Choose from {sorted(self._partitions)}, or fit n_clusters={k}.")
        return self.labels_.copy() if k == self.n_clusters_ else self._partitions[k].astype(np.int64)

    def tight_labels(self, threshold: float = 0.9) -> np.ndarray:
        """Return the (n,) `labels_`, with -1 for the samples whose confidence is below `threshold`."""
        return tight_labels(self, threshold)

    @property
    def consensus_matrix_(self) -> np.ndarray:
        """(n, n) the share of the vote that puts two samples together. It is computed on each use."""
        check_is_fitted(self, "labels_")
        work = f"The consensus matrix of {len(self.labels_)} samples"
        check_memory(16 * len(self.labels_) ** 2, torch.device("cpu"), work, "Use confidence_ instead.")
        return self._together(np.arange(len(self.labels_)))

    def _together(self, rows: np.ndarray) -> np.ndarray:
        members = (self._votes[:, None, rows] == np.arange(self.n_clusters_)[:, None]).reshape(-1, len(rows))
        return np.minimum((members.T * self._vote_weights.repeat(self.n_clusters_)) @ members, 1)

    @property
    def _n_features_out(self) -> int:
        return self.n_clusters_


def _centered(raw: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
    """Return the kept rows' `Centered` values in the columns that vary, those columns, every mean, and the unit."""
    data = Centered(raw if len(kept) == len(raw) else raw[kept])
    x, origin, unit = data.values, data.origin, data.unit
    del data
    varying = (x.amax(0) > x.amin(0)).nonzero()[:, 0]
    return x if len(varying) in (0, x.shape[1]) else x[:, varying], varying, origin, unit


def _kept(exclude: Any, table: Table) -> Tensor:
    """Return the positions of the rows that are not excluded."""
    if exclude is None:
        return torch.arange(len(table.values), device=table.values.device)
    mask = pd.Series(per_row(exclude, "exclude", table.index, len(table.values))).infer_objects().to_numpy()
    if mask.dtype != bool or (~mask).sum() < 2:
        raise ValueError("exclude must be True or False for each row, and leave at least two.")
    return from_numpy(np.flatnonzero(~mask)).to(table.values.device)
