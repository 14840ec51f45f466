"""The one input check: matrices, per-row arguments, numbers and seeds."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.utils import check_array
from torch import Tensor
from torch.utils.data import DataLoader

from .._warnings import warn
from ..inference.processes import gather
from ..inference.runtime import seeded
from ..inference.significance import draws_for
from .containers import as_pandas, dense_floats, from_dlpack, is_anndata, sparse_values
from .names import by_occurrence, respelled, some

MOST_DRAWS = 10**7
"""A level that needs more draws than this is refused, unless so many are asked for."""

MAX_DENSIFIED = 2**27
_FEWEST_DISTANCES = 5
_IMPUTE = "Impute them, or fit a PenalizedGaussianMixture of a diagonal or factor type, which integrates them out."
_UNFIT_DEVICES = {"mps": "has no float64, in which sums are kept even for float32 data", "meta": "holds no values"}


class OutOfRange(ValueError):
    """Values are outside the range that a preparation or a model can take."""


@dataclass(frozen=True)
class Table:
    """A checked (n, p) float tensor that must not be written to, with a DataFrame's names if it had any."""

    values: Tensor
    index: pd.Index | None = None
    columns: pd.Index | None = None


def as_table(X: Any, device: Any = None, *, allow_nan: bool = False, min_rows: int = 1, first_row: int = 0) -> Table:
    """Check `X`. It stays float32 if it is, and becomes float64 otherwise; an array keeps its device by default."""
    if isinstance(X, (str, PurePath)):
        raise ValueError(f"X must hold the data, and is the path {str(X)!r}. Read the file with read_matrix first.")
    X = from_dlpack(as_pandas(X))
    index, columns = (X.index, X.columns) if isinstance(X, pd.DataFrame) else (None, None)
    if isinstance(X, Tensor) and X.ndim == 2 and X.numel() and len(X) >= min_rows and not X.is_complex():
        values = X.detach() if X.layout == torch.strided else _densified(X.detach(), X.to_dense)
    else:
        values = from_numpy(_as_array(X.detach().cpu().numpy() if isinstance(X, Tensor) else X, min_rows))
    values = values.to(as_device(values.device if device is None else device))
    table = Table(values if values.dtype == torch.float32 else values.double(), index, columns)
    if not table.values.sum().isfinite():
        _refuse(table, table.values.isinf(), "infinite", "Replace them, or clip before taking logs.", first_row)
        if not allow_nan:
            _refuse(table, table.values.isnan(), "missing (NaN)", _IMPUTE, first_row)
    if min_rows > 1:  # It is about to be fitted or tested.
        refuse_distances(table.values)
    return table


def refuse_distances(x: Tensor) -> None:
    """Raise if (n, p) values seem to be the distances between their own rows."""
    if len(x) != x.shape[1] or len(x) < _FEWEST_DISTANCES or x.diagonal().any():
        return
    if (x >= 0).all() and (x > 0).sum() > x.numel() / 2 and torch.allclose(x, x.T, 1e-4):
        raise ValueError(
            "The table is square and symmetric with a zero diagonal, so it seems to hold distances between samples, "
            "in which even one Gaussian shows clusters. Pass the measurements themselves, or coordinates that are "
            "made from the distances, as by scikit-learn's MDS."
        )


