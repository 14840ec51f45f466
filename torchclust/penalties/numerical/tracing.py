"""Following a penalty's `forward` as it runs, so that rules can replace the operations that have kinks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .kinks import Rounding

Rule = Callable[..., Any]
"""A function of the trace and an operation's arguments. It returns None to let the operation run as it is."""

RULES: dict[str, Rule] = {}
"""The rules by the name of their operation. `kink_rules` and `root_rules` fill it."""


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
        rule, result = RULES.get(name.strip("_") if name.startswith("__") else name), None
        if rule is not None:
            named = {_SYNONYMS.get(key, key): value for key, value in kwargs.items() if value is not None}
            known = rule.__code__.co_varnames[: rule.__code__.co_argcount]
            if named.keys() <= set(known) and (len(args) < len(known) or rule.__code__.co_flags & inspect.CO_VARARGS):
                result = rule(self, *args, **named)
        if result is None:
            result = func(*args, **kwargs)
            if args and (result is args[0] or name == "__setitem__"):  # It has changed its first argument in place.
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


def rule_for(names: str) -> Callable[[Rule], Rule]:
    """Return a decorator that registers a rule for the operations of these names."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def axes_of(ndim: int, dim: Any) -> list[int]:
    """Return the axes that a reduction's `dim` stands for."""
    return (
        list(range(ndim))
        if dim in (None, (), [])
        else sorted({d % ndim for d in ([dim] if isinstance(dim, int) else dim)})
    )


def gathered(u: Tensor, axes: list[int], keepdim: bool) -> Tensor:
    """Return `u` with `axes` moved into one last axis."""
    shape = [1 if axis in axes else size for axis, size in enumerate(u.shape) if keepdim or axis not in axes]
    return u.movedim(axes, list(range(u.ndim - len(axes), u.ndim))).reshape(*shape, -1)
