"""A model as a distribution that Pyro can observe."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..._precision import full_precision
from .. import inputs
from ..statistics import Parameters
from ..substitution import sampled_priors, value_of


class ModelDistribution(TorchDistribution):
    """The distribution of one row under a mixture or a factor model. Its event shape is (p,).

    Args:
        model: A `BaseMixture` or a `FactorModel`. Gradients reach its parameters; it is not converted or
            registered with Pyro. If it comes from `with_inputs`, the batch shape ends in the number of those rows.
        parameters: Values that replace some of the model's own, such as draws from a prior. Any batch
            dimensions must end in a 1, the place of the plate of rows.
        clusters: Each row's cluster, to condition on; by default clusters are summed out.
    """

    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = constraints.real_vector

    def __init__(self, model: Any, parameters: Parameters | None = None, clusters: Tensor | None = None) -> None:
        self.model, self.clusters, given = model, clusters, parameters or {}
        if not given or sampled_priors(model).keys() - given.keys():
            given = model.current() | given
        shapes = {name: value_of(model, name).shape for name in given}
        self._draws = batch_shape(given, shapes)
        if self._draws[-1:] not in ((), (1,)):
            raise ValueError(f"Batched parameters need a last batch dimension of 1, got {tuple(self._draws)}.")
        self.parameters = {name: value.expand(self._draws + shapes[name]) for name, value in given.items()}
        batch = self._draws if clusters is None else torch.broadcast_shapes(self._draws, clusters.shape)
        batch = torch.broadcast_shapes(batch, (inputs.n_bound(model),)) if inputs.n_bound(model) else batch
        super().__init__(batch, torch.Size([model.n_features]), validate_args=False)  # NaN marks a missing cell.

    def expand(self, batch_shape: Any, _instance: Any = None) -> ModelDistribution:
        """Return the same distribution for more rows."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    @property
    def mean(self) -> Tensor:
        """(*batch_shape, p) the mean of a row."""
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        """(*batch_shape, p) the variance of each cell, within and between the clusters."""
        return self._moments()[1]

    @full_precision
    def _moments(self) -> tuple[Tensor, Tensor]:
        def of(model: Any, rows: Tensor) -> Tensor:
            means, variances = model._row_moments()
            parts = torch.broadcast_tensors(model.mixing_log_probs().exp()[..., None], means, variances)
            return torch.stack(parts, -3).flatten(-3).expand(*rows.shape[:-1], -1)

        like = next(iter(self.parameters.values()))
        rows = like.new_zeros(*self._draws[:-1], max(inputs.n_bound(self.model), 1), 1)
        weights, means, variances = self._by_draw(of, rows).unflatten(-1, (3, -1, self.model.n_features)).unbind(-3)
        if self.clusters is not None:
            weights = (self.clusters[..., None] == torch.arange(means.shape[-2], device=like.device))[..., None]
        mean = (weights * means).sum(-2)
        variance = (weights * (variances + (means - mean[..., None, :]).square())).sum(-2)
        shape = self.batch_shape + self.event_shape
        return (mean.expand(shape), variance.expand(shape)) if self.batch_shape else (mean[0], variance[0])

    @full_precision
    def joint_log_prob(self, value: Tensor) -> Tensor:
        """Return the (..., K) log density of the rows together with each cluster; K is 1 for a factor model."""
        return self._by_draw(lambda model, rows: model.joint_log_prob(rows), value)

    @full_precision
    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of (..., p) rows."""
        if self.clusters is None:
            density = self.joint_log_prob(value).logsumexp(-1)
        else:
            each = self._by_draw(lambda model, rows: model.joint_log_prob(rows) - model.mixing_log_probs(), value)
            chosen = self.clusters[..., None] == torch.arange(each.shape[-1], device=each.device)
            density = torch.where(chosen, each, 0).sum(-1)
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    @torch.no_grad()
    @full_precision
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw (*sample_shape, *batch_shape, p) rows. Like every `torch.distributions` object, this uses the global
        generator.
        """
        shape = torch.Size(sample_shape) + self.batch_shape
        members = self._members(shape) if self._draws else [self.parameters]
        count, model = math.prod(shape) // len(members), self.model
        if n_rows := inputs.n_bound(model):
            model = inputs.part_of(model, torch.arange(count, device=model._like().device) % n_rows)
        if self.clusters is not None:
            clusters = self.clusters.expand(shape).reshape(len(members), -1)
            rows = [model.with_values(own).draw_given(z, None) for own, z in zip(members, clusters)]
        else:
            rows = [model.draw(own, count, None)[0] for own in members]
        return torch.stack(rows).view(*shape, -1)

    def _by_draw(self, function: Callable[[Any, Tensor], Tensor], value: Tensor) -> Tensor:
        """Apply `function` to the model at each draw of its parameters, and to that draw's rows."""
        if not self._draws:
            return function(self.model.with_values(self.parameters), value)
        shape = torch.broadcast_shapes(self._draws, value.shape[:-1])
        rows = value.expand(*shape, -1).reshape(-1, *shape[-1:], value.shape[-1])
        models = map(self.model.with_values, self._members(shape))
        return torch.stack(list(map(function, models, rows))).view(*shape, -1)

    def _members(self, shape: torch.Size) -> list[Parameters]:
        """Return one set of parameters for each plate of rows in `shape`."""
        shapes = {name: value.shape[len(self._draws) :] for name, value in self.parameters.items()}
        return unbatched(self.parameters, shapes, torch.Size([*shape[:-1], 1]))


def batch_shape(parameters: Parameters, shapes: dict[str, torch.Size]) -> torch.Size:
    """Return the leading dimensions that `parameters` have beyond their own `shapes`."""
    extra = (value.shape[: max(value.ndim - len(shapes[name]), 0)] for name, value in parameters.items())
    return torch.broadcast_shapes(*extra)


def unbatched(parameters: Parameters, shapes: dict[str, torch.Size], batch: torch.Size) -> list[Parameters]:
    """Return a set of parameters of their own `shapes` for each place in `batch`."""
    columns = [
        value.expand(batch + shapes[name]).reshape(batch.numel(), *shapes[name]) for name, value in parameters.items()
    ]
    return [dict(zip(parameters, values)) for values in zip(*columns)]
