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

from ..datasets import load_golub
from ..estimators import Preparation, analyze, sigclust, sigclust_pairs
from ..estimators.analysis import describe_pvalue, membership
from ..estimators.mixture.covariance_types import integrates_missing, network_names
from ..estimators.validation import check_choice, check_number, per_row
from ..inference.significance import draws_for
from ..io import load, read_labels, read_matrix, save
from ..io.writing import check_folder, csv_text, staged, write_atomically

MODEL = "model.safetensors"
_TABLES = ("clusters", "features", "markers", "signature", "by_k", "tests", "edges")
_OUTPUTS = (*(f"{name}.csv" for name in _TABLES), MODEL, "report.html", "summary.json")


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Print each distinct warning as one plain line, and keep it for the report."""
    notes: list[str] = []

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        text = " ".join(str(message).split())
        if text not in notes and not issubclass(category, (DeprecationWarning, ResourceWarning)):
            notes.append(text)
            print("Note:", text, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show
        yield notes


def _step(options: SimpleNamespace, text: str) -> None:
    if not options.quiet:
        print(text, file=sys.stderr)


def _read(options: SimpleNamespace, samples_in: str | None = None) -> pd.DataFrame:
    if options.file == "golub" and not Path("golub").is_file():
        return load_golub().data
    details = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
    return read_matrix(
        options.file, options.samples_in or samples_in, max_bytes=options.max_megabytes * 2**20, **details
    )


def _preparation(options: SimpleNamespace) -> Preparation:
    return Preparation(**{name: getattr(options, name) for name in Preparation().get_params()})


def _does_nothing(step: Any) -> bool:
    return isinstance(step, Preparation) and step.get_params() == Preparation().get_params()


def _prepared(options: SimpleNamespace, raw: pd.DataFrame, allow_missing: bool) -> tuple[Preparation, pd.DataFrame]:
    preparation = _preparation(options).fit(raw)
    data = preparation.transform(raw)
    if data.shape[1] < raw.shape[1]:
        warnings.warn(f"The preparation kept {data.shape[1]} of {raw.shape[1]} features.", stacklevel=1)
    if options.impute and (filled := raw.isna().to_numpy()[:, preparation.support_].sum()):
        warnings.warn(f"Filled {filled} missing cells with their feature's {options.impute}.", stacklevel=1)
    rows, columns = data.isna().to_numpy().nonzero()
    if len(rows) and not allow_missing:
        raise ValueError(
            f"The data has {len(rows)} missing values; the first is for sample {data.index[rows[0]]!r}, feature "
            f"{data.columns[columns[0]]!r}. Add --impute median; or let analyze fill them (--prepare auto) or "
            "integrate them out (--method mixture)."
        )
    return preparation, data


def _labels(options: SimpleNamespace, path: Path | None, data: pd.DataFrame) -> Any:
    """Return a label per row of the data, missing for the samples that the file leaves out."""
    if path is None:
        if options.label_column:
            raise ValueError("--label-column needs a label file. Give one, or leave the option out.")
        return None
    labels = read_labels(path, options.label_column, encoding=options.encoding)
    return per_row(labels, path.name, data.index, len(data), partial=True)


def _shared(options: SimpleNamespace) -> dict[str, Any]:
    return {"random_state": options.seed, "device": options.device, "progress": False if options.quiet else None}


def _check_file(options: SimpleNamespace) -> None:
    if options.out is not None and options.out.exists() and (options.out.is_dir() or not options.overwrite):
        raise ValueError(f"{str(options.out)!r} exists. Choose another file as --out, or add --overwrite.")


def _plan(options: SimpleNamespace) -> tuple[str | None, str | None]:
    """Return the `prepare` and the `method` of `analyze`."""
    if options.prepare is not None:
        check_choice("--prepare", options.prepare, ("auto", "none"))
        return None if options.prepare == "none" else "auto", options.method
    if options.covariance or options.known_labels:
        return None, options.method
    if not _does_nothing(_preparation(options)):
        return None, options.method or "sparse-kmeans"
    return "auto" if options.method in (None, "consensus") else None, options.method


def run_analyze(options: SimpleNamespace) -> None:
    """Run `torchclust analyze`."""
    check_folder(options.out, options.overwrite)
    mixture = options.method == "mixture" or options.covariance or options.known_labels
    prepare, method = _plan(options)
    with _noting() as notes:
        raw = _read(options)
        reading = [f"Read {len(raw)} samples of {raw.shape[1]} features.", *notes]
        allow_missing = prepare == "auto" or (
            bool(mixture) and (options.covariance is None or integrates_missing(options.covariance))
        )
        preparation, data = _prepared(options, raw, allow_missing)
        del raw
        known = _labels(options, options.known_labels, data)
        _step(options, f"Testing and clustering {len(data)} samples of {data.shape[1]} features...")
        result = analyze(
            data,
            options.clusters,
            prepare=prepare,
            method=method,
            covariance_type=options.covariance,
            known_labels=known,
            alpha=options.alpha,
            n_sim=options.n_sim,
            n_resamples=options.resamples,
            **_shared(options),
        )
        if result.n_clusters == 1 and options.clusters is None:
            warnings.warn("To form clusters without evidence for them, give --clusters.", stacklevel=1)
    _step(options, "Writing the report...")
    from .report import describe, render

    settings = {name: str(value) if isinstance(value, Path) else value for name, value in vars(options).items()}
    record = describe(result, data, settings, notes, reading)
    tables = {name: getattr(result, name) for name in ("clusters", "features", "markers", "by_k", "tests")}
    means = data.iloc[:, result.signature_columns].groupby(result.labels).mean()
    tables["signature"] = means.T.add_prefix("mean_").rename_axis("feature")
    if network_names(result.model):
        tables["edges"] = result.model.edges()
    check_folder(options.out, options.overwrite)
    with staged(options.out, _OUTPUTS) as folder:
        texts = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
        texts |= {"report.html": render(result, data, record), "summary.json": json.dumps(record, indent=2) + "\n"}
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
    alpha, method = check_number("--alpha", options.alpha, 0, 1), options.method
    with _noting():
        data = _prepared(options, _read(options), False)[1]
        labels = _labels(options, options.labels, data)
        if labels is not None and (unknown := pd.isna(labels)).any():
            warnings.warn(
                f"Left out {unknown.sum()} samples without a label, such as {data.index[unknown][0]!r}.", stacklevel=1
            )
            data, labels = data[~unknown], labels[~unknown]

        def run(method: str) -> pd.DataFrame:
            if labels is not None:
                return sigclust_pairs(data, labels, method, options.n_sim, alpha=alpha, **_shared(options))
            found = sigclust(data, None, method, draws_for(alpha, options.n_sim), **_shared(options))
            figures = {name: getattr(found, name) for name in ("statistic", "z_score", "pvalue")}
            sizes = {"n_a": (found.labels == 0).sum(), "n_b": (found.labels == 1).sum()}
            return pd.DataFrame(
                [sizes | figures | {"significant": found.pvalue <= alpha, "n_sim": len(found.null_distribution)}]
            )

        table = run(method).assign(method=method)
        if method == "rotation":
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
        data, names = _read(options, "rows"), steps[0]._columns
        if names is None:
            warnings.warn("The model has no feature names, so features are matched by position.", stacklevel=1)
        else:  # The names show which way round the file is. Those from a file are always text.
            names = pd.Series(names, names.astype(str)).loc[lambda series: ~series.index.duplicated()]
            if not options.samples_in and data.index.isin(names.index).sum() > data.columns.isin(names.index).sum():
                data = data.T
            data = data.rename(columns=names.to_dict())
        for step in steps[:-1]:
            if not (_does_nothing(step) and hasattr(steps[-1], "prepare")):  # It would ask for the dropped features.
                data = step.transform(data)
        text = csv_text(membership(steps[-1], data))
    if options.out is None:
        sys.stdout.write(text)
    else:
        write_atomically(options.out, text.encode())
        print(f"Assigned {len(data)} samples. The table is {options.out}.")
