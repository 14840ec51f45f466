"""The steps of `analyze`, in order."""

from __future__ import annotations

import secrets
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.runtime import progress_bar
from ..blocks import blocks_in, is_mudata
from ..containers import as_pandas, is_anndata
from ..preparation.blocks import BlockPreparation
from ..preparation.covariates import FEWEST_SAMPLES
from ..validation import as_generator, as_table, check_alpha, check_integer, to_numpy
from . import tables
from .annotated import Extract, check_writable, write_results
from .artefacts import artefacts, flaws_of_input
from .associations import associate
from .blocks import block_table, lacking
from .evidence import Tester
from .known import known_sheets
from .methods import Protocol, write_methods
from .plan import Default, Plan
from .result import ON_FIRST_USE, Analysis, Record
from .samples import Samples
from .side_tests import SideTests
from .strategies import Request
from .summary import close_call, headline, summarize, too_few
from .survival import compare_survival, outcomes_of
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
    survival: tuple[str, str] | None = None,
) -> Analysis:
    """Prepare raw values, test for clusters, find them, and name the features behind them.

    The tests see all features, never the selected ones, so selection cannot make noise look like clusters. Those that
    the verdict does not use run when the result is first asked for them.

    Args:
        X: (n, p) rows, dense or sparse, or an AnnData. Missing cells need the preparation or a diagonal mixture.
            For several blocks on the same samples, a dict of those by name, or a MuData. A sample may lack a block.
        n_clusters: K. By default it is 1 unless the test finds structure. The consensus then chooses it; for
            the other methods the samples are split by 2-means for as long as the rotation test allows.
        prepare: `"auto"` applies `AutoPreparation`, and None takes the values as they are. Left out, it is
            `"auto"` for the consensus and for blocks, and None for the other methods and with `use_rep`.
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
        survival: The names of two annotations: a time, and whether it ended in an event (1) or was censored (0).
            The clusters then get Kaplan-Meier curves and the log-rank test.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> result = tc.analyze(x, prepare=None, n_sim=199, random_state=0)
        >>> result.verdict, result.n_clusters
        ('distinct', 3)
    """
    X = as_pandas(X)
    blocks = blocks_in(X)
    plan = Plan.of(method, prepare, covariance_type, known_labels is not None, False, use_rep is not None, bool(blocks))
    _check_sizes(n_clusters, max_clusters)
    check_alpha("alpha", alpha, check_integer("n_sim", n_sim, 2))
    if not (is_anndata(X) or is_mudata(X)) and (key_added is not None or (not blocks and (layer or use_rep))):
        raise ValueError(
            f"layer and key_added are for an AnnData, as is use_rep, and X is a {type(X).__name__}. Leave them out."
        )
    if key_added is not None:
        check_writable(X)
    extract = Extract.of(X, layer, use_rep)
    device = device or next((each.device for each in (blocks or {}).values() if isinstance(each, Tensor)), device)
    table = as_table(extract.data if extract else X, device, allow_nan=plan.takes_missing or bool(blocks), min_rows=3)
    raw = pd.DataFrame(to_numpy(table.values), table.index, table.columns, copy=False)
    random_state = secrets.randbits(SEED_BITS) if random_state is None else random_state
    stated_seed = int(random_state) if isinstance(random_state, Integral) else None
    inner_seed = as_generator(random_state, table.values.device).initial_seed()
    options: dict[str, Any] = {"random_state": inner_seed, "device": table.values.device, "progress": progress}

    covariates, sheet = known_sheets(adjust_for, annotations, X, table)
    outcomes = None if survival is None else outcomes_of(sheet, survival)
    if len(raw) < FEWEST_SAMPLES:
        warn(too_few(len(raw)), stacklevel=3)

    preparation = plan.preparation(extract.blocks if extract else None, inner_seed)
    samples = Samples.of(raw, preparation, covariates, table.values.device, progress)
    notes = _warned(flaws_of_input(samples))
    request = Request(n_clusters, max_clusters, n_resamples, known_labels, options)
    tester = Tester(samples, alpha, n_sim, options)
    evidence = plan.method.evidence(tester, request)
    clustering, given = plan.method.fit(samples, evidence, request)

    labels, typical, block_rows = clustering.labels_, ~samples.outlying, pd.DataFrame()
    verdicts = judge(tester, evidence, labels)
    clusters = tables.membership(clustering, samples.data, fitted=True).assign(outlier=samples.outlying)
    with progress_bar(3, "Tables", progress) as bar:
        notes += _warned(artefacts(samples, labels))
        bar.update()
        model = plan.method.model(samples, clustering)
        bar.update()
        features = tables.feature_table(clustering, raw)
        if isinstance(samples.preparation, BlockPreparation):
            block_rows = block_table(raw, samples.data, samples.preparation, labels, typical)
            sheet = sheet.assign(**lacking(raw, samples.preparation))
        bar.update()
    survived = None if outcomes is None else compare_survival(outcomes[typical], labels[typical])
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
        associations=associate(sheet[typical], labels[typical], alpha, inner_seed, survived),
        notes=notes,
        blocks=block_rows,
        survival=survived,
        **vars(verdicts),
        **plan.method.description(clustering, samples, request)._asdict(),
        **later,
    )
    findings = plan.method.findings(result, request, given) if result.n_clusters > 1 else {}
    findings["close call"] = [] if given else close_call(evidence.pvalue, alpha)
    topics = summarize(result, evidence, findings, [] if covariates is None else list(covariates))
    saved = {
        "method": plan.method.name,
        "layer": layer,
        "use_rep": use_rep,
        "max_clusters": max_clusters,
        "alpha": alpha,
    }
    settings = {"n_clusters": n_clusters, "prepare": plan.prepare, "covariance_type": covariance_type, **saved}
    settings |= {"n_sim": n_sim, "n_resamples": n_resamples, "seed": stated_seed, "device": str(options["device"])}
    signature = result.signature_columns
    record = Record(settings, topics, sheet.copy(), tables.cluster_means(raw.iloc[:, signature], labels))
    summary = [line for lines in topics.values() for line in lines]
    result = replace(result, summary=summary, headline=headline(result), record=record)
    if key_added is not None and extract:
        write_results(X, key_added, extract, result, saved, stated_seed)
    result = extract.restore(result) if extract else result
    protocol = Protocol(evidence, plan.method.wording(result, request), given, alpha, stated_seed)
    methods, references = write_methods(result, protocol)
    kept = labels.copy(), verdicts.verdict, verdicts.pairs.copy(), clustering, list(signature)
    return replace(result, methods=methods, references=references)._deferring_to(SideTests(tester, evidence, *kept))


def _warned(findings: Iterable[str]) -> list[str]:
    for finding in (notes := list(findings)):
        warn(finding, stacklevel=4)
    return notes


def _check_sizes(n_clusters: int | None, max_clusters: int | None) -> None:
    least = 1 if n_clusters is None else check_integer("n_clusters", n_clusters, 1)
    if max_clusters is not None and check_integer("max_clusters", max_clusters, 2) < least:
        raise ValueError(f"n_clusters={n_clusters} is above max_clusters={max_clusters}. Leave one of them out.")
