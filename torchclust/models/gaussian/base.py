"""What all Gaussian mixtures share."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..._precision import float32_at_least, widened, working_dtype
from ...penalties import Penalty, Sum
from ..base import BaseMixture
from ..freedom import INEXACT_ZERO, free_entries, penalty_counts
from ..penalized import Target, as_penalty
from ..statistics import Chunk, Density, Parameters, Statistics, masked_chunk
from ..terms import has_separable_penalty

LOG_TWO_PI = math.log(2 * math.pi)

LEAST_VARIANCE, RESOLVED_VARIANCE = 1e-6, 1e3
"""The variance floor is the first share of the data's variance, or the second multiple of the dtype's epsilon."""

_EXACT_ZERO = 30
"""After a proximal map, a standardized value below this multiple of eps**0.8 is rounding error."""


class Mixture(BaseMixture):
    """A Gaussian mixture with a penalty on its means and one on its covariance parameter.

    Methods that take `parameters` are functions of that dictionary, not of the module's own values,
    and accept leading batch dimensions. EM, autograd and Pyro all reach the density through them.

    Attributes:
        logits: (K,) unnormalized log weights.
        means: (K, p) cluster means. They start at zero; set them, or fit them, to break the symmetry.
        reference_variances: (p,) the data's variance by feature, to which floors are relative.
    """

    covariance_parameter: ClassVar[str]
    """The name of the parameter that `covariance_penalty` acts on."""
    location_parameter = "means"
    predicts_missing = True
    reference_variances: Tensor
    shared: bool
    """Whether all clusters have one covariance."""

    def __init__(
        self,
        n_components: int,
        n_features: int,
        mean_penalty: Penalty | float | None,
        covariance_penalty: Penalty | float | None,
        device: Any,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(n_components, n_features, device, dtype)
        self.means = nn.Parameter(self.logits.new_zeros(n_components, n_features))
        self.register_buffer("reference_variances", self.logits.new_ones(n_features))
        self.mean_penalty, self.covariance_penalty = as_penalty(mean_penalty), as_penalty(covariance_penalty)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        slots: dict[Target, str] = {"means": "mean_penalty"}
        if hasattr(cls, "covariance_parameter"):
            slots[cls.covariance_parameter] = "covariance_penalty"
        cls._penalty_attributes = slots

    @property
    def variance_floor(self) -> Tensor:
        """(p,) the least variance: a millionth of the data's, or what float32 can resolve."""
        variances = widened(self.reference_variances)
        return variances * max(LEAST_VARIANCE, RESOLVED_VARIANCE * torch.finfo(variances.dtype).eps)

    def calibrate(self, x: Tensor, n_samples: float) -> None:
        """Take the (p,) `reference_variances` from (m, p) rows."""
        variances = (x - x.nanmean(0)).square().nanmean(0)
        self.reference_variances.copy_(torch.where(variances > 0, variances, 1.0))

    @float32_at_least
    def joint_log_prob(self, x: Tensor, parameters: Parameters | None = None, given: Any = None) -> Tensor:
        """Return log pi_k + log N(x; mu_k, Sigma_k), of shape (batch..., rows..., K). NaN is integrated out."""
        self.with_inputs(given)._check_rows(x)
        parameters = self.current() if parameters is None else parameters
        # The density expands its square, which cancels badly far from the origin. Move the origin.
        origin = parameters["means"].detach().reshape(-1, self.n_features).mean(0)
        density = Mixture.density(self, {**parameters, "means": parameters["means"] - origin})
        wrap: Any = self.chunk
        if type(self).chunk is BaseMixture.chunk and (self._is_complete or not x.is_cpu):  # A GPU's host need not wait.
            wrap = Chunk if self._is_complete else masked_chunk
        joint = density(wrap(x.reshape(-1, self.n_features) - origin)).mT
        return joint.reshape(*joint.shape[:-2], *x.shape[:-1], self.n_components)

    def density(self, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (..., K, n) joint log density, -inf against a label."""
        joint = self._joint_density(parameters, parameters["logits"].log_softmax(-1))
        return lambda chunk: chunk.mask_other_clusters(joint(chunk))

    def statistics(
        self,
        chunk: Chunk,
        responsibilities: Tensor,
        parameters: Parameters | None = None,
        log_likelihood: Tensor | None = None,
    ) -> Statistics:
        """Return the statistics of a chunk under (..., K, n) responsibilities."""
        weighted = chunk.weighted(responsibilities)
        moments = self._second_moments(parameters or self.current(), chunk, weighted)
        return Statistics.of(chunk, weighted, log_likelihood, moments)

    def draw_given(self, clusters: Tensor, generator: torch.Generator | None) -> Tensor:
        parameters = self.current()
        return parameters["means"][clusters] + self._draw_noise(parameters, clusters, generator)

    @float32_at_least
    def mean_support(self, parameters: Parameters | None = None) -> Tensor:
        """Return (..., p) booleans: whether a feature's mean differs between clusters."""
        return self._differs(
            (parameters or self.current())["means"] / self.reference_variances.sqrt(), self.mean_penalty
        )

    @float32_at_least
    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        """Return the (...,) number of free parameters, as BIC counts them."""
        if self._frozen_parameters():
            return super().degrees_of_freedom(parameters)
        scale = self.reference_variances.sqrt()
        free_means = self._count_free(parameters["means"], self.mean_penalty, scale, 2)
        return self.n_components - 1 + free_means[0] + self._covariance_freedom(parameters, free_means)

    @float32_at_least
    def feature_importance(self) -> Tensor:
        """Return (p,) weights: the spread of the clusters' standardized means."""
        return self._spread(self.means / self.reference_variances.sqrt()).sqrt()

    def cluster_parameters(self) -> list[str]:
        shared = self.covariance_parameter if getattr(self, "shared", False) else None
        return [name for name in super().cluster_parameters() if name != shared]

    def _vague_penalty(self, name: str, value: Tensor, width: float) -> Tensor:
        if name != "means":
            return super()._vague_penalty(name, value, width)
        return (value.square() / self.reference_variances).sum((-2, -1)) / (2 * width**2)

    def _covariance(self, inverse: bool = False) -> Tensor:
        raise NotImplementedError

    def partial_correlations(self) -> Tensor:
        """Return the (K, p, p) correlation of each pair of features given all others, for sparse precisions."""
        raise ValueError("Only covariance_type='tied' and 'full' have networks. Refit with one of them.")

    def elements(self) -> tuple[int, int]:
        return self.n_components, self.n_components * self.n_features

    def _joint_density(self, parameters: Parameters, log_weights: Tensor) -> Density:
        raise NotImplementedError

    def _second_moments(self, parameters: Parameters, chunk: Chunk, weighted: Tensor) -> dict[str, Tensor]:
        raise NotImplementedError

    def _draw_noise(self, parameters: Parameters, labels: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def _covariance_freedom(self, parameters: Parameters, free_means: tuple[Tensor, Tensor]) -> Tensor | int:
        raise NotImplementedError

    def _standard_normal(self, n_rows: int, n_columns: int, generator: torch.Generator | None) -> Tensor:
        return self.reference_variances.new_empty(n_rows, n_columns).normal_(generator=generator)

    def _spread(self, values: Tensor) -> Tensor:
        return self.weights @ (values - self.weights @ values).square()

    def _resolution(self, penalty: Penalty | None) -> float:
        """The size below which a standardized value counts as zero. A numerical map is less exact."""
        exact = (penalty is None or penalty.has_prox) and has_separable_penalty(self)
        return _EXACT_ZERO * torch.finfo(working_dtype(self.logits.dtype)).eps ** 0.8 if exact else INEXACT_ZERO

    def _differs(self, values: Tensor, penalty: Penalty | None) -> Tensor:
        return (values.amax(-2) - values.amin(-2)).detach() > self._resolution(penalty)

    def _count_free(
        self, value: Tensor, penalty: Penalty | None, scale: Tensor | float, ndim: int, by_cluster: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return the (...,) number of free values in a parameter with `ndim` axes and the unit `scale`, and a mask.

        The mask marks what is neither zero nor fused with an earlier cluster's value. A penalty may count otherwise.
        """
        resolution, standardized = self._resolution(penalty), value / scale
        exact = (penalty is None or (penalty.has_prox and not isinstance(penalty, Sum))) and has_separable_penalty(self)
        free = free_entries(standardized, -ndim if by_cluster else None, resolution, 0.0 if exact else resolution)
        counts = penalty_counts(penalty, value, resolution * scale, ndim)
        return free.flatten(-ndim).sum(-1) if counts is None else counts, free


def covariances_of(model: Mixture, inverse: bool = False) -> Tensor:
    """Return the float64 covariances or inverses: (K, p, p), or (K, p) if diagonal, with 1 for K if shared."""
    return model._covariance(inverse)
