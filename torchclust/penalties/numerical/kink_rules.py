"""The operations that have a kink, each rewritten in terms of a rounded one."""

from __future__ import annotations

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from ..base import BuiltIn
from .tracing import RULES, Rule, Trace, axes_of, gathered, rule_for

_GUARD = 1e-10
"""A floor this low on a sum of squares is only there to keep the gradient of its root finite."""


@rule_for("forward")
def _built_in(trace: Trace, penalty: Any, u: Tensor) -> Tensor | None:
    if not isinstance(penalty, BuiltIn):
        return None
    if type(penalty).prox is BuiltIn.prox and not penalty._smooth:
        return trace.rounding.envelope(u, penalty)
    with trace:  # Torch suspends a trace inside the operation that it has caught.
        return penalty._value(u)


@rule_for("abs absolute")
def _abs(trace: Trace, u: Tensor) -> Tensor | None:
    return trace.size(u) if u.is_floating_point() else None


@rule_for("l1_loss")
def _l1_loss(trace: Trace, u: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    sizes = trace.size(u - target)
    return sizes if reduction == "none" else getattr(sizes, reduction)()


@rule_for("relu")
def _relu(trace: Trace, u: Tensor, inplace: bool = False) -> Tensor | None:
    return None if inplace else trace.rounding.positive_part(u)


@rule_for("maximum fmax")
def _maximum(trace: Trace, u: Tensor, other: Any) -> Tensor:
    if trace.varies(other) and not trace.varies(u):
        u, other = other, u
    return u + trace.rounding.positive_part((other - u).clamp_min(torch.finfo(torch.float32).min))


@rule_for("minimum fmin")
def _minimum(trace: Trace, u: Tensor, other: Any) -> Tensor:
    return -_maximum(trace, -u, -other)


@rule_for("clamp clip clamp_min")
def _clamp(trace: Trace, u: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if (parts := trace.parts_of(u)) is not None and max is None and isinstance(min, numbers.Real) and min <= _GUARD:
        return trace.squares(u.clamp_min(float(min)), parts)
    u = u if min is None else _maximum(trace, u, min)
    return u if max is None else _minimum(trace, u, max)


@rule_for("clamp_max")
def _clamp_max(trace: Trace, u: Tensor, max: Any) -> Tensor:
    return _minimum(trace, u, max)


@rule_for("amax")
def _amax(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor | None:
    if not u.ndim:
        return None
    signed = trace.signed(u)
    values = gathered(u if signed is None else signed, axes_of(u.ndim, dim), keepdim)
    return trace.rounding.largest(values if signed is None else torch.cat([values, -values], -1))


@rule_for("amin")
def _amin(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor | None:
    return -_amax(trace, -u, dim, keepdim) if u.ndim else None


def _extreme(name: str) -> Rule:
    def rule(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Tensor):
            return RULES[f"{name}imum"](trace, u, dim)
        values = RULES[f"a{name}"](trace, u, dim, keepdim)
        if dim is None or values is None:
            return values
        return getattr(torch.return_types, name)((values, getattr(u, f"arg{name}")(dim, keepdim)))

    return rule


RULES.update(max=_extreme("max"), min=_extreme("min"))


@rule_for("linalg_vector_norm")
def _vector_norm(trace: Trace, u: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False) -> Any:
    values = gathered(u, axes_of(u.ndim, dim), keepdim)
    if p == math.inf:
        return trace.rounding.largest(torch.cat([values, -values], -1))
    if p in (2, "fro", None):
        return trace.rounding.length(values)
    if p > 1:
        return trace.rounding.root((values.abs() ** p).sum(-1), 1 / p)
    return trace.size(values).sum(-1) if p == 1 else None


@rule_for("norm")
def _norm(trace: Trace, u: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False) -> Any:
    if p == "nuc":
        return _matrix_norm(trace, u, p, dim or (-2, -1), keepdim)
    return _vector_norm(trace, u, p, dim, keepdim)


@rule_for("linalg_norm")
def _linalg_norm(trace: Trace, u: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False) -> Any:
    if p is None or len(axes_of(u.ndim, dim)) == 1:
        return _vector_norm(trace, u, p, dim, keepdim)
    return _matrix_norm(trace, u, p, dim or (-2, -1), keepdim)


@rule_for("linalg_matrix_norm")
def _matrix_norm(trace: Trace, u: Tensor, p: Any = "fro", dim: Any = (-2, -1), keepdim: bool = False) -> Any:
    if p == "nuc" and not keepdim:
        return trace.rounding.singular_values(u.movedim(tuple(dim), (-2, -1))).sum(-1)
    return _vector_norm(trace, u, p, dim, keepdim) if p == "fro" else None


@rule_for("linalg_svdvals")
def _singular_values(trace: Trace, u: Tensor) -> Tensor:
    return trace.rounding.singular_values(u)


@rule_for("pdist")
def _pdist(trace: Trace, u: Tensor, p: float = 2) -> Tensor | None:
    first, second = torch.triu_indices(len(u), len(u), 1, device=u.device)
    return _vector_norm(trace, u[first] - u[second], p, -1)


@rule_for("cdist")
def _cdist(trace: Trace, u: Tensor, other: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor | None:
    return _vector_norm(trace, u[..., None, :] - other[..., None, :, :], p, -1)


@rule_for("hypot")
def _hypot(trace: Trace, u: Tensor, other: Tensor) -> Tensor:
    return trace.rounding.length(torch.stack(torch.broadcast_tensors(u, other), -1))


# What makes a kink of a sort is the weights that its result is given later. They have been measured beforehand.


@rule_for("sort")
def _sort(trace: Trace, u: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    values, order = u.sort(dim=dim, descending=descending, stable=True)
    return torch.return_types.sort((_ranked(trace, u, values, dim, descending), order))


@rule_for("topk")
def _topk(trace: Trace, u: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return torch.return_types.topk(tuple(each.narrow(dim, 0, k) for each in _sort(trace, u, dim, largest)))


def _ranked(trace: Trace, u: Tensor, values: Tensor, dim: int, descending: bool) -> Tensor:
    """Return the sorted values, moved along their weights so that the weighted sum is the rounded one."""
    if (weights := next(trace.rank_weights, None)) is None:
        trace.sorts.append(values)
        return values
    held, weights = values.detach().movedim(dim, -1), weights.movedim(dim, -1)
    if not ((falling := weights if descending else weights.flip(-1)).diff() <= _GUARD).all():
        return values
    excess = trace.rounding.ranked(u.movedim(dim, -1), falling) - (weights * held).sum(-1)
    return (held + weights * (excess / weights.square().sum(-1).clamp_min(_GUARD))[..., None]).movedim(-1, dim)
