"""What is known of the samples besides their values: the user's sheets, and those that came with the data."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..containers import annotations_of, is_anndata
from ..preparation.sheets import as_sheet, listed
from ..validation import Table
from .annotated import foreign_obs


def known_sheets(adjust_for: Any, annotations: Any, X: Any, table: Table) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Return the covariates or None, and all that is known of the samples, which includes those."""
    n_rows = len(table.values)
    sheet = pd.DataFrame(index=pd.RangeIndex(n_rows) if table.index is None else table.index)
    if annotations is not None:
        sheet = as_sheet(annotations, "annotations", table.index, n_rows)
    if is_anndata(X) or isinstance(X, pd.DataFrame):
        own = foreign_obs(X) if is_anndata(X) else annotations_of(X)
        sheet = sheet.assign(**{str(name): column.array for name, column in own.items() if str(name) not in sheet})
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
    return covariates, sheet.assign(**{name: covariates[name].array for name in covariates if name not in sheet})
