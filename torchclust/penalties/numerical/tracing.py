"""Recognizing the torch operations that have kinks, as a penalty's `forward` calls them."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..base import BuiltIn
from .kinks import Rounding

Rule = Callable[..., Any]
"""A function of the trace and an operation's arguments. It returns None to let the operation run as it is."""

_RULES: dict[str, Rule] = {}


class Trace(TorchFunctionMode):
    """While it is active, the known kinks of whatever is computed from `z` are rounded.

    Args:
        z: The function's argument.
        rounding: What rounds and records the kinks.
        rank_weights: For each sort in turn, the weights that the function gives its result, or None to leave it be.

    Attributes:
        sorts: The result of each sort that ran as it is.
        next_parts: Set by a rule that lets its operation run, to say what the result is the sum of the squares of.
    """

    def __init__(self, z: Tensor, rounding: Rounding, rank_weights: Sequence[Tensor | None] = ()) -> None:
        super().__init__()
        self.rounding, self.rank_weights, self.sorts = rounding, iter(rank_weights), list[Tensor]()
        self._varying = {id(z): z}  # Holding the tensors keeps their ids from being reused.
        self._parts: dict[int, Tensor] = {}
        self._signed: dict[int, Tensor] = {}
        self.next_parts: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if (
            name == "detach"
            or name.startswith("new_")
            or name.endswith("_like")
            or not any(map(self.varies, _tensors((*args, *kwargs.values()))))
        ):
            return func(*args, **kwargs)
        rule, result = _RULES.get(name.strip("_") if name.startswith("__") else name), None
        if rule is not None:
            named = {_SYNONYMS.get(key, key): value for key, value in kwargs.items() if value is not None}
            known = rule.__code__.co_varnames[: rule.__code__.co_argcount]
            if named.keys() <= set(known) and (len(args) < len(known) or rule.__code__.co_flags & inspect.CO_VARARGS):
                result = rule(self, *args, **named)
        if result is None:
            result = func(*args, **kwargs)
            if name.endswith("_") and args:  # It may have changed its first argument in place.
                self._parts.pop(id(args[0]), None)
                self._signed.pop(id(args[0]), None)
            if self.next_parts is not None:
                self._parts[id(result)], self.next_parts = self.next_parts, None
        for value in _tensors((args[0] if name == "__setitem__" else result,)):
            if value.is_floating_point():
                self._varying[id(value)] = value
        return result

    def varies(self, value: Any) -> bool:
        """Return whether `value` was computed from `z`."""
        return id(value) in self._varying

    def parts_of(self, value: Any) -> Tensor | None:
        """Return what `value` is the sum of the squares of, along a further last axis, if that is known."""
        return self._parts.get(id(value))

    def squares(self, value: Tensor, parts: Tensor) -> Tensor:
        """Note that `value` is the sum of the squares of `parts`, so that its root can be rounded as a norm."""
        self._parts[id(value)] = parts
        return value

    def size(self, u: Tensor) -> Tensor:
        """Return a rounded |u|, and remember u."""
        value = self.rounding.size(u)
        self._signed[id(value)] = u
        return value

    def signed(self, value: Tensor) -> Tensor | None:
        """Return the u of which `value` is the rounded size, if it is one."""
        return self._signed.get(id(value))


_SYNONYMS = {"axis": "dim", "keepdims": "keepdim", "ord": "p"}


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from (each for each in value if isinstance(each, Tensor))


