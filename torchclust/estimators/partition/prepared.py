"""A preparation and a clustering as one estimator, which takes raw rows."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import ClusterMixin, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..base import NOT_ADJUSTED, Estimator
from ..cohorts.prediction import checked_predict
from ..preparation import CovariateAdjustment
from ..preparation.blocks import BlockPreparation
from ..preparation.kinds import observed
from ..validation import as_table, to_numpy

_ON_ROWS = ("predict_proba", "score", "score_samples", "bic", "posterior", "to_module_scale")

# What the sparse k-means that `analyze` can also return has, with the value that is true of a consensus.
_SPARSE_KMEANS = dict.fromkeys(("l1_bound", "criterion", "n_bounds", "n_permutations")) | {
    "one_standard_error": False,
    "distributed": False,
    "threshold": 0.0,
}


class PreparedClustering(ClusterMixin, Estimator):
    """Prepares raw rows and clusters them. It is the `model` of what `analyze` returns.

    Unlike a `Pipeline` it has all of its clustering's attributes and methods, with an entry for every raw
    feature: one that the preparation dropped is a constant to the clustering, and is never selected.

    Args:
        preparation: A transformer of this library, such as `AutoPreparation()`; or None.
        clustering: A clustering estimator of this library.

    Attributes:
        preparation_: The fitted preparation, or None.
        adjustment_: The `CovariateAdjustment` between the two, or None. With one, every method that takes rows
            needs their covariates, as `adjust_for`.
        clustering_: The fitted clustering. Its own centers and means are on the prepared scale.
        cluster_centers_: (K, p) the clusters' means, on the raw scale.

    Examples:
        >>> import torchclust as tc
        >>> raw = 2 ** (6 + tc.datasets.make_bi(1.5, 200, random_state=0).data)
        >>> model = tc.estimators.PreparedClustering(tc.AutoPreparation(), tc.SparseKMeans(3, random_state=0)).fit(raw)
        >>> model.preparation_.kind_, model.predict(raw[:5]).shape
        ('intensities', (5,))
    """

    _sparse_width: int
    """The width of a sparse matrix of which `analyze` took only some columns. Their names are their positions."""

    def __init__(self, preparation: Any = None, clustering: Any = None) -> None:
        self.preparation = preparation
        self.clustering = clustering

    def fit(self, X: Any, y: Any = None, *, adjust_for: Any = None, **arguments: Any) -> Self:
        """Fit the steps to the (n, p) raw rows of `X`. `y` is ignored, and `arguments` go to the clustering."""
        if not hasattr(self.clustering, "fit"):
            raise TypeError(f"clustering must be an estimator, such as ConsensusClustering(); got {self.clustering!r}.")
        preparation = None if self.preparation is None else clone(self.preparation).fit(X)
        rows, adjustment = full_width(preparation, X), None
        if adjust_for is not None:
            adjustment = CovariateAdjustment().fit(rows, adjust_for=adjust_for)
            rows = adjustment.adjust(rows, adjust_for)
        self.__dict__.pop("_sparse_width", None)
        return self._adopt(X, preparation, clone(self.clustering).fit(rows, **arguments), adjustment)

    @classmethod
    def _of_fitted(cls, X: Any, preparation: Any, clustering: Any, adjustment: Any = None) -> Self:
        """Join a preparation that was fitted on the raw rows `X`, and the later steps for its `full_width` rows."""
        return cls(clone(preparation, safe=False), clone(clustering))._adopt(X, preparation, clustering, adjustment)

    def _adopt(self, X: Any, preparation: Any, clustering: Any, adjustment: Any) -> Self:
        table = as_table(X, "cpu", allow_nan=True)
        self.preparation_, self.adjustment_, self.clustering_ = preparation, adjustment, clustering
        self._remember_features(table.columns, table.values.shape[1])
        inner = getattr(clustering, "best_estimator_", clustering)
        names = getattr(inner, "classes_", np.unique(clustering.labels_))
        values = to_numpy(table.values)
        means = [observed(np.nanmean, values[clustering.labels_ == name], dtype=np.float64) for name in names]
        self.cluster_centers_ = np.stack(means)
        if (reference := getattr(inner, "_reference", None)) is not None and reference.n_fitted == len(table.values):
            # Cells that the preparation filled in would make the fitted rows look tighter than new ones.
            reference.rows[np.isnan(to_numpy(table.values)[np.ix_(reference.places, reference.columns)])] = np.nan
        return self

    def prepare(self, X: Any, adjust_for: Any = None) -> Any:
        """Return raw rows as the clustering sees them: (n, p), with zeros for the features that were dropped."""
        check_is_fitted(self, "clustering_")
        X = self._narrowed(X)
        if self.adjustment_ is not None:
            return self.adjustment_.adjust(full_width(self.preparation_, X), adjust_for)
        if adjust_for is not None:
            raise ValueError(NOT_ADJUSTED)
        return full_width(self.preparation_, X)

    def _narrowed(self, X: Any) -> Any:
        """Return blocks as one frame, and a sparse matrix on the features that the analysis took."""
        if isinstance(self.preparation_, BlockPreparation):
            return self.preparation_._as_one_frame(X)
        if not isinstance(X, pd.DataFrame) and getattr(X, "shape", ())[1:] == (vars(self).get("_sparse_width"),):
            return (sparse.csr_array(X) if sparse.issparse(X) else X)[:, self._feature_names().to_numpy()]
        return X

    def _matched(self, X: Any, needed: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
        check_is_fitted(self, "clustering_")
        return super()._matched(self._narrowed(X), needed)

    def predict(self, X: Any, adjust_for: Any = None) -> np.ndarray:
        """Return the (n,) clusters of raw rows, given their covariates if the fit had some.

        Every row gets a label. A warning says when `assign` would adapt the rows, or leave some out.
        """
        return checked_predict(self, X, adjust_for=adjust_for)

    def _predict(self, X: Any, adjust_for: Any = None) -> np.ndarray:
        prepared = self.prepare(X, adjust_for)
        return (getattr(self.clustering_, "_predict", None) or self.clustering_.predict)(prepared)

    @available_if(lambda self: hasattr(self.clustering, "transform"))
    def transform(self, X: Any, adjust_for: Any = None) -> np.ndarray:
        """Return the (n, K) distances of raw rows to the centers, on the prepared scale."""
        prepared = self.prepare(X, adjust_for)
        return self.clustering_.transform(prepared)

    @available_if(lambda self: hasattr(self.clustering, "transform"))
    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return `transform(X)`."""
        return self.fit(X).transform(X)

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters. The clustering's can be named directly, as in `n_clusters=3`."""
        own = ("preparation", "clustering")
        return super().set_params(
            **{name if name.startswith(own) else f"clustering__{name}": value for name, value in parameters.items()}
        )

    def __getattr__(self, name: str) -> Any:
        inner = vars(self).get("clustering_")
        if inner is None or name.startswith("_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name == "adjustment_":  # A file may lack it.
            return None
        if name in _ON_ROWS:
            method = getattr(inner, name)
            return lambda X, *rest, adjust_for=None, **named: method(self.prepare(X, adjust_for), *rest, **named)
        if hasattr(inner, "n_clusters_"):
            if name == "n_clusters":
                return inner.n_clusters_
            if name in _SPARSE_KMEANS:
                return _SPARSE_KMEANS[name]
            if name == "l1_bound_":
                return float(inner.feature_weights_.sum())
            if name == "objective_":  # The weighted between-cluster sum of squares.
                sizes = np.bincount(inner.labels_)
                offsets = inner.cluster_centers_ - sizes @ inner.cluster_centers_ / sizes.sum()
                return float(sizes @ offsets**2 @ inner.feature_weights_)
        return getattr(inner, name)

    def __dir__(self) -> list[str]:
        inner = [name for name in dir(vars(self).get("clustering_")) if not name.startswith("_")]
        return sorted({*super().__dir__(), *inner})


def full_width(preparation: Any, X: Any) -> Any:
    """Return what a fitted preparation makes of `X`, with zeros in place of the features that it drops."""
    if preparation is None:
        return X
    prepared = preparation.transform(X)
    values = np.asarray(prepared)
    if not preparation.support_.all():
        values = np.zeros((len(prepared), len(preparation.support_)), values.dtype)
        values[:, preparation.support_] = prepared
    if not isinstance(prepared, pd.DataFrame):
        return values
    return pd.DataFrame(values, prepared.index, preparation._feature_names(), copy=False)
