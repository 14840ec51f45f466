"""The features behind a partition: each cluster's markers, and the fewest features that reproduce it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...models.medians import lower_median
from ..runtime import cache_budget, shown, spans
from .hartigan import memberships

MOST_MARKERS = 200
"""The markers that the clusters share among them: a list that a reader can still go through."""

SIGNATURE_SIZES = (1, 2, 3, 4, 6, 8, 11, 15, 20, 25, 32, 40, 50, 70, 100, 140, 200)
"""The sizes that are tried for a signature."""

SIGNATURE_SLACK = 0.02
"""A signature is the smallest whose accuracy comes this close to that of the best size."""

N_FOLDS = 10
"""The folds in which that accuracy is measured."""

_CACHES_PER_BATCH = 4
"""The size of the sums of the subsamples that share one pass over the rows."""

_ROUNDING = 1e-6
"""The relative difference that float32 sums cannot be trusted to show."""


@dataclass(frozen=True)
class Contrasts:
    """Each cluster against the other rows.

    Attributes:
        means: (K, p) the clusters' means.
        spread: (p,) moderated standard deviations: the root of the mean of a feature's variance within clusters
            and the median feature's. The median keeps a feature that is nearly constant by chance from leading.
        effects: (K, p) a cluster's mean less that of the other rows, over `spread`.
        sizes: (K, 1) the clusters' rows.
    """

    means: Tensor
    spread: Tensor
    effects: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, centered: Tensor, squares: Tensor, members: Tensor) -> Contrasts:
        """Summarize (n, p) rows, with their squares, under (K, n) memberships. A row in no cluster is left out."""
        return cls._of_sums(members.sum(1, keepdim=True), members @ centered, members.sum(0) @ squares)

    @classmethod
    def of_each(cls, centered: Tensor, squares: Tensor, members: Tensor) -> list[Contrasts]:
        """The same for each of (R, K, n) memberships, in one pass over the rows."""
        return list(map(cls._of_sums, members.sum(2, keepdim=True), members @ centered, members.sum(1) @ squares))

    @classmethod
    def _of_sums(cls, sizes: Tensor, sums: Tensor, totals: Tensor) -> Contrasts:
        means, count = sums / sizes.clamp_min(1), sizes.sum()
        within = (totals - (means * sums).sum(0)).clamp_min(0) / (count - len(sizes)).clamp_min(1)
        # The floor serves data whose clusters have no spread at all.
        prior = torch.maximum(lower_median(within), _ROUNDING * totals.mean() / count)
        spread = ((within + prior) / 2).sqrt().clamp_min(torch.finfo(within.dtype).tiny)
        others = (sums.sum(0) - sums) / (count - sizes).clamp_min(1)
        return cls(means, spread, (means - others) / spread * (sizes > 0) * (sizes < count), sizes)

    def ranking(self, count: int) -> Tensor:
        """Return `count` features: every cluster's strongest, then every cluster's second, and so on."""
        strengths, leaders = self.effects.abs().topk(min(count, self.effects.shape[1]))
        turns = leaders.T.gather(1, strengths.T.argsort(dim=1, descending=True, stable=True)).flatten()
        return turns.new_tensor(list(dict.fromkeys(turns.tolist()))[:count])

    def markers(self) -> Tensor:
        """Return a (K, p) mask of each cluster's strongest features, among those that stand out from noise.

        The bar is sqrt(2 log p) standard errors, about the most that one of p noise features reaches. It is a
        filter and no test: the clusters were found in these same data.
        """
        n_clusters, n_features = self.effects.shape
        errors = (1 / self.sizes + 1 / (self.sizes.sum() - self.sizes)).sqrt()
        bar = (2 * errors.new_tensor(n_features).log()).sqrt() * errors
        leaders = self.effects.abs().topk(min(max(MOST_MARKERS // n_clusters, 1), n_features)).indices
        return torch.zeros_like(self.effects, dtype=torch.bool).scatter_(1, leaders, True) & (self.effects.abs() > bar)


@dataclass(frozen=True)
class Description:
    """The features behind a partition.

    Attributes:
        effects: (K, p) as in `Contrasts`.
        markers: (K, p) a mask of each cluster's markers. It covers the signature.
        signature: The positions of the fewest features that reproduce the clusters, the most useful first.
        accuracy: The share of rows that so many features put in their own cluster, out of fold.
    """

    effects: Tensor
    markers: Tensor
    signature: Tensor
    accuracy: float


@torch.no_grad()
def describe(centered: Tensor, labels: Tensor, n_clusters: int, generator: torch.Generator) -> Description:
    """Find the markers and the signature of (n,) labels in (n, p) centered rows with no constant column.

    The rule is the nearest centroid in units of the spread. Features are ranked afresh in each fold, so the
    accuracy owes nothing to the held-out rows but their labels, and the choice among the sizes.
    """
    squares, members = centered.square(), memberships(labels, n_clusters, centered.dtype)
    whole = Contrasts.of(centered, squares, members)
    if n_clusters == 1:
        return Description(whole.effects, whole.effects != 0, labels[:0], float("nan"))
    sizes = labels.new_tensor(sorted({min(size, centered.shape[1]) for size in SIGNATURE_SIZES}))
    shuffled = torch.randperm(len(labels), generator=generator, device=labels.device)
    by_cluster = shuffled[labels[shuffled].argsort(stable=True)]
    correct = torch.zeros_like(sizes)
    for fold in range(min(N_FOLDS, len(labels))):
        held = by_cluster[fold::N_FOLDS]
        rest = Contrasts.of(centered, squares, members.index_fill(1, held, 0))
        chosen = rest.ranking(SIGNATURE_SIZES[-1])
        gaps = (centered[held[:, None], chosen][:, None] - rest.means[:, chosen]) / rest.spread[chosen]
        distances = gaps.square().cumsum(-1)[..., sizes - 1].masked_fill(rest.sizes == 0, torch.inf)
        correct += (distances.argmin(1) == labels[held, None]).sum(0)
    accuracies = correct.double() / len(labels)
    enough = int((accuracies >= accuracies.max() - SIGNATURE_SLACK).byte().argmax())
    signature, markers = whole.ranking(int(sizes[enough])), whole.markers()
    strongest = whole.effects[:, signature].abs()
    markers[:, signature] |= strongest >= strongest.amax(0) * (1 - _ROUNDING)
    return Description(whole.effects, markers, signature, float(accuracies[enough]))


@torch.no_grad()
def marker_stability(
    centered: Tensor,
    labels: Tensor,
    n_clusters: int,
    n_resamples: int,
    share: float,
    generator: torch.Generator,
    progress: bool | None = False,
) -> tuple[Tensor, Tensor]:
    """Choose the markers again in subsamples that hold `share` of each cluster.

    Returns:
        The (p,) share of subsamples in which a feature is a marker, and each subsample's (R,) sum of `weights`.
    """
    squares, members = centered.square(), memberships(labels, n_clusters, centered.dtype)
    quota, counts, sums = (share * members.sum(1, keepdim=True)).ceil(), centered.new_zeros(centered.shape[1]), []

    def subset() -> Tensor:
        shuffled = torch.randperm(len(labels), generator=generator, device=labels.device)
        drawn = members[:, shuffled]
        return torch.zeros_like(members).index_copy_(1, shuffled, drawn * (drawn.cumsum(1) <= quota))

    size = cache_budget(centered.device) * _CACHES_PER_BATCH // (n_clusters * max(centered.shape))
    for part in shown(spans(n_resamples, size), "Markers", progress):
        for own in Contrasts.of_each(centered, squares, torch.stack([subset() for _ in range(part.start, part.stop)])):
            markers = own.markers()
            counts += markers.any(0)
            sums.append(weights(own.effects, markers).sum())
    return counts / n_resamples, torch.stack(sums)


def weights(effects: Tensor, markers: Tensor) -> Tensor:
    """Return (p,) weights with a sum of squares of 1: each marker's largest effect, and 0 for other features."""
    return torch.nn.functional.normalize((effects.abs() * markers).amax(0), dim=0)
