"""Data that comes with more than its values: a frame from a file, sparse counts, AnnData, and other arrays."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from .._warnings import warn
from ..models.statistics import spans

ANALYSED_CELLS = 2**24
"""`analyze` makes a sparse matrix of up to this many cells dense as it is, and filters a larger one."""

_FEWEST_FEATURES = 2000
"""The filter keeps at least this many features, as is usual for single cells, if there is room."""

WRITER, PER_SAMPLE = "torchclust", ("confidence", "outlier")
"""How `analyze` signs its entry in an AnnData's `uns`, and what it adds to `obs` beside the clusters."""

_ENTRIES_PER_BLOCK = 2**22
_ANNOTATIONS = "torchclust_annotations"


def attach_annotations(frame: pd.DataFrame, sheet: pd.DataFrame) -> None:
    """Keep a sheet with a frame. As JSON it survives selection, `concat` and `to_parquet`, and is cheap to copy."""
    columns = {name: column.astype(object).where(column.notna(), None).tolist() for name, column in sheet.items()}
    frame.attrs[_ANNOTATIONS] = json.dumps({"samples": sheet.index.tolist(), "columns": columns})


def annotations_of(data: Any) -> pd.DataFrame:
    """Return what the file behind a frame of `read_matrix` says about the frame's samples, or an AnnData's `obs`.

    The table has a row for each sample, and no columns if nothing is known.
    """
    if is_anndata(data):
        return data.obs
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"Only a DataFrame or an AnnData carries annotations, got {type(data).__name__}.")
    if _ANNOTATIONS not in data.attrs:
        return pd.DataFrame(index=data.index)
    stored = json.loads(data.attrs[_ANNOTATIONS])
    sheet = pd.DataFrame(stored["columns"], pd.Index(stored["samples"]))
    if sheet.index.is_unique and data.index.isin(sheet.index).all():
        return sheet.loc[data.index].set_axis(data.index)
    if sheet.index.equals(data.index):
        return sheet.set_axis(data.index)
    warn(
        "The samples no longer have the names that their file gave them, so its annotations are not used. To use "
        "them, take annotations_of(data) before renaming, and pass it as annotations.",
        stacklevel=2,
    )
    return pd.DataFrame(index=data.index)


def is_anndata(data: Any) -> bool:
    """Say whether data is an AnnData, without importing that package."""
    return all(hasattr(type(data), name) for name in ("obs", "var", "layers", "X"))


def own_results(uns: Mapping[str, Any]) -> list[str]:
    """Return the columns of an AnnData's `obs` that earlier analyses wrote. They are no annotations."""
    keys = [key for key, each in uns.items() if isinstance(each, Mapping) and each.get("written_by") == WRITER]
    return [name for key in keys for name in (key, *(f"{key}_{each}" for each in PER_SAMPLE))]


def coordinate_names(embedding: str, count: int) -> pd.Index:
    """Return the names of an embedding's columns, which count from 1."""
    return pd.Index([f"{embedding}_{number}" for number in range(1, count + 1)])


def as_pandas(data: Any) -> Any:
    """Return an Arrow table or a Polars frame as a DataFrame with its names, and all else as it is."""
    is_table = any(hasattr(type(data), name) for name in ("column_names", "get_columns"))
    return data.to_pandas() if is_table and hasattr(type(data), "to_pandas") else data


def sparse_values(frame: pd.DataFrame) -> Any:
    """Return a frame's values as a SciPy matrix if all its columns are sparse around zero, and otherwise None."""
    types = set(frame.dtypes)
    is_sparse = all(isinstance(each, pd.SparseDtype) and each.fill_value == 0 for each in types)
    return frame.sparse.to_coo() if types and is_sparse else None


def from_dlpack(data: Any) -> Any:
    """Return another library's array, such as CuPy's or JAX's, as a tensor on its memory, and all else as it is."""
    if not hasattr(type(data), "__dlpack__") or isinstance(data, (torch.Tensor, np.ndarray, pd.DataFrame, pd.Series)):
        return data
    if (backward := _running_backward(data)) is not None:  # Torch would end the process.
        data = backward.copy()
    try:
        return torch.from_dlpack(data)
    except Exception as error:  # Each library refuses in its own way, as for text or an array on several devices.
        with contextlib.suppress(Exception):
            if hasattr(data, "__array__"):
                return np.asarray(data)
        raise TypeError(
            f"This {type(data).__name__} cannot be shared with torch ({error}). Pass numbers that lie on one device, "
            "or convert it to a NumPy array."
        ) from None


def _running_backward(data: Any) -> Any:
    """Return an array, or NumPy's view of it, if it has a negative stride."""
    if not hasattr(data, "strides"):
        with contextlib.suppress(Exception):  # NumPy can look only at the host's memory, and at its own dtypes.
            data = np.from_dlpack(data)
    return data if min(getattr(data, "strides", None) or [0]) < 0 else None


def densified(matrix: Any, wanted_cells: int, most_cells: int) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Make a sparse matrix dense, with only its most variable features if it has more than `wanted_cells`.

    Returns the values, the positions of the features that were kept, and a sentence if any was not.
    """
    (n_samples, n_features), note = matrix.shape, None
    matrix = sparse.csr_array(matrix)
    n_kept = min(max(wanted_cells // n_samples, _FEWEST_FEATURES), max(most_cells // n_samples, 1))
    kept = np.arange(n_features)
    if n_kept < n_features:
        variances = _variances(matrix)
        kept = np.sort(np.argsort(-variances, kind="stable")[: min(n_kept, max(np.count_nonzero(variances), 1))])
        matrix = matrix[:, kept]
        note = f"We kept the {len(kept)} most variable of {n_features} features before making the sparse matrix dense."
    return dense_floats(matrix), kept, note


def dense_floats(matrix: Any) -> np.ndarray:
    """Return a sparse matrix as a dense one. A large one is float32 if that changes no value."""
    values = sparse.csr_array(matrix).data
    is_large = matrix.shape[0] * matrix.shape[1] > ANALYSED_CELLS
    is_single = matrix.dtype == np.float32 or (is_large and np.array_equal(values.astype(np.float32), values))
    return matrix.astype(np.float32 if is_single else float, copy=False).toarray(order="C")


def _variances(matrix: Any) -> np.ndarray:
    """Return each feature's variance: for counts, of their logarithms at equal depth. No label plays a part."""
    n_samples, n_features = matrix.shape
    parts = spans(n_samples, n_samples * _ENTRIES_PER_BLOCK // max(matrix.nnz, 1))

    def blocks() -> Iterator[Any]:
        for part in parts:
            block = matrix[part].astype(float)
            block.sum_duplicates()
            np.nan_to_num(block.data, copy=False, posinf=0, neginf=0)
            yield block

    found = [(each.sum(1), ((each.data >= 0) & (each.data == each.data.round())).all()) for each in blocks()]
    depths, sums = np.concatenate([own for own, _ in found]).clip(1), np.zeros((2, n_features))
    factors, are_counts = np.median(depths) / depths, all(whole for _, whole in found)
    for part, block in zip(parts, blocks()):
        values = np.log1p(block.data * factors[part].repeat(np.diff(block.indptr))) if are_counts else block.data
        sums += [np.bincount(block.indices, each, n_features) / n_samples for each in (values, values**2)]
    return np.maximum(sums[1] - sums[0] ** 2, 0)
