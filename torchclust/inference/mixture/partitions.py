"""Starting partitions for any mixture."""

from __future__ import annotations

import torch
from torch import Tensor

from ...models import Chunk
from ...models.factor import principal_components
from ...models.medians import lower_median
from ..kernels import Geometry, hartigan, memberships
from ..partition.hartigan import best_start, canonical, first_occurrences, seed_labels
from ..partition.matching import matched

STRATEGIES = ("auto", "kmeans", "random")

PLAIN_STARTS, VIEW_STARTS = 10, 8
"""The least k-means starts on the rows themselves, and the starts on each view of their components."""

OUTLYING = 2.0
"""A row is outlying if it lies this many times as far from the medians as the typical row."""

_TINY = 1e-300


def leading_scores(x: Tensor, count: int) -> Tensor:
    """Return the (n, count) leading principal-component scores, padded with zeros if there are fewer."""
    scores = principal_components(x.double() - x.double().mean(0))[0][:, :count]
    return torch.nn.functional.pad(scores / scores.abs().amax().clamp_min(_TINY), (0, count - scores.shape[1]))


def starting_partitions(
    sample: Chunk, n_clusters: int, strategy: str, n_init: int, generator: torch.Generator
) -> Tensor:
    """Return at most `n_init` distinct (S, n) partitions of the sample.

    `"auto"` runs k-means on several views. The leading components of x show shifts in the means, and
    those of |x| and x**2, and the rows' lengths, show clusters that differ only in their spread.
    """
    x = sample.x.double()
    if n_clusters == 1:
        return torch.zeros(1, len(x), dtype=torch.long, device=x.device)
    if strategy == "random":
        ranks = x.new_empty(n_init, len(x)).uniform_(generator=generator).argsort(1)
        return distinct(ranks % n_clusters, sample, n_clusters)
    geometry = Geometry.of((x - x.mean(0))[None])
    labels, between = hartigan(
        geometry, seed_labels(geometry, n_clusters, max(n_init, PLAIN_STARTS), generator), n_clusters
    )
    plain = labels[0, between[0].argsort(descending=True, stable=True)]
    if strategy == "kmeans":
        return distinct(plain, sample, n_clusters)[:n_init]
    width = n_clusters + 1
    shifts, sizes, squares = (leading_scores(view, width) for view in (x, x.abs(), x.square()))
    lengths = leading_scores(x.square().sum(1, keepdim=True), width)
    fewest = torch.arange(width, device=x.device) < n_clusters - 1
    views = torch.stack([shifts * fewest, sizes * fewest, squares * fewest, lengths, shifts, sizes, squares])
    geometry = Geometry.of(views)
    found = best_start(*hartigan(geometry, seed_labels(geometry, n_clusters, VIEW_STARTS, generator), n_clusters))[0]
    # Outliers can take a cluster each in every k-means start. Equal slices of a component cannot collapse.
    slices = shifts[:, 0].argsort(stable=True).argsort() * n_clusters // len(x)
    ordered = [plain[:1], found[:4], slices[None], found[4:], plain[1:]]
    return distinct(torch.cat([*_around_known(sample, n_clusters), *ordered]), sample, n_clusters)[:n_init]


def _around_known(sample: Chunk, n_clusters: int) -> list[Tensor]:
    """Give each row to the nearest labelled class, if every cluster has one."""
    if sample.labels is None:
        return []
    members = memberships(sample.labels, n_clusters, sample.x.dtype)
    if not members.any(1).all():
        return []
    return [torch.cdist(members @ sample.x / members.sum(1, keepdim=True), sample.x).argmin(0)[None]]


def distinct(partitions: Tensor, sample: Chunk, n_clusters: int) -> Tensor:
    """Renumber (S, n) partitions, to agree with the known labels if there are any, and drop repeats."""
    partitions = canonical(partitions, n_clusters)
    if sample.labels is not None:
        known = memberships(sample.labels, n_clusters, sample.x.dtype)
        partitions = torch.where(sample.labels >= 0, sample.labels, matched(partitions, known))
    return partitions[first_occurrences(partitions)]


def partitions_of_raw_values(
    sample: Chunk, n_clusters: int, strategy: str, n_init: int, generator: torch.Generator
) -> Tensor:
    """Return starting partitions of values in any units, taken by turns from two views of them.

    Standardized values show a small, far cluster best. Ranks, with rows of unit length and outlying rows
    drawn to the center, are not misled by outliers, skew or a few large counts.
    """
    x = sample.with_nan().double()
    found = [
        starting_partitions(Chunk(view, labels=sample.labels), n_clusters, strategy, n_init, generator)
        for view in (_without_outliers(x) * torch.nn.functional.normalize(standardized(_ranks(x))), standardized(x))
    ]
    turns = torch.cat([torch.arange(len(each), device=x.device) for each in found]).argsort(stable=True)
    return distinct(torch.cat(found)[turns], sample, n_clusters)[:n_init]


def standardized(x: Tensor) -> Tensor:
    """Return float64 columns with mean 0 and variance 1, and with 0 in constant columns and missing cells."""
    centered = x.double() - x.double().nanmean(0)
    return (centered / centered.square().nanmean(0).sqrt().clamp_min(_TINY)).nan_to_num(0.0)


def _without_outliers(x: Tensor) -> Tensor:
    """Return (n, 1) factors: 1 for most rows, and less for one that lies far from the medians."""
    deviations = (x - lower_median(x)).abs()
    distances = (deviations / deviations.nanmean(0)).nanmean(1, keepdim=True).nan_to_num(0.0)
    limit = OUTLYING * distances.median()
    return torch.where((distances > limit) & (limit > 0), limit / distances, 1.0).square()


def _ranks(x: Tensor) -> Tensor:
    """Return each cell's rank in its column, with ties at their mean rank and NaN kept."""
    columns = x.nan_to_num(torch.inf).T.contiguous()
    ordered = columns.sort(1).values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return ranks.T.to(x.dtype).masked_fill(x.isnan(), torch.nan)
