"""The weight update of sparse k-means."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._precision import float32_at_least
from ..runtime import CHECK_EVERY
from .hartigan import memberships

_ROUNDINGS, _TINY = 64, 1e-300
"""Values within this many rounding errors of each other tie. The second number keeps a divisor from zero."""


@float32_at_least
def between_cluster_squares(x: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return each feature's (..., p) between-cluster sum of squares, for (..., n, p) rows and (..., n) labels."""
    return centered_between(x - x.mean(-2, keepdim=True), labels[..., None, :], n_clusters)[..., 0, :]


def centered_between(centered: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """The same for centered (..., n, p) rows and several (..., S, n) partitions of each, giving (..., S, p)."""
    members = memberships(labels, n_clusters, centered.dtype)
    members = members * members.sum(-1, keepdim=True).clamp_min(1).rsqrt()
    return (members.flatten(-3, -2) @ centered).unflatten(-2, (-1, n_clusters)).square().sum(-2)


@float32_at_least
def sparse_weights(between: Tensor, bound: float | Tensor, *, resolution: float | None = None) -> Tensor:
    """Return the w >= 0 that maximizes w . between with ||w||_2 <= 1 and ||w||_1 <= bound.

    On the set of kept features the answer is linear in `between`, so it is exact and differentiable.
    That set is found by dropping negative weights until none is left (Hoyer 2004). Where more than
    bound**2 features tie for the top, they share the bound equally and ||w||_2 stays below 1.

    Args:
        between: (..., p) values that are not negative.
        bound: A number that is at least 1, or a (...,) tensor of them.
        resolution: The relative rounding error of `between`, which decides what ties. By default, its dtype's.
    """
    if not isinstance(bound, Tensor) and not bound >= 1:
        raise ValueError(f"The L1 bound must be at least 1, which keeps one feature; got {bound}.")
    bound = torch.as_tensor(bound, dtype=torch.float64, device=between.device)[..., None]
    # Measuring down from the top keeps near-ties accurate.
    values = between.double() / between.detach().amax(-1, keepdim=True).double().clamp_min(_TINY)
    below, tie = values - 1, (_ROUNDINGS * (resolution or torch.finfo(between.dtype).eps)) ** 2
    free = values / torch.linalg.vector_norm(values, dim=-1, keepdim=True).clamp_min(_TINY)
    slack = free.sum(-1, keepdim=True) <= bound
    if slack.all():
        return free.expand(torch.broadcast_shapes(free.shape, slack.shape)).to(between.dtype)

    def on(kept: Tensor, count: Tensor) -> Tensor:
        deviations = (below - (below * kept).sum(-1, keepdim=True) / count) * kept
        squares = deviations.square().sum(-1, keepdim=True)
        slope = (1 - bound.square() / count).clamp_min(_TINY) / squares.clamp_min(tie)
        return torch.addcmul(kept * (bound / count), deviations, slope.sqrt() * (squares > tie * count))

    with torch.no_grad():
        kept = torch.ones_like(values + bound)
        count = kept.sum(-1, keepdim=True)
        for step in range(1, values.shape[-1] + CHECK_EVERY):
            torch.gt(on(kept, count), 0, out=kept)
            previous, count = count, kept.sum(-1, keepdim=True)
            if step >= CHECK_EVERY and step % 2 == 0 and torch.equal(previous, count):
                break
    return torch.lerp(on(kept, count).clamp_min(0), free, slack.double()).to(between.dtype)
