"""The held-out rows of a search."""

from __future__ import annotations

import copy
import numbers
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import KFold, StratifiedKFold, check_cv

from ...validation import check_integer, encode_labels, in_fitted_order, per_row
from ..base import MixtureEstimator
from ..streams import Data
from ..training import TrainingSet


def folds_of(
    settings: MixtureEstimator,
    training: TrainingSet,
    cv: Any,
    tuning_set: Any,
    strata: Any,
    groups: Any,
    generator: torch.Generator,
) -> list[tuple[TrainingSet, Data]]:
    """Return pairs of rows to fit and rows to score. Each training set learns its own scaling."""
    data = training.data
    if tuning_set is not None:
        on_device = copy.copy(settings).set_params(device=training.device)
        held_out = on_device._open_for_fit(in_fitted_order(tuning_set, data.columns), 1)
        if held_out.streamed or held_out.head.x.shape[1] != data.head.x.shape[1]:
            raise ValueError(f"tuning_set must be in memory and have the same {data.head.x.shape[1]} features as X.")
        return [(training, held_out)]
    if data.streamed:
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
    return [(settings._training_set(data.subset(train)), data.subset(test)) for train, test in splits]
