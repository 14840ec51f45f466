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
        scale: The share of the curvature's step that the next trial takes.
        halvings: How often the present line search has failed.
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
    x, streak, scale = state.point, state.streak, state.scale
    start = x  # There is no momentum before the first step.
    if state.previous is not x:
        momentum = (streak - 1).clamp_min_(0).div_(streak + 2).to(x.dtype)
        start = torch.addcmul(x, momentum[:, None], x - state.previous)
    start = problem.clamped(start)
    loss, before, gradient, curvature = problem.linearized(start)
    size, steps = before.abs(), scale.to(x.dtype)[:, None] / curvature
    feasible = active & (size < math.inf)
    with collecting_unsolved() as reports:
        point = problem.prox(start - steps * gradient, steps, feasible)
    for report in reports:
        report_unsolved(report)
    move, moved, rounding = point - start, problem.loss(point), ROUNDINGS * torch.finfo(x.dtype).eps
    bound = torch.linalg.vecdot(move, torch.addcdiv(gradient, move, steps, value=0.5))
    decreases = feasible & (moved <= (loss + bound).add_(size, alpha=rounding))
    # Where the host may look, it finds most trials alike for all members, and spares them the masks.
    all_decrease = problem.run.sees(decreases)
    if not all_decrease and problem.run.sees((feasible ^ decreases) & (state.halvings < MAX_HALVINGS - 1)):
        return Descent(x, state.previous, state.value, streak, scale / 2, state.halvings + 1, active, decreases)
    after, longer = moved + problem.charge(point), (scale * GROWTH).clamp_max_(1)
    if all_decrease and problem.run.sees(after <= before.minimum(state.value)):
        return Descent(point, x, after, streak + 1, longer, torch.zeros_like(streak), scale < 1, active)
    error = math.inf if reports else (rounding + MAP_ERROR * (not problem.is_exact)) * size
    accepted = decreases & (after < math.inf) & (after <= before + error)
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
        where(accepted, longer, scale * 2 ** where(ended | ~active, state.halvings, -1)),
        (state.halvings + 1) * (active & ~ended),
        where(feasible, ~accepted | (scale < 1), state.shortened),
        stepped,
    )


def minimized(problem: Any, tolerance: float, max_iter: int, share: float = 0.0) -> Descent:
    """Step from `problem.start` until a member gains no more than `tolerance`, or `share` of its gain so far."""
    first = problem.linearized(problem.start)[1]
    state, active = Descent.at(problem.start, first), first.abs() < math.inf
    n_steps, n_trials = torch.zeros_like(first), 0
    while not problem.run.ends(~active.any(), n_trials):
        last, state = state.value, trial(problem, state, active)
        n_steps, n_trials = n_steps + state.stepped, n_trials + 1
        goes_on = (last - state.value > (share * (first - state.value)).clamp_min(tolerance)) & (n_steps < max_iter)
        active = active & (goes_on | ~state.stepped)
    return state
