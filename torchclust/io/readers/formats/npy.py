"""NumPy's .npy and .npz, and SciPy's sparse .npz. Arrays of Python objects are never unpickled."""

from __future__ import annotations

import zipfile
from functools import partial
from typing import IO

import numpy as np
from scipy import sparse

from ..notes import Unreadable, report, unsound
from ..source import Source, check_matrix
from ..table import Table
from .variables import Variable, from_variables


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape, dtype


def read(source: Source) -> Table:
    """Read one array."""
    with unsound("a .npy file"), source.path.open("rb") as file:
        shape, dtype = _header(file)
        if len(shape) != 2 or dtype.kind not in "fiub":
            raise Unreadable(f"It holds {dtype} values of shape {shape}. Save a two-dimensional array of real numbers.")
        check_matrix(shape, source.options.max_bytes, dtype.itemsize)
        file.seek(0)
        return Table.of(np.load(file, allow_pickle=False), None, None, "NumPy array", all_data=True)


def read_archive(source: Source) -> Table:
    """Read the matrix among several arrays."""
    with unsound("a .npz file"), zipfile.ZipFile(source.path) as archive:
        if {"format.npy", "shape.npy", "data.npy"} <= set(source.members):
            matrix = sparse.load_npz(source.path)
            return Table.of(matrix, None, None, "SciPy sparse matrix")

        def load(member: str) -> np.ndarray:
            with archive.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        variables = {}
        for member in source.members:
            with archive.open(member) as file:
                shape, dtype = _header(file)
            if dtype.hasobject:
                report(f"{member!r} holds Python objects, which could run code, and was not read. Save it as str.")
            else:
                variables[member.removesuffix(".npy")] = Variable(shape, dtype.kind in "fiub", partial(load, member))
        return from_variables(variables, source.options, "NumPy archive")
