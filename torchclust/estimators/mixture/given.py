"""The rows' further inputs, as a caller passes them or a loader yields them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.optim.minibatch import UNREAD, split_batch
from ...inference.processes import gather
from ...models import BaseMixture
from ...models.inputs import Inputs, check_is_mapping, check_length, check_names
from ..containers import from_dlpack
from ..validation import from_numpy, in_fitted_order, matched_by_name


@dataclass
class Given:
    """Reads the inputs for one set of rows.

    Attributes:
        values: What the caller passed as `given`.
        model_for: A function from the number of features to a model, or to None for a Gaussian type.
        columns: The names of the columns of each input that was a DataFrame in the fit.
    """

    values: Any = None
    model_for: Callable[[int], BaseMixture | None] = lambda n_features: None
    columns: Mapping[str, pd.Index] | None = None
    _has_warned: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.model_for = cache(self.model_for)
        if isinstance(self.values, pd.DataFrame):
            self.values = dict(self.values.items())
        if self.values is not None:
            check_is_mapping(self.values)

    def attached_to(self, rows: Rows) -> Rows:
        """Return the rows with the caller's inputs, beside any that their loader yields."""
        if self.values:
            self._check_names(self.values, rows.n_features)
            if twice := self.values.keys() & (rows.head.given or {}).keys():
                raise ValueError(f"The input {min(twice)!r} is both in given and yielded by the loader. Leave one out.")
            found = self.read(rows.index, rows.count(), rows.device)
            frames = {name: own.columns for name, own in self.values.items() if isinstance(own, pd.DataFrame)}
            rows = replace(rows.attached(given=found), input_columns=frames or None)
        if rows.distributed:
            shapes = gather({name: tuple(own.shape[1:]) for name, own in (rows.head.given or {}).items()}, True)
            if odd := [name for own in shapes for name in own if any(each.get(name) != own[name] for each in shapes)]:
                raise ValueError(f"The processes differ in the input {odd[0]!r}. Give it to all, in one shape per row.")
        return rows

    def read(self, index: pd.Index | None, n_rows: int, device: torch.device) -> Inputs:
        """Return the caller's inputs for rows with these names."""
        found = {}
        for name in sorted(self.values):
            value = matched_by_name(from_dlpack(self.values[name]), f"The input {name!r}", index)
            try:
                value = in_fitted_order(value, (self.columns or {}).get(name))
            except ValueError as error:
                raise ValueError(
                    f"The input {name!r} does not have the columns that it had in the fit. {error}"
                ) from None
            found[name] = _as_tensor(name, value, n_rows).to(device)
        return found

    def of_batch(self, batch: Any, x: Tensor) -> Inputs | None:
        """Return the inputs in a loader's batch, whose rows are `x`."""
        if not (yielded := split_batch(batch)[1]):
            return None
        if (model := self.model_for(x.shape[1])) is None or not model.input_names():
            if not self._has_warned:
                warn(UNREAD.format(names=", ".join(map(repr, yielded))), stacklevel=2)
            self._has_warned = True
            return None
        check_names(model, yielded)
        return {name: _as_tensor(name, yielded[name], len(x)).to(x.device) for name in sorted(yielded)}

    def _check_names(self, names: Any, n_features: int) -> None:
        if (model := self.model_for(n_features)) is None:
            raise ValueError(
                f"The Gaussian types take no input {next(iter(names))!r}. Leave it out, or pass a model whose "
                "components() takes it to PenalizedMixture."
            )
        check_names(model, names)


def _as_tensor(name: str, value: Any, n_rows: int) -> Tensor:
    """Integers stay integers, so that they can index, and booleans stay masks."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
            if array.dtype.kind == "O" and pd.api.types.infer_dtype(array.ravel()) != "string":
                array = np.where(pd.isna(array), np.nan, array).astype(float)
            if array.dtype.kind not in "fiub":
                raise TypeError
        except (TypeError, ValueError):
            raise TypeError(
                f"The input {name!r} is no array of numbers. Encode categories as integers, or as columns of 0 and 1."
            ) from None
        array = array.astype(np.int64) if array.dtype.kind in "iu" else array
        value = from_numpy(array) if array.ndim else torch.zeros((), device="cpu")
    check_length(name, value, n_rows)
    return value.clone() if value.is_inference() else value.detach()  # Autograd refuses those of inference mode.
