"""Fitting mixtures of linear regressions from the weighted products of their covariates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ....models import Chunk, RegressionMixture, Statistics
from ....models.gaussian.base import LOG_TWO_PI
from ....models.statistics import Density, Parameters
from ....penalties.batching import per_member
from ...data.rows import Rows
from ...optim.descent import descend
from ...optim.runs import Run
from ..family import ClosedFormFamily, register_family
from ..policy import ByOwnSteps, Grid
from ..scores import ScoreStarts
from ..starts import START_TOLERANCE, ClosedFormStarts
from ..state import Penalties, State
from ..steps import EMPTY, ClosedFormSteps

MOST_COVARIATES = 2000
"""Beyond this many, the clusters' matrices of products outgrow the rows."""

MOST_SOLVED, ACTIVE_SET_STEPS = 300, 4
"""Under L1, up to this many covariates, so many guesses at the signs of the slopes are each solved exactly."""

RIDGE = 1e-10
"""The share of its diagonal that is added to a matrix of products, so that redundant covariates have a solution."""


class _Problem:
    """An M-step in the (B, K, p, q) slopes alone. For given slopes, the best intercept and noise have closed forms.

    It holds each cluster's products about its own means, in float64: (B, K, q, q) `gram`, (B, K, p, q) `cross` and
    (B, K, p) `squares`. No inverse scale exceeds `most`.
    """

    def __init__(self, statistics: Statistics, most: Tensor) -> None:
        gram, cross, squares = (statistics.moments[name] for name in ("gram", "cross", "squares"))
        self.counts, self.most = gram[..., :1, 0].clamp_min(EMPTY), most
        self.covariate_means, self.means = gram[..., :1, 1:] / self.counts[..., None], cross[..., 0] / self.counts
        self.gram = gram[..., 1:, 1:] - gram[..., 1:, :1] * self.covariate_means
        self.cross = cross[..., 1:] - cross[..., :1] * self.covariate_means
        self.squares = (squares - cross[..., 0] * self.means).clamp_min(EMPTY**2)
        self.diagonal = self.gram.diagonal(dim1=-2, dim2=-1).maximum(self.counts * EMPTY)[..., None, :]

    def inverse_scales(self, linear: Tensor, squares: Tensor) -> Tensor:
        """Return the positive root of squares * s**2 - linear * s - counts."""
        root = torch.addcmul(4 * self.counts * squares, linear, linear).sqrt()
        return (2 * self.counts / (root - linear).clamp_min(EMPTY**2)).minimum(self.most)

    def best_inverse(self, slopes: Tensor) -> Tensor:
        """Return the (B, K, p) inverse scales that suit the slopes."""
        return self.inverse_scales(torch.linalg.vecdot(slopes, self.cross), self.squares)

    def loss(self, slopes: Tensor) -> Tensor:
        """Return the (B,) smooth part, up to a constant."""
        along = torch.linalg.vecdot(slopes := slopes.double(), self.cross)
        inverse = self.inverse_scales(along, self.squares)
        squares = inverse * (inverse * self.squares - 2 * along) + torch.linalg.vecdot(slopes, slopes @ self.gram)
        return (squares / 2 - self.counts * inverse.log()).sum((1, 2))

    def gradient(self, slopes: Tensor) -> Tensor:
        """Return its gradient."""
        return torch.addcmul(slopes @ self.gram, self.best_inverse(slopes)[..., None], self.cross, value=-1)

    def by_signs(self, slopes: Tensor, weights: Tensor, run: Run) -> tuple[Tensor, Tensor]:
        """Minimize under L1 `weights` by the primal-dual active set method. Also mark the (B,) members solved."""

        def signs_at(point: Tensor) -> Tensor:
            pull = point * self.diagonal - self.gradient(point)
            return torch.where(weights > 0, pull.sign() * (pull.abs() > weights), 1.0).nan_to_num(0.0)

        signs = signs_at(slopes)
        for _ in range(ACTIVE_SET_STEPS):
            # Where the host may look, only as many columns are solved for as the fullest cluster keeps.
            width = max(int(signs.abs().sum(-1).amax()), 1) if run.length is None else signs.shape[-1]
            kept, places = signs.abs().topk(width)
            gram = self.gram[:, :, None].take_along_dim(places[..., None], -2).take_along_dim(places[..., None, :], -1)
            ridge = RIDGE * self.diagonal.take_along_dim(places, -1)
            gram = gram * (kept[..., None] * kept[..., None, :]) + torch.diag_embed(1 - kept + ridge)
            sides = torch.stack([self.cross * signs.abs(), weights * signs], -1)
            places = places[..., None].expand(*places.shape, 2)
            found = torch.cholesky_solve(sides.gather(-2, places), torch.linalg.cholesky_ex(gram).L)
            fitted, shrunk = torch.zeros_like(sides).scatter_(-2, places, found).unbind(-1)
            left = (self.squares - torch.linalg.vecdot(fitted, self.cross)).clamp_min(0)
            slopes = self.inverse_scales(-torch.linalg.vecdot(shrunk, self.cross), left)[..., None] * fitted - shrunk
            earlier, signs = signs, signs_at(slopes)
            if run.sees(is_solved := ((signs == earlier) & slopes.isfinite()).flatten(1).all(1)):
                break
        return slopes, is_solved


