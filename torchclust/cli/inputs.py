"""What the commands read: the matrix, its preparation, labels and sample sheets."""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._warnings import warn
from ..datasets import load_golub
from ..estimators import Preparation, annotations_of
from ..estimators.names import respelled
from ..estimators.preparation.sheets import as_sheet, listed
from ..estimators.validation import per_row
from ..io import read_labels, read_sheet
from ..io.readers.matrices import as_frame, read_arranged
from ..io.readers.notes import naming
from ..io.readers.source import Options
from ..io.readers.table import Table


def read_table(options: SimpleNamespace, samples_in: Any = None) -> Table:
    """Return the file's table, with samples in rows. `samples_in` applies if the options do not say."""
    reading = Options(
        **{name: getattr(options, name) for name in ("decimal", "encoding", "sheet", "layer", "long", "as_is")},
        missing=tuple(options.missing or ()),
        set_aside=tuple(options.set_aside or ()),
        max_bytes=options.max_megabytes * 2**20,
        use_rep=getattr(options, "use_rep", None),
    )
    if reading.use_rep is not None and reading.layer is not None:
        raise ValueError("--layer and --use-rep each name the matrix to read. Give one of them.")
    table = read_arranged(options.file, options.samples_in or samples_in, reading)
    if reading.use_rep is not None and table.format != "AnnData":
        raise ValueError(f"--use-rep names an embedding of an .h5ad file, and this is {table.format}. Leave it out.")
    return table


def read_data(options: SimpleNamespace, most_cells: int | None = None, side: Any = None) -> tuple[pd.DataFrame, str]:
    """Return the matrix with samples in rows, and what it came from. A sparse one is filtered to `most_cells`."""
    if _is_bundled(options):
        return load_golub().data, "the bundled data of Golub et al. (1999)"
    table = read_table(options, side)
    with naming(options.file, folders=True):
        data = as_frame(table, options.max_megabytes * 2**20, most_cells)
    return data, f"{table.format}, with the samples in {table.samples_in}"


def read_for_model(options: SimpleNamespace, names: pd.Index | None) -> pd.DataFrame:
    """Return new samples for a model with these features. Its names show which way round the file is."""
    if _is_bundled(options):
        return load_golub().data
    wanted = [] if names is None else list(names.astype(str))  # Those from a file are always text.

    def are_features(axis: Any) -> np.ndarray:
        return respelled(pd.Index(axis.names), pd.Index(wanted))[0].isin(wanted)

    def side(table: Table) -> str:
        in_rows, in_columns = (are_features(axis).sum() for axis in (table.rows, table.columns))
        return "columns" if in_rows > in_columns else "rows" if in_columns else table.samples_in or "rows"

    table = read_table(options, side)
    if sparse.issparse(table.values) and (known := are_features(table.columns)).any():
        table.values = table.values.tocsc()
        table = table.without_columns(~known)
    with naming(options.file, folders=True):
        data = as_frame(table, options.max_megabytes * 2**20, whole=True)
    # What is an annotation here may have been a feature in the model's data.
    sheet = annotations_of(data)
    for name in sheet.columns.intersection(wanted).difference(data.columns):
        data[name] = sheet[name]
    return data if names is None else data.rename(columns=dict(zip(reversed(wanted), reversed(names))))


def _is_bundled(options: SimpleNamespace) -> bool:
    return options.file == "golub" and not getattr(options, "use_rep", None) and not Path("golub").is_file()


def own_preparation(options: SimpleNamespace) -> Preparation:
    """Return the preparation that the options name."""
    return Preparation(**{name: getattr(options, name) for name in Preparation().get_params()})


def own_steps(options: SimpleNamespace) -> str:
    """Return that preparation in words."""
    steps = {
        "impute": "filled missing cells with their feature's {impute}",
        "clip": "limited the values to {clip}",
        "dudoit": "dropped the features that fail Dudoit's filter",
        "log": "took log2(x + {log_offset:g})",
        "top_features": "kept the {top_features} most variable features",
        "standardize": "scaled each feature to a variance of 1",
    }
    return "; ".join(text.format(**vars(options)) for name, text in steps.items() if getattr(options, name))


def does_nothing(step: Any) -> bool:
    """Say whether a step is a `Preparation` with no option set."""
    return isinstance(step, Preparation) and step.get_params() == Preparation().get_params()


def prepared_data(options: SimpleNamespace, raw: pd.DataFrame, allow_missing: bool) -> tuple[Preparation, pd.DataFrame]:
    """Fit that preparation, and return it with the prepared rows."""
    preparation = own_preparation(options).fit(raw)
    data = preparation.transform(raw)
    data.attrs = raw.attrs
    if data.shape[1] < raw.shape[1]:
        warn(f"The preparation kept {data.shape[1]} of {raw.shape[1]} features.", stacklevel=1)
    if options.impute and (filled := raw.isna().to_numpy()[:, preparation.support_].sum()):
        warn(f"Filled {filled} missing cells with their feature's {options.impute}.", stacklevel=1)
    rows, columns = data.isna().to_numpy().nonzero()
    if len(rows) and not allow_missing:
        raise ValueError(
            f"The data has {len(rows)} missing values; the first is for sample {data.index[rows[0]]!r}, feature "
            f"{data.columns[columns[0]]!r}. Add --impute median; or let analyze fill them (--prepare auto) or "
            "integrate them out (--method mixture)."
        )
    return preparation, data


def labels_of(options: SimpleNamespace, path: Path | None, index: pd.Index) -> Any:
    """Return a label per sample, missing for the samples that the file leaves out."""
    if path is None:
        if options.label_column:
            raise ValueError("--label-column needs a label file. Give one, or leave the option out.")
        return None
    labels = read_labels(path, options.label_column, encoding=options.encoding)
    return per_row(labels, path.name, index, len(index), partial=True)


def sheets_of(
    options: SimpleNamespace, own: pd.DataFrame, annotating: bool = False
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Return the covariates and the sheet of --annotations.

    `own` is what came with the data. Unless `annotating`, --annotations only holds the covariates.
    """
    annotations = None if options.annotations is None else read_sheet(options.annotations, encoding=options.encoding)
    if not options.adjust_for:
        if annotations is not None and not annotating:
            raise ValueError("Here --annotations only holds columns for --adjust-for. Name them, or leave it out.")
        return None, annotations
    columns = [*([] if annotations is None else annotations.columns), *own.columns]
    first = options.adjust_for[0]
    if len(options.adjust_for) == 1 and first not in columns and Path(first).expanduser().is_file():
        return read_sheet(first, encoding=options.encoding), annotations
    names = [name.strip() for each in options.adjust_for for name in ([each] if each in columns else each.split(","))]
    if absent := [name for name in names if name not in columns]:
        known = f"Those are {listed(columns)}." if columns else "--annotations was not given, and the data has none."
        raise ValueError(f"--adjust-for {listed(absent)} is neither one file nor a column of annotations. {known}")
    names = list(dict.fromkeys(names))
    given = [name for name in names if annotations is not None and name in annotations]
    if annotations is not None and given == names:
        return annotations[names], annotations
    if annotations is not None and given:
        own = own.assign(**as_sheet(annotations[given], "--annotations", own.index, len(own), quiet=True))
    return own[names], annotations
