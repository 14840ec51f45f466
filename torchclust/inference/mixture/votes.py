"""The votes that mixtures whose clusters share factors cast in a consensus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...models import Chunk, FactorMixture, PrecisionMixture, Statistics
from ...models.factor import principal_components
from ...models.statistics import Parameters
from ..data.rows import Rows
from ..data.stacks import Stack
from ..kernels import Geometry, memberships
from ..partition.gaps import GAUSSIAN_CUT, LEAST_GAP, measure_gaps
from ..partition.hartigan import canonical, cluster_means, first_occurrences
from ..partition.sizes import Sizes, k_means
from ..partition.views import FeatureSet, toward_sphere
from .families.factor import FEATURES_PER_FACTOR, ROWS_PER_FACTOR, FactorStarts, FactorSteps
from .families.whitened import WhitenedSteps
from .fitting import partitions_of
from .loop import solve
from .state import Penalties, Solver
from .steps import ClosedFormSteps

N_RANKS, EXTRA_RANK = 6, 8
"""The shared-covariance mixture is fitted on this many numbers of components, from K - 1 to K + `EXTRA_RANK`."""

ROWS_PER_RANK = 6
"""With fewer samples per component than this, such a mixture can separate any partition."""

SMALL_CLUSTER, SMALL_HALF = 4, 5
"""A mixture fit with a cluster under this size, or under a third of an even share, loses to any fit without one.

