"""A function that was written for one model, evaluated in float64 on a batch."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..batching import try_vmap

ScalarFunction = Callable[[Tensor, Any], Tensor]
"""A function of one model's values, and of its strength or None."""

_NEARLY_ZERO = 1e-150
"""A norm that is written as a root has no gradient at zero, so it is taken this far off. The square is still normal."""

_AGREEMENT = 1e-12
"""Slopes that do not depend on a change agree to this share."""

_LEAST_PROBES = 4
"""The random halves of the coordinates that are moved to see whether the others notice."""


class Promoting(TorchFunctionMode):
    """Casts constants to float64, for a `forward` that multiplies by a float32 matrix."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*map(_promoted, args), **(kwargs or {}))


def _promoted(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_promoted, value))
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value


class BatchedFunction:
    """Maps `function` over (B, ...) tensors: with `vmap`, or with a loop if it branches on values.

    Args:
        function: A scalar function of one member and its strength.
        strengths: (B,) strengths, or None.
        like: One member's values, on which the function is tried.
    """

    def __init__(self, function: ScalarFunction, strengths: Tensor | None, like: Tensor) -> None:
        self.function, self.strengths = function, strengths
        self.vectorizes, self.context = True, contextlib.nullcontext
        try:
            self.one(like, self.strength_of(0))
        except RuntimeError:
            self.context = Promoting  # type: ignore[assignment]

    def strength_of(self, member: int) -> float | None:
        """Return one member's strength."""
        return None if self.strengths is None else float(self.strengths[member])

    def one(self, z: Tensor, strength: Any) -> Tensor:
        """Return the value of one member."""
        with self.context():
            return self.function(z, strength).reshape(())

    def map(self, call: Callable[..., list[Tensor]], *batches: Tensor) -> list[Tensor]:
        """Return the stacked results of `call(strength, *members)`."""
        if self.vectorizes and len(batches[0]) > 1:
            if (mapped := try_vmap(call, self.strengths, *batches)) is not None:
                return mapped
            self.vectorizes = False
        results = [call(self.strength_of(place), *member) for place, member in enumerate(zip(*batches))]
        return [torch.stack(parts) for parts in zip(*results, strict=True)]

    def values(self, z: Tensor) -> Tensor:
        """Return the (B,) values."""
        return self.map(lambda strength, own: [self.one(own, strength)], z)[0]

    def slopes(self, z: Tensor) -> Tensor:
        """Return a gradient of each member. At a kink it is the one that autograd picks."""
        return with_slopes(lambda point: [self.values(point)], z)[0]


@torch.enable_grad()
def with_slopes(function: Callable[[Tensor], list[Tensor]], z: Tensor) -> list[Tensor]:
    """Return the gradient of the sum of a function's first result, followed by its results."""
    for point in (z, None):
        point = (torch.where(z == 0, _NEARLY_ZERO, z) if point is None else point).detach().requires_grad_()
        results = function(point)
        if not results[0].requires_grad:
            return [torch.zeros_like(z), *results]
        (slopes,) = torch.autograd.grad(results[0].sum(), point, materialize_grads=True)
        if not slopes.sum().isnan():
            break
    return [slopes.nan_to_num(0.0), *(each.detach() for each in results)]


def noise_like(like: Tensor, seed: int) -> Tensor:
    """Return fixed standard normal numbers, which leave the global generator alone."""
    generator = torch.Generator(like.device).manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def is_coordinatewise(slopes: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Return whether each coordinate's slope depends on that coordinate alone, in a (B, ...) batch near `x`.

    Half of the coordinates are moved far, in both directions, and the other half must not notice. The halves follow
    the bits of the position, so every pair is parted at least once.
    """
    size = x.abs().amax().clamp_min(1e-3)
    places = torch.arange(x[0].numel(), device=x.device).view(x.shape[1:])
    for bit in range(max((x[0].numel() - 1).bit_length(), _LEAST_PROBES)):
        point = x * (bit % 2) + size / 10 ** (bit % 3) * noise_like(x, bit)
        moved = (places >> bit) % 2 == 1 if 2**bit < x[0].numel() else noise_like(x[0], bit) > 0
        before = slopes(point)
        for half, shift in ((moved, 10 * size), (moved, -10 * size), (~moved, 10 * size), (~moved, -10 * size)):
            after = slopes(torch.where(half, point + shift, point))
            if (((after - before).abs() > _AGREEMENT * before.abs()) & ~half).any():
                return False
    return True


def follows_its_slopes(function: BatchedFunction, x: Tensor) -> bool:
    """Return whether the function changes as its gradient says near `x`, and has no jump at zero, as a count has."""
    size = x.abs().amax().clamp_min(1e-3)
    point, move = x + size / 100 * noise_like(x, 0), 1e-7 * size * noise_like(x, 1)
    value = function.values(point)
    change = function.values(point + move) - function.values(point - move)
    promised = (function.slopes(point + move) + function.slopes(point - move)) * move
    allowed = promised.flatten(1).norm(dim=1) / 10 + 1e-10 * value.abs()
    jump = function.values(_NEARLY_ZERO * move) - function.values(0 * move)
    mismatch = (change - promised.flatten(1).sum(1)).abs() > allowed
    return not (mismatch.all() or (jump.abs() > 1e-6 * value.abs() + 1e-12).any())


def has_kink_at(function: BatchedFunction, point: Tensor) -> bool:
    """Return whether the slopes on two sides of a (B, ...) point stay apart as the sides close in."""
    near, far = (
        (function.slopes(point + move) - function.slopes(point - move)).abs().amax()
        for move in (size * noise_like(point, 1) for size in (1e-11, 1e-8))
    )
    return bool(near > far / 2 > 0)
