"""Fitting mixtures whose clusters share a low-rank plus diagonal covariance."""

from __future__ import annotations

import torch
from torch import Tensor

from ....models import Chunk, FactorMixture, Statistics
from ....models.factor import principal_components
from ....models.gaussian.factor import woodbury
from ....models.statistics import Parameters
from ...data.rows import Rows
from ...kernels import memberships
from ...optim.descent import nearest_in_metric
from ..family import register_family
from ..partitions import distinct
from ..state import Penalties, State
from ..steps import EMPTY
from .correlated_starts import consensus_over_ranks, is_wide, whitened_components
from .gaussian import GaussianFamily, GaussianPolicy, GaussianStarts, GaussianSteps

MOST_FACTORS, ROWS_PER_FACTOR, FEATURES_PER_FACTOR = 10, 10, 3
"""The limits on the number of factors that is read from the data."""

START_STEPS = 2
"""The further unpenalized M-steps of a start, in which the loadings and the noise settle on its partition."""


def choose_n_factors(sample: Chunk, n_clusters: int) -> int:
    """Return the principal components that stand above noise, less the K - 1 that the means take."""
    n_samples, n_features = sample.x.shape
    most = min(MOST_FACTORS, n_samples // ROWS_PER_FACTOR, n_features // FEATURES_PER_FACTOR)
    return max(0, min(whitened_components(sample.x)[1] - n_clusters + 1, most))


class FactorSteps(GaussianSteps):
    """`factor`. The mean step is a lasso, and the covariance takes one EM step of factor analysis."""

    updated, penalized = ("means", "loadings", "departures"), ("means", "loadings")
    _verified_class = FactorMixture
    _wording = "sufficient statistics", "a lasso for the means, and one step of factor analysis"

    def m_step(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        """Move the means first, and then the loadings and the noise about the new means."""
        model, parameters = self.model, state.parameters
        counts, sums = statistics.counts.clamp_min(EMPTY)[..., None], statistics.sums
        total, noise = counts.sum(-2, keepdim=True), parameters["departures"].exp()
        correction, factor = woodbury(parameters)

        def hessian(z: Tensor) -> Tensor:
            return counts * (z / noise - z @ correction.mT @ correction)

        means = nearest_in_metric(
            sums / counts, hessian, counts / noise, parameters["means"], penalties.on("means"), tolerance, state.run
        )
        # One EM step of factor analysis on the scatter S about the new means, which needs only diag(S) and B S.
        residual = sums - counts * means
        variances = (statistics.moments["squares"] - (means * (sums + residual)).sum(-2, keepdim=True)) / total
        projected = statistics.moments["projected"] - correction @ means.mT @ residual - correction @ sums.mT @ means
        identity = torch.eye(model.n_factors, dtype=means.dtype, device=means.device)
        unmix = torch.linalg.solve_triangular(factor, identity, upper=False).mT
        cross = unmix @ projected / total
        second = unmix @ (unmix.mT + correction @ cross.mT)
        root = torch.linalg.cholesky_ex((second + second.mT) / 2).L
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        if penalties.on("loadings").penalty is None or not model.n_factors:
            # Letting the factors' covariance move too, and folding it back, converges far faster (Liu et al. 1998).
            loadings = whiten @ cross
            explained = loadings.square()
        else:
            loadings = nearest_in_metric(
                whiten.mT @ whiten @ cross,
                lambda z: total / noise * (second @ z),
                total / noise * second.diagonal(dim1=-2, dim2=-1)[..., None],
                parameters["loadings"],
                penalties.on("loadings"),
                tolerance,
                state.run,
            )
            explained = loadings * (2 * cross - second @ loadings)
        departures = (variances - explained.sum(-2, keepdim=True)).clamp(min=model.variance_floor).log()
        return State(
            {"logits": self.logits(statistics), "means": means, "loadings": loadings, "departures": departures}
        )


class FactorStarts(GaussianStarts):
    """The clusters are first sought among the leading components, and the loadings in what they leave."""

    _reads_partitions = True

    def starting_partitions(self, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
        if not self.model.n_factors:
            return found
        hidden = consensus_over_ranks(rows.sample, self.model.n_components, generator)
        return distinct(hidden if is_wide(rows) else torch.cat([hidden, found]), rows.sample, self.model.n_components)

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        """Return the data's own variances, with the leading components of each partition's residuals as loadings."""
        model, sample, parameters = self.model, rows.sample, super().neutral_parameters(rows, partitions)
        parameters["departures"] += model.reference_variances.log()
        for loadings, own in zip(parameters["loadings"], memberships(partitions, model.n_components, sample.x.dtype)):
            residuals = sample.x - own.T @ (own @ sample.x / own.sum(1, keepdim=True).clamp_min(1))
            scores, squares = principal_components(residuals / model.reference_variances.sqrt())
            lengths = (squares * len(sample)).sqrt().clamp_min(torch.finfo(torch.float32).tiny ** 0.75)
            directions = (scores / lengths)[:, : model.n_factors]
            loadings[: directions.shape[1]] = directions.T @ residuals
        return parameters

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
        state = State(neutral)
        for _ in range(1 + START_STEPS):
            state = super()._unpenalized_start(rows, partitions, state.parameters, tolerance)[0]
        return state, self._expectation(rows, partitions, state.parameters)


class FactorPolicy(GaussianPolicy):
    """The loadings' grid is derived from those of the first start."""

    def covariance_estimates(self, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        variances = self.model.reference_variances / rows.weight
        return self.starts.neutral_parameters(rows, partitions[:1])["loadings"], variances[None, None]


@register_family(FactorMixture)
class FactorFamily(FactorSteps, FactorStarts, GaussianFamily):
    """The three parts as one family."""

    _part_classes = FactorSteps, FactorStarts, FactorPolicy
