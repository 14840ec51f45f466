"""The steps of `analyze`, in order."""

from __future__ import annotations

import secrets
import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from ..._precision import full_precision
from ...inference.runtime import progress_bar
from ..containers import is_anndata
from ..preparation.covariates import FEWEST_SAMPLES
from ..validation import as_generator, as_table, check_alpha, check_integer, to_numpy
from . import tables
from .annotated import Extract, write_results
from .artefacts import warn_of_artefacts, warn_of_input
from .associations import associate
from .evidence import Tester
from .known import known_sheets
from .methods import Protocol, write_methods
from .plan import Default, Plan
from .result import ON_FIRST_USE, Analysis
from .samples import Samples
from .side_tests import SideTests
from .strategies import Request
from .summary import close_call, summarize, too_few
from .verdicts import judge

SEED_BITS = 31
"""The size of the seed that an unseeded analysis draws and states: short enough to copy by hand."""


@full_precision
def analyze(
    X: Any,
    n_clusters: int | None = None,
    *,
    prepare: str | Default | None = Default.LEFT_OUT,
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
    max_clusters: int | None = None,
    use_rep: str | None = None,
) -> Analysis:
    """Prepare raw values, test for clusters, find them, and name the features behind them.

    The tests see all features, never the selected ones, so selection cannot make noise look like clusters. Those that
    the verdict does not use run when the result is first asked for them.

    Args:
        X: (n, p) rows, dense or sparse, or an AnnData. Missing cells need the preparation or a diagonal mixture.
        n_clusters: K. By default it is 1 unless the test finds structure. The consensus then chooses it; for
            the other methods the samples are split by 2-means for as long as the rotation test allows.
        prepare: `"auto"` applies `AutoPreparation`, and None takes the values as they are. Left out, it is
            `"auto"` for the consensus, and None for the other methods and with `use_rep`.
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
        max_clusters: The largest K to try. By default the range starts at 16, and grows for as long as its top scores
            well. It never passes a third of the samples.
        use_rep: The name of an embedding in an AnnData's `obsm`, such as `"X_pca"`, to analyze in place of its values.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> result = tc.analyze(x, prepare=None, n_sim=199, random_state=0)
        >>> result.verdict, result.n_clusters
        ('distinct', 3)
    """
    plan = Plan.of(method, prepare, covariance_type, known_labels is not None, is_embedding=use_rep is not None)
    _check_sizes(n_clusters, max_clusters)
    check_alpha("alpha", alpha, check_integer("n_sim", n_sim, 2))
    if not is_anndata(X) and (layer, key_added, use_rep) != (None, None, None):
        raise ValueError(
            f"layer and key_added are for an AnnData, as is use_rep, and X is a {type(X).__name__}. Leave them out."
        )
    extract = Extract.of(X, layer, use_rep)
    table = as_table(extract.data if extract else X, device, allow_nan=plan.takes_missing, min_rows=3)
    raw = pd.DataFrame(to_numpy(table.values), table.index, table.columns, copy=False)
    random_state = secrets.randbits(SEED_BITS) if random_state is None else random_state
    stated_seed = int(random_state) if isinstance(random_state, Integral) else None
    inner_seed = as_generator(random_state, table.values.device).initial_seed()
    options: dict[str, Any] = {"random_state": inner_seed, "device": table.values.device, "progress": progress}

    covariates, sheet = known_sheets(adjust_for, annotations, X, table)
    if len(raw) < FEWEST_SAMPLES:
        warnings.warn(too_few(len(raw)), stacklevel=3)

    samples = Samples.of(raw, plan.prepare, covariates, table.values.device, progress)
    warn_of_input(samples)
    request = Request(n_clusters, max_clusters, n_resamples, known_labels, options)
    tester = Tester(samples, alpha, n_sim, options)
    evidence = plan.method.evidence(tester, request)
    clustering, given = plan.method.fit(samples, evidence, request)

    labels, typical = clustering.labels_, ~samples.outlying
    verdicts = judge(tester, evidence, labels)
    clusters = tables.membership(clustering, samples.data, fitted=True).assign(outlier=samples.outlying)
    with progress_bar(3, "Tables", progress) as bar:
        warn_of_artefacts(samples, labels)
        bar.update()
        model = plan.method.model(samples, clustering)
        bar.update()
        features = tables.feature_table(clustering, raw)
        bar.update()
    later: dict[str, Any] = dict.fromkeys(ON_FIRST_USE)
    result = Analysis(
        n_clusters=clusters["cluster"].nunique(),
        significant=evidence.significant,
        pvalue=evidence.pvalue,
        summary=[],
        clusters=clusters,
        features=features,
        model=model,
        preparation=[*samples.steps, *evidence.steps],
        scan=evidence.scan,
        outliers=samples.outliers["sample"].tolist(),
        outlier_table=samples.outliers,
        associations=associate(sheet[typical], labels[typical], alpha, inner_seed),
        **vars(verdicts),
        **plan.method.description(clustering, samples, request)._asdict(),
        **later,
    )
    findings = plan.method.findings(result, request, given) if result.n_clusters > 1 else []
    findings += [] if given else close_call(evidence.pvalue, alpha)
    adjusted = [] if covariates is None else list(covariates)
    result = replace(result, summary=summarize(result, evidence, findings, adjusted))
    if key_added is not None:
        settings = {"layer": layer, "use_rep": use_rep, "max_clusters": max_clusters, "alpha": alpha}
        write_results(X, key_added, result, {"method": plan.method.name, **settings}, stated_seed)
    result = extract.restore(result) if extract else result
    protocol = Protocol(evidence, plan.method.wording(result, request), given, alpha, stated_seed)
    methods, references = write_methods(result, protocol)
    side_tests = SideTests(tester, evidence, labels.copy(), verdicts.verdict, verdicts.pairs.copy())
    return replace(result, methods=methods, references=references)._deferring_to(side_tests)


def _check_sizes(n_clusters: int | None, max_clusters: int | None) -> None:
    least = 1 if n_clusters is None else check_integer("n_clusters", n_clusters, 1)
    if max_clusters is not None and check_integer("max_clusters", max_clusters, 2) < least:
        raise ValueError(f"n_clusters={n_clusters} is above max_clusters={max_clusters}. Leave one of them out.")
