"""Vectors in cells, as embeddings are stored: a list of numbers for each row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..notes import Unreadable, choose, listed, report
from ..numbers import MISSING
from ..source import Options, check_matrix
from ..table import Axis, Table

SHORTEST = 8
"""A shorter list is a pair of coordinates or a few identifiers, and takes no other column's place."""

_NUMBER = r"(?:np\.float\d+\()?(?:[-+]?(?:\d+\.?\d*+|\.\d+)(?:[eE][-+]?\d+)?|nan|NaN|null|\.\.\.)\)?"
IN_BRACKETS = re.compile(rf"[\[({{]\s*(?:{_NUMBER}[,\s]+){{3}}{_NUMBER}")
"""How a list of numbers begins."""
_OPENING = re.compile(r"(?:array\(|tensor\(|c)?[\[({\s]*")
_BARE = re.compile(r"(?:[-+]?\d*\.\d+(?:[eE][-+]?\d+)?[,; ]+){16}")
_AROUND = re.compile(r"np\.float\d+|,\s*[a-z_]+=.*$")
_TO_SPACES = str.maketrans("[](){},;", " " * 8)


def is_list(cell: str) -> bool:
    """Say whether a cell begins as a list of numbers does. Without brackets, it takes many fractions."""
    return bool(IN_BRACKETS.search(cell, 0, 200) or _BARE.match(cell))


def _numbers(cell: str) -> np.ndarray | None:
    """Return a cell's numbers, or None if it holds anything else."""
    text = _OPENING.sub("", cell, count=1)
    text = _AROUND.sub("", text) if "=" in text or "np." in text else text
    try:
        return np.array(text.translate(_TO_SPACES).replace("null", "nan").split(), dtype=float)
    except ValueError:
        return None


def written_vectors(name: str, cells: np.ndarray, lines: Sequence[int]) -> list[np.ndarray | None] | None:
    """Return each cell's numbers, if a column of text holds lists of them."""
    judged = [cell for cell in cells[:: max(len(cells) // 20, 1)] if cell.lower() not in MISSING]
    if sum(map(is_list, judged)) <= len(judged) / 2:
        return None
    if any("..." in cell and _numbers(cell.replace("...", "")) is not None for cell in judged):
        raise Unreadable(
            f"The lists in its column {name!r} have '...' for most of their numbers, as NumPy prints a long array. "
            "Write the file again with each array's tolist(), or as Parquet."
        )
    if all(_numbers(cell) is None for cell in judged):
        return None
    vectors = [None if cell.lower() in MISSING else _numbers(cell) for cell in cells]
    for line, cell, vector in zip(lines, cells, vectors):
        if vector is None and cell.lower() not in MISSING:
            raise Unreadable(f"Line {line}, column {name!r}: {cell[:40]!r} is no list of numbers. Mend or empty it.")
    return vectors


def stacked(name: str, vectors: Sequence[Any], options: Options) -> np.ndarray | None:
    """Return a row for each vector, with NaN for one that is absent. Lists of any length, as of tokens, give None."""
    present = [row for row, vector in enumerate(vectors) if vector is not None and len(vector)]
    lengths = Counter(len(vectors[row]) for row in present)
    if len(lengths) != 1:
        width = max(lengths, key=lengths.__getitem__, default=0)
        is_usual = width >= SHORTEST and lengths[width] >= len(present) / 2
        if is_usual and any((vectors[row] % 1 > 0).any() for row in present[:20]):
            odd = next(row for row in present if len(vectors[row]) != width)
            raise Unreadable(
                f"The lists in its column {name!r} differ in length: row {odd + 1} has {len(vectors[odd])} numbers, "
                f"and the most usual length is {width}. Give every row a vector of one length, or give --set-aside."
            )
        return None
    check_matrix((len(vectors), *lengths), options.max_bytes, 4)
    values = np.full((len(vectors), *lengths), np.nan, np.result_type(vectors[present[0]], np.float32))
    for row in present:
        values[row] = vectors[row]
    return values


def with_vectors(table: Table, vectors: Mapping[str, np.ndarray], layer: str | None) -> Table:
    """Give each position a column. Beside long vectors, a few other numbers are annotations."""
    if layer is not None:
        names = [choose(layer, list(vectors), None, "column of vectors")]
    else:  # Lists of whole numbers beside an embedding are its tokens.
        names = [name for name, values in vectors.items() if (values[:20] % 1 > 0).any()] or list(vectors)
        if len(vectors) > 1:
            report(f"Of the columns of vectors {listed(vectors, 6)}, read {listed(names, 6)}. Choose one with --layer.")
    parts = [vectors[name] for name in names]
    headings = [f"{name}_{index + 1}" for name in names for index in range(vectors[name].shape[1])]
    if len(headings) >= max(SHORTEST, table.values.shape[1]):
        for name, values in zip(table.columns.names, table.values.T):
            table.rows.note(name, values)
        table = replace(table, strays=[], all_data=True)
    elif table.values.size:
        parts, headings = [table.values, *parts], [*table.columns.names, *headings]
    columns = Axis.of(headings, len(headings), "column")
    return replace(table, values=np.hstack(parts), columns=columns, samples_in="rows", layer=layer or table.layer)
