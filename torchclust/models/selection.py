"""The selected features and the free values of any mixture, read from its parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..penalties import Penalty, Sum

INEXACT_ZERO = 1e-3
"""A differentiated penalty only brings values near zero or near each other. Differences below this count as none."""

_ROUNDINGS = 10
"""A proximal map in closed form is exact to about this many units in the last place."""

_SPLITTING_ERROR = 60
"""The map of a sum is iterated until its terms agree to half this multiple of eps**0.85."""


def resolution(value: Tensor, penalty: Penalty | None, exact: bool) -> Tensor | float:
    """Return the size below which an entry of `value`, or a difference of two, counts as zero."""
    if not exact or (penalty is not None and not penalty.has_prox):
        return INEXACT_ZERO
    eps = torch.finfo(value.dtype).eps
    if isinstance(penalty, Sum):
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


def count_free(value: Tensor, by_cluster: bool, tolerance: Tensor | float) -> Tensor:
    """Count the entries that are neither zero nor fused with an earlier cluster's."""
    free = value.abs() > tolerance
    for cluster in range(1, len(value) if by_cluster else 0):
        free[cluster] &= ((value - value[cluster]).abs() > tolerance)[:cluster].all(0)
    return free.sum()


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
