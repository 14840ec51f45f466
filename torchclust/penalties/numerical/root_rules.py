"""A norm is often written out as the root of a sum of squares. These rules follow such sums up to the root."""

from __future__ import annotations

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from .tracing import RULES, Rule, Trace, axes_of, gathered, rule_for


@rule_for("square")
def _square(trace: Trace, u: Tensor) -> Tensor:
    u = u if (signed := trace.signed(u)) is None else signed
    return trace.squares(u.square(), u[..., None])


@rule_for("sqrt")
def _sqrt(trace: Trace, u: Tensor) -> Tensor:
    return trace.rounding.root(u, 0.5) if (parts := trace.parts_of(u)) is None else trace.rounding.length(parts)


@rule_for("pow")
def _pow(trace: Trace, u: Any, exponent: Any) -> Tensor | None:
    if not isinstance(exponent, numbers.Real):
        return None
    if exponent in (2, 0.5):
        return _square(trace, u) if exponent == 2 else _sqrt(trace, u)
    if 0 < float(exponent) < 1:
        return trace.rounding.root(u, float(exponent))
    signed = trace.signed(u)  # A rounded size can dip below zero, and a power above 1 has no kink anyway.
    return signed.abs() ** float(exponent) if signed is not None and float(exponent) > 1 else None


@rule_for("mul rmul")
def _mul(trace: Trace, u: Any, other: Any) -> Tensor | None:
    if u is other:
        return _square(trace, u)
    u, other = (u, other) if trace.parts_of(u) is not None else (other, u)
    if (parts := trace.parts_of(u)) is None or trace.varies(other):
        return None
    return trace.squares(u * other, parts * torch.as_tensor(other, dtype=u.dtype, device=u.device).sqrt()[..., None])


@rule_for("add radd")
def _add(trace: Trace, u: Any, other: Any) -> Tensor | None:
    u, other = (u, other) if trace.parts_of(u) is not None else (other, u)
    parts, more = trace.parts_of(u), trace.parts_of(other)
    if parts is not None and isinstance(other, numbers.Real) and float(other) >= 0:
        more = torch.full_like(parts[..., :1], math.sqrt(other))
    if parts is None or more is None:
        return None
    total = u + other
    return trace.squares(total, torch.cat([each.expand(*total.shape, -1) for each in (parts, more)], -1))


def _reduction(name: str) -> Rule:
    def rule(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor | None:
        if (parts := trace.parts_of(u)) is None or not u.ndim:
            return None
        axes = axes_of(u.ndim, dim)
        total, joined = getattr(u, name)(axes, keepdim), gathered(parts, [*axes, u.ndim], False)
        share = math.sqrt(total.numel() / u.numel()) if name == "mean" else 1
        return trace.squares(total, share * joined.reshape(*total.shape, -1))

    return rule


RULES.update(sum=_reduction("sum"), mean=_reduction("mean"))


def _rearrangement(name: str) -> Rule:
    def rule(trace: Trace, u: Tensor, *arguments: Any) -> Tensor | None:
        if (parts := trace.parts_of(u)) is None:
            return None
        places = getattr(torch.arange(u.numel(), device=u.device).view(u.shape), name)(*arguments)
        return trace.squares(getattr(u, name)(*arguments), parts.reshape(u.numel(), -1)[places])

    return rule


RULES["getitem"] = _rearrangement("__getitem__")
RULES.update({name: _rearrangement(name) for name in ("view", "reshape", "flatten", "unflatten", "index_select")})


@rule_for("matmul")
def _matmul(trace: Trace, u: Tensor, other: Tensor) -> Tensor | None:
    if (parts := trace.parts_of(u)) is not None and not trace.varies(other) and other.ndim == 2:
        return trace.squares(u @ other, _by_group(parts, other.T))
    if (parts := trace.parts_of(other)) is not None and not trace.varies(u) and (u.ndim, other.ndim) == (2, 1):
        return trace.squares(u @ other, _by_group(parts, u))
    return None


@rule_for("index_add index_add_ scatter_add scatter_add_")
def _index_add(trace: Trace, total: Tensor, dim: int, index: Tensor, u: Tensor) -> None:
    if (parts := trace.parts_of(u)) is not None and not trace.varies(total) and index.ndim == 1 and not total.any():
        members = index == torch.arange(total.shape[dim], device=index.device)[:, None]
        trace.next_parts = _by_group(parts.movedim(dim % u.ndim, -2), members.to(u.dtype)).movedim(-2, dim % u.ndim)


def _by_group(parts: Tensor, weights: Tensor) -> Tensor:
    """Return the (..., G, m) parts of the sums that (G, p) weights make of squares with (..., p, c) parts."""
    weights, members = weights.topk(int((weights != 0).sum(1).max()), 1)
    return (parts[..., members, :] * weights.sqrt()[..., None]).flatten(-2)
