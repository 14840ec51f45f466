"""What `torchclust inspect` says about a file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..estimators import AutoPreparation, annotations_of
from ..estimators.preparation.sheets import categories, holds_amounts
from ..io.readers.notes import listed

_NAMES_SHOWN = 5


def describe_data(data: pd.DataFrame, origin: str) -> Iterator[str]:
    """Yield a line each on the file, the samples, the features and the values, and one for each annotation."""
    yield f"File:        {origin}"
    yield f"Samples:     {len(data)} ({listed(data.index[: _NAMES_SHOWN + 1], _NAMES_SHOWN)})"
    yield f"Features:    {data.shape[1]} ({listed(data.columns[: _NAMES_SHOWN + 1], _NAMES_SHOWN)})"
    values = data.to_numpy()
    n_missing = np.count_nonzero(np.isnan(values))
    span = f"from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}" if n_missing < values.size else "none"
    yield f"Values:      {span}; {np.mean(values == 0):.0%} are zero, and {n_missing} cells are missing"
    for name, column in annotations_of(data).items():
        yield f"Annotation:  {name!r}, with {_contents(column)}"


def _contents(column: pd.Series) -> str:
    if holds_amounts(column):
        return f"amounts from {column.min():.6g} to {column.max():.6g}"
    levels = categories(column).value_counts().index
    return f"{len(levels)} values ({listed(levels[: _NAMES_SHOWN + 1], _NAMES_SHOWN)})"


def describe_preparation(data: pd.DataFrame) -> list[str]:
    """Return what `analyze` would do to the values with no options, or why it would stop."""
    try:
        return list(AutoPreparation().fit(data).steps_)
    except ValueError as error:
        return [f"It would stop: {error}"]