def _as_array(X: Any, min_rows: int) -> np.ndarray:
    if is_anndata(X):
        raise TypeError("Only analyze takes an AnnData. Here, pass its values as a frame: adata.to_df(layer).")
    if isinstance(X, Mapping) and not sparse.issparse(X):  # SciPy's dictionary of keys is both.
        raise TypeError("Only analyze, and the model that it makes of them, take a dict of blocks. Pass one table.")
    if isinstance(X, DataLoader):
        raise TypeError("Only mixtures stream a DataLoader. Here, pass all rows as one tensor or array.")
    if isinstance(X, pd.DataFrame) and any(isinstance(each, pd.SparseDtype) for each in X.dtypes.unique()):
        X = np.asarray(X) if (matrix := sparse_values(X)) is None else matrix
    if sparse.issparse(X):
        X = _densified(X, lambda: dense_floats(X) if X.ndim == 2 and X.dtype.kind != "c" else X.toarray())
    elif isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    elif isinstance(X, pd.DataFrame) and all(map(_is_plain, set(X.dtypes))):
        X = X.to_numpy(np.result_type(*set(X.dtypes), bool))  # scikit-learn would look at each column in turn.
    elif isinstance(X, pd.DataFrame):
        odd = {dtype for dtype in set(X.dtypes) if not pd.api.types.is_numeric_dtype(dtype)}
        for position in np.flatnonzero([dtype in odd for dtype in X.dtypes]) if odd else ():
            column = X.iloc[:, position]
            if column.dtype.kind in "mM" or (pd.to_numeric(column, errors="coerce").isna() & column.notna()).any():
                raise ValueError(f"Column {column.name!r} is not numeric. Drop it, or make it the index.")
        if not X.columns.is_unique:  # scikit-learn refuses repeated names, and needs none here.
            X = X.set_axis(range(X.shape[1]), axis=1)
    if type(X) is np.ndarray and X.ndim == 2 and _is_plain(X.dtype) and X.size and len(X) >= min_rows:
        # scikit-learn converts under its own warning filters, which threads that overlap would leave behind.
        return X if X.dtype == np.float32 else X.astype(np.float64, copy=False)
    return check_array(X, dtype=[np.float64, np.float32], ensure_all_finite=False, ensure_min_samples=min_rows)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _densified(X: Any, densify: Any) -> Any:
    if math.prod(X.shape) > MAX_DENSIFIED:
        raise ValueError(
            f"This sparse matrix would take {math.prod(X.shape) * 8 / 1e9:.1f} GB as a dense one. Select fewer "
            "features first, or convert it yourself. analyze does the former for a SciPy matrix."
        )
    return densify()


def _refuse(table: Table, bad: Tensor, kind: str, remedy: str, first_row: int) -> None:
    if bad.any():
        row, column = divmod(int(bad.flatten().byte().argmax()), bad.shape[1])
        row_name = row + first_row if table.index is None else table.index.tolist()[row]
        column_name = column if table.columns is None else table.columns.tolist()[column]
        raise ValueError(
            f"The data has {int(bad.sum())} {kind} values; the first is at row {row_name!r}, column "
            f"{column_name!r}. {remedy}"
        )


def from_numpy(array: np.ndarray) -> Tensor:
    """Share a contiguous array's memory, even if it is read-only: nothing here writes to an input."""
    array = array.copy() if min(array.strides) < 0 else np.ascontiguousarray(array)
    if not array.flags.writeable:  # Torch would warn, so it gets the same memory without that flag.
        layout = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=layout, owner=array))
    return torch.from_numpy(array)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return a tensor's values as an array."""
    return tensor.detach().cpu().numpy()


def as_device(device: Any) -> torch.device:
    """Check that a device exists, and can compute in float64."""
    if (kind := str(device).split(":")[0]) in _UNFIT_DEVICES:
        raise ValueError(f"The device {kind!r} {_UNFIT_DEVICES[kind]}. Pass device='cpu' or 'cuda'.")
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"The device {device!r} is not available here ({str(error)[:80]}). Use 'cpu'.") from None


def is_available(device: Any) -> bool:
    """Say whether this machine can compute on a device."""
    try:
        as_device(device)
    except ValueError:
        return False
    return True