The second size is for K = 2, where a few odd samples would leave all the others undivided.
"""

FAR_APART = 9.0
"""The gap that proves so small a cluster real. Three or four rows of noise can reach `LEAST_GAP` by chance."""

N_FACTORS = 5
"""The shared factors of the factor mixture."""

N_COMPONENTS = 32
"""Its first loadings are sought among so many principal components, or among twice K if that is more."""

SHORT_EM = Solver(tol=1e-4, max_iter=8)
"""A vote needs only the partition, which settles long before the parameters do."""


class _Padded(ClosedFormSteps):
    """Lets one batch hold different numbers of clusters. A cluster that starts with no row only pads its model."""

    @staticmethod
    def logits(statistics: Statistics) -> Tensor:
        return ClosedFormSteps.logits(statistics).masked_fill_(statistics.counts == 0, -torch.inf)

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Statistics:
        found = super().e_step(rows, parameters, chunk_size)
        found.counts.masked_fill_(parameters["logits"].isneginf(), 0)
        return found

    def smallest_cluster(self) -> float:
        return 0.0


class _PaddedWhitened(_Padded, WhitenedSteps):
    pass


class _PaddedFactors(_Padded, FactorSteps):
    pass


class MixtureVoters:
    """A voter per feature set: a factor mixture of the (n, p) `leading` features, started from that set."""

    def __init__(self, sets: Sequence[FeatureSet], leading: Tensor) -> None:
        standardized = leading.double() / leading.double().square().mean(0).sqrt()
        self.sets, self.chunk, self.scores = sets, Chunk(standardized.float()), principal_components(standardized)[0]

    def __call__(self, sizes: Sizes, others: Tensor, n_init: int) -> Tensor:
        """Return the (G, V, n) votes at G numbers of clusters, given those of k-means."""
        starts = shared_covariance_votes(self.sets, others, sizes, n_init)
        return _with_small_groups(self._refined(starts, sizes), others[:, 0], self.sets[0].scores, sizes)

    def _refined(self, starts: Tensor, sizes: Sizes) -> Tensor:
        """Return the (G, V, n) partitions of a `FactorMixture` that is fitted from each start."""
        x, flat, rows = self.chunk.x, starts.flatten(0, 1), Rows.as_own_sample(self.chunk)
        most = min(N_FACTORS, x.shape[1] // FEATURES_PER_FACTOR)
        n_factors = [min(most, (len(x) - size) // ROWS_PER_FACTOR) for size in sizes.values for _ in starts[0]]
        model = FactorMixture(sizes.largest, x.shape[1], max(n_factors), device=x.device, dtype=x.dtype)
        steps = _PaddedFactors(model)
        neutral = {name: value.new_zeros(len(flat), *value.shape) for name, value in model.current().items()}
        neutral["loadings"] = self._loadings(flat, sizes.largest, n_factors)
        fits = solve(steps, rows, FactorStarts(steps).start(rows, flat, neutral, Penalties(), 0.0, 1), SHORT_EM)
        found = torch.where(fits.objective.isfinite()[:, None], partitions_of(steps, self.chunk, fits.parameters), flat)
        return found.view_as(starts)

    def _loadings(self, partitions: Tensor, n_clusters: int, n_factors: list[int]) -> Tensor:
        """Return the (B, q, p) leading components of what (B, n) partitions leave. Padding is zero, and stays so."""
        scores = self.scores[:, : max(N_COMPONENTS, 2 * n_clusters)]
        members = memberships(partitions, n_clusters, scores.dtype)
        own, squares = principal_components(scores - members.mT @ cluster_means(scores, partitions, n_clusters))
        lengths = (squares * len(scores)).sqrt().clamp_min(torch.finfo(torch.float32).tiny ** 0.75)
        directions = (own / lengths[:, None])[..., : max(n_factors)].mT
        wanted = torch.arange(max(n_factors), device=scores.device) < partitions.new_tensor(n_factors)[:, None]
        return (directions * wanted[..., None]).float() @ self.chunk.x


def _with_small_groups(votes: Tensor, plain: Tensor, scores: Tensor, sizes: Sizes) -> Tensor:
    """The mixtures avoid small clusters. Where gaps prove those of k-means real, it replaces votes that show no gap."""
    used = sizes.used
    small = (memberships(plain, sizes.largest, scores.dtype).sum(-1) < SMALL_HALF) & used
    if not small.any():
        return votes
    gaps = measure_gaps(scores, plain, sizes.largest).nearest.masked_fill(~used, torch.inf)
    proven = small.any(1) & (gaps > torch.where(small, FAR_APART, LEAST_GAP)).all(1)
    if not proven.any():
        return votes
    clear = ((measure_gaps(scores, votes, sizes.largest).nearest > GAUSSIAN_CUT) | ~used[:, None]).all(-1)
    return torch.where((proven[:, None] & ~clear)[..., None], plain[:, None], votes)


def _ranks(n_clusters: int, n_samples: int, available: int) -> list[int]:
    """Return the numbers of components on which the shared-covariance mixture is fitted."""
    highest = min(max(min(n_clusters + EXTRA_RANK, n_samples // ROWS_PER_RANK), n_clusters - 1), available)
    lowest = min(n_clusters - 1, highest)
    return sorted({lowest + round(step * (highest - lowest) / (N_RANKS - 1)) for step in range(N_RANKS)})


def shared_covariance_votes(sets: Sequence[FeatureSet], others: Tensor, sizes: Sizes, n_init: int) -> Tensor:
    """Return the (G, V, n) partitions on which shared-covariance mixtures of each feature set's components agree.

    A shared covariance absorbs a strong trend that ignores the clusters, which no k-means view can do. Its
    likelihood has many optima, so the (G, ..., n) `others` serve as further starts. Too few components miss the
    clusters and too many invent some, but wrong answers change with the rank and the right one does not.
    """
    n_samples, available = len(sets[0].whitened), min(each.whitened.shape[1] for each in sets)
    ranks = [_ranks(size, n_samples, available) for size in sizes.values]
    # A cell is one number of clusters at one of its ranks.
    cells = [(owner, slot, rank) for owner, own in enumerate(ranks) for slot, rank in enumerate(own)]
    (owners, slots, cell_ranks), width = others.new_tensor(cells).T, max(map(max, ranks))
    columns, cell_sizes = torch.arange(width, device=others.device) < cell_ranks[:, None], sizes.tensor[owners]
    scores = (torch.stack([each.whitened[:, :width] for each in sets]) * n_samples**0.5).float()

    points = toward_sphere(scores[:, None] * columns[:, None], cell_ranks[:, None, None]).flatten(0, 1)
    views = Geometry.for_many_starts(points.sub_(points.mean(1, keepdim=True)))
    shares = sizes.shares(N_RANKS, len(sets), n_init)[owners, slots].transpose(0, 1).flatten(0, 1)
    found = k_means(views, shares, cell_sizes.repeat(len(sets))[:, None])[0].unflatten(0, (len(sets), -1))
    starts = canonical(torch.cat([found, others[owners].expand(len(sets), -1, -1, -1)], 2), sizes.largest)

    winners = others.new_zeros(len(ranks), N_RANKS, len(sets), n_samples)
    winners[owners, slots] = _best_mixtures(scores, columns, starts, cell_sizes, sizes.largest).transpose(0, 1)
    filled = scores.new_tensor([[slot < len(own) for slot in range(N_RANKS)] for own in ranks])
    return sizes.consensus(winners.transpose(1, 2), filled[:, None])


def _best_mixtures(scores: Tensor, columns: Tensor, starts: Tensor, sizes: Tensor, largest: int) -> Tensor:
    """Return the (V, C, n) partition of each cell's best mixture of each feature set's (V, n, r) `scores`.

    A cell has (V, C, S, n) starts, and sees the (C, r) `columns`.
    """
    (n_sets, n_cells, n_starts, n_samples), flat = starts.shape, starts.flatten(0, 2)
    contests, count = torch.arange(len(flat), device=flat.device) // n_starts, len(flat)
    distinct = first_occurrences(torch.cat([contests[:, None], flat], 1).int())
    cells, owners, flat = contests[distinct] % n_cells, contests[distinct] // n_cells, flat[distinct]
    model = PrecisionMixture(largest, scores.shape[2], shared=True, device=scores.device, dtype=scores.dtype)
    steps, stack = _PaddedWhitened(model), replace(Stack.of(Chunk(scores)), owners=owners)
    fits = solve(steps, stack, stack.for_members(steps.start_on)(stack, flat, columns[cells]), SHORT_EM)
    partitions = stack.for_members(lambda rows, own: partitions_of(steps, rows.head, own))(stack, fits.parameters)

    smallest = torch.where(sizes > 2, SMALL_CLUSTER, SMALL_HALF).minimum(n_samples // (3 * sizes)).clamp_min(2)
    n_large = (memberships(partitions, largest, scores.dtype).sum(-1) >= smallest[cells, None]).sum(-1)

    def by_cell(values: Tensor, otherwise: float) -> Tensor:
        return values.new_full((count,), otherwise).index_copy_(0, distinct, values).view(-1, n_starts)

    sound, merit = by_cell(n_large == sizes[cells], False), by_cell(fits.objective.nan_to_num(-torch.inf), -torch.inf)
    winner = merit.masked_fill_(~sound & sound.any(1, keepdim=True), -torch.inf).argmax(1, keepdim=True)
    return partitions[by_cell(torch.arange(len(flat), device=flat.device), 0).gather(1, winner).view(n_sets, -1)]
