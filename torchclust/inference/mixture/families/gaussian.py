"""What the Gaussian mixtures share: they work on a whole batch of models in one matrix product."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ....models import Chunk, Statistics
from ....models.statistics import Density, Parameters
from ... import kernels
from ...data.rows import Rows
from ...runtime import CHECK_EVERY
from ..family import ClosedFormFamily
from ..policy import Policy
from ..starts import ClosedFormStarts
from ..steps import ClosedFormSteps

N_GRID_STARTS = 4
"""The starting partitions whose estimates a grid must span."""

MOST_CANCELLATION = 1e-4
"""The closed forms expand squares about the origin. They are used while that loses under this share of a variance."""


class GaussianSteps(ClosedFormSteps):
    """The model's own methods take a batch, so nothing has to be mapped."""

    check_every = CHECK_EVERY
    trusts_curvature = True

    def _obstacle(self, sample: Chunk | None) -> str:
        if sample is not None and len(sample) > 1:
            x = sample.with_nan()
            center = x.nanmean(0)
            variances = (x - center).square().nanmean(0)
            if ((center.square() * torch.finfo(x.dtype).eps > MOST_CANCELLATION * variances) & (variances > 0)).any():
                return "they would lose too many digits this far from the origin. Center the data"
        return super()._obstacle(sample)

    def _joint_at(self, parameters: Parameters) -> Density:
        return self.model.density(parameters)

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        return self.model.accumulator(parameters)

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Statistics:
        if self._is_hooked:
            return super().e_step(rows, parameters, chunk_size)
        step, size = kernels.e_step(self.model, parameters, rows.data, chunk_size)
        return rows.total(map(step, rows.chunks(size)))

    def support(self, parameters: Parameters) -> Tensor:
        return self.model.support(parameters)

    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        return self.model.degrees_of_freedom(parameters)

    def smallest_cluster(self) -> float:
        return 0.5 if self.model.shared else super().smallest_cluster()


class GaussianStarts(ClosedFormStarts):
    """All clusters begin at the center of the data."""

    screens_starts = _takes_raw_values = False

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        return {name: value.new_zeros(len(partitions), *value.shape) for name, value in self.model.current().items()}


class GaussianPolicy(Policy):
    """Estimates come from the partitions' averages."""

    n_search_starts = 1

    def averages(self, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sample's (S, K, m) memberships, the (S, K, 1) sizes among all rows, and the (S, K, p) means."""
        sample = rows.sample
        members = kernels.memberships(partitions[:N_GRID_STARTS], self.model.n_components, sample.x.dtype)
        counts = members.sum(-1, keepdim=True).clamp_min(1)
        return members, counts * (rows.weight / len(sample)), members @ sample.x / counts

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        if name != "means":
            return self.covariance_estimates(rows, partitions)
        _, sizes, averages = self.averages(rows, partitions)
        return averages, self.model.reference_variances / sizes

    def covariance_estimates(self, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return `estimates` for the covariance parameter."""
        raise NotImplementedError

    def relaxed_log_likelihood(self, rows: Rows, parameters: Parameters, tolerance: float) -> Tensor | None:
        return None

    def selection_charge(self) -> float:
        return math.log(self.model.n_features) / 2  # Under L1 each cluster's value is counted as its own.

    def charge_for_picking(self, parameters: Parameters, n_selected: Tensor) -> Tensor:
        return self.selection_charge() * n_selected


class GaussianFamily(GaussianSteps, GaussianStarts, ClosedFormFamily):
    """The three parts as one family."""

    _part_classes: Any = GaussianSteps, GaussianStarts, GaussianPolicy
