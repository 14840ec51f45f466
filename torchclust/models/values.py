"""Whether a model can take some rows and their inputs. Each error names the place at fault."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from . import inputs
from .components import checked_components, support_of
from .exponential import cells_of
from .statistics import spans

_CHECKED_CELLS = 2**22
"""With inputs the components have a value per row, cluster and feature, so the rows are checked a part at a time."""


@torch.no_grad()
def check_gaps(
    model: Any, x: Tensor, first_row: int = 0, columns: Any = None, prefix: str = "", fitting: bool = True
) -> None:
    """Raise if the (n, p) rows have a missing cell that the model cannot integrate out, in a fit or a prediction."""
    for own, values, places, present in model._density_parts(x):
        if own.integrates_missing or (own.predicts_missing and not fitting) or not values.isnan().any():
            continue
        if not own._is_by_components or cells_of(checked_components(inputs.part_of(own, slice(1)))) is None:
            row, column = values.isnan().nonzero()[0].tolist()
            name = _names(x, places, columns)[column]
            remedy = "Impute them, or use a density that factors over features"
            raise ValueError(
                f"The data has {int(values.isnan().sum())} missing (NaN) values, which {type(own).__name__} cannot "
                f"integrate out; the first is at {prefix}row {first_row + row}, column {name!r}. "
                f"{remedy}{'' if present is None else ', or leave the whole block of such a row missing'}."
            )


def _names(x: Tensor, places: Any, columns: Any) -> list[Any]:
    listed = range(x.shape[1]) if isinstance(places, slice) else places.tolist()
    return list(listed) if columns is None else [columns[place] for place in listed]


@torch.no_grad()
def check_values(model: Any, x: Tensor, first_row: int = 0, columns: Any = None, prefix: str = "") -> None:
    """Raise if an input is not finite, or one of the (n, p) rows is one that the components could never give.

    NaN in the rows is let through.
    """
    check_finite(model, x, first_row, prefix)
    with naming_inputs(model, "log_weights"):
        inputs.completed(model, x).mixing_log_probs()
    for own, values, places, present in model._density_parts(x):
        names = _names(x, places, columns)
        for rows in spans(len(x), _CHECKED_CELLS // (own.n_components * own.n_features) if own._given else len(x)):
            some = values[rows] if present is None else values[rows].masked_fill(~present[rows, None], torch.nan)
            _check_in_support(inputs.part_of(own, rows), some, first_row + rows.start, names, prefix)


def check_finite(model: Any, x: Tensor, first_row: int = 0, prefix: str = "") -> None:
    """Raise if an input of the (n, p) rows is not finite. This asks nothing of a model that is yet to be calibrated."""
    for own, present in model._readers(x):
        for name, value in (own._given or {}).items():
            is_odd = ~value.isfinite().reshape(len(value), -1).all(1) & present
            if is_odd.any():
                row = first_row + int(is_odd.byte().argmax())
                raise ValueError(
                    f"The input {name!r} is missing or infinite in {prefix}row {row}. Fill it in, or drop that row."
                )


def _check_in_support(model: Any, x: Tensor, first_row: int, columns: list[Any], prefix: str) -> None:
    with naming_inputs(model, "components"):
        support = support_of(model)
    if support is None:
        return
    by_cell = support.event_dim == 0
    possible = support.check(x[:, None]).any(1) | (x.isnan() if by_cell else x.isnan().any(1))
    if not possible.all():
        row, *column = (~possible).nonzero()[0].tolist()
        place = f"{prefix}row {first_row + row}"
        if by_cell:
            place += f", column {columns[column[0]]!r} holds {x[row, column[0]]:g}"
        raise ValueError(
            f"The data lies outside the support of {type(model).__name__}.components(): {place}. The data reach the "
            "model unscaled, so pass values that its density can give, or choose another density."
        )


@contextmanager
def naming_inputs(model: Any, method: str) -> Iterator[None]:
    """Torch's own errors about shapes and dtypes do not say which input is at fault."""
    try:
        yield
    except (RuntimeError, IndexError) as error:
        if not model._given or isinstance(error, NotImplementedError):
            raise
        raise ValueError(
            f"{type(model).__name__}.{method}() failed: {str(error).rstrip('.')}.{inputs.described(model)} Check the "
            "inputs' shapes, and pass floats where it multiplies matrices."
        ) from error
