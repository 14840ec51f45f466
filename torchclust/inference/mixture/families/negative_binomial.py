"""Fitting negative binomial mixtures by the EM gradient algorithm (Lange 1995), with derivatives in closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ....models import Chunk, NegativeBinomialMixture, Statistics
from ....models.negative_binomial import offsets_by_cell
from ....models.statistics import Density, Parameters, remembered
from ...data.rows import Rows
from ...optim.descent import nearest
from ...runtime import cache_budget, spans
from ..family import ClosedFormFamily, register_family
from ..general.expanded import MOST_CELLS
from ..policy import ByOwnSteps
from ..scores import ScoreStarts, one_cluster
from ..starts import ClosedFormStarts
from ..state import Penalties, State
from ..steps import EMPTY, ClosedFormSteps

LONGEST_MOVE = 1.5
"""No log mean moves further in a step. Its curvature grows at most e-fold per unit, so such a Newton step gains."""

UNFINISHED = 100
"""A step that promises more than this many tolerances was taken too far from the optimum to show convergence."""

START_STEPS = 3
"""The unpenalized steps of a start."""

FEWEST_ROWS = 16
"""A pass takes at least this many rows at a time."""


class _Terms:
    """What B models make of some rows, in float64. A missing cell has a count and an exposure of 0, and adds nothing.

    Attributes:
        shapes: (B, 1, 1, p) the reciprocal dispersions r.
        totals: (B, 1, m, p) the counts plus r.
        odds: (B, K, m, p) the means over r.
        logs: (B, K, m, p) log(1 + odds).
    """

    def __init__(self, log_odds: Tensor, shapes: Tensor, rows: Chunk) -> None:
        self.log_odds, self.shapes, self.rows = log_odds, shapes, rows
        self.own = rows.given or {}
        self.totals = rows.x + shapes
        self.odds = log_odds.exp()[:, :, None] * self.own["exposures"]
        self.logs = self.odds.log1p()

    def densities(self) -> Tensor:
        """Return the (B, K, m) log densities."""
        level = self.totals.lgamma().sum(-1) - self.shapes.lgamma().sum(-1) + self.own["constants"]
        return self.log_odds @ self.rows.x.T + level - torch.linalg.vecdot(self.logs, self.totals)

    def statistics(self, responsibilities: Tensor, log_likelihood: Tensor) -> Statistics:
        """Return the bound's derivatives in the (B, K, p) log means and the (B, p) shapes. `sums` has the first."""
        shares, shapes = self.rows.weighted(responsibilities)[:, :, None], self.shapes[:, 0]
        counts, fractions = shares.sum(-1), (self.odds + 1).reciprocal_()
        scaled = self.totals * fractions
        logs, plain, first, second = (
            (shares @ each)[:, :, 0] for each in (self.logs, fractions, scaled, scaled * fractions)
        )
        weights, whole = shares.sum(1), counts.sum(1, keepdim=True)
        slopes = weights @ self.totals[:, 0].digamma() - whole * shapes.digamma()
        bends = weights @ self.totals[:, 0].polygamma(1) - whole * shapes.polygamma(1)
        moments = {
            "information": first - second,
            "couplings": (counts - plain) * shapes - (first - second),
            "saturations": counts - plain,
            "slopes": (slopes + (counts - logs - first / shapes).sum(1, keepdim=True))[:, 0],
            "bends": (bends + (counts - 2 * plain + second / shapes).sum(1, keepdim=True) / shapes)[:, 0],
        }
        return Statistics(log_likelihood, counts[..., 0], first - counts * shapes, moments)


