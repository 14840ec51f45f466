"""Fitting a mixture by autograd, with no learning rate to tune."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..models import Chunk, Mixture
from ..models.statistics import Parameters
from .accelerated import AcceleratedProximalGradient
from .em import chunk_rows, smallest_cluster
from .optimizers import ProximalOptimizer, is_positive_definite, proximal_step
from .rows import Rows
from .runtime import add_across, process_position
from .stopping import SolverResult


def fit_proximal(
    model: Mixture,
    rows: Rows,
    *,
    tolerance: float,
    max_iter: int,
    batch_size: int | None = None,
    generator: torch.Generator | None = None,
    on_step: Callable[[], object] | None = None,
) -> SolverResult:
    """Fit `model` in place from its current parameters, by accelerated proximal gradient.

    Steps are scaled by the model's curvature, so the natural rate is 1. With a `batch_size`, or rows
    from a shuffling loader, epochs of variance-reduced minibatch steps come first.
    """
    values, size = list(model.current().values()), chunk_rows(model)

    def loss() -> Tensor:
        parts = [_loss(model, model.current(), chunk) for chunk in rows.chunks(size)]
        return add_across([sum(parts[1:], parts[0])], rows.distributed)[0]

    def closure() -> Tensor:
        totals = _loss_and_gradients(model, next(chunks := rows.chunks(size)))
        for chunk in chunks:
            totals = [total + part for total, part in zip(totals, _loss_and_gradients(model, chunk))]
        total, *gradients = add_across(totals, rows.distributed)
        for value, gradient in zip(values, gradients):
            value.grad = gradient
        return total

    def curvature() -> list[Tensor]:
        with torch.no_grad():
            by_name = model.curvature((rows.weight * model.weights).clamp_min(1e-3 * rows.weight / rows.n_rows))
        return [by_name[name] for name in model.current()]

    history: list[float] = []
    if generator is not None and (batch_size or rows.shuffled):
        history = _epochs(model, rows, closure, curvature, batch_size, generator, 100 * tolerance, max_iter // 2)
    optimizer = AcceleratedProximalGradient(model.parameter_groups(), curvature=curvature)
    result = optimizer.minimize(
        closure, tolerance=tolerance, max_iter=max_iter - len(history), loss=loss, on_step=on_step
    )
    optimizer.zero_grad()
    collapsed = float(model.weights.detach().min()) * rows.weight < smallest_cluster(model, rows)
    whole = torch.cat([result.history.new_tensor(history), result.history])
    return SolverResult(whole, "collapsed" if collapsed else result.reason)


def _loss(model: Mixture, parameters: Parameters, chunk: Chunk) -> Tensor:
    return -chunk.total(model.density(parameters)(chunk).logsumexp(-2))


def _loss_and_gradients(model: Mixture, chunk: Chunk, at: list[Tensor] | None = None) -> list[Tensor]:
    parameters = model.current() if at is None else dict(zip(model.current(), at))
    with torch.enable_grad():
        loss = _loss(model, parameters, chunk)
        return [loss.detach(), *torch.autograd.grad(loss, list(parameters.values()))]


@torch.no_grad()
def _epochs(
    model: Mixture,
    rows: Rows,
    closure: Callable[[], Tensor],
    curvature: Callable[[], list[Tensor]],
    batch_size: int | None,
    generator: torch.Generator,
    tolerance: float,
    max_epochs: int,
) -> list[float]:
    """Run proximal SVRG (Xiao and Zhang 2014). An epoch that does not help is undone, and the rate halved."""
    groups = ProximalOptimizer(model.parameter_groups(), 1.0, None).param_groups
    values, world = list(model.current().values()), process_position(rows.distributed)[1]
    history: list[float] = []
    objective, rate = -float(closure() + model.penalty()), 0.5
    while len(history) < max_epochs and rate > 1e-3:
        anchor = [value.clone().requires_grad_() for value in values]
        full, steps = [value.grad for value in values], [rate / each for each in curvature()]
        feasible = True
        for batch in rows.minibatches(batch_size, generator):
            share = rows.weight / batch.total(batch.x.new_ones(len(batch))).clamp_min(1e-30)
            now, then = _loss_and_gradients(model, batch)[1:], _loss_and_gradients(model, batch, anchor)[1:]
            for value, group, step, new, old, mean in zip(values, groups, steps, now, then, full):
                value.copy_(proximal_step(value, share * (new - old) + mean, step.expand_as(value), group))
                feasible &= not group["positive_definite"] or is_positive_definite(value)
            if not feasible:
                break
        failures, *sums = add_across([values[0].new_tensor(float(not feasible)), *values], rows.distributed)
        model.assign({name: total / world for name, total in zip(model.current(), sums)})
        moved = -math.inf if failures else -float(closure() + model.penalty())
        if not moved > objective:
            model.assign(dict(zip(model.current(), anchor)))
            for value, gradient in zip(values, full):
                value.grad = gradient
            rate /= 2
            continue
        history.append(objective)
        gain, objective = moved - objective, moved
        if gain <= tolerance:
            break
    return history
