"""The steps of `analyze`, in order."""

from __future__ import annotations

import enum
import secrets
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd

from ..._precision import full_precision
from ...inference.runtime import progress_bar
from ..containers import is_anndata
from ..mixture.covariance_types import COVARIANCE_TYPES, integrates_missing
from ..mixture.gaussian import PenalizedGaussianMixture
from ..mixture.search import MixtureSearch
from ..partition import ConsensusClustering, PreparedClustering, ResampledSparseKMeans, SparseKMeans
from ..preparation.covariates import FEWEST_SAMPLES
from ..validation import (
    as_generator,
    as_table,
    check_choice,
    check_integer,
    check_number,
    encode_labels,
    per_row,
    to_numpy,
)
from . import tables
from .annotated import Extract, write_results
from .artefacts import warn_of_artefacts, warn_of_copies
from .associations import associate
from .evidence import Tester
from .known import known_sheets
from .methods import Protocol, write_methods
from .result import Analysis
from .samples import Samples
from .side_tests import tests_table
from .summary import summarize, too_few
from .verdicts import judge

METHODS = ("consensus", "sparse-kmeans", "mixture")

SEED_BITS = 31
"""The size of the seed that an unseeded analysis draws and states: short enough to copy by hand."""


class _Default(enum.Enum):
    """Marks an argument that was left out, where None has a meaning of its own."""

    LEFT_OUT = enum.auto()

    def __repr__(self) -> str:
        return "<left out>"


@full_precision
def analyze(
    X: Any,
    n_clusters: int | None = None,
    *,
    prepare: str | _Default | None = _Default.LEFT_OUT,
    adjust_for: Any = None,
    annotations: Any = None,
    method: str | None = None,
    covariance_type: str | None = None,
    known_labels: Any = None,
    alpha: float = 0.05,
    n_sim: int = 1000,
    n_resamples: int = 100,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
    layer: str | None = None,
    key_added: str | None = None,
) -> Analysis:
    """Prepare raw values, test for clusters, find them, and name the features behind them.

    The tests see all features, never the selected ones, so selection cannot make noise look like clusters.

    Args:
        X: (n, p) rows, or an AnnData. Missing cells need the preparation or a diagonal mixture.
        n_clusters: K. By default it is 1 unless the test finds structure. The consensus then chooses it; for
            the other methods the samples are split by 2-means for as long as the rotation test allows.
        prepare: `"auto"` applies `AutoPreparation`, and None takes the values as they are. Left out, it is
            `"auto"` for the consensus and None for the other methods.
        adjust_for: Known batches or covariates: a table with a row per sample, matched by name, or the names of
            columns of `annotations`. What is left after them is tested and clustered, and the model's `predict`
            needs them for new rows.
        annotations: A sample sheet, matched by name. It plays no part in the clustering; `associations` says
            which of its columns the clusters follow. It is joined to what `annotations_of(X)` holds.
        method: `"consensus"`, the default; `"sparse-kmeans"`; or `"mixture"`, which `covariance_type` and
            `known_labels` also imply.
        covariance_type: The mixture's; `"diag"` by default.
        known_labels: Classes for some samples, as for `PenalizedGaussianMixture`. K is at least their number.
        alpha: The chance of claiming clusters in one Gaussian.
        n_sim: The least number of draws per test.
        n_resamples: The subsamples behind each feature's selection frequency, and sparse k-means' confidence.
        random_state: A seed or a generator. Without one a seed is drawn, and the result's `methods` states it.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show bars.
        layer: The layer of an AnnData to analyze, or `"raw"`; by default X.
        key_added: Write the results into the AnnData under this name: the clusters to `obs`, the features'
            weights to `var`, and the verdict to `uns`. By default it is left unchanged.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> result = tc.analyze(x, prepare=None, n_sim=199, random_state=0)
        >>> result.verdict, result.n_clusters
        ('distinct', 3)
    """
    method, covariance_type = _check_method(method, covariance_type, known_labels)
    if isinstance(prepare, _Default):
        prepare = "auto" if method == "consensus" else None
    check_choice("prepare", prepare, ("auto", None))
    if n_clusters is not None:
        check_integer("n_clusters", n_clusters, 1)
    check_number("alpha", alpha, 0, 1)
    check_integer("n_sim", n_sim, 2)
    allow_nan = prepare == "auto" or (method == "mixture" and integrates_missing(covariance_type))
    if not is_anndata(X) and (layer, key_added) != (None, None):
        raise ValueError(f"layer and key_added are for an AnnData, and X is a {type(X).__name__}. Leave them out.")
    extract = Extract.of(X, layer) if is_anndata(X) else None
    table = as_table(extract.data if extract else X, device, allow_nan=allow_nan, min_rows=3)
    raw = pd.DataFrame(to_numpy(table.values), table.index, table.columns, copy=False)
    random_state = secrets.randbits(SEED_BITS) if random_state is None else random_state
    stated_seed = int(random_state) if isinstance(random_state, Integral) else None
    inner_seed = as_generator(random_state, table.values.device).initial_seed()
    options: dict[str, Any] = {"random_state": inner_seed, "device": table.values.device, "progress": progress}

    covariates, sheet = known_sheets(adjust_for, annotations, X, table)
    if len(raw) < FEWEST_SAMPLES:
        warnings.warn(too_few(len(raw)), stacklevel=3)
    warn_of_copies(raw)

    samples = Samples.of(raw, prepare, covariates, table.values.device, progress)
    data, typical, tester = samples.data, ~samples.outlying, Tester(samples, alpha, n_sim, options)
    if method == "consensus":
        evidence = tester.scan()
        clustering = _fit_consensus(samples, n_clusters or (None if evidence.significant else 1), n_resamples, options)
    else:
        evidence = tester.rotate(count_clusters=n_clusters is None)
        size = n_clusters or max(evidence.tree.n_clusters, _count_classes(known_labels, data))
        if method == "mixture":
            fit = partial(_fit_mixture, size=size, kind=covariance_type, known_labels=known_labels, options=options)
        else:
            fit = partial(_fit_sparse_kmeans, size=size, n_resamples=n_resamples, options=options)
        clustering = _despite_outliers(fit, samples)

    labels = clustering.labels_
    verdicts = judge(tester, evidence, labels)
    tests, soft = tests_table(tester, evidence, labels, verdicts.verdict, verdicts.pairs)
    clusters = tables.membership(clustering, data, fitted=True).assign(outlier=samples.outlying)
    wrapped = method == "consensus" or samples.preparation is not None or samples.adjustment is not None
    with progress_bar(3, "Tables", progress) as bar:
        warn_of_artefacts(raw[typical] if samples.outlying.any() else raw, labels[typical], samples.preparation)
        bar.update()
        model = (
            PreparedClustering._of_fitted(raw, samples.preparation, clustering, samples.adjustment) if wrapped else None
        )
        bar.update()
        features = tables.feature_table(clustering, raw)
        bar.update()
    result = Analysis(
        n_clusters=clusters["cluster"].nunique(),
        significant=evidence.significant,
        pvalue=evidence.pvalue,
        pvalue_soft=float(tests["pvalue_soft"].iloc[0]),
        summary=[],
        clusters=clusters,
        features=features,
        tests=tests,
        model=model or clustering,
        tree=evidence.tree,
        soft=soft,
        preparation=[*samples.steps, *evidence.steps],
        scan=evidence.scan,
        outliers=samples.outliers["sample"].tolist(),
        outlier_table=samples.outliers,
        associations=associate(sheet[typical], labels[typical], alpha, inner_seed),
        **vars(verdicts),
        **tables.description(clustering, data, options)._asdict(),
    )
    given = n_clusters is not None or (method != "consensus" and size != evidence.tree.n_clusters)
    result = replace(result, summary=summarize(result, given, [] if covariates is None else list(covariates)))
    if key_added is not None:
        write_results(X, key_added, result, {"method": method, "layer": layer, "alpha": alpha}, stated_seed)
    result = extract.restore(result) if extract else result
    labelled = known_labels is not None
    protocol = Protocol(method, covariance_type, given, labelled, len(evidence.rows), alpha, n_resamples, stated_seed)
    methods, references = write_methods(result, protocol)
    return replace(result, methods=methods, references=references)


