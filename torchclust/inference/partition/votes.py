"""The partitions that vote in a consensus: k-means on each view, and mixtures whose clusters share factors."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...models import Chunk, FactorMixture, PrecisionMixture
from ..fitting import Solver, fit_each, partitions_of
from ..hartigan import Geometry, best_start, canonical, consensus, first_occurrences, hartigan, memberships, seed_labels
from .views import FeatureSet

N_RANKS, EXTRA_RANK = 6, 8
"""The shared-covariance mixture is fitted on this many numbers of components, from K - 1 to K + `EXTRA_RANK`."""

ROWS_PER_RANK = 6
"""With fewer samples per component than this, such a mixture can separate any partition."""

ROUNDING = 0.2
"""Whitened rows are divided by sqrt(length**2 + `ROUNDING` * rank), so that an outlier cannot take a cluster."""

SMALL_CLUSTER, SMALL_HALF = 4, 5
"""A mixture fit with a cluster under this size, or under a third of an even share, loses to any fit without one.

The second size is for K = 2, where a few odd samples would leave all the others undivided.
"""

N_FACTORS = 5
"""The shared factors of the factor mixture."""

SHORT_EM = Solver(tol=1e-4, max_iter=8)
"""A vote needs only the partition, which settles long before the parameters do."""


def stacked(views: Sequence[Tensor]) -> Geometry:
    """Return (n, d) views of any widths as one centered float32 batch."""
    width = max(view.shape[1] for view in views)
    points = torch.stack([torch.nn.functional.pad(view - view.mean(0), (0, width - view.shape[1])) for view in views])
    return Geometry.of(points.float())


def kmeans_votes(views: Geometry, n_clusters: int, n_init: int, generator: torch.Generator) -> Tensor:
    """Return the (V, n) best k-means partition of each view."""
    return best_start(*hartigan(views, seed_labels(views, n_clusters, n_init, generator), n_clusters))[0]


def shared_covariance_vote(
    features: FeatureSet, others: Tensor, n_clusters: int, n_init: int, generator: torch.Generator
) -> Tensor:
    """Return the (n,) partition on which shared-covariance mixtures of the leading components agree.

    A shared covariance absorbs a strong trend that ignores the clusters, which no k-means view can do. Its
    likelihood has many optima, so the (V, n) `others` serve as further starts. Too few components miss the
    clusters and too many invent some, but wrong answers change with the rank and the right one does not.
    """
    n_samples, available = features.whitened.shape
    highest = min(max(min(n_clusters + EXTRA_RANK, n_samples // ROWS_PER_RANK), n_clusters - 1), available)
    lowest = min(n_clusters - 1, highest)
    ranks = sorted({lowest + round(step * (highest - lowest) / (N_RANKS - 1)) for step in range(N_RANKS)})
    scores = [features.whitened[:, :rank] * n_samples**0.5 for rank in ranks]
    views = stacked([z / (z.square().sum(1, keepdim=True) + ROUNDING * z.shape[1]).sqrt() for z in scores])
    starts = hartigan(views, seed_labels(views, n_clusters, n_init, generator), n_clusters)[0]
    winners = [_best_mixture(z, torch.cat([own, others]), n_clusters) for z, own in zip(scores, starts)]
    return consensus(torch.stack(winners), n_clusters, generator)


def _best_mixture(scores: Tensor, starts: Tensor, n_clusters: int) -> Tensor:
    starts = canonical(starts, n_clusters)
    model = PrecisionMixture(n_clusters, scores.shape[1], shared=True, device=scores.device, dtype=scores.dtype)
    fits = fit_each(model, Chunk(scores), starts[first_occurrences(starts)], SHORT_EM)
    partitions = partitions_of(model, Chunk(scores), fits)
    smallest = max(2, min(SMALL_CLUSTER if n_clusters > 2 else SMALL_HALF, len(scores) // (3 * n_clusters)))
    sound = memberships(partitions, n_clusters, scores.dtype).sum(-1).amin(-1) >= smallest
    merit = fits.objective.nan_to_num(-torch.inf).masked_fill(~sound & sound.any(), -torch.inf)
    return partitions[merit.argmax()]


def factor_votes(centered: Tensor, starts: Tensor, n_clusters: int) -> Tensor:
    """Return the (S, n) partitions of a `FactorMixture` of (n, p) varying columns, fitted from each start."""
    n_samples, n_features = centered.shape
    chunk = Chunk(centered.double() / centered.double().square().mean(0).sqrt())
    n_factors = max(min(N_FACTORS, (n_samples - n_clusters) // 10, n_features // 3), 0)
    model = FactorMixture(n_clusters, n_features, n_factors, device=centered.device, dtype=chunk.x.dtype)
    fits = fit_each(model, chunk, starts, SHORT_EM)
    return torch.where(fits.objective.isfinite()[:, None], partitions_of(model, chunk, fits), starts)
