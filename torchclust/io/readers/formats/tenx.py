"""Cell Ranger's count matrices, as HDF5 or as a folder: features in rows, and cells in columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..notes import Unreadable, choose
from ..source import Options, check_size, opened
from ..table import Axis, Table, texts
from ..text.decoding import read_lines
from ..text.records import split

_PARTS = ("data", "indices", "indptr", "shape", "barcodes")
_EXPRESSION = "Gene Expression"
_LISTS = {
    "features": "features|genes|peaks|gene_?names|rows|row_?names",
    "barcodes": "barcodes|cells|samples|cell_?names|cols|col_?names",
}
_MATRIX = re.compile(r"(.*?)(matrix)?\.mtx(\.\w+)?", re.IGNORECASE)


def groups_in(file: Any) -> list[str]:
    """Return the groups of an HDF5 file that hold a matrix: 'matrix' since version 3, and before it one per genome."""
    return [name for name, item in file.items() if hasattr(item, "keys") and all(part in item for part in _PARTS)]


def read_hdf5(file: Any, groups: list[str], options: Options) -> Table:
    """Read an open file."""
    name = (
        "matrix"
        if "matrix" in groups
        else choose(options.layer, groups, groups[0] if len(groups) == 1 else None, "genome")
    )
    group = file[name]
    check_size(sum(group[part].nbytes for part in _PARTS), options.max_bytes)
    data, indices, pointers, shape, barcodes = (group[part][()] for part in _PARTS)
    matrix = sparse.csc_array((data, indices, pointers), tuple(shape))
    if "features" not in group:
        return replace(_table(matrix, group["gene_names"][()], barcodes, None, options), layer=name)
    return _table(matrix, group["features/name"][()], barcodes, group["features/feature_type"][()], options)


def matrices_in(folder: Path) -> list[Path]:
    """Return a folder's Matrix Market files."""
    return sorted(path for path in folder.iterdir() if _MATRIX.fullmatch(path.name) and not path.name.startswith("."))


def lists_beside(path: Path) -> dict[str, Path]:
    """Return the lists of 'features' and of 'barcodes' that belong to a Matrix Market file.

    They begin as its name does. If it is the folder's only matrix, they need not.
    """
    if not (match := _MATRIX.fullmatch(path.name)):
        prefixes = [""]
    else:
        prefixes = [rf"{re.escape(match[1])}(\.mtx)?", *[""] * (len(matrices_in(path.parent)) == 1)]
    files, found = sorted(path.parent.iterdir()), dict[str, Path]()
    for prefix, (kind, words) in itertools.product(prefixes, _LISTS.items()):
        pattern = re.compile(rf"{prefix}[._-]?({words})(\.(tsv|txt|csv|bed))?(\.(gz|bz2|xz|zip))?", re.IGNORECASE)
        for file in files:
            if pattern.fullmatch(file.name) and file.is_file():
                found.setdefault(kind, file)
    return found


def with_names(matrix: Any, path: Path, options: Options) -> Table | None:
    """Name a matrix by the lists of features and barcodes beside its file, if both are there."""
    if len(lists := lists_beside(path)) < len(_LISTS):
        return None
    features, barcodes = (_rows_of(lists[kind], options) for kind in _LISTS)
    if (len(features) - 1, len(barcodes) - 1) in (matrix.shape, matrix.shape[::-1]):  # Each has a header.
        features, barcodes = features[1:], barcodes[1:]
    if matrix.shape != (len(features), len(barcodes)):
        if matrix.shape != (len(barcodes), len(features)):
            raise Unreadable(
                f"Its matrix is {matrix.shape[0]} by {matrix.shape[1]}, but the lists beside it have {len(features)} "
                f"features and {len(barcodes)} barcodes. Copy the three files again."
            )
        matrix = matrix.T
    if all(len(row) > 2 and row[1].isdigit() and row[2].isdigit() for row in features):
        features = [[f"{row[0]}:{row[1]}-{row[2]}"] for row in features]
    kinds = [row[2] for row in features] if all(len(row) > 2 for row in features) else None
    return _table(matrix, [row[:2][-1] for row in features], [row[0] for row in barcodes], kinds, options)


def _rows_of(path: Path, options: Options) -> list[list[str]]:
    with opened(path, options) as source:
        separator = "," if ".csv" in path.suffixes else "\t"
        return [split(line, separator) for line in read_lines(source) if line]


def _table(matrix: Any, features: Any, barcodes: Any, kinds: Any, options: Options) -> Table:
    """Antibodies and guides are counted on other scales than genes, so one type of feature is kept."""
    table = Table.of(matrix, _numbered(texts(features)), barcodes, "10x counts", samples_in="columns", all_data=True)
    if kinds is None:
        return table
    kinds = Axis.of(texts(kinds), len(table.rows.names), "row").names
    counts = Counter(kinds)
    default = _EXPRESSION if _EXPRESSION in counts else counts.most_common(1)[0][0]
    table.layer = choose(options.layer, list(counts), default, "type of feature")
    table.values = table.values.tocsr() if sparse.issparse(table.values) else table.values
    return table.without_rows(np.asarray(kinds != table.layer))


def _numbered(symbols: Any) -> list[str]:
    """Distinct genes can share a symbol. As in scanpy, the later ones end in -1, -2 and so on."""
    seen: Counter[str] = Counter()
    names = []
    for symbol in symbols:
        names.append(f"{symbol}-{seen[symbol]}" if seen[symbol] else symbol)
        seen[symbol] += 1
    return names
