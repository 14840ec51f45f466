"""Starts for the mixtures that model correlation.

In wide data each row pulls a rich covariance toward itself, so EM barely leaves its start and the
likelihood barely tells starts apart. The clusters have to be found in a smaller model first.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ....models import Chunk, DiagonalMixture, PrecisionMixture
from ....models.factor import RANK_TOLERANCE, principal_components
from ....models.gaussian.base import LOG_TWO_PI
from ...data.rows import Rows
from ...kernels import Geometry, hartigan, memberships
from ...partition.hartigan import consensus, seed_labels
from ...partition.views import toward_sphere
from ..fitting import fit_each, partitions_of
from ..partitions import distinct, standardized
from ..plan import plan_for
from ..state import Reason, Solver

ROWS_PER_FEATURE = 5
"""Data with fewer rows per feature than this is wide."""

EXTRA_RANK, MOST_EXTRA_RANK, ROWS_PER_RANK = 10, 20, 4
"""Clusters are sought in up to K + 10 components, or K + 20 if they stand above noise, and in at most n / 4."""

START_BUDGET, FEWEST_STARTS, MOST_STARTS = 15_000, 20, 200
"""The k-means starts per rank, times the rows, and their limits. Few rows have many spurious optima, and are cheap."""

DIAGONAL_EM, SHORT_EM = Solver(tol=1e-5, max_iter=100), Solver(tol=1e-4, max_iter=25)
"""These fits only have to settle their partitions."""

EXCHANGE_BUDGET, WEAK_STRENGTH = 5e6, 1.0
"""Rows are exchanged up to this n * n * p, which takes about a second, and at this L1 strength."""

LEAST_NOISE_SHARE = 0.01
"""No feature is taken to have less noise than this share of its variance."""

_FAILED, _FLAWED = -1e12, -1e9
"""The merit of a fit that is not finite, and the charge on one with a tiny cluster. Both outweigh any objective."""

FEWEST_ROWS, FEW_ROWS, SHARES = 3, 5, 10
"""A sound cluster has 3 rows at least, 5 where the data allows, and a tenth of an even share."""


def is_wide(rows: Rows) -> bool:
    """Return whether the likelihood of a rich covariance is too flat to choose among starts."""
    return rows.weight < ROWS_PER_FEATURE * rows.n_features


def diagonal_fits(sample: Chunk, n_clusters: int, found: Tensor) -> Tensor:
    """Return the partitions of a penalized diagonal mixture from each start, best first."""
    chunk = Chunk(standardized(sample.x), labels=sample.labels)
    strength = DiagonalMixture.lasso_strength(len(chunk), chunk.x.shape[1], n_clusters)
    model = DiagonalMixture(
        n_clusters, chunk.x.shape[1], shared=True, mean_penalty=strength, device=chunk.x.device, dtype=chunk.x.dtype
    )
    fits = fit_each(plan := plan_for(model), chunk, found, DIAGONAL_EM)
    partitions = partitions_of(plan.steps, chunk, fits.parameters)
    sound = memberships(partitions, n_clusters, chunk.x.dtype).sum(-1).amin(-1) > 2
    order = fits.objective.argsort(descending=True, stable=True)
    return torch.cat([partitions[order[sound[order]]], found])


def by_exchange(sample: Chunk, n_clusters: int, found: Tensor) -> Tensor:
    """Return the best (1, m) partition of a mixture with variances by cluster, or none if that would take long.

    Single rows are moved from each start, under penalties that only keep its variances from vanishing.
    """
    if sample.x.numel() * len(sample) > EXCHANGE_BUDGET:
        return found[:0]
    chunk = Chunk(standardized(sample.x), labels=sample.labels)
    weak: dict[str, Any] = {"mean_penalty": WEAK_STRENGTH, "covariance_penalty": WEAK_STRENGTH}
    model = DiagonalMixture(n_clusters, chunk.x.shape[1], **weak, device=chunk.x.device, dtype=chunk.x.dtype)
    fits = fit_each(plan := plan_for(model), chunk, found, replace(DIAGONAL_EM, exchange=True))
    return partitions_of(plan.steps, chunk, fits[fits.best(len(found))].parameters)


def consensus_over_ranks(sample: Chunk, n_clusters: int, generator: torch.Generator) -> Tensor:
    """Return a (1, m) partition on which clusterings of the leading r components agree.

    r runs from K - 1 to K + 10, or further if more components stand above noise: clusters can lie under them all.
    The components are whitened, so a strong factor counts no more than a faint split. Too few of them
    miss the clusters and too many invent some, but wrong answers change with r and the right one does not.
    A clustering's vote grows with its place in the order of evidence.
    """
    n_samples = len(sample)
    directions, n_real = whitened_components(sample.x)
    reach = min(max(n_clusters + EXTRA_RANK, n_real), n_clusters + MOST_EXTRA_RANK, n_samples // ROWS_PER_RANK)
    highest = min(max(reach, n_clusters - 1), directions.shape[1])
    smallest = max(FEWEST_ROWS, min(FEW_ROWS, n_samples // (3 * n_clusters)), n_samples // (SHARES * n_clusters))
    n_starts = min(max(START_BUDGET // n_samples, FEWEST_STARTS), MOST_STARTS)
    votes, evidence = [], []
    for rank in range(min(n_clusters - 1, highest), highest + 1):
        scores = directions[:, :rank] * n_samples**0.5
        rounded = toward_sphere(scores, scores.shape[1])
        geometry = Geometry.of(torch.stack([rounded - rounded.mean(0), scores]))
        labels, between = hartigan(geometry, seed_labels(geometry, n_clusters, n_starts, generator), n_clusters)
        robust = labels[0, between[0].argmax()][None]
        starts = distinct(torch.cat([robust, labels.flatten(0, 1)]), sample, n_clusters)
        model = PrecisionMixture(n_clusters, rank, shared=True, device=scores.device, dtype=scores.dtype)
        chunk = Chunk(scores, labels=sample.labels)
        fits = fit_each(plan := plan_for(model), chunk, starts, SHORT_EM)
        partitions = partitions_of(plan.steps, chunk, fits.parameters)
        flawed = memberships(partitions, n_clusters, scores.dtype).sum(-1).amin(-1) < smallest
        merit = fits.objective.nan_to_num(_FAILED) + _FLAWED * (flawed | (fits.reasons == Reason.COLLAPSED))
        votes += [starts[0], partitions[0], partitions[merit.argmax()]]
        # The gain over one Gaussian, less twice the parameters of the extra means.
        gains = fits.objective + n_samples * rank * (1 + LOG_TWO_PI) / 2 - 2 * (n_clusters - 1) * rank
        evidence += [gains[0], gains[0], gains[merit.argmax()]]
    values = torch.stack(evidence).nan_to_num(_FAILED)
    standing = (values[:, None] >= values).sum(1)
    return consensus(torch.stack(votes), n_clusters, generator, standing)[None]


def whitened_components(x: Tensor) -> tuple[Tensor, int]:
    """Return orthonormal component scores, and how many stand above noise.

    The threshold is that of Gavish and Donoho (2014) for unknown noise, by their cubic approximation.
    Features are scaled by what those components leave of them, which makes the noise even.
    """
    x, aspect = standardized(x), min(x.shape) / max(x.shape)
    multiple = (0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) ** 2
    for rescalings_left in (2, 1, 0):
        scores, squares = principal_components(x)
        real = squares > RANK_TOLERANCE * squares[0]
        directions = scores[:, real] / squares[real].sqrt()
        rank = int((squares[real] > multiple * squares[real].median()).sum())
        if rescalings_left:
            totals = x.square().sum(0)
            noise = totals - (directions[:, : max(rank, 1)].T @ x).square().sum(0)
            x = x / torch.maximum(noise, LEAST_NOISE_SHARE * totals).sqrt().clamp_min(1e-150)
    return directions, rank
