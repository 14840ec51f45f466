"""Reading a matrix from any of the formats that people bring."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from ...estimators.validation import check_choice
from .cells import MAX_BYTES, Cells, check_size, read_bytes, read_cells, report
from .layout import listed, rectangle
from .tables import named_numbers


@contextmanager
def naming(path: str | Path) -> Iterator[Path]:
    """Check that a file exists, and put its name before any complaint about it."""
    file = Path(path).expanduser()
    if file.is_dir() or not file.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    try:
        yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {file.name}. {error}") from None


def read_matrix(
    path: str | Path,
    samples_in: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read delimited text, .xlsx, .gct, a GEO series matrix, .npy or .h5ad, and return samples in rows.

    Names stay text, as typed. Whatever is dropped or assumed comes as a warning.

    Args:
        path: The file, which may be compressed. Its contents decide its format.
        samples_in: `"rows"` or `"columns"`. By default the format decides, or else a guess that is reported.
        decimal: `"."` or `","`, where the numbers leave it open.
        encoding: The text's encoding, where it is neither marked nor UTF-8.
        sheet: A workbook's sheet; by default the first.
        max_bytes: The most that the file may hold once unpacked.
    """
    check_choice("samples_in", samples_in, (None, "rows", "columns"))
    check_choice("decimal", decimal, (None, ".", ","))
    with naming(path) as file:
        settled = None
        if file.suffix.lower() == ".h5ad":
            frame, settled = _read_h5ad(file, max_bytes), "rows"
        elif (content := read_bytes(file, max_bytes)).startswith(b"\x93NUMPY"):
            frame = _read_npy(content, max_bytes)
        else:
            cells = read_cells(content, encoding, sheet)
            grid, lines = _gct(cells) if cells.kind == "gct" else rectangle(cells)
            frame = named_numbers(grid, lines, cells.separator, decimal, cells.kind != "table")
            settled = None if cells.kind == "table" else "columns"
    frame = frame.T if (samples_in or settled or _guess_layout(frame)) == "columns" else frame
    frame.attrs = {}
    for kind, names in (("sample", frame.index), ("feature", frame.columns)):
        if not names.is_unique:
            report(
                f"{names.duplicated().sum()} {kind} names repeat, and all were kept: "
                f"{listed(list(names[names.duplicated()]))}."
            )
    return frame.rename_axis(index="sample", columns=None)


def _guess_layout(frame: pd.DataFrame) -> str:
    corner, (n_rows, n_columns) = frame.attrs.get("corner", ""), frame.shape
    if re.search("sample|patient|subject|cell", corner, re.IGNORECASE):
        layout = "rows"
    elif re.search("gene|probe|feature|id_ref|transcript|protein|voxel", corner, re.IGNORECASE):
        layout = "columns"
    else:
        layout = "columns" if frame.attrs.get("has_row_names") and n_rows >= max(300, 3 * n_columns) else "rows"
    n_samples, n_features, other = (n_rows, n_columns, "columns") if layout == "rows" else (n_columns, n_rows, "rows")
    report(
        f"Assumed that samples are in {layout}: {n_samples} samples of {n_features} features. If not, give "
        f"--samples-in {other} (samples_in={other!r})."
    )
    return layout


def _gct(cells: Cells) -> tuple[np.ndarray, list[int]]:
    try:
        n_features, n_samples, *rest = (int(cell) for cell in cells.rows[1] if cell)
        n_row_notes, n_column_notes = rest or (1, 0)
    except (ValueError, IndexError):
        raise ValueError("The second line of a .gct file must give the numbers of features and samples.") from None
    width, order = 1 + n_row_notes + n_samples, [2, *range(3 + n_column_notes, len(cells.rows))]
    uneven = [
        cells.lines[i]
        for i in order
        if i < len(cells.rows) and (len(cells.rows[i]) < width or any(cells.rows[i][width:]))
    ]
    if len(order) != n_features + 1 or uneven or not n_features:
        found = f"line {uneven[0]} has another width" if uneven else f"it has {len(order) - 1} features"
        raise ValueError(
            f"It declares {n_features} features and {n_samples} samples, but {found}. Mend it, or copy it again."
        )
    if n_row_notes or n_column_notes:
        notes = cells.rows[2][1 : 1 + n_row_notes] + [row[0] for row in cells.rows[3 : 3 + n_column_notes]]
        report(f"Dropped the annotations {listed(notes)}.")
    rows = [[cells.rows[i][0], *cells.rows[i][1 + n_row_notes : width]] for i in order]
    return np.array(rows, dtype=object), [cells.lines[i] for i in order]


def _read_npy(content: bytes, max_bytes: int) -> pd.DataFrame:
    stream, formats = io.BytesIO(content), np.lib.format
    header = formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = header(stream)
    if len(shape) != 2 or dtype.kind not in "fiub":
        raise ValueError(f"It holds {dtype} values of shape {shape}. Save a two-dimensional array of real numbers.")
    check_size(math.prod(shape) * dtype.itemsize, max_bytes)
    values = np.load(io.BytesIO(content), allow_pickle=False)
    names = ([f"{kind}_{index + 1}" for index in range(size)] for kind, size in zip(("row", "column"), shape))
    return pd.DataFrame(values if dtype == np.float32 else values.astype(float), *names)


def _read_h5ad(path: Path, max_bytes: int) -> pd.DataFrame:
    try:
        import anndata
        import h5py
    except ImportError:
        raise ValueError("The .h5ad format needs the anndata package. Install it with: pip install anndata") from None
    try:
        with h5py.File(path, "r") as file:
            stored = file["X"]
            shape = stored.shape if isinstance(stored, h5py.Dataset) else stored.attrs["shape"]
            check_size(4 * math.prod(map(int, shape)), max_bytes)
            values, samples, features = (anndata.io.read_elem(file[name]) for name in ("X", "obs", "var"))
            if len(file.get("layers", ())) or "raw" in file:
                report("Only the matrix X was read, and no other layer.")
    except (OSError, KeyError) as error:
        raise ValueError(f"It is not a sound .h5ad file with a matrix X ({error}). Write it again.") from None
    values = values.toarray() if sparse.issparse(values) else values
    return pd.DataFrame(values if values.dtype == np.float32 else values.astype(float), samples.index, features.index)
