"""A mixture whose clusters share a low-rank plus diagonal covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, LowRankMultivariateNormal, Normal

from ..._memory import check_squares
from ..._precision import float32_at_least
from ...penalties import Penalty
from ..statistics import Chunk, Density, Parameters, Statistics, masked_chunk, spans
from .base import Mixture
from .diagonal import diagonal_density

_FIRST_LOADING = 0.1
"""The size of the first loadings: small, but clear of the stationary point at zero."""

_CELLS_AT_ONCE = 2**21
"""Rows with missing cells are filled in for a whole batch of models, this many cells at a time."""

_USE_THE_FACTORS = "Work with the loadings and the noise variances instead."


def woodbury(parameters: Parameters) -> tuple[Tensor, Tensor]:
    """Return B (..., q, p) with precision = diag(1 / D) - B'B, and the Cholesky factor of I + L D^-1 L'."""
    loadings = parameters["loadings"]
    scaled = loadings * (-parameters["departures"]).exp()
    identity = torch.eye(loadings.shape[-2], dtype=loadings.dtype, device=loadings.device)
    factor = torch.linalg.cholesky_ex(scaled @ loadings.mT + identity).L
    return torch.linalg.solve_triangular(factor, identity, upper=False) @ scaled, factor


def _given_observed(parameters: Parameters, chunk: Chunk) -> tuple[Tensor, Tensor, Tensor]:
    """Return what each row's observed cells say about its factors.

    That is the (..., n, q, q) inverse R of the Cholesky factor of their precision, the (..., n, q, K) values w for
    which R'w is their mean in each cluster, and the (..., n) log determinants of R.
    """
    loadings, observed = parameters["loadings"], cast(Tensor, chunk.observed)
    scaled = loadings * (-parameters["departures"]).exp()
    identity = torch.eye(loadings.shape[-2], dtype=loadings.dtype, device=loadings.device)
    factor = torch.linalg.cholesky_ex(_by_row(observed, scaled, loadings) + identity).L
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    pulls = (chunk.x @ scaled.mT)[..., None] - _by_row(observed, scaled, parameters["means"])
    return root, root @ pulls, -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _by_row(mask: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return the (..., n, a, b) products of (..., a, p) and (..., b, p) matrices over each row's marked columns."""
    pairs = left[..., :, None, :] * right[..., None, :, :]
    return (mask @ pairs.flatten(-3, -2).mT).reshape(*pairs.shape[:-3], len(mask), *pairs.shape[-3:-1])


