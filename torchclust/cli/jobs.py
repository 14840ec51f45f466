"""The commands that take data alone."""

from __future__ import annotations

import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from .._warnings import warn
from ..estimators import analyze, annotations_of, sigclust, sigclust_pairs
from ..estimators.analysis import describe_pvalue
from ..estimators.analysis.known import own_annotations
from ..estimators.analysis.plan import Default, Plan
from ..estimators.blocks import joined
from ..estimators.containers import ANALYSED_CELLS
from ..estimators.validation import check_alpha, check_choice
from ..inference.significance import draws_for
from ..io.results import ANALYSIS
from ..io.writing import csv_text, write_atomically
from .blocks import files_of, read_blocks
from .inputs import (
    does_nothing,
    labels_of,
    own_preparation,
    own_steps,
    prepared_data,
    read_data,
    sheets_of,
)
from .inspection import describe_data, describe_preparation
from .notes import noting
from .outputs import check_file, check_results


def _step(options: SimpleNamespace, text: str) -> None:
    if not options.quiet:
        print(text, file=sys.stderr)


def _shared(options: SimpleNamespace) -> dict[str, Any]:
    return {"random_state": options.seed, "device": options.device, "progress": False if options.quiet else None}


def _plan(options: SimpleNamespace, has_blocks: bool) -> Plan:
    if options.prepare is not None:
        check_choice("--prepare", options.prepare, ("auto", "none"))
    prepare = {"auto": "auto", "none": None}.get(options.prepare, Default.LEFT_OUT)
    has_labels, has_steps = options.known_labels is not None, not does_nothing(own_preparation(options))
    if has_blocks and has_steps:
        raise ValueError(
            "Options such as --log would treat all blocks alike. Leave them out: each block is prepared by itself."
        )
    return Plan.of(
        options.method, prepare, options.covariance, has_labels, has_steps, options.use_rep is not None, has_blocks
    )


def run_inspect(options: SimpleNamespace) -> None:
    """Run `torchclust inspect`."""
    for place, (name, own) in enumerate(files_of(options)):
        with noting(show=False) as notes:
            data, origin = read_data(own, ANALYSED_CELLS)
            n_read = len(notes)
            steps = describe_preparation(data)
        print(*[""] * bool(place), *[f"Block:       {name}"] * bool(name), *describe_data(data, origin), sep="\n")
        for title, lines in (
            ("In reading:", notes[:n_read]),
            ("The preparation, as analyze would report it:", [*steps, *notes[n_read:]]),
        ):
            if lines:
                print("", title, *(f"- {line}" for line in lines), sep="\n")


def run_analyze(options: SimpleNamespace) -> None:
    """Run `torchclust analyze`."""
    check_results(options, ANALYSIS)
    check_alpha("--alpha", options.alpha, options.n_sim)
    files = files_of(options)
    has_blocks = len(files) > 1 or files[0][0] is not None
    plan = _plan(options, has_blocks)
    with noting() as notes:
        if has_blocks:
            data: Any = read_blocks(files)
            sizes = [
                f"{len(each)} samples of {each.shape[1]} features as the block {name!r}" for name, each in data.items()
            ]
            reading, preparation, index = [f"Read {each}." for each in sizes] + notes, None, joined(data)[0].index
        else:
            raw = read_data(options, ANALYSED_CELLS if plan.prepare else None)[0]
            reading = [f"Read {len(raw)} samples of {raw.shape[1]} features.", *notes]
            preparation, data = prepared_data(options, raw, plan.takes_missing)
            index = raw.index
            del raw
        known = labels_of(options, options.known_labels, index)
        covariates, annotations = sheets_of(options, own_annotations(data, index), annotating=True)
        width = f"in {len(data)} blocks" if has_blocks else f"of {data.shape[1]} features"
        _step(options, f"Testing and clustering {len(index)} samples {width}...")
        result = analyze(
            data,
            options.clusters,
            prepare=plan.prepare,
            adjust_for=covariates,
            annotations=annotations,
            method=plan.method.name,
            covariance_type=options.covariance,
            known_labels=known,
            alpha=options.alpha,
            n_sim=options.n_sim,
            n_resamples=options.resamples,
            max_clusters=options.max_clusters,
            survival=options.survival,
            **_shared(options),
        )
        if result.n_clusters == 1 and options.clusters is None:
            warn("To form clusters without evidence for them, give --clusters.", stacklevel=1)
        _ = result.tests  # They run on first use, and what they warn of belongs among the notes.
    _step(options, "Writing the report...")
    from ..report.folders import write_results
    from ..report.record import Run

    settings = vars(options) | {"clip": options.clip and [str(limit) for limit in options.clip]}
    model = None if preparation is None else Pipeline([("prepare", preparation), ("cluster", result.model)])
    name = ", ".join(dict.fromkeys(Path(each.file).name for _, each in files))
    run = Run(name, reading, own_steps(options), notes, settings, model)
    with noting():
        report = write_results(result, options.out, run, options.overwrite)
    closing = f"The report is {report}, with the tables and the model beside it."
    print(*result.preparation, "", result.headline, *result.summary, closing, sep="\n")


def run_test(options: SimpleNamespace) -> None:
    """Run `torchclust test`."""
    check_file(options)
    alpha, method = check_alpha("--alpha", options.alpha, options.n_sim), options.method
    with noting():
        data = prepared_data(options, read_data(options)[0], False)[1]
        labels, covariates = labels_of(options, options.labels, data.index), sheets_of(options, annotations_of(data))[0]
        if labels is not None and (unknown := pd.isna(labels)).any():
            warn(f"Left out {unknown.sum()} samples without a label, such as {data.index[unknown][0]!r}.", stacklevel=1)
            data, labels = data[~unknown], labels[~unknown]
        shared: dict[str, Any] = _shared(options) | {"adjust_for": covariates}

        def run(method: str) -> pd.DataFrame:
            if labels is not None:
                return sigclust_pairs(data, labels, method, options.n_sim, alpha=alpha, **shared)
            found = sigclust(data, None, method, draws_for(alpha, options.n_sim), **shared)
            figures = {name: getattr(found, name) for name in ("statistic", "z_score", "pvalue")}
            sizes = {"n_a": (found.labels == 0).sum(), "n_b": (found.labels == 1).sum()}
            return pd.DataFrame(
                [sizes | figures | {"significant": found.pvalue <= alpha, "n_sim": len(found.null_distribution)}]
            )

        table = run(method).assign(method=method)
        if method == "rotation" and covariates is None:
            try:
                table.insert(list(table).index("significant"), "pvalue_soft", run("soft")["pvalue"])
            except ValueError as error:
                warn(f"There is no soft p-value beside the rotation test. {error}", stacklevel=1)
    if options.out is not None:
        write_atomically(options.out, csv_text(table).encode())
    shown = table.drop(columns=["method", *(["note"] if "note" in table and not table["note"].any() else [])])
    print(shown.to_string(index=False, float_format="{:.4g}".format))
    if labels is None:
        finding = (
            "The samples split more clearly than one Gaussian would"
            if table["significant"][0]
            else "There is no evidence of clusters"
        )
        print(f"{finding} ({method} test: {describe_pvalue(table['pvalue'][0], table['n_sim'][0])}).")
    else:
        print(
            f"{table['significant'].sum()} of {len(table)} pairs are separate clusters at level {alpha} "
            f"({method} test, Holm's adjustment)."
        )