class RegressionSteps(ClosedFormSteps):
    """The M-step is a scaled lasso, which is convex."""

    updated, penalized = ("slopes", "levels", "log_scales"), ("slopes",)
    _wording = "sufficient statistics", "a scaled lasso"
    _verified_class = RegressionMixture

    def _obstacle(self, sample: Chunk | None) -> str:
        if self.model.slopes.shape[-1] > MOST_COVARIATES:
            return f"it has more than {MOST_COVARIATES} covariates. Screen them first"
        return super()._obstacle(sample)

    def _elements(self) -> tuple[int, int]:
        size, width, n_covariates = self.model.slopes.shape
        return size * max(width, n_covariates), size * n_covariates * max(width, n_covariates)

    def _prepared(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Return the (n, 1 + q) design and the (n, p) responses, standardized and in float64."""
        if chunk.observed is not None and not chunk.observed.all():
            raise ValueError("The products of a regression need every response. Leave out the rows that lack one.")
        covariates = self.model.standardized((chunk.given or {})["covariates"])
        responses = (chunk.x - self.model.center) / self.model.unit
        return torch.nn.functional.pad(covariates.double(), (1, 0), value=1.0), responses.double()

    def density(self, parameters: Parameters) -> Density:
        coefficients = torch.cat([parameters["levels"][..., None], parameters["slopes"]], -1).double()
        log_scales = parameters["log_scales"].double()
        level = parameters["logits"].log_softmax(-1) - (log_scales + self.model.unit.log() + LOG_TWO_PI / 2).sum(-1)

        def density(chunk: Chunk) -> Tensor:
            if chunk.observed is not None:
                return self._joint_at(parameters)(chunk)
            design, responses = chunk.remembered(self, self._prepared)
            residuals = (-log_scales).exp()[..., None] * responses.T - coefficients @ design.T
            return chunk.mask_other_clusters((level[..., None] - residuals.square().sum(2) / 2).to(chunk.x.dtype))

        return density

    def _statistics(self, chunk: Chunk, responsibilities: Tensor, log_likelihood: Tensor | None) -> Statistics:
        (design, responses), shares = chunk.remembered(self, self._prepared), chunk.weighted(responsibilities).double()
        weighted = shares[..., None] * design
        moments = {"gram": design.T @ weighted, "cross": responses.T @ weighted, "squares": shares @ responses.square()}
        return Statistics.of(Chunk(responses), shares, log_likelihood, moments)

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        density = self.density(parameters)
        return lambda chunk: self._statistics(chunk, *chunk.normalize(density(chunk)))

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Statistics:
        chunks = rows.placed_chunks(self._chunk_size(len(partitions)))
        return rows.total(self._statistics(own, self._hard_shares(own, partitions[:, at]), None) for at, own in chunks)

    def problem(self, statistics: Statistics) -> _Problem:
        """Return the M-step's problem."""
        return _Problem(statistics, (-self.model.constraint("log_scales")["minimum"].double()).exp())

    def m_step(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        problem, penalty, slopes = self.problem(statistics), penalties.on("slopes"), state.parameters["slopes"]
        run, is_solved, dtype = state.run or Run(), slopes.new_zeros(len(slopes), dtype=torch.bool), slopes.dtype
        if (weights := penalty.l1_slopes(slopes)) is not None and slopes[0, 0].numel() <= MOST_SOLVED:
            found, is_solved = problem.by_signs(slopes.double(), weights.double(), run)
            slopes = torch.where(per_member(is_solved, slopes), found.to(dtype), slopes)
        if not run.skips(is_solved):
            steps = (1 / problem.diagonal).expand_as(slopes).to(dtype)
            found = descend(
                problem.loss,
                lambda z: (problem.gradient(z.double()).to(dtype), steps),
                slopes,
                penalty,
                tolerance,
                run=run,
            )
            slopes = torch.where(per_member(is_solved, slopes), slopes, found)
        inverse = problem.best_inverse(slopes.double())
        levels = inverse * problem.means - torch.linalg.vecdot(slopes.double(), problem.covariate_means)
        values = {"logits": self.logits(statistics), "slopes": slopes, "levels": levels, "log_scales": -inverse.log()}
        return State({name: value.to(dtype) for name, value in values.items()})


class RegressionStarts(ScoreStarts, ClosedFormStarts):
    """A start is penalized from its first step, since a cluster may have fewer rows than covariates."""

    def _pooled_parameters(self, rows: Rows) -> Parameters:
        zeros = rows.sample.x.new_zeros(1, len(rows.sample), dtype=torch.long)
        neutral, tolerance = self.neutral_parameters(rows, zeros), START_TOLERANCE * rows.weight
        first = self.start(rows.stand_in, zeros, neutral, Penalties.of(self.model), tolerance, 1).parameters
        return {name: value[0, :1].expand_as(value[0]) for name, value in first.items()}

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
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
