"""Sparse hierarchical clustering."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.cluster import hierarchy
from sklearn.base import ClusterMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._memory import check_memory
from ..._precision import full_precision
from ..._warnings import warn
from ...inference.partition.centers import Centered
from ...inference.partition.pair_weights import DISSIMILARITIES, Complement, fit_weights, gap_curve
from ...inference.partition.sparse_tuning import default_bounds
from ..base import Estimator
from ..cohorts.reference import Reference
from ..validation import (
    Table,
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
from .sparse import given_bounds

LINKAGES, EUCLIDEAN_LINKAGES = ("average", "complete", "single", "weighted"), ("ward", "centroid", "median")
"""SciPy's methods. The second kind takes Euclidean distances, and so the roots of the dissimilarities."""

DATA_COPIES, PAIR_COPIES = 4, 3
"""The copies of the data that tuning holds at once, and those of the float64 dissimilarities that linking holds."""

CLEAR_GAP = 4.0
"""A largest gap below this many standard errors is flagged. Gaussian noise passed it in 1 of 120 data sets."""


class SparseHierarchical(ClusterMixin, Estimator):
    """Hierarchical clustering on weighted features, most of whose weights are zero (Witten and Tibshirani 2010).

    The dissimilarity of rows a and b is `sum_j w_j (a_j - b_j)**2`. The weights maximize the sum of its squares over
    all pairs, subject to `|w|_2 <= 1` and `|w|_1 <= l1_bound`. They do not depend on `n_clusters` or `linkage`. It
    works on the data's own scale, so a feature with a larger variance, or with an outlier, counts for more.

    Args:
        n_clusters: The number of clusters that `labels_` cuts the tree into.
        l1_bound: The bound on the sum of the weights, from 1 to sqrt(p); or several to choose among, by the gap
            statistic. By default the choice is among `n_bounds` that are log-spaced from 1.2 to 0.9 sqrt(p).
        linkage: Any method of SciPy's `linkage`. `"ward"`, `"centroid"` and `"median"` get the dissimilarities' roots.
        dissimilarity: `"squared"`, or `"absolute"` for `sum_j w_j |a_j - b_j|`, which is much slower.
        n_bounds: The size of the default pool.
        n_permutations: The copies of the data, with each column permuted, that the gap compares with.
        one_standard_error: Whether to take the tightest bound within one standard error of the largest gap.
        tol: Stop when the weights change by under this share of their sum.
        max_iter: The most steps.
        random_state: A seed or a generator, for the permutations.
        device: Where to compute the weights; by default, where `X` is. The tree is built on the CPU.
        progress: Whether to show a bar.

    Attributes:
        labels_: (n,) clusters, numbered in the order of their first rows.
        feature_weights_: (p,) with a sum of squares of at most 1.
        support_: (p,) whether a weight is positive.
        linkage_matrix_: (n - 1, 4) the tree, as SciPy's `linkage` returns it.
        objective_: The root of the sum of the squared dissimilarities.
        l1_bound_: The bound in use.
        results_: A row per bound, with its `gap` if there were several. `selected` marks the choice.
        n_iter_: The steps at that bound.
        converged_: Whether they reached `tol`.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> model = tc.SparseHierarchical(3, l1_bound=5, linkage="complete").fit(x)
        >>> model.linkage_matrix_.shape, bool(model.support_[50:].any())
        ((59, 4), False)
    """

    def __init__(
        self,
        n_clusters: int = 2,
        l1_bound: Any = None,
        linkage: str = "average",
        *,
        dissimilarity: str = "squared",
        n_bounds: int = 10,
        n_permutations: int = 10,
        one_standard_error: bool = False,
        tol: float = 1e-4,
        max_iter: int = 500,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.l1_bound = l1_bound
        self.linkage = linkage
        self.dissimilarity = dissimilarity
        self.n_bounds = n_bounds
        self.n_permutations = n_permutations
        self.one_standard_error = one_standard_error
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the (n, p) rows of `X`. `y` is ignored."""
        rows = as_table(X, self.device, min_rows=2)
        return self._fit(rows, np.empty((0, rows.values.shape[1])))

    def complementary(self, X: Any, **settings: Any) -> Self:
        """Return a new, fitted estimator that shows what this one hides: its dissimilarities are orthogonal to these.

        Args:
            X: The (n, p) rows that this one was fitted on.
            **settings: Any arguments that should differ from this one's, such as `l1_bound`.
        """
        rows = self._new_rows(X, settings.get("device", self.device))
        if len(rows.values) != len(self.labels_):
            raise ValueError(f"X has {len(rows.values)} rows. Pass the {len(self.labels_)} that this was fitted on.")
        other = clone(self).set_params(**settings)
        if other.dissimilarity != self.dissimilarity:
            raise ValueError("A complement has the dissimilarity of the first clustering. Leave that argument out.")
        other._fit(rows, np.vstack([self._earlier_weights, self.feature_weights_]))
        other._remember_features(self._columns, self.n_features_in_)
        return other

    def labels_at(self, n_clusters: int) -> np.ndarray:
        """Return the (n,) clusters that are left after all but the last `n_clusters - 1` merges."""
        check_is_fitted(self, "linkage_matrix_")
        n_rows = len(self.linkage_matrix_) + 1
        if check_integer("n_clusters", n_clusters, 1) > n_rows:
            raise ValueError(f"n_clusters={n_clusters} exceeds the {n_rows} samples. Lower it.")
        # Merges are ranked by their order, since heights can tie, and under some linkages fall.
        in_order = np.arange(n_rows - 1, dtype=float)
        ranked = np.column_stack([self.linkage_matrix_[:, :2], in_order, self.linkage_matrix_[:, 3]])
        return pd.factorize(hierarchy.fcluster(ranked, n_rows - n_clusters - 0.5, "distance"))[0]

    @torch.no_grad()
    @full_precision
    def _fit(self, rows: Table, earlier: np.ndarray) -> Self:
        self._check(rows.values, complementary=len(earlier) > 0)
        data = Centered(rows.values)
        x, unit = data.values, data.unit ** (2 if self.dissimilarity == "squared" else 1)
        pairs = Complement(DISSIMILARITIES[self.dissimilarity](x), from_numpy(earlier).to(x.device))
        n_varying = int((x.amax(0) > 0).sum())
        pool = default_bounds(n_varying, self.n_bounds) if self.l1_bound is None else given_bounds(self.l1_bound)
        bounds, table, chosen = x.new_tensor(pool, dtype=torch.float64), pd.DataFrame({"l1_bound": pool}), 0
        if len(pool) > 1:
            generator = as_generator(self.random_state, x.device)
            curve = gap_curve(pairs, bounds, self.max_iter, self.n_permutations, generator, self.progress)
            table = table.assign(**{name: to_numpy(values) for name, values in curve.items()})
            chosen = self._choose(table)
        found = fit_weights(pairs, bounds[chosen, None], self.tol, self.max_iter)
        if not found.objectives[0] > 0:
            raise ValueError("The earlier clusterings explain all dissimilarities, so there is no complement.")
        weights = to_numpy(found.weights[0])
        self.linkage_matrix_ = self._tree(pairs.dissimilarities(found.weights[0]), unit)
        self._remember_features(rows.columns, x.shape[1])
        self.feature_weights_, self.support_, self._earlier_weights = weights, weights > 0, earlier
        self.labels_, self.l1_bound_ = self.labels_at(self.n_clusters), pool[chosen]
        self._reference = Reference.of(rows.values, self.labels_, self.n_clusters)
        self.objective_, self.n_iter_, self.converged_ = (
            float(found.objectives[0]) * unit,
            found.n_iter,
            found.converged,
        )
        table.loc[chosen, ["objective", "n_selected"]] = float(found.objectives[0]), self.support_.sum()
        table["objective"] *= unit
        self.results_ = table.astype({"n_selected": int}).assign(selected=table.index == chosen)
        if not found.converged:
            message = f"The weights did not converge in {self.max_iter} steps. Raise max_iter or tol."
            warn(message, ConvergenceWarning, stacklevel=5)
        return self

    def _check(self, values: Tensor, complementary: bool) -> None:
        check_choice("linkage", self.linkage, LINKAGES + EUCLIDEAN_LINKAGES)
        check_choice("dissimilarity", self.dissimilarity, tuple(DISSIMILARITIES))
        if self.linkage in EUCLIDEAN_LINKAGES and (complementary or self.dissimilarity != "squared"):
            raise ValueError(
                f"linkage={self.linkage!r} needs Euclidean distances, which absolute differences and complements are "
                "not. Use 'average' or 'complete'."
            )
        for name, least in {"n_clusters": 1, "n_bounds": 2, "n_permutations": 2, "max_iter": 1}.items():
            check_integer(name, getattr(self, name), least)
        check_number("tol", self.tol, 0)
        (n_rows, n_features), needed = values.shape, max(self.n_clusters, 2)
        work = f"A sparse hierarchy of {n_rows} samples and {n_features} features"
        remedy = "Cluster a subsample, or use SparseKMeans, which needs no table of pairs."
        for_pairs = PAIR_COPIES * 8 * n_rows * (n_rows - 1) / 2
        check_memory(for_pairs, torch.device("cpu"), work, remedy)
        check_memory(for_pairs + DATA_COPIES * values.nbytes, values.device, work, remedy)
        check_distinct(count_distinct([values], needed), needed, "n_clusters")

    def _choose(self, table: pd.DataFrame) -> int:
        gaps = table["gap"].fillna(-np.inf).to_numpy()
        errors, best = table["standard_error"].to_numpy(), int(gaps.argmax())
        if not gaps[best] > CLEAR_GAP * errors[best]:
            warn(
                "The data does no better than copies with each feature permuted, at any bound, so the chosen bound "
                "means little. There may be no clusters, which sigclust tests, or the features were standardized.",
                stacklevel=6,
            )
        return int((gaps >= gaps[best] - errors[best]).argmax()) if self.one_standard_error else best

    def _tree(self, dissimilarities: Tensor, unit: float) -> np.ndarray:
        values = dissimilarities.double().cpu().numpy()
        values -= min(values.min(), 0)  # A complement's can be negative. A shift changes no merge.
        euclidean = self.linkage in EUCLIDEAN_LINKAGES
        tree = hierarchy.linkage(np.sqrt(values, out=values) if euclidean else values, self.linkage)
        tree[:, 2] *= unit**0.5 if euclidean else unit
        return tree
