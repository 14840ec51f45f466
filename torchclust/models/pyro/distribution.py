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
from ..statistics import Parameters
from ..substitution import sampled_priors, value_of


class ModelDistribution(TorchDistribution):
    """The distribution of one row under a mixture or a factor model. Its event shape is (p,).

    Args:
        model: A `BaseMixture` or a `FactorModel`. Gradients reach its parameters; it is not converted or
            registered with Pyro.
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
        super().__init__(batch, torch.Size([model.n_features]), validate_args=False)  # NaN marks a missing cell.

    def expand(self, batch_shape: Any, _instance: Any = None) -> ModelDistribution:
        """Return the same distribution for more rows."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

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
            each = self._by_draw(lambda model, rows: model.joint_log_prob(rows) - model.logits.log_softmax(-1), value)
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
        if self.clusters is not None:
            clusters = self.clusters.expand(shape).reshape(len(members), -1)
            rows = [self.model.with_values(own).draw_given(z, None) for own, z in zip(members, clusters)]
        else:
            rows = [self.model.draw(own, math.prod(shape) // len(members), None)[0] for own in members]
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
