"""Priors: the horseshoe, the flat base under a penalty, and a check that a penalty makes a proper prior."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

_FAR, _N_FLATTEST = 1e6, 4
"""A penalty is probed this far out, along this many of the coordinates where it rises least."""

_LEAST_RISE = 1.001
"""The prior 1 / t, which just fails to be proper, rises by 1 from t to e t."""


class Horseshoe:
    """The horseshoe (Carvalho, Polson and Scott 2010) on (K, p) means, with a local scale per feature.

    means = global * local * standard, with half-Cauchy scales and standard normals. It shrinks noise
    hard and leaves large differences nearly alone, which L1 cannot do.

    Args:
        scale: The scale of the global half-Cauchy, on standardized data.
    """

    def __init__(self, scale: float = 0.1) -> None:
        if not 0 < scale < math.inf:
            raise ValueError(f"The horseshoe's scale must be positive and finite, got {scale}.")
        self.scale = scale

    def __call__(self, name: str, like: Tensor) -> Tensor:
        """Sample the sites, and return a value of the shape of `like`."""
        overall = pyro.sample(f"{name}_global", dist.HalfCauchy(like.new_full((), self.scale)))
        local = pyro.sample(f"{name}_local", dist.HalfCauchy(like.new_ones(like.shape[-1])).to_event(1))
        standard = pyro.sample(f"{name}_standard", dist.Normal(torch.zeros_like(like), 1.0).to_event(2))
        return overall[..., None, None] * local[..., None, :] * standard

    def start(self, name: str, value: Tensor) -> dict[str, Tensor]:
        """Return values of the sites that give the (K, p) `value`."""
        local = (value.abs().amax(0) / self.scale).clamp_min(1)
        sites = {"global": value.new_tensor(self.scale), "local": local, "standard": value / (self.scale * local)}
        return {f"{name}_{site}": start for site, start in sites.items()}


class Flat(dist.TorchDistribution):
    """A constant density on a support. It cannot be sampled, so `sample` gives `value`, for guides to start at."""

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(self, value: Tensor, support: Any = dist.constraints.real) -> None:
        self.value, self._support = value, dist.constraints.independent(support, value.ndim - support.event_dim)
        super().__init__(torch.Size(), value.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Flat:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.value.expand((*sample_shape, *self.batch_shape, *self.event_shape)).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(torch.broadcast_shapes(value.shape[: value.ndim - self.value.ndim], self.batch_shape))


def moved_to(like: Tensor, part: Any, twins: dict[int, Any] | None = None) -> Any:
    """Return a distribution with its tensors on the device of `like`, and its floats in that dtype.

    `Normal(0.0, 1.0)` holds float32 tensors on the CPU, and distributions have no `to`. Gradients pass through.
    """
    twins = {} if twins is None else twins  # A transform and its inverse can refer to each other.
    if isinstance(part, Tensor):
        return part.to(like.device, like.dtype if part.is_floating_point() else part.dtype)
    if type(part) in (list, tuple):
        return type(part)(moved_to(like, each, twins) for each in part)
    if not isinstance(part, (Distribution, Transform, Constraint)) or isinstance(part, torch.nn.Module):
        return part
    if id(part) not in twins:
        twin = twins[id(part)] = object.__new__(type(part))
        for name, value in vars(part).items():
            vars(twin)[name] = None if isinstance(value, weakref.ref) else moved_to(like, value, twins)
    return twins[id(part)]


def makes_proper_prior(
    penalty: Callable[[Tensor], Tensor] | None, like: Tensor, *, matrices: bool = False, together: bool = True
) -> bool:
    """Return whether exp(-penalty) falls faster than 1 / t far out along the directions where penalties go flat.

    It is a probe and not a proof.

    Args:
        penalty: A function of one parameter.
        like: A value of that parameter, clusters first.
        matrices: Whether it holds positive definite matrices. Only their diagonals are probed, which bound the rest.
        together: Whether to move all clusters at once too, in one feature and in all, beside single coordinates.
    """
    if penalty is None:
        return False
    embed = torch.diag_embed if matrices else (lambda x: x)
    ones = torch.ones(like.shape[:-1] if matrices else like.shape, dtype=torch.float64, device=like.device)
    point = (_FAR * (1 + ones.flatten().cumsum(0).view_as(ones) / ones.numel())).requires_grad_()
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(penalty(embed(point)) + 0 * point.sum(), point)
    directions = [ones] if together else []
    for position in slopes.abs().flatten().argsort()[:_N_FLATTEST].tolist():
        single = torch.zeros_like(ones)
        single.view(-1)[position] = 1
        directions += [single, single.amax(0).expand_as(ones)] if together else [single]
    with torch.no_grad():
        rises = [penalty(embed(math.e * _FAR * each)) - penalty(embed(_FAR * each)) for each in directions]
    return not any(rise <= _LEAST_RISE for rise in rises)  # NaN comes from an overflow, so from a steep rise.
