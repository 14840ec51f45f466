"""Folders: Cell Ranger's three files, or a read counter's file for each sample."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._warnings import held_warnings
from .formats import tenx
from .notes import Unreadable, listed, report
from .source import Options, check_matrix
from .table import Axis, Table

_ENDINGS = re.compile(
    r"([._-]?(ReadsPerGene\.out|htseq([._-]?counts?)?|featureCounts?|genes\.results)|[._-]counts?)?"
    r"(\.(txt|tsv|csv|tab|sf|out))*(\.(gz|bz2|xz|zip))?$",
    re.IGNORECASE,
)
_REMEDY = "Give one file, a 10x folder, or a folder with nothing but one file of counts for each sample."


def sample_name(path: Path) -> str:
    """Return a file's name without its endings, to name the one sample in it."""
    return _ENDINGS.sub("", path.name, count=1) or path.name


def matrix_file(folder: Path) -> Path | None:
    """Return the matrix of a 10x folder."""
    matrices = tenx.matrices_in(folder)
    if len(matrices) > 1:
        raise Unreadable(f"It holds several matrices: {listed(path.name for path in matrices)}. Give one of them.")
    return matrices[0] if matrices else None


def join_samples(folder: Path, options: Options, read: Callable[[Path], Table]) -> Table:
    """Join files of one sample each. `read` returns a file's table with its samples in rows."""
    files = sorted(path for path in folder.iterdir() if path.is_file() and not re.search(r"^\.|\.summary$", path.name))
    if len(files) < 2:
        raise Unreadable(f"It is a folder with {len(files)} files. {_REMEDY}")
    tables: list[Table] = []
    with held_warnings() as caught:
        for path in files:
            tables.append(_one_sample(path, read, tables[0] if tables else None))
            check_matrix((len(files), tables[0].values.shape[1]), options.max_bytes)
    if len(layers := {table.layer for table in tables}) > 1:
        raise Unreadable(f"Its files suit different measures: {listed(layers)}. Choose one for all with --layer.")
    for message in dict.fromkeys(map(str, caught)):
        report(message)
    report(f"Joined {len(files)} files, each as one sample: {listed(path.name for path in files)}.")
    samples = Axis.of(map(sample_name, files), len(files), "row")
    values = np.vstack([table.values for table in tables])
    return replace(tables[0], values=values, rows=samples, format="folder of samples")


def _one_sample(path: Path, read: Callable[[Path], Table], first: Table | None) -> Table:
    try:
        table = read(path)
    except ValueError as error:
        raise Unreadable(f"It is a folder, and in its file {path.name!r}: {error} {_REMEDY}") from None
    if table.values.shape[0] != 1 or not table.columns.named:
        raise Unreadable(f"It is a folder, and its file {path.name!r} is not one sample's named values. {_REMEDY}")
    if first is None or np.array_equal(table.columns.names, first.columns.names):
        return table
    names = pd.Index(table.columns.names)
    if not names.is_unique or sorted(names) != sorted(first.columns.names):
        raise Unreadable(f"Its file {path.name!r} has other features than the first. Count all against one annotation.")
    return replace(table, values=table.values[:, names.get_indexer(first.columns.names)])