def _check_method(method: str | None, covariance_type: str | None, known_labels: Any) -> tuple[str, str]:
    for_mixture = covariance_type is not None or known_labels is not None
    check_choice("method", method := method or ("mixture" if for_mixture else "consensus"), METHODS)
    check_choice("covariance_type", covariance_type := covariance_type or "diag", tuple(COVARIANCE_TYPES))
    if for_mixture and method != "mixture":
        raise ValueError("A covariance type and known labels are for the mixture. Leave the method out, or choose it.")
    return method, covariance_type


def _count_classes(known_labels: Any, data: pd.DataFrame) -> int:
    if known_labels is None:
        return 1
    codes, names = encode_labels(per_row(known_labels, "known_labels", data.index, len(data), partial=True))
    return len(names) - (-1 in names.tolist() and not (codes < 0).any())


def _fit_consensus(samples: Samples, size: int | None, n_resamples: int, options: dict[str, Any]) -> Any:
    model = ConsensusClustering(size, n_resamples=n_resamples, **options)
    return model.fit(samples.data, exclude=samples.outlying if samples.outlying.any() else None)


def _despite_outliers(fit: Callable[[pd.DataFrame], Any], samples: Samples) -> Any:
    """Fit the rows. If outliers make a cluster, fit again with each one's nearest sample in its place."""
    if not samples.outlying.any():
        return fit(samples.data)
    with warnings.catch_warnings(record=True) as caught:  # They concern a fit that may be thrown away.
        warnings.simplefilter("always")
        model = fit(samples.data)
    shares = pd.Series(samples.outlying).groupby(model.labels_).mean()
    if shares.max() < 1 / 2:
        for each in caught:
            warnings.warn(each.message, stacklevel=4)
        return model
    return fit(samples.data.iloc[samples.stand_ins(samples.outlying)].set_axis(samples.data.index))


def _fit_mixture(data: pd.DataFrame, size: int, kind: str, known_labels: Any, options: dict[str, Any]) -> Any:
    # A search pays for the diagonal types. For the others it costs minutes, so they take the default strengths.
    estimator = MixtureSearch if COVARIANCE_TYPES[kind].family.searches_quickly else PenalizedGaussianMixture
    penalty = "l1" if COVARIANCE_TYPES[kind].family.has_networks else None  # The paper's model.
    return estimator(size, covariance_type=kind, covariance_penalty=penalty, **options).fit(
        data, known_labels=known_labels
    )


def _fit_sparse_kmeans(data: pd.DataFrame, size: int, n_resamples: int, options: dict[str, Any]) -> Any:
    return (ResampledSparseKMeans(size, n_resamples, **options) if size > 1 else SparseKMeans(1, **options)).fit(data)
