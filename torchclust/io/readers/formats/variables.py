"""Files that hold several named variables, as .mat, .npz, .RData and plain HDF5 do: a matrix, its names, its labels."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....estimators.headings import OF_SAMPLES
from ..notes import Unreadable, choose, listed, report
from ..parts.frames import from_frame
from ..source import Options, check_matrix
from ..table import Axis, Table, texts

_CLEARLY_LARGEST = 5
"""A matrix with this many times the cells of any other is the data."""
_DATA = re.compile(r"x|data|matrix|fea|features|counts|exprs?|expression", re.IGNORECASE)
_EMBEDDING = re.compile(r"embed|vectors?$|latent", re.IGNORECASE)
_PROSE = re.compile(r"descr|title|text|comment", re.IGNORECASE)
_LABELS = re.compile(r"y|gnd|truth|true_?labs?", re.IGNORECASE)
_NAMES = re.compile(
    r"name|ids?$|symbol|barcode|^(gene|probe|feature|sample|cell|row|col(umn)?)s?$|^index$", re.IGNORECASE
)
_OF_FEATURES = re.compile(r"gene|probe|feature|var", re.IGNORECASE)
_OF_SAMPLES = re.compile(r"sample|cell|barcode|obs|patient|subject", re.IGNORECASE)


class Variable(NamedTuple):
    """A variable that is loaded only if it is needed. Its format may say which `side` of the matrix it describes."""

    shape: tuple[int, ...]
    numeric: bool
    load: Callable[[], Any]
    is_sparse: bool = False
    side: str | None = None

    @classmethod
    def of(cls, value: Any) -> Variable:
        """Wrap an array, a sparse matrix or a frame that is in memory."""
        is_frame = isinstance(value, pd.DataFrame)
        numeric = any(dtype.kind in "fiub" for dtype in (value.dtypes if is_frame else [value.dtype]))
        return cls(tuple(value.shape), numeric, lambda: value, hasattr(value, "nnz"))


def from_variables(variables: Mapping[str, Variable], options: Options, format: str, main: str | None = None) -> Table:
    """Read the matrix. Vectors as long as one of its sides are that side's names or annotations.

    `main` is the matrix that the format puts first.
    """
    sizes = {name: math.prod(each.shape) for name, each in variables.items() if each.numeric and _is_matrix(each.shape)}
    if not sizes:
        shapes = listed((f"{name} {each.shape}" for name, each in variables.items()), 6) or "nothing that is read"
        raise Unreadable(f"It holds no two-dimensional matrix of numbers, but {shapes}. Save one, or a CSV file.")
    name = choose(options.layer, list(sizes), main or _likeliest(sizes), "variable")
    if not variables[name].is_sparse:
        check_matrix(variables[name].shape, options.max_bytes, 4)
    value = variables[name].load()
    if isinstance(value, pd.DataFrame):
        table = from_frame(value, options, format)
    else:
        table = value if isinstance(value, Table) else Table.of(value, None, None, format)
    table.layer = name if len(sizes) > 1 or options.layer else None
    if _EMBEDDING.search(name) and not isinstance(value, pd.DataFrame):
        table.samples_in = "rows"
    # The first distinct text names its side, so descriptions come last.
    order = sorted((each for each in variables if each not in sizes), key=lambda each: bool(_PROSE.search(each)))
    others = {each: variables[each] for each in order}
    if unused := [each for each, variable in others.items() if not _attach(table, each, variable)]:
        report(f"The variables {listed(unused, 6)} fit neither side of the matrix, or both, and were not read.")
    return table


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) > 1


def _likeliest(sizes: dict[str, int]) -> str | None:
    largest, *others = sorted(sizes, key=sizes.__getitem__, reverse=True)
    if not others or sizes[largest] >= _CLEARLY_LARGEST * sizes[others[0]]:
        return largest
    named = [name for name in sizes if _DATA.fullmatch(_last_part(name))]
    return named[0] if len(named) == 1 else None


def _last_part(name: str) -> str:
    return re.split(r"[/$.]", name.removesuffix("/value"))[-1]  # Octave's HDF5 keeps X in X/value.


def _attach(table: Table, name: str, variable: Variable) -> bool:
    size, short = math.prod(variable.shape), _last_part(name)
    sides = [side for side, length in zip(("rows", "columns"), table.values.shape) if length == size]
    if variable.side:
        sides = [side for side in sides if side == variable.side]
    elif len(sides) == 2:  # Only its name can say which side of a square matrix it belongs to.
        sides = [side for side in sides if side[:3] in name.lower()] or ["rows"] * bool(_LABELS.fullmatch(short))
    if len(sides) != 1 or max(variable.shape, default=0) != size or variable.is_sparse:
        return False
    side, cells = sides[0], np.asarray(variable.load()).ravel()
    axis: Axis = getattr(table, side)
    cells = cells.astype(float) if cells.dtype.kind in "fiub" else texts(cells)
    is_label = bool(_LABELS.fullmatch(short)) or short in OF_SAMPLES
    distinct = len(set(cells)) > size * 0.9
    if not axis.named and not is_label and distinct and (cells.dtype == object or _NAMES.search(short)):
        axis.names, axis.named = texts(cells), True
    else:
        axis.note(short, cells)
    if is_label or _OF_SAMPLES.search(short):
        table.samples_in = table.samples_in or side
    elif _OF_FEATURES.search(short):
        table.samples_in = table.samples_in or ("columns" if side == "rows" else "rows")
    return True
