"""The features behind a partition: each cluster's markers, and the fewest features that reproduce it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...models.medians import lower_median
from ..kernels import memberships
from ..runtime import cache_budget, shown, spans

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
    """Each cluster against the other rows. Every attribute may have leading batch axes, one member per subsample.

    Attributes:
        means: (K, p) the clusters' means.
        spread: (1, p) moderated standard deviations: the root of the mean of a feature's variance within clusters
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
        """Summarize (n, p) rows and their squares under (..., K, n) memberships. A row in no cluster is left out."""
        sizes, sums, totals = members.sum(-1, keepdim=True), members @ centered, members.sum(-2, keepdim=True) @ squares
        means, count = sums / sizes.clamp_min(1), sizes.sum(-2, keepdim=True)
        within = (totals - (means * sums).sum(-2, keepdim=True)).clamp_min(0) / (count - sizes.shape[-2]).clamp_min(1)
        # The floor serves data whose clusters have no spread at all.
        prior = torch.maximum(lower_median(within, -1)[..., None], _ROUNDING * totals.mean(-1, keepdim=True) / count)
        spread = ((within + prior) / 2).sqrt().clamp_min(torch.finfo(within.dtype).tiny)
        others = torch.sub(sums.sum(-2, keepdim=True), sums, out=sums).div_((count - sizes).clamp_min(1))
        effects = torch.sub(means, others, out=others).div_(spread).mul_((sizes > 0) & (sizes < count))
        return cls(means, spread, effects, sizes)

    def ranking(self, count: int) -> Tensor:
        """Return (..., count) features: every cluster's strongest, then every cluster's second, and so on."""
        strengths, leaders = self.effects.abs().topk(min(count, self.effects.shape[-1]))
        turns = leaders.mT.gather(-1, strengths.mT.argsort(dim=-1, descending=True, stable=True))
        lists = [list(dict.fromkeys(each))[:count] for each in turns.reshape(-1, turns.shape[-2:].numel()).tolist()]
        return turns.new_tensor(lists).view(*turns.shape[:-2], -1)

    def markers(self) -> Tensor:
        """Return a (..., K, p) mask of each cluster's strongest features, among those that stand out from noise.

        The bar is sqrt(2 log p) standard errors, about the most that one of p noise features reaches. It is a
        filter and no test: the clusters were found in these same data.
        """
        (n_clusters, n_features), strengths = self.effects.shape[-2:], self.effects.abs()
        errors = (1 / self.sizes + 1 / (self.sizes.sum(-2, keepdim=True) - self.sizes)).sqrt()
        values, leaders = strengths.topk(min(max(MOST_MARKERS // n_clusters, 1), n_features), sorted=False)
        above = values > math.sqrt(2 * math.log(n_features)) * errors
        return torch.zeros_like(strengths, dtype=torch.bool).scatter_(-1, leaders, above)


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
    # Rows are dealt to the folds in turn. If the last round falls short, it is filled with rows that do not count.
    n_folds = min(N_FOLDS, len(labels))
    places = torch.arange(-(-len(labels) // n_folds) * n_folds, device=labels.device).view(-1, n_folds).T
    counted, folds = places < len(labels), by_cluster[torch.where(places < len(labels), places, places[:, :1])]
    correct = torch.zeros_like(sizes)
    for part in spans(n_folds, _batch_size(centered, n_clusters, folds.shape[1] * SIGNATURE_SIZES[-1])):
        held = folds[part]
        kept = members.new_ones(len(held), 1, len(labels)).scatter_(2, held[:, None], 0.0)
        rest = Contrasts.of(centered, squares, members * kept)
        chosen = rest.ranking(SIGNATURE_SIZES[-1])[:, None]
        means, spread = (each.take_along_dim(chosen, 2)[:, None] for each in (rest.means, rest.spread))
        gaps = (centered[held[..., None], chosen][:, :, None] - means) / spread
        distances = gaps.square_().cumsum(-1)[..., sizes - 1].masked_fill(rest.sizes[:, None] == 0, torch.inf)
        correct += ((distances.argmin(2) == labels[held, None]) & counted[part, :, None]).sum((0, 1))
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
    # The size of a batch depends on the card's memory, so all subsamples are drawn beforehand.
    orders = centered.new_empty(n_resamples, len(labels)).uniform_(generator=generator).argsort(dim=1, stable=True)
    for part in shown(spans(n_resamples, _batch_size(centered, n_clusters)), "Markers", progress):
        order = orders[part, None].expand(-1, n_clusters, -1)
        drawn = members.expand_as(order).gather(2, order)
        subsets = torch.zeros_like(drawn).scatter_(2, order, drawn * (drawn.cumsum(2) <= quota))
        own = Contrasts.of(centered, squares, subsets)
        markers = own.markers()
        counts += markers.any(1).sum(0)
        sums.append(weights(own.effects, markers).sum(1))
    return counts / n_resamples, torch.cat(sums)


def _batch_size(centered: Tensor, n_clusters: int, per_cluster: int = 0) -> int:
    """Return the subsamples that share one pass over the rows."""
    return cache_budget(centered.device) * _CACHES_PER_BATCH // (n_clusters * max(*centered.shape, per_cluster))


def weights(effects: Tensor, markers: Tensor) -> Tensor:
    """Return (..., p) weights with a sum of squares of 1: each marker's largest effect, and 0 for other features."""
    return torch.nn.functional.normalize((effects.abs() * markers).amax(-2), dim=-1)