def in_fitted_order(X: Any, columns: pd.Index | None) -> Any:
    """Put a DataFrame's columns in the order of those that were fitted."""
    X = as_pandas(X)
    if columns is None or not isinstance(X, pd.DataFrame) or X.columns.equals(columns):
        return X
    X = with_fitted_names(X, columns)
    if not (found := columns.isin(X.columns)).all():
        raise ValueError(f"{absence(X.columns, columns, found)} Add or rename them.")
    if columns.is_unique and X.columns[X.columns.isin(columns)].is_unique:
        return X[columns]
    # Features that share a name are told apart by their order, so each name must occur as often as in the fit.
    wanted, given = (by_occurrence(columns.unique().get_indexer(names)) for names in (columns, X.columns))
    positions = given.get_indexer(wanted)
    if (positions < 0).any() or X.columns.isin(columns).sum() != len(columns):
        raise ValueError(
            "Feature names repeat, and not as often as in the fit, so they cannot be matched. Give each name as "
            "many columns as it had, or make the names unique."
        )
    return X.iloc[:, positions]


def with_fitted_names(X: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    """Spell a frame's columns as the fitted ones are spelled, with a note."""
    names, how = respelled(X.columns, columns)
    if not how:
        return X
    warn(f"We matched features that are spelled in another way: {how}.", stacklevel=5)
    return X.set_axis(names, axis=1)


def absence(given: pd.Index, wanted: pd.Index, found: np.ndarray) -> str:
    """Return a sentence on the wanted features that were not found, with names from both sides."""
    lacks = f"The data lacks {(~found).sum()} of the {len(wanted)} fitted features, such as {some(wanted[~found])}."
    others = given[~given.isin(wanted)]
    return lacks + f" It has {len(others)} others, such as {some(others)}." * bool(len(others))


def matched_by_name(values: Any, name: str, index: pd.Index | None, *, partial: bool = False) -> Any:
    """Put a Series or a DataFrame in the order of the rows' names, if they have any. It may lack some if `partial`."""
    if not isinstance(values, pd.Series | pd.DataFrame) or index is None or values.index.equals(index):
        return values
    if values.attrs.get("by_position"):  # A file that names no samples.
        return values
    if not values.index.is_unique or not index.is_unique:
        raise ValueError(
            f"Sample names repeat, so {name[0].lower()}{name[1:]} cannot be matched by name. Make them unique."
        )
    values = values.set_axis(with_samples_names(values.index, index, name))
    absent = index.difference(values.index, sort=False)
    if len(absent) == len(index) or (len(absent) and not partial):
        raise ValueError(
            f"{name} lacks {len(absent)} of the {len(index)} samples, such as {absent.tolist()[0]!r}. Give it "
            "the data's sample names; or pass an array, to match by position."
        )
    strangers = values.index.difference(index, sort=False)
    if partial and len(strangers):
        warn(f"{name} has {len(strangers)} samples that the data lacks, such as {strangers[0]!r}.", stacklevel=4)
    return (values.astype(object) if len(absent) else values).reindex(index)


def with_samples_names(given: pd.Index, wanted: pd.Index, name: str) -> pd.Index:
    """Spell the samples of a sheet as the data spells them, with a note."""
    names, how = respelled(given, wanted)
    if how:
        warn(f"{name} spells some samples in another way than the data. We matched {how}.", stacklevel=5)
    return names


def per_row(values: Any, name: str, index: pd.Index | None, n_rows: int, *, partial: bool = False) -> np.ndarray:
    """Return one value per row. A Series or a mapping is matched to a DataFrame's rows by name."""
    values = from_dlpack(values)
    if isinstance(values, Mapping):
        values, index = pd.Series(values), pd.RangeIndex(n_rows) if index is None else index
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    values = matched_by_name(values, name, index, partial=partial)
    if isinstance(values, (list, tuple)) and set(map(type, values)) != {int}:
        values = pd.Series(values, dtype=object)  # NumPy would turn a NaN among strings into the text "nan".
    array = to_numpy(values) if isinstance(values, Tensor) else np.asarray(values)
    if array.shape != (n_rows,):
        raise ValueError(f"{name} must have one entry for each of the {n_rows} rows, but its shape is {array.shape}.")
    return array


def encode_labels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return codes from 0, with -1 for None, NaN and empty text, and the sorted names."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and np.can_cast(values.dtype, np.int64):
        return _encode_integers(values.astype(np.int64, copy=False))
    labels = np.array(pd.Series(values, dtype=object))
    labels[pd.isna(labels)] = None  # pandas' own NA cannot be compared with text.
    labels[labels == ""] = None
    codes, names = pd.factorize(labels, sort=True)
    classes = pd.Series(names).infer_objects().to_numpy()
    whole = classes.dtype.kind == "f" and np.isfinite(classes).all() and (classes == classes.round()).all()
    return codes, classes.astype(np.int64) if whole else classes


def _encode_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count the values where their range is small, which is many times faster than sorting them."""
    if not len(values) or int(values.max()) - int(least := values.min()) > len(values):
        return np.unique(values, return_inverse=True)[::-1]
    present = np.bincount(shifted := values - least) > 0
    return (present.cumsum() - 1)[shifted], np.flatnonzero(present) + least


def as_weights(values: Any, index: pd.Index | None, n_rows: int) -> np.ndarray:
    """Check sample weights."""
    array = per_row(values, "sample_weight", index, n_rows)
    weights = pd.to_numeric(pd.Series(array), errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must hold finite numbers that are not negative. Use 0 to leave a row out.")
    return weights


def check_integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    """Return `value` if it is a finite number between `low` and `high`, which count only if `closed`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not (low <= value <= high if closed else low < value < high):
        limits = f"between {low} and {high}" if high < math.inf else f"{'of at least' if closed else 'above'} {low}"
        raise ValueError(f"{name} must be a finite number {limits}, got {value!r}.")
    return float(value)


def check_alpha(name: str, alpha: Any, n_sim: int) -> float:
    """Return a test's level, if the draws that it needs are within reach."""
    if (needed := draws_for(max(check_number(name, alpha, 0, 1), 1e-300), 0)) > max(MOST_DRAWS, n_sim):
        raise ValueError(
            f"{name}={alpha:g} would need {needed:,} draws, which take hours or more: a p-value cannot fall below one "
            f"over their number. Choose a level of at least {draws_for(1, 0) / MOST_DRAWS:g}, or ask for so many draws "
            "with n_sim (--n-sim)."
        )
    return float(alpha)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, (str, type(None))) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def count_distinct(blocks: Iterable[Tensor], enough: int) -> int:
    """Count distinct rows, stopping at `enough`."""
    seen: set[bytes] = set()
    for block in blocks:
        for part in (block[: 4 * enough], block[4 * enough :]):
            candidates = part.unique(dim=0) if len(part) > 4 * enough else part
            for row in candidates:
                seen.add(to_numpy(row + 0.0).tobytes())
                if len(seen) >= enough:
                    return enough
    return len(seen)


def check_distinct(n_distinct: int, n_clusters: int, name: str) -> None:
    """Raise if there are fewer distinct rows than clusters."""
    if n_distinct < n_clusters:
        raise ValueError(
            f"The data has only {n_distinct} distinct rows, too few for {name}={n_clusters}. Lower {name}."
        )


def as_generator(random_state: Any, device: torch.device, distributed: bool = False) -> torch.Generator:
    """Return a generator of our own. None takes fresh entropy, so the global random state is never used."""
    if isinstance(random_state, torch.Generator):
        seed = int(torch.randint(2**62, (), generator=random_state, device=random_state.device))
    elif isinstance(random_state, np.random.RandomState):
        seed = int(random_state.randint(2**31))
    elif random_state is None or isinstance(random_state, np.random.Generator):
        seed = int(np.random.default_rng(random_state).integers(2**62))
    else:
        # Hashing keeps our draws apart from data that was made with torch.manual_seed at the same seed.
        seed = int(np.random.default_rng(check_integer("random_state", random_state, 0)).integers(2**62))
    return seeded(gather(seed, distributed)[0], device)
