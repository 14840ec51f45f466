"""How many free values a penalty has left, for one that does not say so itself."""

from __future__ import annotations

import contextlib
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .base import BuiltIn, Penalty, Sum, stated_count
from .numerical.function import BatchedFunction, has_kink_at, noise_like
from .restricted import Restricted

NUMERICAL_TIE, ROUNDINGS = 1e-6, 4
"""Fused values agree to this share of the largest under a numerical map, and to this many epsilons under any."""

_FUSES: WeakKeyDictionary[Penalty, dict[torch.Size, bool]] = WeakKeyDictionary()


def count_by_penalty(penalty: Penalty, x: Tensor) -> Tensor | int | None:
    """Return the penalty's own count for a fitted `x`, or None if counting by cluster and feature is right.

    A user's penalty that gives no count, and is found to fuse features, gets the number of distinct non-zero values.
    """
    if (count := stated_count(penalty, x)) is not None:
        return count
    if isinstance(penalty, Restricted):
        return count_by_penalty(penalty.inner, penalty._widen(x, 0.0))
    return count_distinct(penalty, x) if fusing_terms(penalty, x) else None


def fusing_terms(penalty: Penalty, x: Tensor) -> list[Penalty]:
    """Return the parts of a penalty that a user wrote, and that fuse the features of a parameter like `x`."""
    if isinstance(penalty, Restricted):
        return fusing_terms(penalty.inner, penalty._widen(x, 0.0))
    terms = (each for each in penalty.modules() if isinstance(each, Penalty) and not isinstance(each, Sum))
    return [term for term in terms if _fuses_features(term, x)]


def count_distinct(penalty: Penalty, x: Tensor) -> Tensor:
    """Return the number of distinct non-zero values, to the accuracy of the penalty's map."""
    values = x[x != 0].sort().values
    tolerance = ROUNDINGS * torch.finfo(x.dtype).eps * values.abs()
    if not penalty.has_prox or isinstance(penalty, Sum):
        tolerance = tolerance + NUMERICAL_TIE * x.abs().amax()
    return (values.diff() > tolerance[1:]).sum() + (len(values) > 0)


def _fuses_features(penalty: Penalty, x: Tensor) -> bool:
    """Return whether the penalty has a kink where features are equal, beyond any that it has where clusters are."""
    if x.ndim == 0 or (isinstance(penalty, BuiltIn) and penalty._is_unchanged()):
        return False
    known = _FUSES.setdefault(penalty, {})
    if x.shape not in known:
        known[x.shape] = False
        with contextlib.suppress(ValueError), torch.inference_mode(False):  # A loaded penalty may lack its code.
            like = torch.zeros(1, *x.shape, dtype=torch.float64, device=x.device)
            flat = 1 + noise_like(like[..., :1], 0).abs().expand_as(like)
            function = BatchedFunction(lambda z, _: penalty._at(1.0)(z), None, flat[0])
            known[x.shape] = has_kink_at(function, flat)
    return known[x.shape]
