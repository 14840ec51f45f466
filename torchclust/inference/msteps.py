"""M-steps: from sufficient statistics to better parameters, for a batch of models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import singledispatch

import torch
from torch import Tensor

from ..models import DiagonalMixture, FactorMixture, Mixture, PrecisionMixture, Statistics
from ..models.factor_mixture import woodbury
from ..models.statistics import Parameters
from ..penalties.batch import PenaltyBatch
from .descent import descend, nearest, nearest_in_metric
from .glasso import sparse_precisions
from .runtime import per_member

_EMPTY = 1e-10  # The least cluster size that a division sees.


@dataclass(frozen=True)
class Penalties:
    """The penalties of a batch of models, on the means and on the covariance parameter."""

    means: PenaltyBatch
    covariance: PenaltyBatch

    @classmethod
    def of(cls, model: Mixture, strengths: Tensor | None = None) -> Penalties:
        """Take a model's penalties, at their own strengths or at (B, 2) others."""
        first, second = (None, None) if strengths is None else strengths.to(model.means.dtype).unbind(1)
        return cls(PenaltyBatch(model.mean_penalty, first), PenaltyBatch(model.covariance_penalty, second))

    def __getitem__(self, members: Tensor | slice) -> Penalties:
        return Penalties(self.means[members], self.covariance[members])

    def value(self, model: Mixture, parameters: Parameters) -> Tensor:
        """Return the (B,) total penalty."""
        on_covariance = self.covariance.value(parameters[model.covariance_parameter])
        return self.means.value(parameters["means"]).double() + on_covariance


UNPENALIZED = Penalties(PenaltyBatch(None), PenaltyBatch(None))


@singledispatch
def maximize(
    model: Mixture, statistics: Statistics, parameters: Parameters, penalties: Penalties, tolerance: float
) -> Parameters:
    """Return (B, ...) parameters with a penalized expected log-likelihood no lower than that of `parameters`.

    The means move first, and then the covariance about the new means. Inner solvers stop at `tolerance`.
    Register a function here to give EM a new kind of mixture.
    """
    raise TypeError(f"EM has no M-step for {type(model).__name__}. Use solver='proximal', or register one.")


def _logits(statistics: Statistics) -> Tensor:
    return (statistics.counts / statistics.counts.sum(-1, keepdim=True)).clamp_min(_EMPTY).log()


@maximize.register
def _diagonal(
    model: DiagonalMixture, statistics: Statistics, parameters: Parameters, penalties: Penalties, tolerance: float
) -> Parameters:
    cells, sums = statistics.moments["cells"].clamp_min(_EMPTY), statistics.sums
    steps = model.to_variances(parameters["departures"]) / cells
    means = nearest(sums / cells, steps, parameters["means"], penalties.means, tolerance)
    scatter = torch.addcmul(sums, means, cells, value=-0.5)
    torch.addcmul(statistics.moments["squares"], means, scatter, value=-2, out=scatter)
    if model.shared:
        scatter, cells = scatter.sum(-2, keepdim=True), cells.sum(-2, keepdim=True)
    departures = _departures(model, cells, scatter, parameters["departures"], penalties.covariance, tolerance)
    return {"logits": _logits(statistics), "means": means, "departures": departures}


def _departures(
    model: DiagonalMixture, cells: Tensor, scatter: Tensor, start: Tensor, penalty: PenaltyBatch, tolerance: float
) -> Tensor:
    """Minimize (cells * log v + scatter / v) / 2 + penalty(departure of v), above the floor. Overwrites `scatter`."""
    floor, logarithmic = model.variance_floor, model.variance_scheme == "log"
    slopes = penalty.l1_slopes(start)
    if slopes is not None and logarithmic:
        room = cells - 2 * slopes  # Where none is left, no scatter can pull a variance below 1.
        below = torch.addcmul((room <= 0).to(room.dtype), scatter, torch.where(room > 0, 1 / room, 0)).clamp_max_(1)
        above = scatter.mul_(1 / (cells + 2 * slopes))
        return torch.maximum(torch.maximum(above, below, out=above), floor, out=above).log_()
    size, spread = cells / 2, scatter.mul_(0.5).clamp_min_(0)

    def cost(variances: Tensor) -> Tensor:
        return size * variances.log() + spread / variances

    if slopes is not None:
        # Not convex: a local minimum below 1 can coexist with the kink at 1.
        pull = 4 * slopes * spread
        above = (2 * spread / (size + (size.square() + pull).sqrt())).clamp_min(1).clamp(min=floor)
        below = (2 * spread / (size + (size.square() - pull).clamp_min(0).sqrt())).clamp_max(1).clamp(min=floor)
        lower = cost(below) + slopes * (below - 1).abs() < cost(above) + slopes * (above - 1)
        return torch.where(lower, below, above) - 1

    def slope(departures: Tensor) -> tuple[Tensor, Tensor]:
        variances = model.to_variances(departures)
        ratio = spread / variances
        if logarithmic:
            return size - ratio, 1 / torch.maximum(size, ratio)
        return (size - ratio) / variances, variances.square() / torch.maximum(size, 2 * ratio - size)

    return descend(
        lambda departures: cost(model.to_variances(departures)).flatten(1).sum(1, dtype=torch.float64),
        slope,
        start,
        penalty,
        tolerance,
        minimum=model.to_departures(floor),
        max_iter=8,
    )


