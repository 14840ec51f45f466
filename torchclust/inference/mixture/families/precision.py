"""Fitting mixtures with sparse precision matrices (Zhou, Pan and Shen 2009)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ....models import PrecisionMixture, Statistics
from ....models.statistics import Parameters
from ....penalties import JointGraphical
from ....penalties.batch import PenaltyBatch
from ....penalties.batching import per_member
from ...data.rows import Rows
from ...glasso import joint_precisions, sparse_precisions
from ...glasso.dual import Solution
from ...optim.descent import descend, nearest_in_metric
from ..family import register_family
from ..partitions import distinct
from ..policy import Grid
from ..state import Penalties, State
from ..steps import EMPTY
from .correlated_starts import by_exchange, consensus_over_ranks, diagonal_fits, is_wide
from .gaussian import GaussianFamily, GaussianPolicy, GaussianStarts, GaussianSteps
from .network_starts import by_products

MEAN_SHARE, TIED_SHARE, FULL_SHARE = 0.4, 0.75, 0.3
"""The default strengths on the means and on shared and own precisions, in units of a noise coordinate's score."""

MANY_FEATURES, LOOSE_TOLERANCE, LOOSE_CANDIDATE_TOLERANCE = 50, 1e-5, 2e-4
"""From this many features on each step solves costly graphical lassos, so fits stop at these tolerances."""

GAP_PER_TOLERANCE, LEAST_GAP, GLASSO_STEPS = 200, 20, 1000
"""The inner duality gap per row: this many tolerances, or epsilons if that is more. Then the most steps for it."""

UNFINISHED_MULTIPLE, UNFINISHED_GAP = 10, 1e-3
"""A graphical lasso is unfinished if its gap per feature exceeds both this multiple of its target and this size."""

WIDE_STARTS, SLOW_FEATURES = 3, 1000
"""The starts in wide data. Each costs several graphical lassos, so beyond this many features there is only one."""

DESCENT_STEPS = 100
"""The inner steps on the precisions under a penalty other than L1."""


def default_strengths(shared: bool, n_samples: float, n_features: int, n_components: int) -> list[float]:
    """Return gentler strengths than a diagonal model's.

    A rich covariance takes over the job of penalized means, and the clusters dissolve. Beyond about
    (n / K) / sqrt(p) that feeds itself: the shrinkage of all p means adds up to one direction of large
    variance, along which shrinking further is nearly free. With a matrix each, every cluster pays for
    its own, and a strong penalty empties all but one.
    """
    size, level = n_samples / n_components, math.sqrt(math.log(n_features))
    unit = PrecisionMixture.lasso_strength(n_samples, n_features, n_components)
    on_precisions = TIED_SHARE * level * math.sqrt(n_samples) if shared else FULL_SHARE * level * math.sqrt(size)
    return [min(MEAN_SHARE * unit, size / math.sqrt(n_features)), on_precisions]


def fuses_precisions(model: PrecisionMixture) -> bool:
    """Return whether the clusters have precisions of their own, which the penalty draws together."""
    return not model.shared and isinstance(model.covariance_penalty, JointGraphical)


