"""HDF5 through h5py: AnnData's and 10x's layouts, loom, GCTx, or any file with a matrix in it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from ..notes import Unreadable, unsound
from ..source import Source, check_size
from ..table import Table
from . import h5ad, tenx
from .foreign import BIOM
from .variables import Variable, from_variables


class _Layout(NamedTuple):
    """Where a format keeps its matrix, the vectors about each side as it is stored, and the names among those."""

    format: str
    matrix: str | None = None
    of_rows: str | None = None
    of_columns: str | None = None
    samples_in: str | None = None
    names: str | None = None


_PLAIN = _Layout("HDF5")
_LAYOUTS = (
    _Layout("loom", "matrix", "row_attrs", "col_attrs", "columns"),
    _Layout("GCTx", "0/DATA/0/matrix", "0/META/COL", "0/META/ROW", "rows", "id"),
)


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
        if "observation/matrix/data" in datasets:
            raise Unreadable(f"It is {BIOM[0]}. {BIOM[1]}")
        layout = next((each for each in _LAYOUTS if each.matrix in datasets and each.of_rows in file), _PLAIN)
        sides = {layout.of_rows: "rows", layout.of_columns: "columns"}
        variables = {
            name: Variable(
                item.shape,
                item.dtype.kind in "fiub",
                partial(_load, item, source.options.max_bytes),
                side=sides.get(name.rpartition("/")[0]),
            )
            for name, item in sorted(datasets.items(), key=lambda each: each[0].rpartition("/")[2] != layout.names)
            if item.shape and not (layout.matrix and "_graphs/" in name)
        }
        table = from_variables(variables, source.options, layout.format, layout.matrix)
    table.samples_in = layout.samples_in or table.samples_in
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