class NegativeBinomialSteps(ClosedFormSteps):
    """The E-step's one pass also gives the derivatives, and the M-step is one proximal Newton step on them."""

    updated, penalized = ("effects", "log_dispersions"), ("effects",)
    _wording = "derivatives in closed form", "one proximal Newton step"
    _verified_class, _reads_gaps = NegativeBinomialMixture, True

    def smallest_cluster(self) -> float:
        return 0.5  # No cluster has a spread of its own, so even one row has a bounded likelihood.

    def _chunk_size(self, n_members: int) -> int:
        return max(MOST_CELLS // self.model.n_features, 1)

    def _prepared(self, chunk: Chunk) -> Chunk:
        x, given = chunk.x.double(), chunk.given or self.model.default_inputs(chunk.with_nan())
        offsets = offsets_by_cell(self.model, given["offset"]).double() - self.model.level
        exposures = offsets.exp() if chunk.observed is None else offsets.exp() * chunk.observed
        own = {"exposures": exposures, "constants": (x * offsets - (x + 1).lgamma()).sum(1)}
        return Chunk(x, None if chunk.weights is None else chunk.weights.double(), chunk.labels, None, own)

    def _pieces(self, parameters: Parameters, chunk: Chunk) -> list[tuple[slice, Callable[[], _Terms]]]:
        """Cut a chunk into parts whose terms fit the cache."""
        model, rows = self.model, remembered(chunk, self, self._prepared)
        log_dispersions = parameters["log_dispersions"].double()[:, None]
        log_odds = (
            torch.addcmul(model.center.double() + model.level, model.unit, parameters["effects"].double())
            + log_dispersions
        )
        shapes, size = (-log_dispersions[:, None]).exp(), cache_budget(rows.x.device) // 4 // log_odds.numel()
        return [(at, partial(_Terms, log_odds, shapes, rows[at])) for at in spans(len(rows), max(size, FEWEST_ROWS))]

    def density(self, parameters: Parameters) -> Density:
        def density(chunk: Chunk) -> Tensor:
            joint = torch.cat([terms().densities() for _, terms in self._pieces(parameters, chunk)], -1)
            return chunk.mask_other_clusters(joint + parameters["logits"].log_softmax(-1)[..., None]).to(chunk.x.dtype)

        return density

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Statistics:
        log_weights = parameters["logits"].double().log_softmax(-1)[..., None]

        def of(terms: _Terms) -> Statistics:
            return terms.statistics(
                *terms.rows.normalize(terms.rows.mask_other_clusters(terms.densities() + log_weights))
            )

        return rows.total(
            of(terms()) for chunk in rows.chunks(chunk_size) for _, terms in self._pieces(parameters, chunk)
        )

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Statistics:
        nothing = parameters["logits"].new_zeros(len(partitions), dtype=torch.float64)
        return rows.total(
            terms().statistics(self._hard_shares(chunk[at], partitions[:, place][:, at]).double(), nothing)
            for place, chunk in rows.placed_chunks(self._chunk_size(1))
            for at, terms in self._pieces(parameters, chunk)
        )

    def m_step(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        """Move the effects, and then the dispersions from where the second derivatives say that this has left them."""
        effects, log_dispersions = (state.parameters[name] for name in self.updated)
        unit, dtype, moments = self.model.unit, effects.dtype, statistics.moments
        # Far from the optimum the curvature says little, so it is raised until no step is longer than 1.
        information = moments["information"].maximum(statistics.sums.abs()).clamp_min_(EMPTY) * unit**2
        target = effects + (statistics.sums * unit / information).to(dtype)
        found = nearest(target, information.reciprocal().to(dtype), effects, penalties.on("effects"), tolerance)
        share = (LONGEST_MOVE / unit / (found - effects).abs().amax(1, keepdim=True)).clamp_max_(1)
        shapes, total = (-log_dispersions.double()).exp(), statistics.counts.sum(1, keepdim=True)
        slopes = -shapes * moments["slopes"]
        bends = (shapes**2 * moments["bends"] - slopes).abs_()
        slopes = slopes + (moments["couplings"] * (found - effects) * share).sum(1) * unit
        # The bound is not concave in a log dispersion. A cubic term (Nesterov and Polyak 2006) shortens the step where
        # the curvature vanishes. Its size is about the Fisher information.
        cubic = moments["saturations"].sum(1).square() / total
        bends = ((bends + torch.addcmul(bends.square(), cubic, slopes.abs(), value=2).sqrt()) / 2).maximum(slopes.abs())
        moved = log_dispersions + (slopes / bends.clamp_min(EMPTY)).to(dtype)
        moved = moved.maximum(self.model.constraint("log_dispersions")["minimum"])
        promised = ((found - effects).square() * information).sum((1, 2)) + (
            (moved - log_dispersions).square() * bends
        ).sum(1)
        rounding = torch.finfo(dtype).eps * total[:, 0] * self.model.n_features
        values = {
            "logits": self.logits(statistics).to(dtype),
            "effects": torch.lerp(effects, found, share),
            "log_dispersions": moved,
        }
        return State(values, unfinished=promised > UNFINISHED * tolerance + rounding)


class NegativeBinomialStarts(ScoreStarts, ClosedFormStarts):
    """A start takes a few Newton steps from the Poisson estimate, which is near however far the model's values lie."""

    def _poisson_shifts(self, rows: Rows, partitions: Tensor, effects: Tensor) -> Tensor:
        """Return the (S, K, p) logs of each cluster's counts and a half, over those that the model expects."""
        steps = self._own_steps

        def of(place: slice, chunk: Chunk) -> Statistics:
            own = remembered(chunk, steps, steps._prepared)
            shares = own.weighted(steps._hard_shares(own, partitions[:, place]))
            return Statistics.of(own, shares, None, {"exposures": shares @ own.given["exposures"]})

        found = rows.total(of(*each) for each in rows.placed_chunks(steps._chunk_size(1)))
        log_means = self.model.center + self.model.level + self.model.unit * effects
        exposures = found.moments["exposures"]
        return torch.where(exposures > 0, (found.sums + 0.5).log() - exposures.log() - log_means, 0)

    def _pooled_parameters(self, rows: Rows) -> Parameters:
        zeros = one_cluster(rows)
        found = self._unpenalized_start(rows.stand_in, zeros, self.neutral_parameters(rows, zeros), 0.0)[0].parameters
        return {name: value[0] for name, value in found.items()} | {
            "effects": found["effects"][0, :1].expand_as(self.model.effects)
        }

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
        shifts = rows.for_members(self._poisson_shifts)(rows, partitions, neutral["effects"])
        state = State(neutral | {"effects": neutral["effects"] + (shifts / self.model.unit).to(self.model.unit.dtype)})
        for _ in range(START_STEPS):
            state = super()._unpenalized_start(rows, partitions, state.parameters, tolerance)[0]
        return state, self._expectation(rows, partitions, state.parameters)


class NegativeBinomialPolicy(ByOwnSteps):
    """The grid comes from the first starts."""

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        neutral = self.starts.neutral_parameters(rows, partitions[:2])
        state, found = self.starts._unpenalized_start(rows.stand_in, partitions[:2], neutral, 0.0)
        return state.parameters[name], 1 / (found.moments["information"].clamp_min(EMPTY) * self.model.unit**2)


@register_family(NegativeBinomialMixture)
class NegativeBinomialFamily(NegativeBinomialSteps, NegativeBinomialStarts, ClosedFormFamily):
    """The three parts as one family."""

    _part_classes = NegativeBinomialSteps, NegativeBinomialStarts, NegativeBinomialPolicy
