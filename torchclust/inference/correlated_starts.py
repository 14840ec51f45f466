"""Starts for the mixtures that model correlation, and the number of shared factors.

In wide data each row pulls a rich covariance toward itself, so EM barely leaves its start and the
likelihood barely tells starts apart. The clusters have to be found in a smaller model first.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..models import Chunk, DiagonalMixture, FactorMixture, Mixture, PrecisionMixture
from ..models.factor import RANK_TOLERANCE, principal_components
from ..models.mixture import LOG_TWO_PI
from .em import REASONS
from .fitting import Solver, default_strengths, fit_each, partitions_of
from .hartigan import Geometry, consensus, hartigan, memberships, seed_labels
from .rows import Rows
from .starts import distinct

_MOST_FACTORS = 10


def choose_n_factors(sample: Chunk, n_clusters: int) -> int:
    """Return the principal components that stand above noise, less the K - 1 that the means take.

    The threshold is that of Gavish and Donoho (2014) for unknown noise. The result is at most 10, a
    tenth of the rows and a third of the features.
    """
    n_samples, n_features = sample.x.shape
    return max(
        0, min(_whitened_components(sample.x)[1] - n_clusters + 1, _MOST_FACTORS, n_samples // 10, n_features // 3)
    )


def correlated_partitions(model: Mixture, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
    """Return the starts that suit `model`, given the (S, m) ones for a diagonal model."""
    sample, n_clusters = rows.sample, model.n_components
    if isinstance(model, DiagonalMixture) or (isinstance(model, FactorMixture) and not model.n_factors):
        return found
    wide = rows.weight < 5 * model.n_features
    hidden = _consensus_over_ranks(sample, n_clusters, generator)
    if isinstance(model, FactorMixture):
        return distinct(hidden if wide else torch.cat([hidden, found]), sample, n_clusters)
    sparse = _diagonal_fits(sample, n_clusters, found)
    if not wide:
        return distinct(torch.cat([sparse[:1], hidden, found]), sample, n_clusters)
    # Each start costs several graphical lassos, which take minutes beyond a thousand features.
    return distinct(torch.cat([sparse[:1], found[:1], hidden]), sample, n_clusters)[
        : 1 if model.n_features > 1000 else 3
    ]


def _standardized(x: Tensor) -> Tensor:
    centered = x.double() - x.double().mean(0)
    return centered / centered.square().mean(0).sqrt().clamp_min(1e-300)


def _diagonal_fits(sample: Chunk, n_clusters: int, found: Tensor) -> Tensor:
    """Return the partitions of a penalized diagonal mixture from each start, best first."""
    chunk = Chunk(_standardized(sample.x), labels=sample.labels)
    strength = default_strengths("tied_diag", len(chunk), chunk.x.shape[1], n_clusters)[0]
    model = DiagonalMixture(
        n_clusters, chunk.x.shape[1], shared=True, mean_penalty=strength, device=chunk.x.device, dtype=chunk.x.dtype
    )
    fits = fit_each(model, chunk, found, Solver(tol=1e-5, max_iter=100))
    partitions = partitions_of(model, chunk, fits)
    sound = memberships(partitions, n_clusters, chunk.x.dtype).sum(-1).amin(-1) > 2
    order = fits.objective.argsort(descending=True, stable=True)
    return torch.cat([partitions[order[sound[order]]], found])


def _consensus_over_ranks(sample: Chunk, n_clusters: int, generator: torch.Generator) -> Tensor:
    """Return a (1, m) partition on which clusterings of the leading r components agree.

    r runs from K - 1 to K + 10, or further if more components stand above noise: clusters can lie under them all.
    The components are whitened, so a strong factor counts no more than a faint split. Too few of them
    miss the clusters and too many invent some, but wrong answers change with r and the right one does not.
    A clustering's vote grows with its place in the order of evidence.
    """
    n_samples = len(sample)
    directions, n_real = _whitened_components(sample.x)
    reach = min(max(n_clusters + 10, n_real), n_clusters + 20, n_samples // 4)
    highest = min(max(reach, n_clusters - 1), directions.shape[1])
    smallest = max(3, min(5, n_samples // (3 * n_clusters)), n_samples // (10 * n_clusters))
    n_starts = min(max(15_000 // n_samples, 20), 200)  # Few rows have many spurious optima, and are cheap.
    votes, evidence = [], []
    for rank in range(min(n_clusters - 1, highest), highest + 1):
        scores = directions[:, :rank] * n_samples**0.5
        # Pulling the rows toward a sphere keeps outliers from taking a cluster.
        rounded = scores / (scores.square().sum(1, keepdim=True) + 0.2 * rank).sqrt()
        geometry = Geometry.of(torch.stack([rounded - rounded.mean(0), scores]))
        labels, between = hartigan(geometry, seed_labels(geometry, n_clusters, n_starts, generator), n_clusters)
        robust = labels[0, between[0].argmax()][None]
        starts = distinct(torch.cat([robust, labels.flatten(0, 1)]), sample, n_clusters)
        model = PrecisionMixture(n_clusters, rank, shared=True, device=scores.device, dtype=scores.dtype)
        chunk = Chunk(scores, labels=sample.labels)
        fits = fit_each(model, chunk, starts, Solver(tol=1e-4, max_iter=25))
        partitions = partitions_of(model, chunk, fits)
        flawed = memberships(partitions, n_clusters, scores.dtype).sum(-1).amin(-1) < smallest
        merit = fits.objective.nan_to_num(-1e12) - 1e9 * (flawed | (fits.reasons == REASONS.index("collapsed")))
        votes += [starts[0], partitions[0], partitions[merit.argmax()]]
        # The gain over one Gaussian, less twice the parameters of the extra means.
        gains = fits.objective + n_samples * rank * (1 + LOG_TWO_PI) / 2 - 2 * (n_clusters - 1) * rank
        evidence += [gains[0], gains[0], gains[merit.argmax()]]
    values = torch.stack(evidence).nan_to_num(-1e12)
    standing = (values[:, None] >= values).sum(1)
    return consensus(torch.stack(votes), n_clusters, generator, standing)[None]


def _whitened_components(x: Tensor) -> tuple[Tensor, int]:
    """Return orthonormal component scores, and how many stand above noise.

    Features are scaled by what those components leave of them, which makes the noise even.
    """
    x, aspect = _standardized(x), min(x.shape) / max(x.shape)
    multiple = (0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) ** 2
    for rescalings_left in (2, 1, 0):
        scores, squares = principal_components(x)
        real = squares > RANK_TOLERANCE * squares[0]
        directions = scores[:, real] / squares[real].sqrt()
        rank = int((squares[real] > multiple * squares[real].median()).sum())
        if rescalings_left:
            totals = x.square().sum(0)
            noise = totals - (directions[:, : max(rank, 1)].T @ x).square().sum(0)
            x = x / torch.maximum(noise, 0.01 * totals).sqrt().clamp_min(1e-150)
    return directions, rank
