"""Fitting mixtures of linear regressions from the weighted products of their covariates."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ....models import Chunk, RegressionMixture, Statistics
from ....models.statistics import Parameters
from ....penalties.batch import PenaltyBatch
from ...data.rows import Rows
from ...data.stacks import Stack
from ...optim.descent import descend
from ..family import ClosedFormFamily, register_family
from ..policy import Policy
from ..scores import ScoreStarts
from ..starts import START_TOLERANCE, ClosedFormStarts
from ..state import Penalties, State
from ..steps import EMPTY, ClosedFormSteps

MOST_COVARIATES = 2000
"""Beyond this many, the clusters' matrices of products outgrow the rows."""

RIDGE = 1e-10
"""The share of its diagonal that is added to a matrix of products, so that redundant covariates have a solution."""


class _Products:
    """Each cluster's products about its own means: (B, K, q, q) `gram`, (B, K, p, q) `cross` and (B, K, p) `squares`."""

    def __init__(self, statistics: Statistics) -> None:
        gram, cross, squares = (statistics.moments[name].double() for name in ("gram", "cross", "squares"))
        self.counts = gram[..., :1, 0].clamp_min(EMPTY)
        self.covariate_means, self.means = gram[..., :1, 1:] / self.counts[..., None], cross[..., 0] / self.counts
        self.gram = gram[..., 1:, 1:] - gram[..., 1:, :1] * self.covariate_means
        self.cross = cross[..., 1:] - cross[..., :1] * self.covariate_means
        self.squares = (squares - cross[..., 0] * self.means).clamp_min(EMPTY**2)


class RegressionSteps(ClosedFormSteps):
    """For given slopes, the best intercept and noise have closed forms. What is left is convex in the slopes."""

    updated, penalized = ("slopes", "levels", "log_scales"), ("slopes",)
    _wording = "sufficient statistics", "a scaled lasso"

    def _obstacle(self, sample: Chunk | None) -> str:
        if self.model.slopes.shape[-1] > MOST_COVARIATES:
            return f"it has more than {MOST_COVARIATES} covariates. Screen them first"
        return super()._obstacle(sample)

    def _elements(self) -> tuple[int, int]:
        size, width, n_covariates = self.model.slopes.shape
        return size * max(width, n_covariates), size * n_covariates * max(width, n_covariates)

    def m_step(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        own, dtype = _Products(statistics), self.model.logits.dtype
        most = (-self.model.constraint("log_scales")["minimum"].double()).exp()
        diagonal = own.gram.diagonal(dim1=-2, dim2=-1).maximum(own.counts * EMPTY)
        constant, half = 4 * own.counts * own.squares, 0.5 / own.squares

        def at(slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Return the slopes' products with the responses and with the covariates, and the best inverse scales."""
            along = torch.linalg.vecdot(slopes, own.cross)
            return (
                along,
                slopes @ own.gram,
                ((along + torch.addcmul(constant, along, along).sqrt()) * half).minimum(most),
            )

        def loss(slopes: Tensor) -> Tensor:
            along, products, inverse = at(slopes := slopes.double())
            squares = inverse * (inverse * own.squares - 2 * along) + torch.linalg.vecdot(slopes, products)
            return (squares / 2 - own.counts * inverse.log()).sum((1, 2))

        def slope(slopes: Tensor) -> tuple[Tensor, Tensor]:
            _, products, inverse = at(slopes.double())
            return torch.addcmul(products, inverse[..., None], own.cross, value=-1).to(dtype), steps

        if penalties.on("slopes").penalty is None:
            found = torch.linalg.solve_ex(own.gram + torch.diag_embed(RIDGE * diagonal), own.cross.mT).result.mT
            left = (own.squares - torch.linalg.vecdot(found, own.cross)).clamp_min(0)
            slopes = (found * (own.counts / left).sqrt().minimum(most)[..., None]).to(dtype)
        else:
            steps = (1 / diagonal[..., None, :]).expand_as(own.cross).to(dtype)
            slopes = descend(loss, slope, state.parameters["slopes"], penalties.on("slopes"), tolerance, run=state.run)
        inverse = at(slopes.double())[2]
        levels = inverse * own.means - torch.linalg.vecdot(slopes.double(), own.covariate_means)
        values = {"slopes": slopes, "levels": levels.to(dtype), "log_scales": -inverse.log().to(dtype)}
        return State({"logits": self.logits(statistics)} | values)


class RegressionStarts(ScoreStarts, ClosedFormStarts):
    """A start is penalized from its first step, since a cluster may have fewer rows than covariates."""

    def _pooled_parameters(self, rows: Rows) -> Parameters:
        zeros = rows.sample.x.new_zeros(1, len(rows.sample), dtype=torch.long)
        neutral, tolerance = self.neutral_parameters(rows, zeros), START_TOLERANCE * rows.weight
        first = self.start(rows.stand_in, zeros, neutral, Penalties.of(self.model), tolerance, 1).parameters
        return {name: value[0, :1].expand_as(value[0]) for name, value in first.items()}

    def _unpenalized_start(
        self, rows: Rows | Stack, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
        return State(neutral), self._expectation(rows, partitions, neutral)

    def _penalized_start(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        return self._own_steps.m_step(expectation, state, penalties, tolerance)


class RegressionPolicy(Policy):
    """The grid comes from each covariate's own regression, which exists however many covariates there are."""

    needs_penalty = ("slopes",)

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        neutral = self.starts.neutral_parameters(rows, partitions)
        own = _Products(self.steps.from_partitions(rows.stand_in, partitions, neutral))
        counts = own.counts[..., None].clamp_min(1)
        return own.cross / (counts * own.squares[..., None]).sqrt(), (1 / counts).expand_as(own.cross)

    def refitted(
        self, rows: Rows, parameters: Parameters, patterns: dict[Any, PenaltyBatch], tolerance: float
    ) -> Parameters:
        return self._by_m_step(rows, parameters, patterns, tolerance)


@register_family(RegressionMixture)
class RegressionFamily(RegressionSteps, RegressionStarts, ClosedFormFamily):
    """The three parts as one family."""

    _part_classes = RegressionSteps, RegressionStarts, RegressionPolicy
