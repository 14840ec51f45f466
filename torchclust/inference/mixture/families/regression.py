"""Fitting mixtures of linear regressions. Each M-step is a scaled lasso on the weighted rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ....models import Chunk, RegressionMixture
from ....models.gaussian.base import LOG_TWO_PI
from ....models.regression import standardized_covariates
from ....models.statistics import Density, Parameters, remembered
from ...data.rows import Rows
from ...kernels.diagonal import log_shares
from ...optim.runs import Run
from ...optim.scaled_lasso import MOST_SOLVED, ScaledLasso
from ...processes import add_across
from ...runtime import memory_budget, spans
from ..family import ClosedFormFamily, register_family
from ..general.expanded import MOST_CELLS
from ..policy import ByOwnSteps, Grid
from ..scores import ScoreStarts, one_cluster
from ..starts import START_TOLERANCE, ClosedFormStarts
from ..state import Penalties, State
from ..steps import ClosedFormSteps, Responsibilities, Steps


class RegressionSteps(ClosedFormSteps):
    """With many covariates, a few passes over the rows cost far less than their q x q sufficient statistics would."""

    updated, penalized = ("slopes", "levels", "log_scales"), ("slopes",)
    _wording = "responsibilities", "a scaled lasso"
    _verified_class, _reads_gaps = RegressionMixture, True

    def _elements(self) -> tuple[int, int]:
        size, width, n_covariates = self.model.slopes.shape
        return size * width * min(n_covariates, MOST_SOLVED), size * width * n_covariates

    def _chunk_size(self, n_members: int) -> int:
        size, width, n_covariates = self.model.slopes.shape
        return max(MOST_CELLS // max(n_covariates, n_members * size * width), 1)

    def _prepared(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Return the (q, m) covariates and the (p, m) responses, standardized and in float64."""
        covariates = standardized_covariates(self.model, (chunk.given or {})["covariates"])
        return covariates.double().T.contiguous(), ((chunk.x - self.model.center) / self.model.unit).double().T

    def density(self, parameters: Parameters) -> Density:
        slopes, levels, log_scales = (parameters[name].double() for name in self.updated)
        constants = (log_scales + self.model.unit.log() + LOG_TWO_PI / 2)[..., None]

        def density(chunk: Chunk) -> Tensor:
            covariates, responses = remembered(chunk, self, self._prepared)
            residuals = (-log_scales).exp()[..., None] * responses - levels[..., None] - slopes @ covariates
            cells = torch.addcmul(constants, residuals, residuals, value=0.5)
            total = (cells if chunk.observed is None else cells * chunk.observed.T).sum(2).to(chunk.x.dtype)
            return chunk.mask_other_clusters(parameters["logits"].log_softmax(-1)[..., None] - total)

        return density

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Any:
        return Steps.e_step(self, rows, parameters, chunk_size)

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Any:
        return Steps.from_partitions(self, rows, partitions, parameters)

    def problem(self, expectation: Responsibilities) -> ScaledLasso:
        """Return the M-step's problem."""
        rows, shares = expectation.rows, expectation.values.double()[:, :, None]

        def total(function: Callable[..., list[Tensor]], *arguments: Tensor) -> list[Tensor]:
            return rows.for_members(partial(self._summed, function))(rows, shares, *arguments)

        return ScaledLasso(total, (-self.model.constraint("log_scales")["minimum"].double()).exp())

    def _summed(
        self, function: Callable[..., list[Tensor]], rows: Rows, shares: Tensor, *arguments: Tensor
    ) -> list[Tensor]:
        totals: list[Tensor] = []
        size = memory_budget(shares.device) // (len(shares) * self._elements()[0])
        for place, chunk in rows.placed_chunks(self._chunk_size(len(shares))):
            covariates, responses = remembered(chunk, self, self._prepared)
            weights = shares[..., place].expand(-1, -1, len(responses), -1)
            weights = weights if chunk.observed is None else weights * chunk.observed.T
            for some in spans(len(chunk), size):
                found = function(covariates[:, some], responses[:, some], weights[..., some], *arguments)
                totals = list(map(torch.add, totals, found)) or found
        return add_across(totals, rows.distributed)

    def m_step(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        before, problem = state.parameters["slopes"], self.problem(expectation)
        slopes, levels, inverse = problem.minimized(before, penalties.on("slopes"), tolerance, state.run or Run())
        values = {
            "logits": log_shares(expectation.counts),
            "slopes": slopes,
            "levels": levels,
            "log_scales": -inverse.log(),
        }
        return State({name: value.to(before.dtype) for name, value in values.items()})


class RegressionStarts(ScoreStarts, ClosedFormStarts):
    """A start is penalized from its first step, since a cluster may have fewer rows than covariates."""

    def _pooled_parameters(self, rows: Rows) -> Parameters:
        zeros = one_cluster(rows)
        neutral, tolerance = self.neutral_parameters(rows, zeros), START_TOLERANCE * rows.weight
        first = self.start(rows.stand_in, zeros, neutral, Penalties.of(self.model), tolerance, 1).parameters
        return {name: value[0, :1].expand_as(value[0]) for name, value in first.items()}

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Any]:
        return State(neutral), self._expectation(rows, partitions, neutral)

    def _penalized_start(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        return self._own_steps.m_step(expectation, state, penalties, tolerance)


class RegressionPolicy(ByOwnSteps):
    """The grid comes from each covariate's own regression, which exists however many covariates there are."""

    steps: Any

    def trial_strengths(self, grid: Grid, rows: Rows) -> Grid:
        """Under a weak penalty a cluster fits whichever rows it starts with, so the starts are tried at several."""
        return [axis[: len(axis) // 2 + 1] for axis in grid]

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        neutral = self.starts.neutral_parameters(rows, partitions)
        own = self.steps.problem(self.steps.from_partitions(rows.stand_in, partitions, neutral))
        counts = own.counts[..., None].clamp_min(1)
        return own.cross / (counts * own.squares[..., None]).sqrt(), (1 / counts).expand_as(own.cross)


@register_family(RegressionMixture)
class RegressionFamily(RegressionSteps, RegressionStarts, ClosedFormFamily):
    """The three parts as one family."""

    _part_classes = RegressionSteps, RegressionStarts, RegressionPolicy
