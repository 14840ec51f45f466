"""Choosing the L1 bound of sparse k-means (Bi 2012)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels import memberships
from ..runtime import (
    Portion,
    Randomness,
    draw_seeds,
    memory_budget,
    random_like,
    run_tasks,
    seeded,
    seeded_draws,
    spans,
    task_budget,
)
from .feature_weights import centered_between, sparse_weights
from .hartigan import cluster_means
from .matching import contingency
from .sparse_paths import best_partitions, bound_path, bounds_at_once, nearest_centers, paths_are_independent

CRITERIA = ("bic", "gap", "adjusted_bic", "prediction_strength")
_N_SPLITS = 5

_LEAST_BOUND, _TOP_SHARE, _FEW_FEATURES = 1.2, 0.9, 20
"""The ends of the default pool, as in sparcl, and the number of features below which it reaches sqrt(p)."""

_PATH_CELLS = 2**21
"""The cells of the data times the number of paths that advance together."""

_LEAST_RESIDUAL = 1e-6
"""The least share of a variance that clusters leave, so that a perfect split has a finite likelihood."""


@dataclass(frozen=True)
class Tuning:
    """What is tried and how it is judged. `torchclust.SparseKMeans` describes the fields."""

    n_clusters: int
    bounds: tuple[float, ...]
    criterion: str = "bic"
    n_init: int = 20
    n_permutations: int = 25
    one_standard_error: bool = False


def default_bounds(n_features: int, count: int) -> tuple[float, ...]:
    """Return `count` bounds, log-spaced from 1.2 to 0.9 sqrt(p). With under 20 features they reach sqrt(p)."""
    top = max(math.sqrt(n_features) * (_TOP_SHARE if n_features >= _FEW_FEATURES else 1), _LEAST_BOUND)
    return tuple(sorted({_LEAST_BOUND * (top / _LEAST_BOUND) ** (index / max(count - 1, 1)) for index in range(count)}))


@torch.no_grad()
def tune(
    centered: Tensor,
    tuning: Tuning,
    generator: torch.Generator,
    progress: bool | None = False,
    distributed: bool = False,
    one_path: bool = False,
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Tune D centered (D, n, p) data sets.

    A pool of bounds is followed down from the better half of the k-means starts, or fewer in large data. Under
    `gap` there is one path, since the data must get the effort that each permutation gets. Fresh starts at
    tight bounds find partitions that fit the noise, and the criteria then choose worse.

    Returns:
        The (D,) position of the chosen bound, the (D, M, n) labels at every bound, and (D, M) curves by
        name. The choice is -1 where the criterion is undefined at every bound.
    """
    problem = centered, tuning.n_clusters, tuning.bounds, generator, tuning.n_init
    n_paths = 1 if one_path or tuning.criterion == "gap" else min(tuning.n_init // 2, _PATH_CELLS // centered.numel())
    labels, objective = best_partitions(*problem) if len(tuning.bounds) == 1 else bound_path(*problem, max(n_paths, 1))
    curves = {"objective": objective} | _describe(centered, labels, tuning)
    if len(tuning.bounds) == 1:
        return labels.new_zeros(len(labels)), labels, curves
    if tuning.criterion == "gap":
        curves |= _gap(centered, objective, tuning, generator, progress, distributed)
    elif tuning.criterion == "prediction_strength":
        curves |= _prediction_strength(centered, tuning, generator, progress, distributed)
    merit = curves[tuning.criterion] * (-1 if "bic" in tuning.criterion else 1)
    best, position = merit.nan_to_num(-math.inf, neginf=-math.inf).max(1, keepdim=True)
    if tuning.criterion == "prediction_strength" and not tuning.one_standard_error:
        # Agreement saturates, and among equally stable bounds the tight ones drop real features for nothing.
        position = merit.shape[1] - 1 - (merit >= best).flip(1).byte().argmax(1, keepdim=True)
    elif tuning.one_standard_error:
        position = (merit >= best - curves["standard_error"].gather(1, position)).byte().argmax(1, keepdim=True)
    return position.masked_fill(best == -math.inf, -1)[:, 0], labels, curves


def _describe(centered: Tensor, labels: Tensor, tuning: Tuning) -> dict[str, Tensor]:
    """Return the number of kept features and the likelihood criteria."""
    n_samples, n_clusters = centered.shape[1], tuning.n_clusters
    totals = torch.linalg.vector_norm(centered, dim=1).square().double()[:, None]
    varying = totals > 0
    everywhere = ((2 * math.pi * totals / n_samples).log().nan_to_num(neginf=0.0) + varying).sum(-1)
    parts: dict[str, list[Tensor]] = {"n_selected": [], "bic": [], "adjusted_bic": []}
    for part in spans(labels.shape[1], memory_budget(centered.device) // 8 // totals.numel()):
        between = centered_between(centered, labels[:, part], n_clusters)
        kept = sparse_weights(between, totals.new_tensor(tuning.bounds[part])) > 0
        counts = memberships(labels[:, part], n_clusters, totals.dtype).sum(-1)
        explained = (between * kept / totals.clamp_min(1e-300)).clamp_max(1 - _LEAST_RESIDUAL)
        deviance = n_samples * (everywhere + torch.log1p(-explained).sum(-1))
        deviance -= 2 * torch.xlogy(counts, counts / n_samples).sum(-1)
        freedom = (n_clusters - 1) * (1 + kept.sum(-1)) + 2 * varying.sum(-1)
        parts["n_selected"].append(kept.sum(-1))
        parts["bic"].append(deviance + freedom.double() * math.log(n_samples))
        if tuning.criterion == "adjusted_bic":
            values = [
                [_adjusted(x, found, mask, n_clusters) for found, mask in zip(*own)]
                for x, *own in zip(centered, labels[:, part], kept)
            ]
            parts["adjusted_bic"].append(totals.new_tensor(values))
    return {name: torch.cat(values, 1) for name, values in parts.items() if values}


def adjusted_bic(log_likelihood: float, n_selected: int, n_clusters: int, n_samples: int) -> float:
    """Return Bi's criterion (3.5), which counts a full covariance matrix per cluster on the kept features."""
    freedom = n_clusters - 1 + n_clusters * n_selected * (n_selected + 3) // 2
    return -2 * log_likelihood + freedom * math.log(n_samples)


def _adjusted(x: Tensor, labels: Tensor, kept: Tensor, n_clusters: int) -> float:
    width, counts = int(kept.sum()), labels.bincount(minlength=n_clusters)
    if not 0 < width < counts.min():
        return math.nan
    points, joint = x[:, kept].double(), []
    for cluster in range(n_clusters):
        own = points[labels == cluster]
        covariance = torch.atleast_2d(own.T.cov(correction=0))
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed or (factor.diagonal().square() <= _LEAST_RESIDUAL**2 * covariance.diagonal()).any():
            return math.nan
        gaussian = torch.distributions.MultivariateNormal(own.mean(0), scale_tril=factor, validate_args=False)
        joint.append(gaussian.log_prob(points) + math.log(len(own) / len(x)))
    return adjusted_bic(float(torch.stack(joint).logsumexp(0).sum()), width, n_clusters, len(x))


def _objectives(centered: Tensor, tuning: Tuning, generator: torch.Generator) -> Tensor:
    return bound_path(centered, tuning.n_clusters, tuning.bounds, generator, tuning.n_init)[1]


def _gap(
    centered: Tensor,
    objective: Tensor,
    tuning: Tuning,
    generator: torch.Generator,
    progress: bool | None,
    distributed: bool,
) -> dict[str, Tensor]:
    scale = torch.maximum(centered.amax(), -centered.amin())
    single = (centered / scale).float()

    def permuted(count: int, own: Any) -> Tensor:
        return _objectives(_shuffle_columns(single.repeat(count, 1, 1), own), tuning, own).view(count, *objective.shape)

    size = task_budget(centered.device) // centered.numel() // bounds_at_once(centered, len(tuning.bounds))
    divisible = len(centered) == 1 and paths_are_independent(centered.shape[1])
    found = seeded_draws(
        permuted, tuning.n_permutations, size, generator, "Permutations", progress, distributed, divisible
    )
    logs = found.double().log() + 2 * scale.double().log()
    error = logs.std(0) * math.sqrt(1 + 1 / tuning.n_permutations)
    return {"gap": objective.double().log() - logs.mean(0), "standard_error": error}


def _shuffle_columns(x: Tensor, generator: Randomness) -> Tensor:
    """Permute every column of (D, n, p) in place. Fisher and Yates's swaps beat a sort when n is small."""
    if x.shape[1] > (generator.total if isinstance(generator, Portion) else len(x)) * x.shape[2]:
        return x.gather(
            1, random_like(x.new_empty(0, dtype=torch.float64), x.shape, Tensor.uniform_, generator).argsort(1)
        )
    like = x.new_empty(0, dtype=torch.long)
    for row in range(1, x.shape[1]):
        partner = random_like(like, (len(x), 1, x.shape[2]), partial(Tensor.random_, to=row + 1), generator)
        taken = x.gather(1, partner)
        x.scatter_(1, partner, x[:, row, None].clone())
        x[:, row, None] = taken
    return x


def _prediction_strength(
    centered: Tensor, tuning: Tuning, generator: torch.Generator, progress: bool | None, distributed: bool
) -> dict[str, Tensor]:
    """The Rand index between one half's own clusters and those that the other half predicts for it."""
    (count, n_samples, _), n_clusters = centered.shape, tuning.n_clusters

    def split(seed: int) -> Tensor:
        own = seeded(seed, centered.device)
        order = torch.randperm(n_samples, generator=own, device=own.device)[: n_samples // 2 * 2].view(2, -1)
        halves = torch.cat([centered[:, rows] for rows in order])
        inner = halves - halves.mean(1, keepdim=True)
        labels = bound_path(inner, n_clusters, tuning.bounds, own, tuning.n_init)[0]
        other, agreement = halves.roll(count, 0), []
        for bound, found in zip(tuning.bounds, labels.unbind(1)):
            weights = sparse_weights(centered_between(inner, found[:, None], n_clusters)[:, 0], bound)
            predicted = nearest_centers(other, cluster_means(halves, found, n_clusters), weights)
            agreement.append(rand_index(predicted, found.roll(count, 0), n_clusters))
        return torch.stack(agreement, 1).view(2, count, -1).mean(0)

    found = run_tasks(split, draw_seeds(generator, _N_SPLITS), "Splits", progress, distributed)
    values = torch.stack([part.to(centered.device) for part in found])
    return {"prediction_strength": values.mean(0), "standard_error": values.std(0) / math.sqrt(_N_SPLITS)}


def rand_index(first: Tensor, second: Tensor, n_clusters: int) -> Tensor:
    """Return the (...,) share of pairs on which two (..., n) partitions agree."""
    table = contingency(first, second, n_clusters)
    apart = table.sum(-1).square().sum(-1) + table.sum(-2).square().sum(-1) - 2 * table.square().sum((-2, -1))
    return 1 - apart / (first.shape[-1] * (first.shape[-1] - 1))
