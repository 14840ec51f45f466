"""MATLAB's .mat: through SciPy up to version 7, and as HDF5 from 7.3."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import io, sparse

from ..notes import unsound
from ..source import Source, check_matrix
from ..table import Table
from .variables import Variable, from_variables

MAGIC = rb"MATLAB \d\.\d MAT-file|(?s:[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\x02-\x40]\0\0\0[A-Za-z])"
"""Version 4 has no mark, and starts with its first variable's type, shape and name."""

_NUMERIC = ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


def read(source: Source) -> Table:
    """Read the matrix among the variables, which may be the fields of a struct."""
    with unsound("a MATLAB file"):
        if source.head.startswith(b"MATLAB 7.3"):
            import h5py

            with h5py.File(source.path, "r") as file:
                return from_variables(dict(_stored(file, "")), source.options, "MATLAB file")
        with source.path.open("rb") as file:
            for _, shape, kind in io.whosmat(file):
                if kind != "sparse":  # Variables are compressed, so the file's size says little.
                    check_matrix(shape, source.options.max_bytes, 4)
            file.seek(0)
            loaded = io.loadmat(file, simplify_cells=True, spmatrix=False)
        return from_variables(dict(_loaded(loaded, "")), source.options, "MATLAB file")


def _loaded(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _loaded(value, f"{prefix}{name}.")
        elif (isinstance(value, np.ndarray) or sparse.issparse(value)) and not name.startswith("__"):
            padded = value.dtype.kind == "U"  # The rows of a character matrix are filled up with spaces.
            yield prefix + name, Variable.of(np.char.rstrip(value) if padded else value)


def _stored(group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
    """HDF5 lists the dimensions in the other order than MATLAB does."""
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            yield prefix + name, Variable(shape, True, partial(_sparse, item, shape), is_sparse=True)
        elif isinstance(item, h5py.Group):
            yield from _stored(item, f"{prefix}{name}.")
        elif kind in _NUMERIC:
            yield prefix + name, Variable(item.shape[::-1], True, partial(np.transpose, item))
        elif kind == "cell":
            yield prefix + name, Variable(item.shape[::-1], False, partial(_strings, item))


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    return sparse.csc_array((group["data"][()], group["ir"][()].astype(int), group["jc"][()].astype(int)), shape)


def _strings(cell: Any) -> np.ndarray:
    def one(item: Any) -> Any:
        if item.attrs.get("MATLAB_empty"):
            return ""
        is_text = item.attrs.get("MATLAB_class") == b"char"
        return item[()].astype("<u2").tobytes().decode("utf-16-le") if is_text else item[()].flat[0]

    return np.array([one(cell.file[reference]) for reference in cell[()].flat], dtype=object)
