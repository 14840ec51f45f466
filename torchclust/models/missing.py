"""Missing cells under a density that factors over features. Their terms drop out."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from .exponential import cells_of, form_of
from .statistics import is_complete


def log_density(model: Any, components: Any, x: Tensor) -> Tensor:
    """Return the components' log density of (..., 1 or K, p) values, in which NaN marks a missing cell."""
    cells = None if model._is_complete else cells_of(components)
    has_own_way = cells is not None and model.integrates_missing and form_of(components) is None
    if cells is None or has_own_way or (x.is_cpu and is_complete(x)):  # On a GPU, looking would make the host wait.
        return components.log_prob(x)
    return cell_log_density(cells, x).sum(-1)


def cell_log_density(cells: Any, x: Tensor) -> Tensor:
    """Return the log density of each cell, and 0 for a missing one."""
    missing = x.isnan()
    return cells.log_prob(torch.where(missing, possible_value(stated_support(cells), x), x)).masked_fill(missing, 0)


def stated_support(distribution: Any) -> Any:
    """Return the constraint on a cell, or else on a row, that a distribution states; None if it states none."""
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    while isinstance(support, constraints.independent) and support.base_constraint.event_dim == 0:
        support = support.base_constraint
    return None if support is None or isinstance(support, type(constraints.dependent)) else support


def possible_value(support: Any, like: Tensor) -> Tensor:
    """Return a value inside a support, to stand in for missing cells of (..., p) rows. It broadcasts to them.

    Its term is dropped, but must be finite, or the gradient would be NaN.
    """
    support = getattr(support, "base_constraint", support)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support is constraints.one_hot:
        return (torch.arange(like.shape[-1], device=like.device) == 0).to(like.dtype)
    if support is constraints.simplex:
        return like.new_full((), 1 / like.shape[-1])
    if support is not None and support.is_discrete:
        value = 0 if low is None else low
    elif low is None:
        value = 0.5 if high is None else high - 1
    elif high is None:
        value = low + 1
    else:
        value = low + (like.new_zeros(()) + (high - low) / 2).clamp_max(1)
    return value.detach().to(like.dtype) if isinstance(value, Tensor) else like.new_full((), value)
