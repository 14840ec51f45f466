"""AnnData's .h5ad, through anndata: samples in rows, with `obs` as their annotations."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..notes import Unreadable, choose, library
from ..source import Source, check_matrix, check_size
from ..table import Table, texts


def read(file: Any, source: Source) -> Table:
    """Read X, `raw` or a layer of an open file."""
    anndata, max_bytes = library("anndata", "The .h5ad format"), source.options.max_bytes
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They tell of old layouts and repeated names, and the latter is noted later.
        if "encoding-type" in file.attrs:
            var = "raw/var" if paths[layer] == "raw/X" else "var"
            values, samples, features = (anndata.io.read_elem(file[name]) for name in (paths[layer], "obs", var))
        else:  # Only the whole reader knows the layouts from before version 0.8.
            check_size(source.path.stat().st_size, max_bytes)
            whole = anndata.read_h5ad(source.path)
            part = whole.raw if layer == "raw" else whole
            values, samples, features = part.X if layer in ("X", "raw") else whole.layers[layer], whole.obs, part.var
    table = Table.of(values, samples.index, features.index, "AnnData", samples_in="rows", layer=layer, all_data=True)
    for name, column in samples.items():
        table.rows.note(str(name), _plain(column))
    return table


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan) if column.dtype.kind in "fiu" else texts(column)
