"""Mixtures with sparse precision matrices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

from ..._precision import float32_at_least
from ...penalties import JointGraphical, Penalty
from ..statistics import Chunk, Density, Parameters, is_complete, masked_chunk
from .base import LOG_TWO_PI, Mixture

_BAND_WIDTH, _MOST_BANDS = 25, 4
"""Triangular products are cut into bands of at least this many columns, and at most this many bands."""


class PrecisionMixture(Mixture, keeps_shortcuts=True):
    """A mixture with unconstrained covariances, held as precisions (Zhou, Pan and Shen 2009).

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        shared: Whether all clusters have the same precision (`tied`) or their own (`full`).
        mean_penalty: A `Penalty` on the (K, p) means, or a number for L1.
        covariance_penalty: The same for the precisions. L1 includes the diagonal, and `JointGraphical` spares it.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        precisions: (K, p, p), or (1, p, p) when shared. They must stay positive definite, which the
            proximal optimizers ensure for the groups from `parameter_groups`.
    """

    covariance_parameter = "precisions"

    def __init__(
        self,
        n_components: int,
        n_features: int,
        *,
        shared: bool = False,
        mean_penalty: Penalty | float | None = None,
        covariance_penalty: Penalty | float | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_components, n_features, mean_penalty, covariance_penalty, device, dtype)
        self.shared = shared
        self.precisions = nn.Parameter(torch.diag_embed(self.means.new_ones(1 if shared else n_components, n_features)))

    @property
    @float32_at_least
    def covariances(self) -> Tensor:
        """(K, p, p) covariances, or (1, p, p) when shared."""
        return torch.cholesky_inverse(_factor(self.precisions))

    def components(self) -> Distribution:
        return MultivariateNormal(self.means, precision_matrix=(self.precisions + self.precisions.mT) / 2)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.means, self.covariances.diagonal(dim1=-2, dim2=-1).clone().expand_as(self.means)

    def _covariance(self, inverse: bool = False) -> Tensor:
        return (self.precisions if inverse else self.covariances).double()

    def chunk(self, x: Tensor) -> Chunk:
        """Wrap (n, p) rows. Compiled or vectorized code cannot look for missing cells, so there they give NaN."""
        return Chunk(x) if self._is_complete or is_complete(x, unseen=True) else masked_chunk(x)

    def conditional_means(self, x: Tensor) -> Tensor:
        chunk = masked_chunk(x - (origin := self.means.detach().mean(0)))
        means = chunk.x[:, None].repeat(1, self.n_components, 1)
        for rows, columns, factor, whitened in _gaps(chunk, self.means - origin, self.precisions):
            found = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
            means[rows[:, None], :, columns] = -found.permute(2, 1, 0)
        return means + origin

    def _vague_penalty(self, name: str, value: Tensor, width: float) -> Tensor:
        if name != "precisions":
            return super()._vague_penalty(name, value, width)
        return (value.diagonal(dim1=-2, dim2=-1) @ self.reference_variances).sum(-1) / width**2

    def partial_correlations(self) -> Tensor:
        """Return the correlation of each pair of features given all others, as (K, p, p), or (1, p, p) when shared."""
        scale = self.precisions.diagonal(dim1=-2, dim2=-1).rsqrt()
        scaled = self.precisions * scale[..., None] * scale[..., None, :]
        return 2 * torch.diag_embed(torch.ones_like(scale)) - scaled

    def _needs_prior(self, name: str) -> bool:
        # `JointGraphical` spares the diagonals. Once they are fused, the rows hold even an empty cluster's in place.
        own = self.covariance_penalty
        if name == "precisions" and isinstance(own, JointGraphical) and own.kind == "fused":
            return super()._needs_prior(name) and not own.strength * own.sparsity * own.similarity > 0
        return super()._needs_prior(name)

    @float32_at_least
    def support(self, parameters: Parameters | None = None) -> Tensor:
        parameters, scale = parameters or self.current(), self.reference_variances.sqrt()
        precisions = parameters["precisions"]
        linear = (precisions @ parameters["means"][..., None]).squeeze(-1) * scale
        quadratic = self._differs((precisions * scale * scale[:, None]).transpose(-3, -2), self.covariance_penalty)
        return self._differs(linear, self.mean_penalty) | quadratic.any(-1)

    def curvature(self, counts: Tensor) -> Parameters:
        variances = self.covariances.detach().diagonal(dim1=-2, dim2=-1)
        sizes = counts.sum() if self.shared else counts[:, None, None]
        return {
            "logits": counts,
            "means": counts[:, None] * self.precisions.detach().diagonal(dim1=-2, dim2=-1),
            "precisions": sizes / 2 * (variances[..., None] * variances[..., None, :]),
        }

    def elements(self) -> tuple[int, int]:
        return len(self.precisions) * self.n_features + self.n_components, self.precisions.numel()

    def constraint(self, name: str) -> dict[str, Any]:
        return {"positive_definite": True} if name == "precisions" else {}

    def _joint_density(self, parameters: Parameters, log_weights: Tensor) -> Density:
        linear, bands, constant = precision_coefficients(parameters, log_weights)
        matrices = parameters["precisions"].shape[:-2]

        def density(chunk: Chunk) -> Tensor:
            value = linear @ chunk.x.T + constant[..., None]
            for start, stacked in bands:
                whitened = (chunk.x[:, start:] @ stacked.T).unflatten(1, (*matrices, -1))
                value = value - 0.5 * torch.linalg.vector_norm(whitened, dim=-1).square().movedim(0, -1)
            # The marginal is the density with zeros in the gaps, over the conditional density of those zeros.
            for rows, columns, factor, whitened in _gaps(chunk, parameters["means"], parameters["precisions"]):
                log_root = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
                value = value.index_add(
                    -1, rows, (whitened.square().sum(-2) + len(columns) * LOG_TWO_PI) / 2 - log_root
                )
            return value

        return density

    def _second_moments(self, parameters: Parameters, chunk: Chunk, weighted: Tensor) -> dict[str, Tensor]:
        if chunk.observed is not None:
            raise ValueError("Sparse precisions cannot be fitted to missing cells. Impute them, or use FactorMixture.")
        if self.shared:
            rows = chunk.x if chunk.weights is None else chunk.x * chunk.weights[:, None]
            return {"products": (rows.T @ chunk.x).expand(*weighted.shape[:-2], 1, -1, -1)}
        shares = weighted.flatten(0, -2).T.contiguous()[:, :, None]
        products = shares.new_empty(shares.shape[1], self.n_features, self.n_features)
        for band in _bands(self.n_features):  # Symmetry gives the other triangle.
            block = (shares * chunk.x[:, None, band]).flatten(1).T @ chunk.x[:, band.start :]
            products[:, band, band.start :] = block.view(len(products), -1, block.shape[1])
            products[:, band.stop :, band] = products[:, band, band.stop :].mT
        return {"products": products.view(*weighted.shape[:-1], self.n_features, self.n_features)}

    def _draw_noise(self, parameters: Parameters, labels: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = self._standard_normal(len(labels), self.n_features, generator)
        for cluster, factor in enumerate(_factor(parameters["precisions"])):
            rows = slice(None) if self.shared else labels == cluster
            noise[rows] = torch.linalg.solve_triangular(factor, noise[rows], upper=False, left=False)
        return noise

    def _covariance_freedom(self, parameters: Parameters, free_means: tuple[Tensor, Tensor]) -> Tensor | int:
        return self._count_free(parameters["precisions"].triu(), self.covariance_penalty, self._precision_units(), 3)[0]

    def _precision_units(self) -> Tensor:
        scale = self.reference_variances.rsqrt()
        return scale * scale[:, None]


def precision_coefficients(
    parameters: Parameters, log_weights: Tensor
) -> tuple[Tensor, list[tuple[int, Tensor]], Tensor]:
    """Return a, the bands of L' with their first features, and c of the log density c + a x - |L'x|**2 / 2."""
    factor, width = _factor(parameters["precisions"]), parameters["means"].shape[-1]
    # Whitened rows serve every cluster that shares the factor; the means enter through one product.
    whitened_means = parameters["means"][..., None, :] @ factor
    linear = (whitened_means @ factor.mT).squeeze(-2)
    log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    constant = log_weights + log_determinant - 0.5 * (whitened_means.square().sum((-2, -1)) + width * LOG_TWO_PI)
    # The factor is triangular, so each band of its columns needs only the features from there on.
    bands = [(band.start, factor[..., band.start :, band].mT.flatten(0, -2)) for band in _bands(width)]
    return linear, bands, constant


def _gaps(chunk: Chunk, means: Tensor, precisions: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield the r rows and m columns of each pattern of missing cells, the Cholesky factors L of the precisions W among
    those columns, and the (..., K, m, r) values of L^-1 W (x - mean) there."""
    if chunk.observed is None:
        return
    patterns, kinds, sizes = (chunk.observed == 0).unique(dim=0, return_inverse=True, return_counts=True)
    precisions = (precisions + precisions.mT) / 2
    for pattern, rows in zip(patterns, kinds.argsort(stable=True).split(sizes.tolist())):
        if len(columns := pattern.nonzero()[:, 0]):
            own = precisions[..., columns, :]
            factor, pulls = torch.linalg.cholesky(own[..., columns]), own @ chunk.x[rows].T - own @ means[..., None]
            yield rows, columns, factor, torch.linalg.solve_triangular(factor, pulls, upper=False)


def _factor(precisions: Tensor) -> Tensor:
    # Averaging with the transpose makes the gradient symmetric, whatever the optimizer.
    return torch.linalg.cholesky((precisions + precisions.mT) / 2)


def _bands(width: int) -> list[slice]:
    count = min(max(width // _BAND_WIDTH, 1), _MOST_BANDS)
    return [slice(width * index // count, width * (index + 1) // count) for index in range(count)]


def has_network(model: object) -> bool:
    """Return whether a model's precisions are sparse matrices, whose entries are edges."""
    return isinstance(model, PrecisionMixture)


def network_of(model: PrecisionMixture) -> tuple[Tensor, Tensor]:
    """Return `partial_correlations` with exact zeros where a precision is too small to count, and (p, p) booleans:
    where all clusters have the same precision."""
    scaled = model.precisions / model._precision_units()
    real = scaled.abs() > model._resolution(model.covariance_penalty)
    return model.partial_correlations() * real, ~model._differs(scaled.transpose(0, 1), model.covariance_penalty)
