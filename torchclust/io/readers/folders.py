"""Folders: Cell Ranger's three files, or a read counter's file or folder for each sample."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._warnings import held_warnings
from .formats import tenx
from .notes import Unreadable, choose, listed, report
from .source import Options, check_matrix
from .table import Axis, Table

_ENDINGS = re.compile(
    r"([._-]?(ReadsPerGene\.out|htseq([._-]?counts?)?|featureCounts?|genes\.results)|[._-]counts?)?"
    r"(\.(txt|tsv|csv|tab|sf|out))*(\.(gz|bz2|xz|zip))?$",
    re.IGNORECASE,
)
_REMEDY = "Give one file, a 10x folder, or a folder with one file or one subfolder of counts for each sample."
_FEWEST_FEATURES = 10
"""Among the files of a sample's folder, one with fewer values is a log."""

Reader = Callable[[Path, Options], Table]
"""Returns a file's table with its samples in rows."""


def sample_name(path: Path) -> str:
    """Return a file's name without its endings, to name the one sample in it."""
    return _ENDINGS.sub("", path.name, count=1) or path.name


def matrix_file(folder: Path) -> Path | None:
    """Return the matrix of a 10x folder."""
    matrices = tenx.matrices_in(folder)
    if len(matrices) > 1:
        raise Unreadable(f"It holds several matrices: {listed(path.name for path in matrices)}. Give one of them.")
    return matrices[0] if matrices else None


def files_behind(path: Path) -> Iterator[Path]:
    """Yield a path that is given as data, and every other file that reading it may open."""
    yield path
    if path.is_dir():
        yield from _files(path)
        yield from (file for files in _in_subfolders(path).values() for file in files)
    elif path.is_file() and ".mtx" in path.name.lower():
        yield from tenx.lists_beside(path).values()


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and not re.search(r"^\.|\.summary$", path.name))


def _subfolders(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.iterdir() if path.is_dir() and path.name[0] != "." and os.access(path, os.R_OK)
    )


def _in_subfolders(folder: Path) -> dict[str, list[Path]]:
    """Return the files that most subfolders have, by their name without their folder's."""
    found, subfolders = defaultdict(list), _subfolders(folder)
    for subfolder in subfolders:
        for path in _files(subfolder):
            found[path.name.removeprefix(subfolder.name).lstrip("._-")].append(path)
    return {name: files for name, files in sorted(found.items()) if len(files) >= max(len(subfolders) / 2, 2)}


def join_samples(folder: Path, options: Options, read: Reader) -> Table:
    """Join a folder's files, each as one sample; or else the same file from each of its subfolders."""
    try:
        if len(files := _files(folder)) < 2:
            raise Unreadable(f"It is a folder with {len(files)} files. {_REMEDY}")
        return _joined(files, list(map(sample_name, files)), options, read)
    except Unreadable:
        alike = _in_subfolders(folder)
        if options.layer in alike:
            alike, options = {options.layer: alike[options.layer]}, replace(options, layer=None)
        usable = [name for name, files in alike.items() if _is_one_sample(files[0], options, read)]
        if not usable:
            raise
    files = alike[choose(None, usable, usable[0], "file")]
    names = [path.parent.name for path in files]
    if lacking := [path.name for path in _subfolders(folder) if path.name not in names]:
        report(f"Left out the folders {listed(lacking, 8)}, which have no {usable[0]!r}.")
    return _joined(files, names, options, read)


def _is_one_sample(path: Path, options: Options, read: Reader) -> bool:
    try:
        with held_warnings():
            return len(_one_sample(path, options, read, None).columns.names) >= _FEWEST_FEATURES
    except ValueError:
        return False


def _joined(files: list[Path], names: list[str], options: Options, read: Reader) -> Table:
    tables: list[Table] = []
    with held_warnings() as caught:
        for path in files:
            tables.append(_one_sample(path, options, read, tables[0] if tables else None))
            check_matrix((len(files), tables[0].values.shape[1]), options.max_bytes)
    if len(layers := {table.layer for table in tables}) > 1:
        raise Unreadable(f"Its files suit different measures: {listed(layers)}. Choose one for all with --layer.")
    for message in dict.fromkeys(map(str, caught)):
        report(message)
    report(f"Joined {len(files)} files, each as one sample: {listed(path.name for path in files)}.")
    samples = Axis.of(names, len(files), "row")
    values = np.vstack([table.values for table in tables])
    return replace(tables[0], values=values, rows=samples, format="folder of samples")


def _one_sample(path: Path, options: Options, read: Reader, first: Table | None) -> Table:
    try:
        table = read(path, options)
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
