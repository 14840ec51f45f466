"""R's .rds and .RData, parsed by rdata. R is not needed, and nothing in the file is evaluated."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..notes import Unreadable, library, listed, report, unsound
from ..source import Source
from ..table import Table, texts
from .variables import Variable, from_variables

MAGIC = rb"RDX[23]\n|RDA[23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n"
_FORMAT = "R data"


def read(source: Source) -> Table:
    """Read the matrix or data frame among the objects, which may be the elements of a list."""
    rdata = library("rdata", "R's format")
    with unsound("an R file"):
        is_workspace = source.head.startswith(b"RD")
        content = source.path.read_bytes()
        if re.match(rb"(RDA.|A)\r", content):  # The text form escapes the line ends inside strings.
            content = content.replace(b"\r\n", b"\n")
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        makers = _Makers(rdata.conversion.DEFAULT_CLASS_MAP, dgCMatrix=_sparse)
        converter = rdata.conversion.SimpleConverter(makers, default_encoding=parsed.extra.encoding or "utf-8")
        loaded, unread = _workspace(parsed.object, converter) if is_workspace else (converter.convert(parsed), [])
        variables = dict(_variables(loaded, ""))
    if unread:
        report(f"The objects {listed(unread)} are of a kind that cannot be read.")
    if not variables:
        raise Unreadable(
            "It holds no matrix or data frame. In R, take the matrix out, as exprs(x), assay(x) or "
            "GetAssayData(x) do, and save that with saveRDS."
        )
    return from_variables(variables, source.options, _FORMAT)


class _Makers(dict[Any, Any]):
    """The converters by class. An object of any other class is left as it is, of which rdata would warn."""

    def get(self, name: Any, default: Any = None) -> Any:
        return super().get(name) or self._by_parent

    def _by_parent(self, value: Any, attributes: Any) -> Any:
        parent = next((name for name in attributes["class"] if name in self), None)
        return value if parent is None else self[parent](value, attributes)


def _workspace(entry: Any, converter: Any) -> tuple[dict[str, Any], list[str]]:
    """Convert the objects one by one, so that a function or a fitted model among them spoils nothing else."""
    loaded, unread = {}, []
    while entry.tag is not None:
        name, (value, entry) = converter.convert(entry.tag), entry.value
        try:
            loaded[name] = converter.convert(value)
        except (AssertionError, NotImplementedError, ValueError, TypeError, KeyError):
            unread.append(name)
    return loaded, unread


def _sparse(matrix: Any, attributes: Any) -> Table:
    values = sparse.csc_array((matrix.x, matrix.i, matrix.p), tuple(matrix.Dim))
    rows, columns = matrix.Dimnames.values() if isinstance(matrix.Dimnames, dict) else matrix.Dimnames
    return Table.of(values, rows, columns, _FORMAT)


def _variables(value: Any, name: str) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _variables(each, f"{name}${key}" if name else str(key))
        return
    name = name or "object"
    if hasattr(value, "coords") and value.ndim == 2 and not sparse.issparse(value):  # A matrix with dimnames.
        names = [value.coords[side].values if side in value.coords else None for side in value.dims]
        value = _matrix(value.values, *names)
    elif hasattr(value, "coords"):
        value = value.values
    if isinstance(value, Table):
        yield name, Variable(value.values.shape, True, lambda: value, sparse.issparse(value.values))
    elif isinstance(value, pd.DataFrame):
        yield name, Variable.of(_without_default_names(value))
    elif isinstance(value, pd.Categorical):
        yield name, Variable.of(texts(value))
    elif isinstance(value, np.ndarray):
        yield name, Variable.of(_unmasked(value))


def _matrix(values: np.ndarray, rows: Any, columns: Any) -> Any:
    values = _unmasked(values)
    return Table.of(values, rows, columns, _FORMAT) if values.dtype.kind in "fiub" else values


def _unmasked(values: np.ndarray) -> np.ndarray:
    """R's missing integers and logicals come as a mask."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def _without_default_names(frame: pd.DataFrame) -> pd.DataFrame:
    counting = list(texts(frame.index)) == [str(number + 1) for number in range(len(frame))]
    return frame.reset_index(drop=True) if counting else frame
