"""What is known of the samples besides their values: the user's sheets, and those that came with the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..blocks import blocks_in, is_mudata
from ..containers import annotations_of, is_anndata
from ..names import respelled
from ..preparation.sheets import as_sheet, listed
from ..validation import Table
from .annotated import foreign_obs


def known_sheets(adjust_for: Any, annotations: Any, X: Any, table: Table) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Return the covariates or None, and all that is known of the samples, which includes those."""
    n_rows = len(table.values)
    sheet = pd.DataFrame(index=pd.RangeIndex(n_rows) if table.index is None else table.index)
    if annotations is not None:
        sheet = as_sheet(annotations, "annotations", table.index, n_rows)
    sheet = with_columns(sheet, own_annotations(X, sheet.index))
    if adjust_for is None:
        return None, sheet
    names = [adjust_for] if isinstance(adjust_for, str) else adjust_for
    if isinstance(names, (list, tuple)) and 0 < len(names) < n_rows and all(isinstance(each, str) for each in names):
        if absent := [name for name in names if name not in sheet]:
            raise ValueError(
                f"adjust_for names {listed(absent)}, and annotations has {listed(sheet.columns) or 'no columns'}. "
                f"Name columns of annotations, or pass a value for each of the {n_rows} samples."
            )
        return sheet[list(dict.fromkeys(names))], sheet
    covariates = as_sheet(adjust_for, "adjust_for", table.index, n_rows)
    return covariates, with_columns(sheet, covariates)


def with_columns(sheet: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that a sheet lacks, from another that has the same rows in the same order."""
    return sheet.assign(**{str(name): column.array for name, column in other.items() if str(name) not in sheet})


def own_annotations(X: Any, index: pd.Index) -> pd.DataFrame:
    """Return the annotations that came with the data, or with its blocks, for the samples in `index`."""
    sheet = pd.DataFrame(index=index)
    if is_anndata(X) or is_mudata(X) or isinstance(X, pd.DataFrame):
        sheet = annotations_of(X) if isinstance(X, pd.DataFrame) else foreign_obs(X)
        sheet = sheet if sheet.index.equals(index) else sheet.set_axis(respelled(sheet.index, index)[0]).reindex(index)
    for block_name, block in (blocks_in(X) or {}).items():
        for name, column in own_annotations(block, index).items():
            if f"{block_name}:{name}" not in sheet:  # A MuData may have gathered it already.
                known = column
                if name in sheet:
                    cells = np.where(sheet[name].isna(), column.astype(object), sheet[name].astype(object))
                    known = pd.Series(cells, index).infer_objects()
                sheet = sheet.assign(**{str(name): known})
    return sheet