class PrecisionSteps(GaussianSteps):
    """`tied` and `full`. The mean step is a lasso, and under L1 the precision step is a graphical lasso."""

    updated = penalized = ("means", "precisions")
    check_every = 1  # A step dwarfs a check.
    caches_per_chunk = 5
    _verified_class, _needs_host = PrecisionMixture, True
    _wording = "sufficient statistics", "a lasso for the means, and a graphical lasso or proximal steps for the rest"

    def m_step(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        """Move the means first, and then the precisions about the new means."""
        model, parameters = self.model, state.parameters
        counts, old = statistics.counts.clamp_min(EMPTY)[..., None], parameters["precisions"]
        averages = statistics.sums / counts

        def hessian(z: Tensor) -> Tensor:
            return counts * (z @ old[:, 0] if model.shared else (z[..., None, :] @ old).squeeze(-2))

        diagonal = counts * old.diagonal(dim1=-2, dim2=-1)
        means = nearest_in_metric(averages, hessian, diagonal, parameters["means"], penalties.on("means"), tolerance)
        left = torch.stack([counts * (means - averages), -statistics.sums], -2)
        right = torch.stack([means - averages, averages], -2)
        sizes = counts[..., None]
        if model.shared:
            left, right, sizes = left.flatten(1, 2)[:, None], right.flatten(1, 2)[:, None], sizes.sum(1, keepdim=True)
        scatter = (left.mT @ right).add_(statistics.moments["products"])
        scatter = (scatter + scatter.mT).div_(2 * sizes)
        updated = _precisions(model, scatter, sizes, state, penalties.on("precisions"), tolerance)
        return replace(updated, parameters={"logits": self.logits(statistics), "means": means, **updated.parameters})

    def smallest_cluster(self) -> float:
        needs_rank = not self.model.shared and self.model.covariance_penalty is None
        return max(super().smallest_cluster(), (self.model.n_features + 0.5) * needs_rank)


class PrecisionStarts(GaussianStarts):
    """The clusters are first sought in smaller models."""

    def starting_partitions(self, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
        sample, count = rows.sample, self.model.n_components
        hidden, sparse = consensus_over_ranks(sample, count, generator), diagonal_fits(sample, count, found)
        networks = by_products(sample.x, count, generator) if fuses_precisions(self.model) else found[:0]
        if not is_wide(rows):
            return distinct(torch.cat([sparse[:1], hidden, networks, found]), sample, count)
        own = by_exchange(sample, count, found) if fuses_precisions(self.model) else found[:0]
        most = 1 if self.model.n_features > SLOW_FEATURES else WIDE_STARTS + len(networks) + len(own)
        return distinct(torch.cat([sparse[:1], found[:1], hidden, networks, own]), sample, count)[:most]

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        parameters = super().neutral_parameters(rows, partitions)
        parameters["precisions"] += torch.diag(1 / self.model.reference_variances)
        return parameters

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
        # Unpenalized, a covariance may be singular.
        return State(neutral), self._expectation(rows, partitions, neutral)

    def _penalized_start(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        return self._own_steps.m_step(expectation, state, penalties.without("means"), tolerance)


class PrecisionPolicy(GaussianPolicy):
    """Every step solves graphical lassos, so a search tries as few strengths as it can."""

    default_criterion = "cv"
    weak_penalties_are_slow = True
    needs_penalty = ("precisions",)

    def extra_clusters_are_cheap(self) -> bool:
        return fuses_precisions(self.model)

    def covariance_estimates(self, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        sample, variances = rows.sample, self.model.reference_variances
        members, _, averages = self.averages(rows, partitions[:1])
        residuals = sample.x - members[0].T @ averages[0]
        shares = members.sum(1, keepdim=True) if self.model.shared else members
        scatter = ((residuals.T * shares[:, :, None]) @ residuals / shares.sum(-1)[..., None, None]).nan_to_num()
        outer = variances * variances[:, None]
        weight = shares.sum(-1).clamp_min(1)[..., None, None] * (rows.weight / len(sample))
        return (scatter.triu(1) + scatter.tril(-1)) / outer, 2 / (weight * outer)

    def trial_strengths(self, grid: Grid, rows: Rows) -> Grid:
        (middle,), model = super().trial_strengths(grid, rows)[1], self.model
        if fuses_precisions(self.model):  # Strong fusion would erase a partition that rests on the networks.
            default = default_strengths(False, rows.weight, model.n_features, model.n_components)[1]
            middle = max(min(middle, default / (float(model.covariance_penalty.sparsity) or 1)), grid[1][-1])
        return [grid[0][-1:], [middle]]  # Free means settle at once.

    def default_tolerance(self, candidate: bool) -> float:
        if self.model.n_features < MANY_FEATURES:
            return super().default_tolerance(candidate)
        return LOOSE_CANDIDATE_TOLERANCE if candidate else LOOSE_TOLERANCE


@register_family(PrecisionMixture)
class PrecisionFamily(PrecisionSteps, PrecisionStarts, GaussianFamily):
    """The three parts as one family."""

    _part_classes = PrecisionSteps, PrecisionStarts, PrecisionPolicy


def _precisions(
    model: PrecisionMixture, scatter: Tensor, sizes: Tensor, state: State, penalty: PenaltyBatch, tolerance: float
) -> State:
    """Minimize sizes / 2 * (trace(scatter W) - log det W) + penalty(W)."""
    old, floor = state.parameters["precisions"], model.variance_floor
    if penalty.penalty is None:
        return State({"precisions": _floored_inverse(scatter, floor)})
    scatter.diagonal(dim1=-2, dim2=-1).clamp_(min=floor)

    def loss(precisions: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(precisions)
        log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, dtype=torch.float64)
        each = (scatter * precisions).sum(-1).sum(-1, dtype=torch.float64) - log_determinant
        return (sizes[..., 0, 0] / 2 * each.masked_fill(failed > 0, math.inf)).sum(1)

    tol = GAP_PER_TOLERANCE * tolerance / float(sizes[0].sum()) / model.n_features
    tol = max(tol, LEAST_GAP * torch.finfo(old.dtype).eps)
    if (solved := _by_graphical_lasso(scatter, sizes, penalty, state.warm_start.get("dual"), tol)) is not None:
        new, dual, gaps = solved
        better = loss(new) + penalty.value(new) <= loss(old) + penalty.value(old)
        allowed = max(UNFINISHED_MULTIPLE * tol, UNFINISHED_GAP) * model.n_features
        return State(
            {"precisions": torch.where(per_member(better, old), new, old)},
            warm_start={"dual": dual},
            unfinished=~(gaps.view(len(old), -1) <= allowed).all(1),
        )

    def slope(precisions: Tensor) -> tuple[Tensor, Tensor]:
        covariances = torch.linalg.inv_ex(precisions).inverse.nan_to_num_(1.0, 1.0, 1.0)
        variances = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=floor)
        gradient = sizes / 2 * (scatter - (covariances + covariances.mT) / 2)
        return gradient, 1 / (sizes * (variances[..., None] * variances[..., None, :]))

    return State({"precisions": descend(loss, slope, old, penalty, tolerance, symmetric=True, max_iter=DESCENT_STEPS)})


def _by_graphical_lasso(
    scatter: Tensor, sizes: Tensor, penalty: PenaltyBatch, dual: Tensor | None, tol: float
) -> Solution | None:
    """Solve the precision step by the single or the joint graphical lasso, if the penalty is one of theirs."""
    if (slopes := penalty.l1_slopes(scatter)) is not None:
        slopes = slopes.reshape(*[1] * (4 - slopes.ndim), *slopes.shape)
        alphas = ((slopes + slopes.mT) / sizes).expand_as(scatter).flatten(0, 1)
        start = None if dual is None else dual.flatten(0, 1)
        precisions, duals, gaps = sparse_precisions(scatter.flatten(0, 1), alphas, start, tol, GLASSO_STEPS)
        return precisions.view(scatter.shape), duals.view(scatter.shape), gaps
    if (joint := penalty.joint()) is None:
        return None
    strengths = joint._strength_for(scatter, penalty.strengths).flatten().expand(len(scatter))
    return joint_precisions(scatter, sizes[..., 0, 0] / 2, joint, strengths, dual, tol, GLASSO_STEPS)


def _floored_inverse(scatter: Tensor, floor: Tensor) -> Tensor:
    """Invert, adding the floor to the diagonal only where a conditional variance falls below it."""
    factor, failed = torch.linalg.cholesky_ex(scatter)
    singular = (failed > 0) | ~(factor.diagonal(dim1=-2, dim2=-1).square() >= floor).all(-1)
    if not singular.is_cpu or singular.any():  # On a GPU, looking would make the host wait.
        variances = scatter.diagonal(dim1=-2, dim2=-1)
        rounding = 10 * scatter.shape[-1] * torch.finfo(scatter.dtype).eps * variances
        variances.add_(singular[..., None] * (floor + rounding))
        factor = torch.linalg.cholesky_ex(scatter).L
    return torch.cholesky_inverse(factor).mT
