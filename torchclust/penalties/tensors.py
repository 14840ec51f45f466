"""A penalty's strength and weights, which may be numbers, arrays, or tensors that are being learnt."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

HELD_FIXED = (
    "A penalty has a strength or weights that require gradients, but {solver} holds them fixed. To learn them, "
    "differentiate a held-out loss through torchclust.inference.differentiable_fit. Otherwise pass penalty.detached()."
)
"""The warning of a solver that is given a learnable penalty."""


def float_tensor(values: Any) -> Tensor:
    """Return a float64 copy that passes no gradients."""
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64, copy=True)
    return torch.tensor(values.tolist() if hasattr(values, "tolist") else values, dtype=torch.float64, device="cpu")


def tensor_like(x: Tensor, value: Any) -> Tensor:
    """Return `value` in the dtype of `x` and on its device. A number is filled in there, as a copy makes a GPU wait."""
    if isinstance(value, (int, float)):
        return torch.full((), value, dtype=x.dtype, device=x.device)
    return value.to(x) if isinstance(value, Tensor) else torch.as_tensor(value, dtype=x.dtype, device=x.device)


def as_weights(values: Any, name: str, largest: float | None = None) -> Tensor | None:
    """Return non-negative weights. A parameter, or a tensor that requires gradients, is kept as it is.

    Weights are capped at `largest` if it is given, and must be finite otherwise.
    """
    if values is None:
        return None
    copy = float_tensor(values)
    if not (copy >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN. Use 0 to leave a term out.")
    if largest is None and not (copy < math.inf).all():
        raise ValueError(f"{name} must be finite. Use a large number.")
    if isinstance(values, nn.Parameter) or (isinstance(values, Tensor) and values.requires_grad):
        return values
    return copy if largest is None else copy.clamp_max(largest)


def register_weights(penalty: nn.Module, weights: Tensor | None) -> None:
    """Keep `weights` on the penalty: as a parameter if they are one, and otherwise as a buffer."""
    if isinstance(weights, nn.Parameter):
        penalty.register_parameter("weights", weights)
    else:
        penalty.register_buffer("weights", weights)


def as_number(strength: float | Tensor) -> float:
    """Return a strength's present value."""
    return float(strength.detach() if isinstance(strength, Tensor) else strength)


def is_learnable(penalty: nn.Module | None) -> bool:
    """Return whether any tensor in the penalty requires gradients."""
    return penalty is not None and any(value.requires_grad for value in tensors_in(penalty))


def needs_scalar_step(penalty: nn.Module) -> bool:
    """Return whether the penalty, or a part of it, has a `prox` that takes only a number as its step."""
    return any(getattr(each, "scalar_step", False) for each in penalty.modules())


def tensors_in(penalty: nn.Module) -> Iterator[Tensor]:
    """Yield the parameters, buffers and tensor attributes of a penalty and of its parts."""
    for module in penalty.modules():
        for store in (vars(module), module._parameters, module._buffers):
            yield from (value for value in store.values() if isinstance(value, Tensor))


def detached(module: Any) -> Any:
    """Return a copy of a module that shares its tensors, but passes no gradients to them."""

    def without_gradients(store: dict[str, Any]) -> dict[str, Any]:
        return {name: value.detach() if isinstance(value, Tensor) else value for name, value in store.items()}

    clone = object.__new__(type(module))
    vars(clone).update(
        without_gradients(vars(module)),
        _parameters={
            name: None if value is None else nn.Parameter(value.detach(), requires_grad=False)
            for name, value in module._parameters.items()
        },
        _buffers=without_gradients(module._buffers),
        _modules={name: None if child is None else detached(child) for name, child in module._modules.items()},
    )
    return clone


def checked_strength(strength: Any) -> float | Tensor:
    """Return a valid strength: a number, or a tensor if gradients are to reach it."""
    if math.prod(getattr(strength, "shape", ())) != 1:
        raise ValueError(
            f"A penalty's strength is one number, got the shape {tuple(strength.shape)}. For a strength per "
            "coordinate use L1(1.0, weights=...), or add up several penalties."
        )
    value = as_number(strength)
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"A penalty's strength must be finite and not negative, got {value}. Use 0 for none.")
    if isinstance(strength, nn.Parameter):
        return strength
    return strength.reshape(()) if isinstance(strength, Tensor) and strength.requires_grad else value


def checked(penalty: Any) -> Any:
    """Return a penalty whose strengths and weights are still valid, after training may have moved them."""
    for module in penalty.modules():
        for name in ("strength", "weights"):
            value = getattr(module, name, None)
            own = name == "strength" or type(module).__module__.startswith(__package__)
            if own and isinstance(value, Tensor) and not (value >= 0).all():
                raise ValueError(
                    f"{type(module).__name__}.{name} has become negative or NaN. Learn its logarithm, and build the "
                    "penalty from log_strength.exp() at each step."
                )
    return penalty
