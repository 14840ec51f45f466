"""What the Gaussian families share: they work on a whole batch of models in one matrix product."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import torch
from torch import Tensor

from ....models import BaseMixture, Chunk, Mixture, Statistics
from ....models.contract import OBJECTIVE_METHODS
from ....models.statistics import Density, Parameters
from ....penalties import Penalty
from ...data.rows import Rows
from ...kernels import memberships
from ...runtime import CHECK_EVERY
from ...threads import torch_threads_lent
from ..closed_form import ClosedFormFamily
from ..state import Fits, Penalties
from .array_steps import ArrayStep, suits_arrays

N_GRID_STARTS = 4
"""The starting partitions whose estimates a grid must span."""

MOST_CANCELLATION = 1e-4
"""The closed forms expand squares about the origin. They are used while that loses under this share of a variance."""

ON_THE_FLOOR = 1.05
"""A variance within this multiple of its floor rests on it."""


class GaussianFamily(ClosedFormFamily):
    """The base of the Gaussian families. Its class methods build the models of `PenalizedGaussianMixture`."""

    model_class: ClassVar[type[Mixture]]
    check_every = CHECK_EVERY
    screens_starts = False
    trusts_curvature = True
    n_search_starts = 1

    grid_sizes: ClassVar[tuple[int, int]] = (8, 8)
    """How many strengths a search derives for the means and for the covariance parameter."""

    searches_quickly: ClassVar[bool] = False
    """Whether a search over strengths takes seconds, and not minutes."""

    has_networks: ClassVar[bool] = False
    """Whether the covariance parameter is a sparse p x p precision matrix."""

    has_factors: ClassVar[bool] = False
    """Whether the model takes a number of factors."""

    @classmethod
    def default_strengths(cls, shared: bool, n_samples: float, n_features: int, n_components: int) -> list[float]:
        """Return L1 strengths for the means and the covariance parameter of standardized data."""
        raise NotImplementedError

    @classmethod
    def default_covariance_penalty(cls, shared: bool) -> Penalty | None:
        """Return the covariance parameter's default penalty at strength 1, if it is not L1."""
        return None

    @classmethod
    def build(cls, rows: Rows, n_components: int, shared: bool, settings: Any, **options: Any) -> Mixture:
        """Return a model for `rows`. `options` go to its constructor, and `settings` has the estimator's others."""
        raise NotImplementedError

    @classmethod
    def check_width(cls, label: str, head: Tensor, n_precisions: int, penalty: Any = None) -> None:
        """Raise if rows like `head` have too many features for the covariance type `label` and its `penalty`."""

    @classmethod
    def rows_needed_unpenalized(cls, shared: bool, n_features: int, n_components: int) -> int:
        """Return the fewest rows that give a covariance which is not singular without a penalty."""
        return 0

    def suits(self, sample: Chunk | None) -> bool:
        if sample is not None and len(sample) > 1:
            x = sample.with_nan()
            center = x.nanmean(0)
            variances = (x - center).square().nanmean(0)
            if ((center.square() * torch.finfo(x.dtype).eps > MOST_CANCELLATION * variances) & (variances > 0)).any():
                return False
        return super().suits(sample)

    def _is_verified(self) -> bool:
        return type(self.model) is self.model_class and not vars(self.model).keys() & set(OBJECTIVE_METHODS)

    def _density_of(self, model: BaseMixture) -> Density:
        return model.density(model.current())

    def density(self, parameters: Parameters) -> Density:
        return self.model.density(parameters)

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        return self.model.accumulator(parameters)

    def _array_step(self, parameters: Parameters, log_weights: Tensor) -> ArrayStep:
        """Return the same E-step for many rows on a CPU."""
        raise NotImplementedError

    def _has_array_step(self) -> bool:
        """Return whether `_array_step` suits the model."""
        return False

    def _takes_array_step(self, rows: Rows) -> bool:
        # A user's subclass may have changed the model's E-step or the family's, and the arrays would ignore that.
        unchanged = self._is_verified() and type(self).__module__.startswith(str(__package__))
        return suits_arrays(rows) and unchanged and self._has_array_step()

    def _threads_for(self, rows: Rows) -> AbstractContextManager[object]:
        return torch_threads_lent() if self._takes_array_step(rows) else super()._threads_for(rows)

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Statistics:
        if not self._takes_array_step(rows):
            return super().e_step(rows, parameters, chunk_size)
        step = self._array_step(parameters, parameters["logits"].log_softmax(-1))
        return rows.total(lambda _, chunk: step(chunk), rows.n_rows)

    def penalty(self, parameters: Parameters, penalties: Penalties) -> Tensor:
        first, second = (penalties.on(name).value(parameters[name]) for name in self.penalized)
        return first.double() + second

    def support(self, parameters: Parameters) -> Tensor:
        return self.model.support(parameters)

    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        return self.model.degrees_of_freedom(parameters)

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        return {name: value.new_zeros(len(partitions), *value.shape) for name, value in self.model.current().items()}

    def cluster_averages(self, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sample's (S, K, m) memberships, the (S, K, 1) sizes among all rows, and the (S, K, p) means."""
        sample = rows.sample
        members = memberships(partitions, self.model.n_components, sample.x.dtype)
        counts = members.sum(-1, keepdim=True).clamp_min(1)
        return members, counts * (rows.weight / len(sample)), members @ sample.x / counts

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the clusters' means, and their variances under the model without clusters."""
        _, sizes, averages = self.cluster_averages(rows, partitions[:N_GRID_STARTS])
        return averages, self.model.reference_variances / sizes

    def _relaxed_log_likelihood(self, rows: Rows, fits: Fits, tolerance: float) -> Tensor | None:
        return None

    def _selection_charge(self) -> float:
        return math.log(self.model.n_features) / 2  # Under L1 each cluster's value is counted as its own.

    def idle_with_one_cluster(self, standardized: bool) -> tuple[str, ...]:
        """Return the parameters that are zero at every strength when one cluster fits centered rows."""
        return ("means",)

    def pilot_estimates(self) -> Parameters:
        """Return the model's values by which an adaptive penalty divides."""
        return {name: getattr(self.model, name) for name in self.penalized}

    def smallest_cluster(self) -> float:
        return 0.5 if self.model.shared else super().smallest_cluster()

    def floored_features(self) -> int:
        """Count the features whose variance rests on the floor in some cluster."""
        return self._count_floored(self.model.variances)

    def _count_floored(self, variances: Tensor) -> int:
        return int((variances <= ON_THE_FLOOR * self.model.variance_floor).any(0).sum())