class FactorMixture(Mixture, keeps_shortcuts=True):
    """A mixture with one covariance L'L + D for all clusters. Nothing of size p x p is formed.

    NaN in the input marks a missing cell, which is integrated out.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        n_factors: The number of shared factors, q. With none, this is the `tied_diag` model.
        mean_penalty: A `Penalty` on the (K, p) means, or a number for L1.
        covariance_penalty: The same for the (q, p) loadings.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        loadings: (q, p). They start small and distinct, since zero is a stationary point.
        departures: (1, p) the log of the noise variances D.
    """

    covariance_parameter = "loadings"
    integrates_missing = True

    def __init__(
        self,
        n_components: int,
        n_features: int,
        n_factors: int,
        *,
        mean_penalty: Penalty | float | None = None,
        covariance_penalty: Penalty | float | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_components, n_features, mean_penalty, covariance_penalty, device, dtype)
        if not 0 <= n_factors <= n_features:
            raise ValueError(f"n_factors must lie between 0 and the {n_features} features, got {n_factors}.")
        self.shared, self.n_factors = True, int(n_factors)
        self.loadings = nn.Parameter(_FIRST_LOADING * torch.eye(n_factors, n_features, device=device, dtype=dtype))
        self.departures = nn.Parameter(self.means.new_zeros(1, n_features))

    @property
    def variances(self) -> Tensor:
        """(1, p) noise variances."""
        return self.departures.exp()

    @property
    @float32_at_least
    def covariances(self) -> Tensor:
        """The dense (1, p, p) covariance."""
        check_squares(self.n_features, 3, self.means, "The dense covariance", _USE_THE_FACTORS)
        return self.loadings.T @ self.loadings + torch.diag_embed(self.variances)

    @property
    @float32_at_least
    def precisions(self) -> Tensor:
        """The dense (1, p, p) precision."""
        check_squares(self.n_features, 3, self.means, "The dense precision", _USE_THE_FACTORS)
        correction, _ = woodbury(self.current())
        return torch.diag_embed(1 / self.variances) - correction.T @ correction

    def components(self) -> Distribution:
        if not self.n_factors:
            return Independent(Normal(self.means, self.variances.sqrt()), 1)
        return LowRankMultivariateNormal(self.means, self.loadings.T, self.variances[0])

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.means, (self.variances + self.loadings.square().sum(0)).expand_as(self.means)

    def _covariance(self, inverse: bool = False) -> Tensor:
        return (self.precisions if inverse else self.covariances).double()

    def conditional_means(self, x: Tensor) -> Tensor:
        origin = self.means.detach().mean(0)
        root, whitened, _ = _given_observed(self.current() | {"means": self.means - origin}, masked_chunk(x - origin))
        return self.means + whitened.mT @ root @ self.loadings

    def statistics(
        self,
        chunk: Chunk,
        responsibilities: Tensor,
        parameters: Parameters | None = None,
        log_likelihood: Tensor | None = None,
    ) -> Statistics:
        """Return the statistics of a chunk. With missing cells they are the expected ones, at `parameters`."""
        if chunk.observed is None:
            return super().statistics(chunk, responsibilities, parameters, log_likelihood)
        weighted = chunk.weighted(responsibilities)
        parts = spans(len(chunk), _CELLS_AT_ONCE // weighted[..., 0, 0].numel() // self.n_features)
        first, *others = (self._expected(parameters or self.current(), chunk[own], weighted[..., own]) for own in parts)
        total = sum(others, first)
        return total if log_likelihood is None else replace(total, log_likelihood=log_likelihood)

    def _expected(self, parameters: Parameters, chunk: Chunk, weighted: Tensor) -> Statistics:
        """Fill the gaps with each cluster's conditional means, and add their conditional covariance."""
        loadings, missing = parameters["loadings"], 1 - cast(Tensor, chunk.observed)
        (root, whitened, _), correction = _given_observed(parameters, chunk), woodbury(parameters)[0]
        totals, factors = weighted.sum(-2, keepdim=True), root.mT @ whitened
        spread = root.mT @ root * totals.mT[..., None]

        def across_gaps(matrices: Tensor) -> Tensor:  # From (..., n, q, q) to each column's sum, times its loadings.
            sums = (matrices.flatten(-2).mT @ missing).reshape(
                *matrices.shape[:-3], *matrices.shape[-2:], self.n_features
            )
            return (sums * loadings[..., None, :, :]).sum(-2)

        noise = totals @ missing * parameters["departures"].exp()
        squares = (loadings * across_gaps(spread)).sum(-2, keepdim=True) + noise
        projected, sums = across_gaps(_by_row(missing, correction, loadings) @ spread) + correction * noise, []
        for cluster, shares in enumerate(weighted.split(1, -2)):
            means = parameters["means"][..., cluster, None, :] + factors[..., cluster] @ loadings
            filled = torch.addcmul(chunk.x, missing, means)
            squares = squares + shares @ filled.square()
            projected = projected + correction @ filled.mT * shares @ filled
            sums.append(shares @ filled)
        found = Statistics.of(chunk, weighted, None, {"squares": squares, "projected": projected})
        return replace(found, sums=torch.cat(sums, -2))

    def _needs_prior(self, name: str) -> bool:
        return name == "loadings" or super()._needs_prior(name)  # p loadings can outgrow n rows.

    def _vague_penalty(self, name: str, value: Tensor, width: float) -> Tensor:
        return super()._vague_penalty(
            "means" if name == "loadings" else name, value, width
        )  # Both have the data's unit.

    @float32_at_least
    def support(self, parameters: Parameters | None = None) -> Tensor:
        parameters = parameters or self.current()
        means, (correction, _) = parameters["means"], woodbury(parameters)
        linear = means * (-parameters["departures"]).exp() - means @ correction.mT @ correction
        return self._differs(linear * self.reference_variances.sqrt(), self.mean_penalty)

    def curvature(self, counts: Tensor) -> Parameters:
        precisions, total = (-self.departures.detach()).exp(), counts.sum()
        return {
            "logits": counts,
            "means": counts[:, None] * precisions,
            "loadings": (total * precisions).expand_as(self.loadings),
            "departures": total / 2 * torch.ones_like(precisions),
        }

    def elements(self) -> tuple[int, int]:
        return self.n_components + self.n_factors, (self.n_components + self.n_factors) * self.n_features

    def constraint(self, name: str) -> dict[str, Any]:
        return {"minimum": self.variance_floor.log()} if name == "departures" else {}

    def _joint_density(self, parameters: Parameters, log_weights: Tensor) -> Density:
        correction, factor = woodbury(parameters)
        centers = parameters["means"] @ correction.mT
        log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        offset = log_weights - log_determinant + 0.5 * centers.square().sum(-1)
        diagonal = diagonal_density(parameters["means"], parameters["departures"], offset)

        def density(chunk: Chunk) -> Tensor:
            if chunk.observed is not None:
                _, whitened, log_root = _given_observed(parameters, chunk)
                own = diagonal_density(parameters["means"], parameters["departures"], log_weights)(chunk)
                return own + (whitened.square().sum(-2) / 2 + log_root[..., None]).mT
            scores = correction @ chunk.x.T
            return diagonal(chunk) + 0.5 * scores.square().sum(-2, keepdim=True) - centers @ scores

        return density

    def _second_moments(self, parameters: Parameters, chunk: Chunk, weighted: Tensor) -> dict[str, Tensor]:
        # sum_i (B x_i) x_i' is the only part of the scatter matrix that the M-step needs.
        totals = weighted.sum(-2, keepdim=True)
        scores = woodbury(parameters)[0] @ chunk.x.T
        return {"squares": totals @ chunk.squares, "projected": (scores * totals) @ chunk.x}

    def _draw_noise(self, parameters: Parameters, labels: Tensor, generator: torch.Generator | None) -> Tensor:
        shared = self._standard_normal(len(labels), self.n_factors, generator) @ parameters["loadings"]
        own = self._standard_normal(len(labels), self.n_features, generator)
        return shared + own * (parameters["departures"] / 2).exp()

    def _covariance_freedom(self, parameters: Parameters, free_means: tuple[Tensor, Tensor]) -> Tensor | int:
        penalty = self.covariance_penalty if self.n_factors else None
        free, _ = self._count_free(
            parameters["loadings"], penalty, self.reference_variances.sqrt(), 2, by_cluster=False
        )
        rotations = self.n_factors * (self.n_factors - 1) // 2
        return self.n_features + free.clamp_max(self.n_factors * self.n_features - rotations)
