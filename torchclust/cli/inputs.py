"""What the commands read: the matrix, its preparation, labels and sample sheets."""

from __future__ import annotations

import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

from ..datasets import load_golub
from ..estimators import Preparation
from ..estimators.preparation.sheets import listed
from ..estimators.validation import per_row
from ..io import read_labels, read_matrix, read_sheet


def read_data(options: SimpleNamespace, samples_in: str | None = None) -> pd.DataFrame:
    """Return the matrix, with samples in rows."""
    if options.file == "golub" and not Path("golub").is_file():
        return load_golub().data
    details = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
    return read_matrix(
        options.file, options.samples_in or samples_in, max_bytes=options.max_megabytes * 2**20, **details
    )


def own_preparation(options: SimpleNamespace) -> Preparation:
    """Return the preparation that the options name."""
    return Preparation(**{name: getattr(options, name) for name in Preparation().get_params()})


def does_nothing(step: Any) -> bool:
    """Say whether a step is a `Preparation` with no option set."""
    return isinstance(step, Preparation) and step.get_params() == Preparation().get_params()


def prepared_data(options: SimpleNamespace, raw: pd.DataFrame, allow_missing: bool) -> tuple[Preparation, pd.DataFrame]:
    """Fit that preparation, and return it with the prepared rows."""
    preparation = own_preparation(options).fit(raw)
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


def labels_of(options: SimpleNamespace, path: Path | None, data: pd.DataFrame) -> Any:
    """Return a label per row of the data, missing for the samples that the file leaves out."""
    if path is None:
        if options.label_column:
            raise ValueError("--label-column needs a label file. Give one, or leave the option out.")
        return None
    labels = read_labels(path, options.label_column, encoding=options.encoding)
    return per_row(labels, path.name, data.index, len(data), partial=True)


def sheets_of(options: SimpleNamespace, annotating: bool = False) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Return the covariates and the annotations. Unless `annotating`, those only hold the covariates."""
    annotations = None if options.annotations is None else read_sheet(options.annotations, encoding=options.encoding)
    if not options.adjust_for:
        if annotations is not None and not annotating:
            raise ValueError("Here --annotations only holds columns for --adjust-for. Name them, or leave it out.")
        return None, annotations
    columns = [] if annotations is None else list(annotations.columns)
    first = options.adjust_for[0]
    if len(options.adjust_for) == 1 and first not in columns and Path(first).expanduser().is_file():
        return read_sheet(first, encoding=options.encoding), annotations
    names = [name.strip() for each in options.adjust_for for name in ([each] if each in columns else each.split(","))]
    if annotations is None or (absent := [name for name in names if name not in columns]):
        raise ValueError(
            f"--adjust-for {listed(names if annotations is None else absent)} is neither one file nor a column of "
            f"--annotations, which {f'has {listed(columns)}' if columns else 'was not given'}."
        )
    return annotations[list(dict.fromkeys(names))], annotations
