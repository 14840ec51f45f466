"""Proximal maps that are put together from simpler ones."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..batching import per_member
from .unsolved import report_unsolved

ProximalMap = Callable[[Tensor, Tensor], Tensor]

_SWEEPS_PER_CHECK = 3
"""A check for convergence makes the host wait for the device."""

_SCHEDULE = ((1.0, 600), (0.2, 900), (0.02, 3000))
"""Dykstra's (damping, sweeps). Undamped sweeps can cycle when a term is not convex at this step."""

_MOST_STEPS, _STEPS_PER_CHECK = 20_000, 10
"""The limits of the other iterations."""

_ROUNDINGS, _USABLE = 30, 1e-4
"""An iteration aims for this multiple of eps**0.85, relative to its input, and has failed if it misses this share."""

_IMBALANCE, _MOST_RESCALINGS = 5, 40
"""The scalar step is halved or doubled when one residual is this many times the other, at most this many times."""


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """Return sign(x) max(|x| - threshold, 0)."""
    return x - torch.minimum(torch.maximum(x, -threshold), threshold)


def prox_of_sum(maps: Sequence[ProximalMap], x: Tensor, step: Tensor) -> Tensor:
    """Solve the joint proximal problem by Dykstra's algorithm, in the metric 1 / step.

    Each term keeps a correction, its share of x - z, so the terms end in agreement on one z. A damped
    sweep works at a fraction of the step, where a weakly convex term has a continuous map.
    """
    if len(maps) < 2:
        return maps[0](x, step) if maps else x
    tolerance = _tolerance(x)
    z, corrections = x, [torch.zeros_like(x) for _ in maps]
    for damping, n_sweeps in _SCHEDULE:
        short_step = damping * step
        for sweep in range(1, n_sweeps + 1):
            outputs = [z]
            if damping < 1:
                z = z + damping * (x - z - sum(corrections))
            for index, prox in enumerate(maps):
                shifted = z + damping * corrections[index]
                z = prox(shifted, short_step)
                corrections[index] = (shifted - z) / damping
                outputs.append(z)
            if sweep % _SWEEPS_PER_CHECK == 0:
                stacked = torch.stack(outputs)
                if (stacked - z).abs().amax() <= tolerance:
                    # The terms agree to rounding, so a zero from any of them is the joint solution's.
                    return z * (stacked[1:] != 0).all(0)
    _check((stacked - z).abs().amax(), x, "The terms of a sum of penalties did not agree on one proximal map.")
    return z


def prox_with_l1(prox: ProximalMap, slopes: Tensor, x: Tensor, step: Tensor) -> Tensor:
    """Return the exact map of a weighted L1 plus a penalty on absolute differences, from the latter's `prox`.

    Such a problem separates over the level sets of its solution (Chambolle and Darbon 2009). Above zero L1 is only a
    constant slope, and below zero the opposite one. Unlike thresholding afterwards, this holds for unequal steps.
    """
    # A shift that exceeds what the other coordinates could ever pull against changes nothing but the rounding.
    force = per_member((x.detach().abs() / step.detach()).flatten(1).sum(1), x)
    shift = step * torch.minimum(slopes, 2 * force)
    above, below = prox(torch.cat([x - shift, x + shift]), torch.cat([step, step])).chunk(2)
    return above.clamp_min(0) + below.clamp_max(0)


def prox_with_quadratic(
    prox: ProximalMap, hessian: Callable[[Tensor], Tensor], bound: Tensor, x: Tensor, step: Tensor
) -> Tensor:
    """Return the map of a quadratic form plus a penalty with the map `prox`, for a (B, ...) batch.

    It takes accelerated proximal gradient steps, given products with the Hessian and a diagonal `bound` on it. The
    distance term is strongly convex, so the last move times the condition number bounds the error.
    """
    condition = 1 + step * bound
    short_step, tolerance = step / condition, _tolerance(x)
    root = per_member(condition.detach().flatten(1).amax(1).sqrt(), x)
    momentum, rounding = (root - 1) / (root + 1), 4 * torch.finfo(x.dtype).eps * x.detach().abs().amax()
    z = ahead = x
    for count in range(1, _MOST_STEPS + 1):
        previous, z = z, prox(ahead + (x - ahead) / condition - short_step * hessian(ahead), short_step)
        if count % _STEPS_PER_CHECK == 0:
            error = ((z - ahead).abs() - rounding).clamp_min(0).mul(condition).amax()
            if error <= tolerance:
                return z
        ahead = z + momentum * (z - previous)
    _check(error, x, "The map of a quadratic penalty did not converge, since its strength is extreme.")
    return z


def prox_with_unequal_steps(prox: Callable[[Tensor, float], Tensor], x: Tensor, step: Tensor) -> Tensor:
    """Return the map of one parameter at a step per coordinate, from a `prox` that takes only a number.

    It alternates that map with the distance term, whose own map is exact at any steps (ADMM; Boyd et al. 2011).
    """
    if step.amin() == step.amax():
        return prox(x, float(step.detach().amin()))
    typical, tolerance = float(step.detach().flatten().sort().values[step.numel() // 2]), _tolerance(x)
    z, slope, n_rescalings = x, torch.zeros_like(x), 0
    for count in range(1, _MOST_STEPS + 1):
        near = torch.lerp(z - typical * slope, x, typical / (typical + step))
        previous, z = z, prox(near + typical * slope, typical)
        slope = slope + (near - z) / typical
        if count % _SWEEPS_PER_CHECK == 0:
            apart, moved = torch.stack([near - z, z - previous]).detach().abs().flatten(1).amax(1).tolist()
            if max(apart, moved) <= tolerance:
                return z
            if n_rescalings < _MOST_RESCALINGS and max(apart, moved) > _IMBALANCE * min(apart, moved):
                typical, n_rescalings = typical * (0.5 if apart > moved else 2.0), n_rescalings + 1
    _check(max(apart, moved), x, "A prox with scalar_step did not settle at unequal steps. Let it take a tensor.")
    return z


def _tolerance(x: Tensor) -> Tensor:
    return _ROUNDINGS * torch.finfo(x.dtype).eps ** 0.85 * x.detach().abs().amax()


def _check(error: Tensor | float, x: Tensor, message: str) -> None:
    if error > _USABLE * x.detach().abs().amax() + _tolerance(x):
        report_unsolved(message)
