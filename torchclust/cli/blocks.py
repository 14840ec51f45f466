"""Several files, or one MuData file, as the blocks of one analysis."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

from ..estimators.containers import ANALYSED_CELLS
from ..estimators.names import respelled
from ..estimators.preparation.sheets import listed
from ..io.readers.folders import sample_name
from ..io.readers.formats.h5ad import modalities
from ..io.readers.table import Table
from .inputs import read_data, read_for_model


def files_of(options: SimpleNamespace) -> list[tuple[str | None, SimpleNamespace]]:
    """Return the options for reading each matrix, with the name that the user or a MuData file gave it, or None."""
    return [
        each for text in (options.file, *(getattr(options, "more", None) or ())) for each in _matrices(text, options)
    ]


def named_path(text: str) -> tuple[str | None, str]:
    """Split NAME=FILE. The name is None if the text is a path alone."""
    name, _, path = text.partition("=")
    is_named = bool(path) and not Path(text).expanduser().exists() and Path(path).expanduser().exists()
    return (name, path) if is_named else (None, text)


def _matrices(text: str, options: SimpleNamespace) -> Iterator[tuple[str | None, SimpleNamespace]]:
    name, path = named_path(text)
    own = vars(options) | {"file": path}
    inside = modalities(Path(own["file"]).expanduser())
    if not inside or (options.layer or "").partition("/")[0] in inside:
        yield name, SimpleNamespace(**own)
        return
    if getattr(options, "use_rep", None):
        raise ValueError("--use-rep is for an .h5ad file. For a MuData's embeddings, give use_rep to tc.analyze.")
    if options.layer is not None and not any(options.layer in layers for layers in inside.values()):
        raise ValueError(
            f"No modality has the layer {options.layer!r}. Give a layer, or one of {listed(list(inside))}."
        )
    for each, layers in inside.items():
        yield each, SimpleNamespace(**own | {"layer": f"{each}/{options.layer if options.layer in layers else 'X'}"})


def read_blocks(files: list[tuple[str | None, SimpleNamespace]]) -> dict[str, pd.DataFrame]:
    """Return each block by name. The samples of the first show which way round the other files are."""
    blocks: dict[str, pd.DataFrame] = {}

    def side(table: Table) -> str | None:
        samples = next(iter(blocks.values())).index
        in_rows, in_columns = (pd.Index(axis.names).isin(samples).sum() for axis in (table.rows, table.columns))
        return None if in_rows == in_columns else "rows" if in_rows > in_columns else "columns"

    for name, options in files:
        if (name := name or sample_name(Path(options.file))) in blocks:
            raise ValueError(f"Two blocks are called {name!r}. Name each, as in rna=counts.csv.")
        blocks[name] = read_data(options, ANALYSED_CELLS, side if blocks else None)[0]
    return blocks


def read_new_blocks(files: list[tuple[str | None, SimpleNamespace]], preparation: Any) -> dict[str, pd.DataFrame]:
    """Return new samples for a model of blocks. A file that is named for no block goes to the one with its features."""
    names = {
        name: preparation._feature_names()[span].str.removeprefix(f"{name}:") for name, span in preparation._spans()
    }
    every, blocks = pd.Index([]).append(list(names.values())).unique(), {}
    for name, options in files:
        stem = sample_name(Path(options.file))
        name = name or (stem if stem in names else None)
        data = read_for_model(options, names.get(name, every))
        if name is None:
            shares = pd.Series({key: own.isin(respelled(data.columns, own)[0]).mean() for key, own in names.items()})
            name = shares.idxmax() if (shares >= shares.max() / 2).sum() == 1 else None
        if name is None or name in blocks:
            raise ValueError(
                f"It is not clear which of the blocks {listed(list(names))} {stem!r} is. Write BLOCK=FILE."
            )
        blocks[name] = data
    return blocks
