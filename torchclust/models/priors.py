"""Priors: the horseshoe, the flat base under a penalty, and a check that a penalty makes a proper prior."""

from __future__ import annotations

import copy
import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..penalties import Penalty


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
        overall = pyro.sample(f"{name}_global", dist.HalfCauchy(like.new_tensor(self.scale)))
        local = pyro.sample(f"{name}_local", dist.HalfCauchy(like.new_ones(like.shape[-1])).to_event(1))
        standard = pyro.sample(f"{name}_standard", dist.Normal(torch.zeros_like(like), 1.0).to_event(2))
        return overall[..., None, None] * local[..., None, :] * standard

    def start(self, name: str, value: Tensor) -> dict[str, Tensor]:
        """Return values of the sites that give `value`."""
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
        return self.value.expand(*sample_shape, *self.batch_shape, *self.event_shape).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(torch.broadcast_shapes(value.shape[: -self.value.ndim], self.batch_shape))


def makes_proper_prior(penalty: Penalty | None, like: Tensor) -> bool:
    """Return whether exp(-penalty) falls faster than 1 / t far out along the directions where penalties go flat.

    Those are a single coordinate, one feature in all clusters, and all coordinates at once. For precision
    matrices only the diagonal is probed, since it bounds the rest. It is a probe and not a proof.
    """
    if penalty is None:
        return False
    embed = torch.diag_embed if like.ndim == 3 else (lambda x: x)
    ones = torch.ones(like.shape[:2], dtype=torch.float64, device=like.device)
    far, point = 1e6, (1e6 * (1 + ones.flatten().cumsum(0).view_as(ones) / ones.numel())).requires_grad_()
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(penalty(embed(point)) + 0 * point.sum(), point)
    directions = [ones]
    for position in slopes.abs().flatten().argsort()[:4].tolist():
        single = torch.zeros_like(ones)
        single.view(-1)[position] = 1
        directions += [single, single.amax(0).expand_as(ones)]
    with torch.no_grad():
        return all(penalty(embed(math.e * far * each)) - penalty(embed(far * each)) > 1.001 for each in directions)
