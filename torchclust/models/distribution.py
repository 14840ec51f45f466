"""A model as a distribution that Pyro can observe."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .factor import FactorModel
from .mixture import Mixture
from .statistics import Parameters


class ModelDistribution(TorchDistribution):
    """The distribution of one row under a mixture or a factor model. Its event shape is (p,).

    Args:
        model: The model. Gradients reach its parameters; it is not converted or registered with Pyro.
        parameters: Values that replace some of the model's own, such as draws from a prior. Any batch
            dimensions must end in a 1, the place of the plate of rows.
        clusters: Each row's cluster, to condition on; by default clusters are summed out.
    """

    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = constraints.real_vector

    def __init__(
        self, model: Mixture | FactorModel, parameters: Parameters | None = None, clusters: Tensor | None = None
    ) -> None:
        self.model, self.clusters, own = model, clusters, model.current()
        given = own | (parameters or {})
        self._draws = torch.broadcast_shapes(*(given[name].shape[: -value.ndim] for name, value in own.items()))
        if self._draws[-1:] not in ((), (1,)):
            raise ValueError(f"Batched parameters need a last batch dimension of 1, got {tuple(self._draws)}.")
        self.parameters = {
            name: given[name].expand(*self._draws[:-1], *self._draws[-1:], *value.shape) for name, value in own.items()
        }
        batch = self._draws if clusters is None else torch.broadcast_shapes(self._draws, clusters.shape)
        super().__init__(batch, torch.Size([model.n_features]), validate_args=False)  # NaN marks a missing cell.

    def expand(self, batch_shape: Any, _instance: Any = None) -> ModelDistribution:
        """Return the same distribution for more rows."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def joint_log_prob(self, value: Tensor) -> Tensor:
        """Return the (..., K) log density of the rows together with each cluster; K is 1 for a factor model."""
        model = self.model

        def one(rows: Tensor, parameters: Parameters) -> Tensor:
            if isinstance(model, Mixture):
                return model.joint_log_prob(rows, parameters)
            return model.log_prob(rows, parameters)[..., None]

        if not self._draws:
            return one(value, self.parameters)
        shape = torch.broadcast_shapes(self._draws, value.shape[:-1])
        rows = value.expand(*shape, -1).reshape(-1, *shape[-1:], value.shape[-1])
        return torch.stack(list(map(one, rows, self._unbatched(shape)))).view(*shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of (..., p) rows."""
        joint = self.joint_log_prob(value)
        if self.clusters is None:
            density = joint.logsumexp(-1)
        else:
            chosen = self.clusters[..., None] == torch.arange(joint.shape[-1], device=joint.device)
            density = torch.where(chosen, joint - self.parameters["logits"].log_softmax(-1), 0).sum(-1)
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw rows. Like every `torch.distributions` object, this uses the global generator."""
        shape = torch.Size(sample_shape) + self.batch_shape
        members = self._unbatched(shape) if self._draws else [self.parameters]
        if self.clusters is not None and isinstance(self.model, Mixture):
            clusters = self.clusters.expand(shape).reshape(len(members), -1)
            rows = [own["means"][z] + self.model._draw_noise(own, z, None) for own, z in zip(members, clusters)]
        else:
            rows = [self.model.draw(own, math.prod(shape) // len(members), None)[0] for own in members]
        return torch.stack(rows).view(*shape, -1)

    def _unbatched(self, shape: torch.Size) -> list[Parameters]:
        """Return one set of parameters for each plate of rows in `shape`."""
        columns = [
            value.expand(*shape[:-1], 1, *(event := value.shape[len(self._draws) :])).reshape(-1, *event)
            for value in self.parameters.values()
        ]
        return [dict(zip(self.parameters, values)) for values in zip(*columns)]
