"""HDF5 through h5py: AnnData's and 10x's layouts, loom, or any file with a matrix in it."""

from __future__ import annotations

from functools import partial
from typing import Any

from ..notes import Unreadable, unsound
from ..source import Source, check_size
from ..table import Table
from . import h5ad, tenx
from .variables import Variable, from_variables


def read(source: Source) -> Table:
    """Read the matrix of whichever layout the file has."""
    import h5py

    with unsound("an HDF5 file"), h5py.File(source.path, "r") as file:
        datasets = _datasets(file)
        if h5ad.is_mudata(file):
            return h5ad.read_modality(file, source)
        if "obs" in file and "var" in file:
            return h5ad.read(file, source)
        if groups := tenx.groups_in(file):
            return tenx.read_hdf5(file, groups, source.options)
        if any("pandas_type" in item.attrs for item in file.values()):
            raise Unreadable(
                "It is a pandas HDF5 store, which could run code when opened. If you trust it, load it with "
                "pandas.read_hdf and save it with to_parquet."
            )
        is_loom = {"matrix", "row_attrs", "col_attrs"} <= set(file)
        variables = {
            name: Variable(item.shape, item.dtype.kind in "fiub", partial(_load, item, source.options.max_bytes))
            for name, item in datasets.items()
            if item.shape and not (is_loom and "_graphs/" in name)
        }
        table = from_variables(variables, source.options, "loom" if is_loom else "HDF5")
    table.samples_in = "columns" if is_loom else table.samples_in
    return table


def _load(dataset: Any, max_bytes: int) -> Any:
    check_size(dataset.nbytes, max_bytes)
    return dataset[()]


def _datasets(file: Any) -> dict[str, Any]:
    """Return every dataset by its path. A file may not make the reader open other files."""
    import h5py

    found = {}

    def visit(name: str, link: Any) -> str | None:
        item: Any = file[name] if isinstance(link, h5py.HardLink) else None
        if isinstance(item, h5py.Dataset):
            found[name] = item
        elsewhere = isinstance(link, h5py.ExternalLink) or (name in found and (item.external or item.is_virtual))
        return name if elsewhere else None

    if name := file.visititems_links(visit):
        raise Unreadable(f"Its dataset {name!r} lies in another file. Give that file, or write one that holds it all.")
    return found
