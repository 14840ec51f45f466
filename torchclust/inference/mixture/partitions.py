"""Starting partitions for any mixture."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...models import Chunk
from ...models.factor import principal_components
from ...models.medians import lower_median
from ...models.statistics import remembered
from ..kernels import Geometry, hartigan, memberships
from ..partition.hartigan import best_start, canonical, first_occurrences, seed_labels
from ..partition.matching import matched

STRATEGIES = ("auto", "kmeans", "random")

PLAIN_STARTS, VIEW_STARTS, SET_STARTS = 10, 8, 3
"""The least k-means starts on the rows themselves, and the starts on each view of their components: for one data set,
and for each of many."""

OUTLYING = 2.0
"""A row is outlying if it lies this many times as far from the medians as the typical row."""

_TINY = 1e-300

KEPT_SCORES = 32
"""A sample keeps this many principal components of each view, so that a search finds them once for all its K."""


def _leading_scores(x: Tensor, count: int) -> Tensor:
    """Return the (..., n, count) leading principal-component scores, padded with zeros if there are fewer."""
    scores = principal_components(x - x.mean(-2, keepdim=True))[0][..., :count]
    return torch.nn.functional.pad(scores, (0, count - scores.shape[-1]))


def _view_scores(x: Tensor, count: int) -> Tensor:
    """Return the (4, D, n, count) scores of (D, n, p) values, of their sizes and squares, and of the rows' lengths."""
    views = x, x.abs(), x.square(), x.square().sum(2, keepdim=True)
    return torch.stack([_leading_scores(view, count) for view in views])


def starting_partitions(
    sample: Chunk, n_clusters: int, strategy: str, n_init: int, generator: torch.Generator
) -> Tensor:
    """Return at most `n_init` distinct (S, n) partitions of the sample.

    `"auto"` runs k-means on several views. The leading components of x show shifts in the means, and
    those of |x| and x**2, and the rows' lengths, show clusters that differ only in their spread.
    """

    def scores(x: Tensor, count: int) -> Tensor:
        if count > KEPT_SCORES:
            return _view_scores(x, count)
        return remembered(sample, _view_scores, lambda _: _view_scores(x, KEPT_SCORES))[..., :count]

    found = _candidates(sample.x[None].double(), n_clusters, strategy, n_init, generator, scores=scores)[0]
    if n_clusters == 1:
        return found
    known = _around_known(sample, n_clusters) if strategy == "auto" else []
    return distinct(torch.cat([*known, found]), sample, n_clusters)[:n_init]


def partitions_by_set(
    x: Tensor, n_clusters: int, n_init: int, generator: torch.Generator, are_raw: bool
) -> tuple[Tensor, Tensor]:
    """Return the (B,) owners and the (B, n) `"auto"` starts of (D, n, p) data sets, found in float32."""
    views = _views_of_raw_values(x.double()) if are_raw else [(x - x.nanmean(1, keepdim=True)).nan_to_num(0.0)]
    views = [
        (own / own.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(own.dtype).tiny)).float() for own in views
    ]
    found = torch.stack([_candidates(own, n_clusters, "auto", n_init, generator, SET_STARTS) for own in views], 2)
    found = canonical(found, n_clusters)
    # The views take turns, each with its own distinct partitions.
    turns = torch.stack([_is_new(own).cumsum(1) for own in found.unbind(2)], 2).flatten(1).argsort(stable=True)
    found = found.flatten(1, 2).take_along_dim(turns[..., None], 1)
    is_new = _is_new(found)
    owners, places = (is_new & (is_new.cumsum(1) <= n_init)).nonzero().unbind(1)
    return owners, found[owners, places]


def _is_new(partitions: Tensor) -> Tensor:
    """Mark the (D, S, n) partitions that differ from all before them."""
    values = partitions.double()
    products = values @ values.mT
    squares = products.diagonal(dim1=1, dim2=2)
    return ~(squares[:, None] + squares[..., None] == 2 * products).tril(-1).any(2)