@maximize.register
def _precision(
    model: PrecisionMixture, statistics: Statistics, parameters: Parameters, penalties: Penalties, tolerance: float
) -> Parameters:
    counts, old = statistics.counts.clamp_min(_EMPTY)[..., None], parameters["precisions"]
    averages = statistics.sums / counts

    def hessian(z: Tensor) -> Tensor:
        return counts * (z @ old[:, 0] if model.shared else (z[..., None, :] @ old).squeeze(-2))

    diagonal = counts * old.diagonal(dim1=-2, dim2=-1)
    means = nearest_in_metric(averages, hessian, diagonal, parameters["means"], penalties.means, tolerance)
    left = torch.stack([counts * (means - averages), -statistics.sums], -2)
    right = torch.stack([means - averages, averages], -2)
    sizes = counts[..., None]
    if model.shared:
        left, right, sizes = left.flatten(1, 2)[:, None], right.flatten(1, 2)[:, None], sizes.sum(1, keepdim=True)
    scatter = (left.mT @ right).add_(statistics.moments["products"])
    scatter = (scatter + scatter.mT).div_(2 * sizes)
    updated = _precisions(model, scatter, sizes, parameters, penalties.covariance, tolerance)
    return {"logits": _logits(statistics), "means": means, **updated}


def _precisions(
    model: Mixture, scatter: Tensor, sizes: Tensor, parameters: Parameters, penalty: PenaltyBatch, tolerance: float
) -> Parameters:
    """Minimize sizes / 2 * (trace(scatter W) - log det W) + penalty(W)."""
    old, floor = parameters["precisions"], model.variance_floor
    if penalty.penalty is None:
        return {"precisions": _floored_inverse(scatter, floor)}
    scatter.diagonal(dim1=-2, dim2=-1).clamp_(min=floor)

    def loss(precisions: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(precisions)
        log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, dtype=torch.float64)
        each = (scatter * precisions).sum(-1).sum(-1, dtype=torch.float64) - log_determinant
        return (sizes[..., 0, 0] / 2 * each.masked_fill(failed > 0, math.inf)).sum(1)

    slopes = penalty.l1_slopes(old)
    if slopes is not None:
        slopes = slopes.reshape(*[1] * (4 - slopes.ndim), *slopes.shape)
        alphas = ((slopes + slopes.mT) / sizes).expand_as(scatter).flatten(0, 1)
        # The dual rides along with the parameters, so the next step starts from this one's solution.
        dual = parameters["dual"].flatten(0, 1) if "dual" in parameters else None
        tol = max(200 * tolerance / float(sizes[0].sum()) / model.n_features, 20 * torch.finfo(old.dtype).eps)
        new, dual, gaps = sparse_precisions(scatter.flatten(0, 1), alphas, dual, tol, 1000)
        new = new.view(old.shape)
        better = loss(new) + penalty.value(new) <= loss(old) + penalty.value(old)
        return {
            "precisions": torch.where(per_member(better, old), new, old),
            "dual": dual.view(old.shape),
            "unfinished": (gaps.view(len(old), -1) > max(10 * tol, 1e-3) * model.n_features).any(1),
        }

    def slope(precisions: Tensor) -> tuple[Tensor, Tensor]:
        covariances = torch.linalg.inv_ex(precisions).inverse.nan_to_num_(1.0, 1.0, 1.0)
        variances = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=floor)
        gradient = sizes / 2 * (scatter - (covariances + covariances.mT) / 2)
        return gradient, 1 / (sizes * (variances[..., None] * variances[..., None, :]))

    return {"precisions": descend(loss, slope, old, penalty, tolerance, symmetric=True, max_iter=100)}


def _floored_inverse(scatter: Tensor, floor: Tensor) -> Tensor:
    """Invert, adding the floor to the diagonal only where a conditional variance falls below it."""
    factor, failed = torch.linalg.cholesky_ex(scatter)
    singular = (failed > 0) | ~(factor.diagonal(dim1=-2, dim2=-1).square() >= floor).all(-1)
    variances = scatter.diagonal(dim1=-2, dim2=-1)
    rounding = 10 * scatter.shape[-1] * torch.finfo(scatter.dtype).eps * variances
    variances.add_(singular[..., None] * (floor + rounding))
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(scatter).L).mT


@maximize.register
def _factor(
    model: FactorMixture, statistics: Statistics, parameters: Parameters, penalties: Penalties, tolerance: float
) -> Parameters:
    counts, sums = statistics.counts.clamp_min(_EMPTY)[..., None], statistics.sums
    total, noise = counts.sum(-2, keepdim=True), parameters["departures"].exp()
    correction, factor = woodbury(parameters)

    def hessian(z: Tensor) -> Tensor:
        return counts * (z / noise - z @ correction.mT @ correction)

    means = nearest_in_metric(sums / counts, hessian, counts / noise, parameters["means"], penalties.means, tolerance)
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
    if penalties.covariance.penalty is None or not model.n_factors:
        # Letting the factors' covariance move too, and folding it back, converges far faster (Liu et al. 1998).
        loadings = whiten @ cross
        explained = loadings.square()
    else:
        loadings = nearest_in_metric(
            whiten.mT @ whiten @ cross,
            lambda z: total / noise * (second @ z),
            total / noise * second.diagonal(dim1=-2, dim2=-1)[..., None],
            parameters["loadings"],
            penalties.covariance,
            tolerance,
        )
        explained = loadings * (2 * cross - second @ loadings)
    departures = (variances - explained.sum(-2, keepdim=True)).clamp(min=model.variance_floor).log()
    return {"logits": _logits(statistics), "means": means, "loadings": loadings, "departures": departures}
