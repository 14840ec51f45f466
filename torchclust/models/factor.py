"""SigClust's null model: a few factors above a noise floor (Huang et al. 2015)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._memory import check_squares
from .._precision import float32_at_least
from ..penalties import Penalty
from .gaussian.base import LOG_TWO_PI
from .penalized import PenalizedModule, Target, as_penalty
from .statistics import Parameters
from .terms import loss_without_data

if TYPE_CHECKING:
    from .pyro.distribution import ModelDistribution
    from .pyro.factor_program import FactorProgram


RANK_TOLERANCE = 1e-10
"""A component with less than this share of the first one's variance is rounding error."""

_ROUNDINGS = 10
"""An eigenvalue below this many epsilons of the largest is set to zero."""


def principal_components(centered: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (..., n, m) scores of centered rows, m = min(n - 1, p), and their (..., m) sums of squares.

    It decomposes the smaller of the two product matrices. Each score has a positive third moment, so
    that no result depends on the solver's choice of sign.
    """
    n_samples, n_features = centered.shape[-2:]
    rank, wide = min(n_samples - 1, n_features), n_samples <= n_features
    count = 4 * math.prod(centered.shape[:-2])  # The products, their eigenvectors, and the solver's workspace.
    check_squares(min(n_samples, n_features), count, centered, "Decomposing the data's products")
    values, vectors = torch.linalg.eigh(centered @ centered.mT if wide else centered.mT @ centered)
    values, vectors = values.flip(-1)[..., None, :rank], vectors.flip(-1)[..., :rank]
    values = values * (values > values[..., :1] * _ROUNDINGS * torch.finfo(values.dtype).eps)
    scores = vectors * values.sqrt() if wide else centered @ vectors * (values > 0)
    return torch.where(scores.pow(3).sum(-2, keepdim=True) < 0, -scores, scores), values[..., 0, :]


def theoretical_cluster_index(eigenvalues: Tensor) -> Tensor:
    """Return 1 - (2 / pi) * largest / sum, the 2-means index of a Gaussian with (..., p) eigenvalues."""
    return 1 - 2 / math.pi * eigenvalues.amax(-1) / eigenvalues.sum(-1)


class FactorModel(PenalizedModule):
    """One Gaussian with precision I / s - W, where W is positive semi-definite with fixed eigenvectors.

    The paper's objective, `eigenvalue_loss`, is -log det(precision) + trace(precision S) + penalty(W).
    `loss(x)` is n / 2 times that, up to a constant, when S has the divisor n.

    Args:
        sample_eigenvalues: (p,) the eigenvalues of S, in descending order.
        noise_variance: s, which is not fitted.
        penalty: A `Penalty` on the (p,) spectrum of W, or a number t for t * trace(W).
        n_samples: n, which puts `penalty()` on the scale of a summed log-likelihood.
        directions: (m, p) the leading eigenvectors. By default they are the coordinate axes.
        center: (p,) the mean. By default it is zero.

    Attributes:
        spectrum: (p,) the eigenvalues of W, in [0, 1 / s). They start at the unpenalized optimum.
    """

    sample_eigenvalues: Tensor
    directions: Tensor | None
    center: Tensor
    _penalty_attributes: Mapping[Target, str] = {"spectrum": "spectrum_penalty"}

    def __init__(
        self,
        sample_eigenvalues: Tensor,
        noise_variance: float,
        penalty: Penalty | float | None = None,
        *,
        n_samples: int = 1,
        directions: Tensor | None = None,
        center: Tensor | None = None,
    ) -> None:
        super().__init__()
        values = sample_eigenvalues.detach().clone()
        if not 0 < noise_variance < math.inf:
            raise ValueError(f"noise_variance must be positive and finite, got {noise_variance}.")
        if values.ndim != 1 or not (values >= 0).all() or (values.diff() > 0).any():
            raise ValueError("sample_eigenvalues must be a vector, not negative, and sorted in descending order.")
        self.noise_variance, self.n_samples, self.n_features = float(noise_variance), n_samples, len(values)
        self.register_buffer("sample_eigenvalues", values)
        self.register_buffer("directions", directions)
        self.register_buffer("center", torch.zeros_like(values) if center is None else center)
        self.spectrum = nn.Parameter(self.to_spectrum(values))
        self.spectrum_penalty = as_penalty(penalty)

    @classmethod
    @float32_at_least
    def from_data(
        cls, x: Tensor, noise_variance: float, penalty: Penalty | float | None = None, *, correction: int = 1
    ) -> FactorModel:
        """Build the model on the mean and eigenvectors of (n, p) rows. S has the divisor n - correction."""
        center = x.detach().mean(0)
        centered = x.detach() - center
        scores, squares = principal_components(centered)
        directions = (scores / squares)[:, squares > 0].T @ centered
        values = nn.functional.pad(squares, (0, x.shape[1] - len(squares))) / (len(x) - correction)
        return cls(values, noise_variance, penalty, n_samples=len(x), directions=directions, center=center)

    @property
    def eigenvalues(self) -> Tensor:
        """(p,) the eigenvalues of the fitted covariance."""
        return self.to_eigenvalues(self.spectrum)

    def to_eigenvalues(self, spectrum: Tensor) -> Tensor:
        """Turn (..., p) eigenvalues of W into those of the covariance."""
        return self.noise_variance / (1 - self.noise_variance * spectrum)

    def to_spectrum(self, eigenvalues: Tensor) -> Tensor:
        """Turn (..., p) eigenvalues of the covariance into those of W, raising any that lie below the floor."""
        return (1 - self.noise_variance / eigenvalues.clamp_min(self.noise_variance)) / self.noise_variance

    def cluster_index(self) -> Tensor:
        """Return the theoretical cluster index of the fitted Gaussian."""
        return theoretical_cluster_index(self.eigenvalues)

    @float32_at_least
    def eigenvalue_loss(self, penalized: bool = True) -> Tensor:
        """Return the paper's objective. Leave the penalty out when an optimizer owns it."""
        precisions = 1 / self.noise_variance - self.spectrum
        value = (precisions * self.sample_eigenvalues - precisions.log()).sum()
        return value + 2 / self.n_samples * loss_without_data(self) if penalized else value

    def forward(self, x: Tensor) -> Tensor:
        """Return the (...,) log density of (..., p) rows, as `log_prob` does."""
        return self.log_prob(x)

    @float32_at_least
    def log_prob(self, x: Tensor, parameters: Parameters | None = None) -> Tensor:
        """Return the (...,) log density of (..., p) rows."""
        centered = x - self.center
        scores = centered if self.directions is None else centered @ self.directions.T
        spectrum = (parameters or self.current())["spectrum"][: scores.shape[-1]]
        quadratic = centered.square().sum(-1) / self.noise_variance - scores.square() @ spectrum
        constant = self.n_features * (LOG_TWO_PI + math.log(self.noise_variance))
        return 0.5 * (torch.log1p(-self.noise_variance * spectrum).sum() - constant - quadratic)

    def joint_log_prob(self, x: Tensor) -> Tensor:
        """Return the (..., 1) log density, as a mixture of one cluster would."""
        return self.log_prob(x)[..., None]

    def mixing_log_probs(self) -> Tensor:
        """Return the (1,) log weight, as a mixture of one cluster would."""
        return self.center.new_zeros(1)

    def _row_moments(self) -> tuple[Tensor, Tensor]:
        """Return that cluster's (1, p) means and variances."""
        excess, axes = self.eigenvalues - self.noise_variance, self.directions
        return self.center[None], self.noise_variance + (
            excess if axes is None else excess[: len(axes)] @ axes.square()
        )[None]

    def penalty(self) -> Tensor:
        """Return the penalty on the scale of a summed log-likelihood."""
        return self.n_samples / 2 * super().penalty()

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return groups for a proximal optimizer that minimizes `eigenvalue_loss(penalized=False)`."""
        return [{"params": [self.spectrum], "penalty": self.spectrum_penalty, "minimum": 0.0}]

    def draw(self, parameters: Parameters, n_samples: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Return (n, p) draws and, as a mixture does, their clusters: all zero."""
        clusters = self.center.new_zeros(n_samples, dtype=torch.long)
        return self.with_values(parameters).draw_given(clusters, generator), clusters

    def draw_given(self, clusters: Tensor, generator: torch.Generator | None) -> Tensor:
        """Return an (n, p) draw for each of (n,) clusters, which are all the one."""
        noise = self.center.new_empty(len(clusters), self.n_features).normal_(generator=generator)
        floor = self.noise_variance**0.5
        excess = self.eigenvalues.sqrt() - floor
        axes = self.directions
        factors = noise * excess if axes is None else (noise @ axes.T * excess[: len(axes)]) @ axes
        return self.center + floor * noise + factors

    def distribution(self) -> ModelDistribution:
        """Return a distribution of event shape (p,) that Pyro can observe. Gradients reach the spectrum."""
        from .pyro.distribution import ModelDistribution

        return ModelDistribution(self)

    def program(self, **options: Any) -> FactorProgram:
        """Return this model as a Pyro program; `FactorProgram` lists the options."""
        from .pyro.factor_program import FactorProgram

        return FactorProgram(self, **options)


def has_own_penalty(model: FactorModel) -> bool:
    """Return whether a subclass has changed the penalty, which rules out the closed forms."""
    return type(model).penalty is not FactorModel.penalty or type(model).loss is not FactorModel.loss
