"""The selected features and the free values of any mixture, read from its parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..penalties import Penalty, Sum
from ..penalties.freedom import count_by_penalty
from ..penalties.tensors import needs_scalar_step
from .substitution import stored_parameters
from .terms import has_separable_penalty

INEXACT_ZERO = 1e-4
"""A numerical proximal map only brings values near each other. Differences below this count as none."""

_ROUNDINGS = 10
"""A proximal map in closed form is exact to about this many units in the last place."""

_SPLITTING_ERROR = 60
"""The map of a sum is iterated until its terms agree to half this multiple of eps**0.85."""


def zero_tolerance(model: Any, name: str, value: Tensor) -> Tensor | float:
    """Return the size below which an entry of a model's tensor `name`, or a difference of two, counts as zero."""
    penalties = model._active()
    penalty = penalties.get(name)
    # A derived tensor is as exact as the least exact penalty.
    acting = [penalty] if name in stored_parameters(model) else penalties.values()
    if not has_separable_penalty(model) or any(each is not None and not each.has_prox for each in acting):
        return INEXACT_ZERO
    eps = torch.finfo(value.dtype).eps
    if isinstance(penalty, Sum) or (penalty is not None and needs_scalar_step(penalty)):
        return _SPLITTING_ERROR * eps**0.85 * value.abs().amax()
    return _ROUNDINGS * eps * (value.abs().amax(0) if value.ndim > 1 else value.abs())


def feature_axis(value: Tensor, n_components: int, n_features: int) -> int | None:
    """Return the axis of the features, if `value` has an entry for each cluster and feature, clusters first."""
    if value.ndim < 2 or len(value) != n_components:
        return None
    return next((axis for axis in range(1, value.ndim) if value.shape[axis] == n_features), None)


def differs_by_feature(value: Tensor, axis: int, tolerance: Tensor | float) -> Tensor:
    """Return (p,) booleans: whether the clusters differ anywhere in a feature's slice of (K, ...) values."""
    differs = value.amax(0) - value.amin(0) > tolerance
    return differs.movedim(axis - 1, 0).reshape(value.shape[axis], -1).any(1)


def free_entries(value: Tensor, axis: int | None, zero: Tensor | float, tie: Tensor | float) -> Tensor:
    """Mark the entries that are above `zero` in size, and further than `tie` from earlier clusters' along `axis`."""
    free = value.abs() > zero
    if axis is not None:
        for gap in range(1, value.shape[axis]):
            count = value.shape[axis] - gap
            limit = tie.expand_as(value).narrow(axis, 0, count) if isinstance(tie, Tensor) else tie
            apart = (value.narrow(axis, gap, count) - value.narrow(axis, 0, count)).abs() > limit
            free.narrow(axis, gap, count).logical_and_(apart)
    return free


def penalty_counts(penalty: Penalty | None, value: Tensor, tolerance: Tensor | float, ndim: int) -> Tensor | None:
    """Return a penalty's own (...,) counts of free values, for a batch of parameters with `ndim` axes; or None."""
    if penalty is None:
        return None
    value = value.detach() * (value.abs() > tolerance)
    batch, counts = value.shape[: value.ndim - ndim], []
    for member in value.reshape(-1, *value.shape[value.ndim - ndim :]):
        if (count := count_by_penalty(penalty, member)) is None:
            return None
        counts.append(torch.as_tensor(count, device=value.device))
    return torch.stack(counts).view(batch)


def tensors_of(part: Any, seen: set[int] | None = None) -> Iterator[Tensor]:
    """Yield the floating-point tensors that a distribution holds, in its base distributions and transforms too."""
    seen = set() if seen is None else seen
    if id(part) in seen:
        return
    seen.add(id(part))
    if isinstance(part, Tensor) and part.is_floating_point():
        yield part.detach()
    elif isinstance(part, (Distribution, Transform, list, tuple)):
        for child in part if isinstance(part, (list, tuple)) else list(vars(part).values()):
            yield from tensors_of(child, seen)
