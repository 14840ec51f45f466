"""The votes that mixtures whose clusters share factors cast in a consensus."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...models import Chunk, FactorMixture, PrecisionMixture
from ..data.rows import Rows
from ..partition.hartigan import canonical, consensus, first_occurrences, hartigan, memberships, seed_labels
from ..partition.separation import DISTINCT, GAUSSIAN_CUT, separations
from ..partition.views import FeatureSet, stacked, toward_sphere
from .families import FactorFamily
from .families.factor import FEATURES_PER_FACTOR, ROWS_PER_FACTOR
from .families.whitened import WhitenedFamily
from .fitting import Solver, fit_each, partitions_of, resume

N_RANKS, EXTRA_RANK = 6, 8
"""The shared-covariance mixture is fitted on this many numbers of components, from K - 1 to K + `EXTRA_RANK`."""

ROWS_PER_RANK = 6
"""With fewer samples per component than this, such a mixture can separate any partition."""

SMALL_CLUSTER, SMALL_HALF = 4, 5
"""A mixture fit with a cluster under this size, or under a third of an even share, loses to any fit without one.

The second size is for K = 2, where a few odd samples would leave all the others undivided.
"""

FAR_APART = 2 * DISTINCT
"""The separation that proves so small a cluster real. Three or four rows of noise can reach `DISTINCT` by chance."""

N_FACTORS = 5
"""The shared factors of the factor mixture."""

SHORT_EM = Solver(tol=1e-4, max_iter=8)
"""A vote needs only the partition, which settles long before the parameters do."""


def mixture_votes(
    sets: Sequence[FeatureSet],
    leading: Tensor,
    others: Tensor,
    n_clusters: int,
    n_init: int,
    generator: torch.Generator,
) -> Tensor:
    """Return an (n,) vote per feature set: a factor mixture of the `leading` features, started from that set."""
    starts = shared_covariance_votes(sets, others, n_clusters, n_init, generator)
    return _with_small_groups(factor_votes(leading, starts, n_clusters), others[0], sets[0].scores, n_clusters)


def _with_small_groups(votes: Tensor, plain: Tensor, scores: Tensor, n_clusters: int) -> Tensor:
    """The mixtures avoid small clusters. Where gaps prove those of k-means real, it replaces votes that show no gap."""
    small = memberships(plain, n_clusters, scores.dtype).sum(-1) < SMALL_HALF
    if not small.any():
        return votes
    gaps = separations(scores, plain, n_clusters)
    if gaps.amin() <= DISTINCT or gaps[small].amin() <= FAR_APART:
        return votes
    return torch.stack(
        [vote if separations(scores, vote, n_clusters).amin() > GAUSSIAN_CUT else plain for vote in votes]
    )


def shared_covariance_votes(
    sets: Sequence[FeatureSet], others: Tensor, n_clusters: int, n_init: int, generator: torch.Generator
) -> Tensor:
    """Return each feature set's (n,) partition on which shared-covariance mixtures of its leading components agree.

    A shared covariance absorbs a strong trend that ignores the clusters, which no k-means view can do. Its
    likelihood has many optima, so the (V, n) `others` serve as further starts. Too few components miss the
    clusters and too many invent some, but wrong answers change with the rank and the right one does not.
    """
    n_samples, available = len(sets[0].whitened), min(each.whitened.shape[1] for each in sets)
    highest = min(max(min(n_clusters + EXTRA_RANK, n_samples // ROWS_PER_RANK), n_clusters - 1), available)
    lowest = min(n_clusters - 1, highest)
    ranks = sorted({lowest + round(step * (highest - lowest) / (N_RANKS - 1)) for step in range(N_RANKS)})
    scores = [each.whitened[:, :highest] * n_samples**0.5 for each in sets]
    views = stacked([toward_sphere(z[:, :rank]) for z in scores for rank in ranks])
    found = hartigan(views, seed_labels(views, n_clusters, n_init, generator), n_clusters)[0]
    starts = canonical(torch.cat([found, others.expand(len(found), -1, -1)], 1), n_clusters).split(len(ranks))
    winners = [_best_mixtures(z.float(), ranks, own, n_clusters) for z, own in zip(scores, starts)]
    return consensus(torch.stack(winners), n_clusters, generator)


def _best_mixtures(scores: Tensor, ranks: list[int], starts: Tensor, n_clusters: int) -> Tensor:
    """Return the (R, n) partition of the best mixture at each of R ranks, from that rank's (S, n) starts."""
    distinct = [own[first_occurrences(own)] for own in starts]
    counts, (n_samples, width) = [len(own) for own in distinct], scores.shape
    own_ranks = starts.new_tensor([rank for rank, count in zip(ranks, counts) for _ in range(count)])
    columns = torch.arange(width, device=scores.device) < own_ranks[:, None]
    family = WhitenedFamily(PrecisionMixture(n_clusters, width, shared=True, device=scores.device, dtype=scores.dtype))
    rows = Rows.as_own_sample(chunk := Chunk(scores))
    fits = resume(family, rows, family.start_on(rows, torch.cat(distinct), columns), SHORT_EM)
    partitions = partitions_of(family, chunk, fits)
    smallest = max(2, min(SMALL_CLUSTER if n_clusters > 2 else SMALL_HALF, n_samples // (3 * n_clusters)))
    sound = memberships(partitions, n_clusters, scores.dtype).sum(-1).amin(-1) >= smallest
    each = zip(*(part.split(counts) for part in (partitions, fits.objective.nan_to_num(-torch.inf), sound)))
    return torch.stack([own[merit.masked_fill(~ok & ok.any(), -torch.inf).argmax()] for own, merit, ok in each])


def factor_votes(centered: Tensor, starts: Tensor, n_clusters: int) -> Tensor:
    """Return the (S, n) partitions of a `FactorMixture` of (n, p) varying columns, fitted from each start."""
    n_samples, n_features = centered.shape
    chunk = Chunk(centered.double() / centered.double().square().mean(0).sqrt())
    n_factors = max(min(N_FACTORS, (n_samples - n_clusters) // ROWS_PER_FACTOR, n_features // FEATURES_PER_FACTOR), 0)
    model = FactorMixture(n_clusters, n_features, n_factors, device=centered.device, dtype=chunk.x.dtype)
    fits = fit_each(family := FactorFamily(model), chunk, starts, SHORT_EM)
    return torch.where(fits.objective.isfinite()[:, None], partitions_of(family, chunk, fits), starts)
