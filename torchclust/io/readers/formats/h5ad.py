"""AnnData's .h5ad, through anndata: samples in rows, with `obs` as their annotations."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ....estimators.containers import coordinate_names, own_results
from ....estimators.preparation.sheets import listed
from ..notes import Unreadable, choose, library, naming, unsound
from ..source import Source, check_matrix, check_size
from ..table import Table, texts


def read(file: Any, source: Source) -> Table:
    """Read X, `raw`, a layer or an embedding of an open file."""
    anndata, max_bytes = library("anndata", "The .h5ad format"), source.options.max_bytes
    if source.options.use_rep is not None:
        return _read_embedding(file, source, anndata)
    paths = {"X": "X", "raw": "raw/X" if "raw/X" in file else "raw.X"}
    paths |= {name: f"layers/{name}" for name in file.get("layers", ())}
    paths = {name: path for name, path in paths.items() if path in file}
    if not paths:
        raise Unreadable("It has no matrix X and no layer. Write it again with its values.")
    layer = choose(source.options.layer, list(paths), "X" if "X" in paths else None, "layer")
    stored = file[paths[layer]]
    if hasattr(stored, "shape"):
        check_matrix(stored.shape, max_bytes, 4)
    else:
        check_size(sum(part.nbytes for part in stored.values()), max_bytes)
    if "encoding-type" in file.attrs:
        var = "raw/var" if paths[layer] == "raw/X" else "var"
        values, samples, features = (anndata.io.read_elem(file[name]) for name in (paths[layer], "obs", var))
    else:  # Only the whole reader knows the layouts from before version 0.8.
        check_size(source.path.stat().st_size, max_bytes)
        whole = anndata.read_h5ad(source.path)
        part = whole.raw if layer == "raw" else whole
        values, samples, features = part.X if layer in ("X", "raw") else whole.layers[layer], whole.obs, part.var
    return _table(values, _foreign(samples, file), features.index, layer)


def is_mudata(file: Any) -> bool:
    """Say whether an open file is a MuData, which holds an AnnData for each modality."""
    return "obs" in file and hasattr(file.get("mod"), "keys")


def modalities(path: Path) -> dict[str, list[str]]:
    """Return the layers of each modality of a MuData file, or nothing for any other path."""
    import h5py

    if not path.is_file() or not h5py.is_hdf5(path):
        return {}
    with naming(path), unsound("an HDF5 file"), h5py.File(path, "r") as file:
        links: list[Any] = []
        if isinstance(file.get("mod", getlink=True), h5py.HardLink):
            file.visititems_links(lambda _, link: links.append(link))
        # The reader refuses a file that points to other files, and nothing here may follow such a link first.
        if not links or any(isinstance(link, h5py.ExternalLink) for link in links) or not is_mudata(file):
            return {}
        order = [name for name in file["mod"].attrs.get("mod-order", ()) if name in file["mod"]]
        return {name: ["X", *file["mod"][name].get("layers", ())] for name in [*order, *file["mod"]]}


def read_modality(file: Any, source: Source) -> Table:
    """Read the modality, or the `modality/layer`, that the option `layer` names, with the annotations of the whole."""
    name, _, layer = (source.options.layer or "").partition("/")
    if name not in file["mod"] or not name:
        raise Unreadable(
            f"It is a MuData with the modalities {listed(list(file['mod']))}. Give one as --layer (layer=). To take "
            "all as blocks, give the file to torchclust analyze, or mudata.read(path) to tc.analyze."
        )
    table = read(file["mod"][name], replace(source, options=replace(source.options, layer=layer or None)))
    shared = _foreign(library("anndata", "The .h5mu format").io.read_elem(file["obs"]), file)
    own = [
        column for column in shared if column.partition(":")[0] not in file["mod"] and column not in table.rows.notes
    ]
    for column, values in shared[own].reindex(table.rows.names).items() if shared.index.is_unique else ():
        table.rows.note(str(column), _plain(values))
    return table


def _read_embedding(file: Any, source: Source, anndata: Any) -> Table:
    name, known = source.options.use_rep or "", list(file["obsm"]) if hasattr(file.get("obsm"), "keys") else []
    if name not in known:
        raise Unreadable(f"--use-rep names {name!r}, and its obsm has {listed(known) or 'no embedding'}.")
    if hasattr(stored := file["obsm"][name], "shape"):
        check_matrix(stored.shape, source.options.max_bytes, 4)
    values, samples = (anndata.io.read_elem(each) for each in (stored, file["obs"]))
    samples = _foreign(samples, file)
    if isinstance(values, pd.DataFrame):
        return _table(values.to_numpy(float), samples, values.columns, name)
    return _table(values, samples, coordinate_names(name, values.shape[1]), name)


def _foreign(samples: pd.DataFrame, file: Any) -> pd.DataFrame:
    """Leave out the results of earlier analyses. Of `uns`, only their signatures are read."""
    entries = file["uns"].items() if hasattr(file.get("uns"), "keys") else ()
    marks = {key: each["written_by"] for key, each in entries if hasattr(each, "keys") and "written_by" in each}
    uns = {key: {"written_by": texts([mark[()]])[0]} for key, mark in marks.items() if getattr(mark, "shape", 1) == ()}
    return samples.drop(columns=own_results(uns), errors="ignore")


def _table(values: Any, samples: pd.DataFrame, features: pd.Index, layer: str) -> Table:
    table = Table.of(values, samples.index, features, "AnnData", samples_in="rows", layer=layer, all_data=True)
    for name, column in samples.items():
        table.rows.note(str(name), _plain(column))
    return table


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan) if column.dtype.kind in "fiu" else texts(column)