def _candidates(
    x: Tensor,
    n_clusters: int,
    strategy: str,
    n_init: int,
    generator: torch.Generator,
    per_view: int = VIEW_STARTS,
    scores: Callable[[Tensor, int], Tensor] = _view_scores,
) -> Tensor:
    """Return (D, S, n) partitions of (D, n, p) data sets, the most promising first."""
    count, n_rows = x.shape[:2]
    if n_clusters == 1:
        return x.new_zeros(count, 1, n_rows, dtype=torch.long)
    if strategy == "random":
        return x.new_empty(count, n_init, n_rows).uniform_(generator=generator).argsort(2) % n_clusters
    geometry = Geometry.of(x - x.mean(1, keepdim=True))
    labels, between = hartigan(
        geometry, seed_labels(geometry, n_clusters, max(n_init, PLAIN_STARTS), generator), n_clusters
    )
    plain = labels.take_along_dim(between.argsort(dim=1, descending=True, stable=True)[..., None], 1)
    if strategy == "kmeans":
        return plain
    width = n_clusters + 1
    leading = scores(x, width)
    largest = leading.abs().amax((2, 3), keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    shifts, sizes, squares, lengths = leading / largest
    fewest = torch.arange(width, device=x.device) < n_clusters - 1
    views = torch.stack([shifts * fewest, sizes * fewest, squares * fewest, lengths, shifts, sizes, squares], 1)
    geometry = Geometry.of(views.flatten(0, 1))
    found = best_start(*hartigan(geometry, seed_labels(geometry, n_clusters, per_view, generator), n_clusters))[0]
    found = found.view(count, -1, n_rows)
    # Outliers can take a cluster each in every k-means start. Equal slices of a component cannot collapse.
    slices = shifts[..., 0].argsort(stable=True).argsort() * n_clusters // n_rows
    return torch.cat([plain[:, :1], found[:, :4], slices[:, None], found[:, 4:], plain[:, 1:]], 1)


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
    found = [
        starting_partitions(Chunk(view, labels=sample.labels), n_clusters, strategy, n_init, generator)
        for view in _views_of_raw_values(sample.with_nan().double())
    ]
    return by_turns(found, sample, n_clusters)[:n_init]


def by_turns(found: list[Tensor], sample: Chunk, n_clusters: int) -> Tensor:
    """Return the distinct partitions of several (S, n) lists: the first of each, then the second of each, and so on."""
    turns = torch.cat([torch.arange(len(each), device=each.device) for each in found]).argsort(stable=True)
    return distinct(torch.cat(found)[turns], sample, n_clusters)


def _views_of_raw_values(x: Tensor) -> list[Tensor]:
    return [_without_outliers(x) * torch.nn.functional.normalize(standardized(_ranks(x)), dim=-1), standardized(x)]


def standardized(x: Tensor) -> Tensor:
    """Return float64 columns with mean 0 and variance 1, and with 0 in constant columns and missing cells."""
    centered = x.double() - x.double().nanmean(-2, keepdim=True)
    return (centered / centered.square().nanmean(-2, keepdim=True).sqrt().clamp_min(_TINY)).nan_to_num(0.0)


def _without_outliers(x: Tensor) -> Tensor:
    """Return (..., n, 1) factors: 1 for most rows, and less for one that lies far from the medians."""
    deviations = (x - lower_median(x, -2).unsqueeze(-2)).abs()
    distances = (deviations / deviations.nanmean(-2, keepdim=True)).nanmean(-1, keepdim=True).nan_to_num(0.0)
    limit = OUTLYING * lower_median(distances, -2).unsqueeze(-2)
    return torch.where((distances > limit) & (limit > 0), limit / distances, 1.0).square()


def _ranks(x: Tensor) -> Tensor:
    """Return each cell's rank in its column, with ties at their mean rank and NaN kept."""
    columns = x.nan_to_num(torch.inf).mT.contiguous()
    ordered = columns.sort(-1).values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return ranks.mT.to(x.dtype).masked_fill(x.isnan(), torch.nan)
