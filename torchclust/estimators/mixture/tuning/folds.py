"""The held-out rows of a search."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import KFold, StratifiedKFold, check_cv

from ....inference.data.rows import Rows
from ....models import Chunk
from ...validation import check_integer, encode_labels, in_fitted_order, per_row
from ..base import MixtureEstimator


def folds_of(
    settings: MixtureEstimator,
    rows: Rows,
    cv: Any,
    tuning_set: Any,
    strata: Any,
    groups: Any,
    generator: torch.Generator,
) -> list[tuple[Rows, Chunk]]:
    """Return pairs of rows to fit, which learn their own scaling, and unscaled rows to score."""
    data = rows.unscaled
    if tuning_set is not None:
        on_device = copy.copy(settings).set_params(device=rows.device)
        has_inputs = isinstance(tuning_set, tuple) and len(tuning_set) == 2 and isinstance(tuning_set[1], Mapping)
        values, given = tuning_set if has_inputs else (tuning_set, {})
        given = {name: in_fitted_order(own, (data.input_columns or {}).get(name)) for name, own in given.items()}
        held_out = on_device._open_for_fit(in_fitted_order(values, data.columns), given, 1)
        if held_out.is_streamed or held_out.n_features != data.n_features:
            raise ValueError(f"tuning_set must be in memory and have the same {data.n_features} features as X.")
        return [(rows, held_out.head)]
    if data.is_streamed:
        raise ValueError("Folds need the rows in memory. For a stream, give a tuning_set or use criterion='bic'.")
    n_rows = len(data.head)
    strata, groups = (
        None if values is None else encode_labels(per_row(values, name, data.index, n_rows))[0]
        for name, values in (("strata", strata), ("groups", groups))
    )
    splitter = cv
    if isinstance(splitter, numbers.Integral):
        if groups is not None:
            raise ValueError("groups needs a splitter that takes them, such as cv=GroupKFold(3).")
        kind = KFold if strata is None else StratifiedKFold
        splitter = kind(check_integer("cv", splitter, 2), shuffle=True, random_state=generator.initial_seed() % 2**32)
    splits = check_cv(splitter).split(np.empty((n_rows, 1)), strata, groups)
    parts = ([data.head[torch.as_tensor(part, device=data.device)] for part in split] for split in splits)
    return [(settings._scaled(replace(data, data=train, index=None)), test) for train, test in parts]
