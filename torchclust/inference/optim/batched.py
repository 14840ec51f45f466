"""The steps of `AcceleratedProximalGradient` for a batch of problems, with masks in place of its branches."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, where

from ...penalties.maps.unsolved import collecting_unsolved, report_unsolved
from .accelerated import GROWTH, MAP_ERROR, MAX_HALVINGS, ROUNDINGS


@dataclass(frozen=True)
class Descent:
    """B problems between two trials. A trial either ends a member's line search or halves its step.

    Attributes:
        point: (B, N) the coordinates.
        previous: (B, N) those before the last step.
        value: (B,) the loss plus the penalties. This and the rest are (B,).
        streak: The steps since momentum was last dropped.
        scale: The share of the curvature's step at which the last line search succeeded.
        halvings: How often the present one has failed.
        shortened: Whether the last trial ended with less than the whole step.
        stepped: Whether it completed a step.
    """

    point: Tensor
    previous: Tensor
    value: Tensor
    streak: Tensor
    scale: Tensor
    halvings: Tensor
    shortened: Tensor
    stepped: Tensor

    @classmethod
    def at(cls, point: Tensor, value: Tensor) -> Descent:
        """Start without momentum."""
        zeros, no = torch.zeros_like(value), torch.zeros_like(value, dtype=torch.bool)
        return cls(point, point, value, zeros, zeros + 1, zeros, no, no)

    def __getitem__(self, members: Tensor) -> Descent:
        return Descent(*(getattr(self, field.name)[members] for field in fields(self)))


def trial(problem: Any, state: Descent, active: Tensor) -> Descent:
    """Try one proximal step for each `active` member. No member's value rises, and nothing is read on the host.

    `problem` has the methods of `mixture.objective.Objective`, on (B, N) coordinates.
    """
    x, streak = state.point, state.streak
    momentum = ((streak - 1).clamp_min(0) / (streak + 2)).to(x.dtype)
    start = problem.clamped(torch.addcmul(x, momentum[:, None], x - state.previous))
    loss, before, gradient, curvature = problem.linearized(start, active & (state.halvings == 0))
    scale = (state.scale * GROWTH).clamp_max(1) * 0.5**state.halvings
    steps = scale.to(x.dtype)[:, None] / curvature
    with collecting_unsolved() as reports:
        point = problem.prox(start - steps * gradient, steps, active & loss.isfinite())
    for report in reports:
        report_unsolved(report)
    move, moved = point - start, problem.loss(point)
    after, size = moved + problem.charge(point), before.abs()
    slack = ROUNDINGS * torch.finfo(x.dtype).eps * size
    error = math.inf if reports else MAP_ERROR * (not problem.is_exact) * size
    bound = (move * (gradient + move / (2 * steps))).sum(1)
    feasible = before.isfinite()
    accepted = feasible & (moved <= loss + bound + slack) & (after < math.inf) & (after <= before + slack + error)
    ended = active & (accepted | ~feasible | (state.halvings >= MAX_HALVINGS - 1))
    helped = accepted & (after <= before)
    reached = where(helped, after, before)
    # A search with momentum must beat the present point. If it does not, the next one starts from there.
    stepped = ended & ((streak <= 1) | (reached <= state.value))
    return Descent(
        where(stepped[:, None], where(helped[:, None], point, start), x),
        where(stepped[:, None], x, state.previous),
        where(stepped, reached, state.value),
        where(ended, (streak + 1) * stepped, streak),
        where(active & accepted, scale, state.scale),
        (state.halvings + 1) * ~ended,
        where(active & feasible, ~accepted | (scale < 1), state.shortened),
        stepped,
    )


def minimized(problem: Any, tolerance: float, max_iter: int, share: float = 0.0) -> Descent:
    """Step from `problem.start` until a member gains no more than `tolerance`, or `share` of its gain so far."""
    first = problem.loss(problem.start) + problem.charge(problem.start)
    state, active, n_steps, n_trials = Descent.at(problem.start, first), first.isfinite(), torch.zeros_like(first), 0
    while not problem.run.ends(~active.any(), n_trials):
        last, state = state.value, trial(problem, state, active)
        n_steps, n_trials = n_steps + state.stepped, n_trials + 1
        goes_on = (last - state.value > (share * (first - state.value)).clamp_min(tolerance)) & (n_steps < max_iter)
        active = active & (goes_on | ~state.stepped)
    return state
