"""Fitting a mixture by autograd, with no learning rate to tune."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture
from ...penalties.maps.unsolved import collecting_unsolved
from ..data.rows import Rows
from ..optim.accelerated import AcceleratedProximalGradient
from ..optim.optimizers import is_positive_definite
from ..processes import add_across, process_position
from .family import Family
from .objective import Objective
from .state import Fits, Reason, stack

FIRST_RATE, LEAST_RATE = 0.5, 1e-3
"""Minibatch steps start at this share of the curvature's step. The epochs end when halving has brought it this low."""

EPOCH_TOLERANCES = 100
"""The epochs hand over to full passes once one gains less than this many tolerances."""


@torch.no_grad()
def fit_proximal(
    family: Family,
    model: BaseMixture,
    rows: Rows,
    *,
    tolerance: float,
    max_iter: int,
    batch_size: int | None = None,
    generator: torch.Generator | None = None,
    on_step: Callable[[], object] | None = None,
) -> Fits:
    """Fit from the values and strengths of `model` by accelerated proximal gradient, and return a batch of one.

    Steps are scaled by the model's curvature, so the natural rate is 1. With a `batch_size`, or rows
    from a shuffling loader, epochs of variance-reduced minibatch steps come first.
    """
    objective = family.objective(model, rows)
    reason, reports = Reason.CONVERGED, list[str]()
    if not objective.values or not (family.trusts_curvature or objective.smooth().isfinite()):
        history = -(objective.smooth() + objective.penalty())[None]  # Nothing can move, or the start has failed.
    else:
        optimizer, epochs = objective.optimizer(family.trusts_curvature), list[float]()
        if generator is not None and (batch_size or rows.shuffled):
            with collecting_unsolved():  # The full passes that follow decide whether the fit has converged.
                epochs = _epochs(
                    objective, optimizer, batch_size, generator, EPOCH_TOLERANCES * tolerance, max_iter // 2
                )
        limits: dict[str, Any] = {"tolerance": tolerance, "on_step": on_step, "max_iter": max_iter - len(epochs)}
        with collecting_unsolved() as reports:
            result = optimizer.minimize(objective.closure, loss=objective.smooth, **limits)
            history = torch.cat([result.history.new_tensor(epochs), result.history])
            reason = Reason[result.reason.upper()]
            trusted = family.trusts_curvature and objective.remainder is None
            if result.converged and not trusted and objective.has_stalled(optimizer, tolerance):
                reason = Reason.STALLED
    if float(objective.model.weights.min()) * rows.weight < family._collapse_size(rows) or not history[-1].isfinite():
        reason = Reason.COLLAPSED
    n_iter, reasons = torch.tensor([[len(history) - 1], [reason]], device=history.device)
    log_likelihood = history[-1:] + objective.model._loss_without_data()
    return Fits(stack([objective.parameters]), log_likelihood, history[None], n_iter, reasons, max(reports, default=""))


def _epochs(
    objective: Objective,
    optimizer: AcceleratedProximalGradient,
    batch_size: int | None,
    generator: torch.Generator,
    tolerance: float,
    max_epochs: int,
) -> list[float]:
    """Run proximal SVRG (Xiao and Zhang 2014). An epoch that does not help is undone, and the rate halved."""
    model, rows, values = objective.model, objective.rows, objective.values
    history: list[float] = []
    best, rate = -float(objective.closure() + objective.penalty()), FIRST_RATE
    while len(history) < max_epochs and rate > LEAST_RATE:
        anchor = {name: value.clone().requires_grad_() for name, value in values.items()}
        full = [value.grad for value in values.values()]
        feasible = _epoch(objective, optimizer, model.with_values(anchor), rate, batch_size, generator)
        failures, *sums = add_across([model.logits.new_tensor(float(not feasible)), *values.values()], rows.distributed)
        model.assign({name: total / process_position(rows.distributed)[1] for name, total in zip(values, sums)})
        moved = -math.inf if failures else -float(objective.closure() + objective.penalty())
        if not moved > best:
            model.assign(anchor)
            for value, gradient in zip(values.values(), full):
                value.grad = gradient
            rate /= 2
            continue
        history.append(best)
        gain, best = moved - best, moved
        if gain <= tolerance:
            break
    return history


def _epoch(
    objective: Objective,
    optimizer: AcceleratedProximalGradient,
    anchor: BaseMixture,
    rate: float,
    batch_size: int | None,
    generator: torch.Generator,
) -> bool:
    """Step on each minibatch, by how its gradient differs from that at `anchor`. Return whether all stayed feasible."""
    assert optimizer.curvature is not None
    model, rows, values = objective.model, objective.rows, list(objective.values.values())
    steps = [(rate / each).expand_as(value) for each, value in zip(optimizer.curvature(), values)]
    for batch in rows.minibatches(batch_size, generator):
        share = rows.weight / batch.total(batch.x.new_ones(len(batch))).clamp_min(torch.finfo(torch.float32).tiny)
        changes = [share * each for each in _change(objective.with_gradients, model, anchor, batch)]
        if objective.remainder is not None:
            changes = list(map(torch.add, changes, _change(objective.remainder_with_gradients, model, anchor)))
        at_anchor: list[Any] = [value.grad for value in values]  # The gradients on all rows.
        gradients = list(map(torch.add, changes, at_anchor))
        points = optimizer._forward_backward(values, gradients, steps)
        for value, group, point in zip(values, optimizer.param_groups, points):
            value.copy_(point)
            if group["positive_definite"] and not is_positive_definite(value):
                return False
    return True


def _change(gradients: Callable[..., list[Tensor]], now: BaseMixture, then: BaseMixture, *rest: object) -> list[Tensor]:
    return [new - old for new, old in zip(gradients(now, *rest)[1:], gradients(then, *rest)[1:])]
