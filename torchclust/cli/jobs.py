"""What each command does."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from ..estimators import analyze, annotations_of, sigclust, sigclust_pairs
from ..estimators.analysis import describe_pvalue, membership
from ..estimators.analysis.plan import Default, Plan
from ..estimators.containers import ANALYSED_CELLS
from ..estimators.mixture.covariance_types import network_names
from ..estimators.partition.prepared import as_clustered
from ..estimators.validation import check_alpha, check_choice
from ..inference.significance import draws_for
from ..io import load, save
from ..io.writing import check_folder, csv_text, staged, write_atomically
from .inputs import does_nothing, labels_of, own_preparation, prepared_data, read_data, read_for_model, sheets_of
from .inspection import describe_data, describe_preparation

MODEL = "model.safetensors"
_TABLES = ("clusters", "features", "markers", "signature", "by_k", "levels", "tests", "pairs", "associations", "edges")
_OUTPUTS = (*(f"{name}.csv" for name in _TABLES), MODEL, "report.html", "summary.json")


@contextmanager
def _noting(show: bool = True) -> Iterator[list[str]]:
    """Keep each distinct warning for the report, and `show` it as one plain line."""
    notes: list[str] = []

    def keep(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        text = " ".join(str(message).split())
        if text not in notes and not issubclass(category, (DeprecationWarning, ResourceWarning)):
            notes.append(text)
            if show:
                print("Note:", text, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = keep
        yield notes


def _step(options: SimpleNamespace, text: str) -> None:
    if not options.quiet:
        print(text, file=sys.stderr)


def _shared(options: SimpleNamespace) -> dict[str, Any]:
    return {"random_state": options.seed, "device": options.device, "progress": False if options.quiet else None}


def _check_file(options: SimpleNamespace) -> None:
    if options.out is not None and options.out.exists() and (options.out.is_dir() or not options.overwrite):
        raise ValueError(f"{str(options.out)!r} exists. Choose another file as --out, or add --overwrite.")


def _plan(options: SimpleNamespace) -> Plan:
    if options.prepare is not None:
        check_choice("--prepare", options.prepare, ("auto", "none"))
    prepare = {"auto": "auto", "none": None}.get(options.prepare, Default.LEFT_OUT)
    has_labels, has_steps = options.known_labels is not None, not does_nothing(own_preparation(options))
    return Plan.of(options.method, prepare, options.covariance, has_labels, has_steps, options.use_rep is not None)


def run_inspect(options: SimpleNamespace) -> None:
    """Run `torchclust inspect`."""
    with _noting(show=False) as notes:
        data, origin = read_data(options, ANALYSED_CELLS)
        n_read = len(notes)
        steps = describe_preparation(data)
    print(*describe_data(data, origin), sep="\n")
    for title, lines in (
        ("In reading:", notes[:n_read]),
        ("The preparation, as analyze would report it:", [*steps, *notes[n_read:]]),
    ):
        if lines:
            print("", title, *(f"- {line}" for line in lines), sep="\n")


def run_analyze(options: SimpleNamespace) -> None:
    """Run `torchclust analyze`."""
    check_folder(options.out, options.overwrite)
    check_alpha("--alpha", options.alpha, options.n_sim)
    plan = _plan(options)
    with _noting() as notes:
        raw = read_data(options, ANALYSED_CELLS if plan.prepare else None)[0]
        reading = [f"Read {len(raw)} samples of {raw.shape[1]} features.", *notes]
        preparation, data = prepared_data(options, raw, plan.takes_missing)
        del raw
        known = labels_of(options, options.known_labels, data)
        covariates, annotations = sheets_of(options, data, annotating=True)
        _step(options, f"Testing and clustering {len(data)} samples of {data.shape[1]} features...")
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
            **_shared(options),
        )
        if result.n_clusters == 1 and options.clusters is None:
            warnings.warn("To form clusters without evidence for them, give --clusters.", stacklevel=1)
        tests = result.tests  # They run on first use, and what they warn of belongs among the notes.
    _step(options, "Writing the report...")
    from .report import describe, render

    settings = {name: str(value) if isinstance(value, Path) else value for name, value in vars(options).items()}
    record = describe(result, plan.method, data, settings, notes, reading)
    tables = {name: getattr(result, name) for name in ("clusters", "features", "markers", "by_k")}
    tables |= {"tests": tests, "levels": result.levels.add_prefix("k_")}
    means = data.iloc[:, result.signature_columns].groupby(result.labels).mean()
    tables["signature"] = means.T.add_prefix("mean_").rename_axis("feature")
    tables |= {name: getattr(result, name) for name in ("pairs", "associations") if len(getattr(result, name))}
    if network_names(result.model):
        tables["edges"] = result.model.edges()
    check_folder(options.out, options.overwrite)
    with staged(options.out, _OUTPUTS) as folder:
        texts = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        texts |= {
            "report.html": render(result, plan.method, as_clustered(result.model, data, covariates), record),
            "summary.json": json.dumps(record, indent=2) + "\n",
        }
        for name, text in texts.items():
            write_atomically(folder / name, text.encode())
        save(Pipeline([("prepare", preparation), ("cluster", result.model)]), folder / MODEL)
    print(
        *result.preparation,
        *result.summary,
        f"The report is {options.out / 'report.html'}, with the tables and the model beside it.",
        sep="\n",
    )


def run_test(options: SimpleNamespace) -> None:
    """Run `torchclust test`."""
    _check_file(options)
    alpha, method = check_alpha("--alpha", options.alpha, options.n_sim), options.method
    with _noting():
        data = prepared_data(options, read_data(options)[0], False)[1]
        labels, covariates = labels_of(options, options.labels, data), sheets_of(options, data)[0]
        if labels is not None and (unknown := pd.isna(labels)).any():
            warnings.warn(
                f"Left out {unknown.sum()} samples without a label, such as {data.index[unknown][0]!r}.", stacklevel=1
            )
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
                warnings.warn(f"There is no soft p-value beside the rotation test. {error}", stacklevel=1)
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


def run_predict(options: SimpleNamespace) -> None:
    """Run `torchclust predict`."""
    _check_file(options)
    with _noting():
        saved = load(options.model / MODEL if options.model.is_dir() else options.model, device=options.device)
        steps = [step for _, step in saved.steps] if isinstance(saved, Pipeline) else [saved]
        if not hasattr(steps[-1], "predict"):
            raise ValueError("This file holds no clustering model. Give the model that analyze wrote.")
        data = read_for_model(options, steps[0]._columns)
        covariates, annotations = sheets_of(options, data, annotating=True)
        own = annotations_of(data)
        if steps[0]._columns is None:
            warnings.warn("The model has no feature names, so features are matched by position.", stacklevel=1)
        for step in steps[:-1]:
            if not (does_nothing(step) and hasattr(steps[-1], "prepare")):  # It would ask for the dropped features.
                data = step.transform(data)
        model, adjusted = steps[-1], getattr(steps[-1], "adjustment_", None) is not None
        covariates = annotations if covariates is None else covariates  # The model knows which columns it needs.
        covariates = own if covariates is None and adjusted and own.shape[1] else covariates
        if covariates is not None or adjusted:
            data = as_clustered(model, data, covariates)
            model = model.clustering_
        text = csv_text(membership(model, data))
    if options.out is None:
        sys.stdout.write(text)
    else:
        write_atomically(options.out, text.encode())
        print(f"Assigned {len(data)} samples. The table is {options.out}.")
