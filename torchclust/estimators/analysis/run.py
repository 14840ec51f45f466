"""The steps of `analyze`, in order."""

from __future__ import annotations

import enum
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..mixture.covariance_types import COVARIANCE_TYPES, integrates_missing
from ..mixture.gaussian import PenalizedGaussianMixture
from ..mixture.search import MixtureSearch
from ..partition import ConsensusClustering, PreparedClustering, ResampledSparseKMeans, SparseKMeans
from ..partition.prepared import full_width
from ..preparation import AutoPreparation
from ..validation import as_generator, as_table, check_choice, check_integer, encode_labels, per_row, to_numpy
from . import tables
from .artefacts import warn_of_artefacts
from .evidence import Tester
from .result import Analysis
from .summary import summarize

METHODS = ("consensus", "sparse-kmeans", "mixture")


class _Default(enum.Enum):
    """Marks an argument that was left out, where None has a meaning of its own."""

    LEFT_OUT = enum.auto()

    def __repr__(self) -> str:
        return "<left out>"


def analyze(
    X: Any,
    n_clusters: int | None = None,
    *,
    prepare: str | _Default | None = _Default.LEFT_OUT,
    method: str | None = None,
    covariance_type: str | None = None,
    known_labels: Any = None,
    alpha: float = 0.05,
    n_sim: int = 1000,
    n_resamples: int = 100,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> Analysis:
    """Prepare raw values, test for clusters, find them, and name the features behind them.

    The tests see all features, never the selected ones, so selection cannot make noise look like clusters.

    Args:
        X: (n, p) rows. Missing cells need the preparation or a diagonal mixture.
        n_clusters: K. By default it is 1 unless the test finds structure. The consensus then chooses it; for
            the other methods the samples are split by 2-means for as long as the rotation test allows.
        prepare: `"auto"` applies `AutoPreparation`, and None takes the values as they are. Left out, it is
            `"auto"` for the consensus and None for the other methods.
        method: `"consensus"`, the default; `"sparse-kmeans"`; or `"mixture"`, which `covariance_type` and
            `known_labels` also imply.
        covariance_type: The mixture's; `"diag"` by default.
        known_labels: Classes for some samples, as for `PenalizedGaussianMixture`. K is at least their number.
        alpha: The chance of claiming clusters in one Gaussian.
        n_sim: The least number of draws per test.
        n_resamples: The subsamples behind each feature's selection frequency, and sparse k-means' confidence.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show bars.
    """
    method, covariance_type = _check_method(method, covariance_type, known_labels)
    if isinstance(prepare, _Default):
        prepare = "auto" if method == "consensus" else None
    check_choice("prepare", prepare, ("auto", None))
    if n_clusters is not None:
        check_integer("n_clusters", n_clusters, 1)
    allow_nan = prepare == "auto" or (method == "mixture" and integrates_missing(covariance_type))
    table = as_table(X, device, allow_nan=allow_nan, min_rows=3)
    raw = pd.DataFrame(to_numpy(table.values), table.index, table.columns, copy=False)
    seed = as_generator(random_state, table.values.device).initial_seed()
    options: dict[str, Any] = {"random_state": seed, "device": table.values.device, "progress": progress}

    preparation = None if prepare is None else AutoPreparation().fit(raw)
    data = full_width(preparation, raw)
    tester = Tester(_complete(data), alpha, n_sim, options)
    if method == "consensus":
        evidence = tester.scan(raw, preparation)
        model = ConsensusClustering(n_clusters or (None if evidence.significant else 1), n_resamples=n_resamples)
        clustering = model.set_params(**options).fit(data)
    else:
        evidence = tester.rotate(count_clusters=n_clusters is None)
        size = n_clusters or max(evidence.tree.n_clusters, _count_classes(known_labels, data))
        if method == "mixture":
            clustering = _fit_mixture(data, size, covariance_type, known_labels, options)
        else:
            clustering = _fit_sparse_kmeans(data, size, n_resamples, options)

    tests, soft = tester.table(evidence, clustering.labels_)
    clusters = tables.membership(clustering, data, fitted=True)
    features = tables.feature_table(clustering, raw)
    description = tables.description(clustering, data, options)
    warn_of_artefacts(raw, clustering.labels_, preparation)
    given = n_clusters is not None or (method != "consensus" and size != evidence.tree.n_clusters)
    wrapped = method == "consensus" or preparation is not None
    return Analysis(
        n_clusters=clusters["cluster"].nunique(),
        significant=evidence.significant,
        pvalue=evidence.pvalue,
        pvalue_soft=float(tests["pvalue_soft"].iloc[0]),
        summary=summarize(tests.iloc[0], clusters, features, description, given),
        clusters=clusters,
        features=features,
        tests=tests,
        model=PreparedClustering.of_fitted(raw, preparation, clustering) if wrapped else clustering,
        tree=evidence.tree,
        soft=soft,
        preparation=[] if preparation is None else [*preparation.steps_, *evidence.steps],
        scan=evidence.scan,
        **description._asdict(),
    )


def _check_method(method: str | None, covariance_type: str | None, known_labels: Any) -> tuple[str, str]:
    for_mixture = covariance_type is not None or known_labels is not None
    check_choice("method", method := method or ("mixture" if for_mixture else "consensus"), METHODS)
    check_choice("covariance_type", covariance_type := covariance_type or "diag", tuple(COVARIANCE_TYPES))
    if for_mixture and method != "mixture":
        raise ValueError("A covariance type and known labels are for the mixture. Leave the method out, or choose it.")
    return method, covariance_type


def _complete(data: pd.DataFrame) -> np.ndarray:
    values = data.to_numpy()
    whole = ~np.isnan(values).any(0)
    if not whole.any():
        raise ValueError("Every feature has a missing value, and the tests need complete ones. Impute them first.")
    if not whole.all():
        warnings.warn(
            f"The tests use only the {whole.sum()} of {len(whole)} features with no missing value.", stacklevel=3
        )
    return values if whole.all() else values[:, whole]


def _count_classes(known_labels: Any, data: pd.DataFrame) -> int:
    if known_labels is None:
        return 1
    codes, names = encode_labels(per_row(known_labels, "known_labels", data.index, len(data), partial=True))
    return len(names) - (-1 in names.tolist() and not (codes < 0).any())


def _fit_mixture(data: pd.DataFrame, size: int, kind: str, known_labels: Any, options: dict[str, Any]) -> Any:
    # A search pays for the diagonal types. For the others it costs minutes, so they take the default strengths.
    estimator = MixtureSearch if COVARIANCE_TYPES[kind].family.searches_quickly else PenalizedGaussianMixture
    return estimator(size, covariance_type=kind, **options).fit(data, known_labels=known_labels)


def _fit_sparse_kmeans(data: pd.DataFrame, size: int, n_resamples: int, options: dict[str, Any]) -> Any:
    return (ResampledSparseKMeans(size, n_resamples, **options) if size > 1 else SparseKMeans(1, **options)).fit(data)