def _rule(names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _axes(ndim: int, dim: Any) -> list[int]:
    return (
        list(range(ndim))
        if dim in (None, (), [])
        else sorted({d % ndim for d in ([dim] if isinstance(dim, int) else dim)})
    )


def _gathered(u: Tensor, axes: list[int], keepdim: bool) -> Tensor:
    """Return `u` with `axes` moved into one last axis."""
    shape = [1 if axis in axes else size for axis, size in enumerate(u.shape) if keepdim or axis not in axes]
    return u.movedim(axes, list(range(u.ndim - len(axes), u.ndim))).reshape(*shape, -1)


@_rule("forward")
def _built_in(trace: Trace, penalty: Any, u: Tensor) -> Tensor | None:
    if not isinstance(penalty, BuiltIn):
        return None
    if type(penalty).prox is BuiltIn.prox and not penalty._smooth:
        return trace.rounding.envelope(u, penalty)
    with trace:  # Torch suspends a trace inside the operation that it has caught.
        return penalty._value(u)


@_rule("abs absolute")
def _abs(trace: Trace, u: Tensor) -> Tensor | None:
    return trace.size(u) if u.is_floating_point() else None


@_rule("l1_loss")
def _l1_loss(trace: Trace, u: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    sizes = trace.size(u - target)
    return sizes if reduction == "none" else getattr(sizes, reduction)()


@_rule("relu")
def _relu(trace: Trace, u: Tensor, inplace: bool = False) -> Tensor | None:
    return None if inplace else trace.rounding.positive_part(u)


@_rule("maximum fmax")
def _maximum(trace: Trace, u: Tensor, other: Any) -> Tensor:
    if trace.varies(other) and not trace.varies(u):
        u, other = other, u
    return u + trace.rounding.positive_part((other - u).clamp_min(torch.finfo(torch.float32).min))


@_rule("minimum fmin")
def _minimum(trace: Trace, u: Tensor, other: Any) -> Tensor:
    return -_maximum(trace, -u, -other)


@_rule("clamp clip clamp_min")
def _clamp(trace: Trace, u: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if (parts := trace.parts_of(u)) is not None and max is None and isinstance(min, numbers.Real) and min <= _GUARD:
        return trace.squares(u.clamp_min(float(min)), parts)
    u = u if min is None else _maximum(trace, u, min)
    return u if max is None else _minimum(trace, u, max)


_GUARD = 1e-10
"""A floor this low on a sum of squares is only there to keep the gradient of its root finite."""


@_rule("clamp_max")
def _clamp_max(trace: Trace, u: Tensor, max: Any) -> Tensor:
    return _minimum(trace, u, max)


@_rule("amax")
def _amax(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor | None:
    if not u.ndim:
        return None
    signed = trace.signed(u)
    values = _gathered(u if signed is None else signed, _axes(u.ndim, dim), keepdim)
    return trace.rounding.largest(values if signed is None else torch.cat([values, -values], -1))


@_rule("amin")
def _amin(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor | None:
    return -_amax(trace, -u, dim, keepdim) if u.ndim else None


def _extreme(name: str) -> Rule:
    def rule(trace: Trace, u: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Tensor):
            return _RULES[f"{name}imum"](trace, u, dim)
        values = _RULES[f"a{name}"](trace, u, dim, keepdim)
        if dim is None or values is None:
            return values
        return getattr(torch.return_types, name)((values, getattr(u, f"arg{name}")(dim, keepdim)))

    return rule


_RULES.update(max=_extreme("max"), min=_extreme("min"))


@_rule("linalg_vector_norm")
def _vector_norm(trace: Trace, u: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False) -> Any:
    values = _gathered(u, _axes(u.ndim, dim), keepdim)
    if p == math.inf:
        return trace.rounding.largest(torch.cat([values, -values], -1))
    if p in (2, "fro", None):
        return trace.rounding.length(values)
    if p > 1:
        return trace.rounding.root((values.abs() ** p).sum(-1), 1 / p)
    return trace.size(values).sum(-1) if p == 1 else None


@_rule("norm")
def _norm(trace: Trace, u: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False) -> Any:
    if p == "nuc":
        return _matrix_norm(trace, u, p, dim or (-2, -1), keepdim)
    return _vector_norm(trace, u, p, dim, keepdim)


@_rule("linalg_norm")
def _linalg_norm(trace: Trace, u: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False) -> Any:
    if p is None or len(_axes(u.ndim, dim)) == 1:
        return _vector_norm(trace, u, p, dim, keepdim)
    return _matrix_norm(trace, u, p, dim or (-2, -1), keepdim)


@_rule("linalg_matrix_norm")
def _matrix_norm(trace: Trace, u: Tensor, p: Any = "fro", dim: Any = (-2, -1), keepdim: bool = False) -> Any:
    if p == "nuc" and not keepdim:
        return trace.rounding.singular_values(u.movedim(tuple(dim), (-2, -1))).sum(-1)
    return _vector_norm(trace, u, p, dim, keepdim) if p == "fro" else None


@_rule("linalg_svdvals")
def _singular_values(trace: Trace, u: Tensor) -> Tensor:
    return trace.rounding.singular_values(u)


@_rule("pdist")
def _pdist(trace: Trace, u: Tensor, p: float = 2) -> Tensor | None:
    first, second = torch.triu_indices(len(u), len(u), 1, device=u.device)
    return _vector_norm(trace, u[first] - u[second], p, -1)


@_rule("cdist")
def _cdist(trace: Trace, u: Tensor, other: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor | None:
    return _vector_norm(trace, u[..., None, :] - other[..., None, :, :], p, -1)


@_rule("hypot")
def _hypot(trace: Trace, u: Tensor, other: Tensor) -> Tensor:
    return trace.rounding.length(torch.stack(torch.broadcast_tensors(u, other), -1))


# A norm is often written out as the root of a sum of squares. These rules follow such sums up to the root.


@_rule("square")
def _square(trace: Trace, u: Tensor) -> Tensor:
    u = u if (signed := trace.signed(u)) is None else signed
    return trace.squares(u.square(), u[..., None])


@_rule("sqrt")
def _sqrt(trace: Trace, u: Tensor) -> Tensor:
    return trace.rounding.root(u, 0.5) if (parts := trace.parts_of(u)) is None else trace.rounding.length(parts)


@_rule("pow")
def _pow(trace: Trace, u: Any, exponent: Any) -> Tensor | None:
    if not isinstance(exponent, numbers.Real):
        return None
    if exponent in (2, 0.5):
        return _square(trace, u) if exponent == 2 else _sqrt(trace, u)
    if 0 < float(exponent) < 1:
        return trace.rounding.root(u, float(exponent))
    signed = trace.signed(u)  # A rounded size can dip below zero, and a power above 1 has no kink anyway.
    return signed.abs() ** float(exponent) if signed is not None and float(exponent) > 1 else None


@_rule("mul rmul")
def _mul(trace: Trace, u: Any, other: Any) -> Tensor | None:
    if u is other:
        return _square(trace, u)
    u, other = (u, other) if trace.parts_of(u) is not None else (other, u)
    if (parts := trace.parts_of(u)) is None or trace.varies(other):
        return None
    return trace.squares(u * other, parts * torch.as_tensor(other, dtype=u.dtype, device=u.device).sqrt()[..., None])


@_rule("add radd")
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
        axes = _axes(u.ndim, dim)
        total, gathered = getattr(u, name)(axes, keepdim), _gathered(parts, [*axes, u.ndim], False)
        share = math.sqrt(total.numel() / u.numel()) if name == "mean" else 1
        return trace.squares(total, share * gathered.reshape(*total.shape, -1))

    return rule


_RULES.update(sum=_reduction("sum"), mean=_reduction("mean"))


def _rearrangement(name: str) -> Rule:
    def rule(trace: Trace, u: Tensor, *arguments: Any) -> Tensor | None:
        if (parts := trace.parts_of(u)) is None:
            return None
        places = getattr(torch.arange(u.numel(), device=u.device).view(u.shape), name)(*arguments)
        return trace.squares(getattr(u, name)(*arguments), parts.reshape(u.numel(), -1)[places])

    return rule


_RULES["getitem"] = _rearrangement("__getitem__")
_RULES.update({name: _rearrangement(name) for name in ("view", "reshape", "flatten", "unflatten", "index_select")})


@_rule("matmul")
def _matmul(trace: Trace, u: Tensor, other: Tensor) -> Tensor | None:
    if (parts := trace.parts_of(u)) is not None and not trace.varies(other) and other.ndim == 2:
        return trace.squares(u @ other, _by_group(parts, other.T))
    if (parts := trace.parts_of(other)) is not None and not trace.varies(u) and (u.ndim, other.ndim) == (2, 1):
        return trace.squares(u @ other, _by_group(parts, u))
    return None


@_rule("index_add index_add_ scatter_add scatter_add_")
def _index_add(trace: Trace, total: Tensor, dim: int, index: Tensor, u: Tensor) -> None:
    if (parts := trace.parts_of(u)) is not None and not trace.varies(total) and index.ndim == 1 and not total.any():
        members = index == torch.arange(total.shape[dim], device=index.device)[:, None]
        trace.next_parts = _by_group(parts.movedim(dim % u.ndim, -2), members.to(u.dtype)).movedim(-2, dim % u.ndim)


def _by_group(parts: Tensor, weights: Tensor) -> Tensor:
    """Return the (..., G, m) parts of the sums that (G, p) weights make of squares with (..., p, c) parts."""
    weights, members = weights.topk(int((weights != 0).sum(1).max()), 1)
    return (parts[..., members, :] * weights.sqrt()[..., None]).flatten(-2)


# What makes a kink of a sort is the weights that its result is given later. They have been measured beforehand.


@_rule("sort")
def _sort(trace: Trace, u: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    values, order = u.sort(dim=dim, descending=descending, stable=True)
    return torch.return_types.sort((_ranked(trace, u, values, dim, descending), order))


@_rule("topk")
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
