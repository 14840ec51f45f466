"""The views of the data that a consensus clusters. One decomposition per feature set serves every view and every K."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...models.factor import RANK_TOLERANCE, principal_components
from ..data.reduction import leading_components
from ..kernels import Geometry

FEATURE_COUNTS = (2000, 500)
"""The sizes of the sets of most variable features, which are clustered beside the set of all features."""

MOST_COMPONENTS = 256
"""Later principal components are nearly pure noise, and would only slow k-means."""

LEADING_COMPONENTS = 64
"""The components in which many rows are compared."""

SHARED_NEIGHBOURS, NEAREST_NEIGHBOURS = 7, 10
"""The neighbours per sample in the two graphs. Small values let a cluster of under ten samples stand apart."""

SHARED_COMPONENTS, NEAREST_COMPONENTS = 30, 20
"""The leading components in which those neighbours are found; the usual choices in single-cell work."""

GRAPH_FLOOR = 1e-3
"""The weight added to every pair, as a share of the mean weight. It keeps a graph connected."""

LIFT = 4.0
"""The squared height of the coordinate that `directions` adds, in variances of an average dimension."""


def directions(points: Tensor, rank: int) -> Tensor:
    """Return (..., n, d + 1) unit rows for (..., n, d) points that come from data of the given rank.

    In many dimensions a row's length mostly measures its noise, and its direction says which cluster it is in.
    In one or two the length matters as much. An added constant coordinate keeps it, and fades as the rank grows.
    """
    height = (LIFT * points.square().sum(-1, keepdim=True).mean(-2, keepdim=True) / rank).sqrt()
    return torch.nn.functional.normalize(torch.cat([points, height.expand(*points.shape[:-1], 1)], -1), dim=-1)


ROUNDING = 0.2
"""Whitened rows are divided by sqrt(length**2 + `ROUNDING` * rank), so that an outlier cannot take a cluster."""


@dataclass(frozen=True)
class FeatureSet:
    """Some features, and what every view of them needs.

    Attributes:
        scores: (n, m) principal component scores, scaled so that the first has length 1.
        whitened: (n, m) the same with every column at length 1.
        halfway: (n, m) the same with every column at the root of its length in `scores`.
    """

    scores: Tensor
    whitened: Tensor
    halfway: Tensor

    @classmethod
    def of(cls, scores: Tensor, squares: Tensor) -> FeatureSet:
        """Take the result of `principal_components`."""
        rank = min(int((squares > RANK_TOLERANCE * squares[0]).sum()), MOST_COMPONENTS)
        whitened, singular = scores[:, :rank] / squares[:rank].sqrt(), (squares[:rank] / squares[0]).sqrt()
        return cls(whitened * singular, whitened, whitened * singular.sqrt())

    @property
    def rank(self) -> int:
        """The number of components, m."""
        return self.scores.shape[1]

    @cached_property
    def balanced(self) -> Tensor:
        """(n, m + 1) the `directions` of `halfway`."""
        return directions(self.halfway, self.rank)

    @property
    def strongest(self) -> Tensor:
        """The `directions` of the leading `scores`."""
        return directions(self.scores[:, :SHARED_COMPONENTS], self.rank)

    @cached_property
    def graphs(self) -> tuple[Tensor, Tensor]:
        """Two (n, n) neighbour graphs."""
        leading = directions(self.halfway[:, :NEAREST_COMPONENTS], self.rank)
        return shared_neighbour_graph(self.strongest), nearest_neighbour_graph(leading)

    @cached_property
    def embeddings(self) -> list[Tensor]:
        """Their (n, n) spectral embeddings, with the smoothest column first."""
        return [spectral(each) for each in self.graphs]

    def narrow_views(self, used: Tensor) -> list[Tensor]:
        """Return the (G, n, d) views whose width follows K: the leading whitened components, and the two embeddings.

        A row of the (G, K) mask `used` marks as many columns as there are clusters.
        """
        whitened, *embedded = (
            each[:, : used.shape[1]] * used[:, None, : each.shape[1]] for each in (self.whitened, *self.embeddings)
        )
        embedded = [torch.nn.functional.normalize(each, dim=-1) for each in embedded]
        return [directions(whitened, self.rank), *embedded]


def feature_sets(centered: Tensor) -> list[FeatureSet]:
    """Return all the features of (n, p) centered rows, and each smaller set of the most variable ones."""
    return [FeatureSet.of(*principal_components(each.double())) for each in _columns(centered, FEATURE_COUNTS)]


def leading_sets(centered: Tensor, generator: torch.Generator) -> list[FeatureSet]:
    """The same for many rows: the leading components of all features, and of the larger set of variable ones."""
    found = (leading_components(each, LEADING_COMPONENTS, generator) for each in _columns(centered, FEATURE_COUNTS[:1]))
    return [FeatureSet.of(*each) for each in found]


def _columns(centered: Tensor, counts: Sequence[int]) -> Iterator[Tensor]:
    yield centered
    yield from (most_variable(centered, count) for count in counts if count < centered.shape[1])


def most_variable(centered: Tensor, count: int) -> Tensor:
    """Return the `count` columns of largest variance."""
    return centered[:, torch.linalg.vector_norm(centered, dim=0).argsort(descending=True, stable=True)[:count]]


def shared_neighbour_graph(points: Tensor) -> Tensor:
    """Return the (n, n) Jaccard overlaps of the rows' neighbourhoods (Jarvis and Patrick 1973)."""
    count = max(min(SHARED_NEIGHBOURS, len(points) // 2), 1)
    nearest = torch.cdist(points, points).topk(count, largest=False).indices
    links = points.new_zeros(len(points), len(points)).scatter_(1, nearest, 1.0)
    shared = links @ links.T
    return shared / (2 * count - shared)


def nearest_neighbour_graph(points: Tensor) -> Tensor:
    """Return the (n, n) `link_weights` of each row's nearest, made symmetric."""
    count = max(min(NEAREST_NEIGHBOURS, len(points) // 2), 1)
    distances = torch.cdist(points, points).fill_diagonal_(torch.inf)
    nearest, neighbours = distances.topk(count, largest=False)
    weights = torch.zeros_like(distances).scatter_(1, neighbours, link_weights(nearest))
    return weights + weights.T - weights * weights.T


def link_weights(nearest: Tensor) -> Tensor:
    """Return weights that decay with (n, k) rising distances on each row's own scale, after McInnes et al. (2018)."""
    excess = nearest - nearest[:, :1]
    return (-excess / excess.mean(1, keepdim=True).clamp_min(torch.finfo(nearest.dtype).eps)).exp()


def spectral(weights: Tensor) -> Tensor:
    """Return the eigenvectors of a normalized (n, n) graph, largest eigenvalue first (Ng, Jordan and Weiss 2002)."""
    weights = weights + GRAPH_FLOOR * weights.mean()
    scale = weights.sum(1).rsqrt()
    return torch.linalg.eigh(scale[:, None] * weights * scale).eigenvectors.flip(1)


def toward_sphere(whitened: Tensor, rank: Tensor | int) -> Tensor:
    """Pull (..., n, r) whitened rows of some rank toward a sphere, so that an outlier cannot take a cluster."""
    return whitened / (whitened.square().sum(-1, keepdim=True) + ROUNDING * rank).sqrt()


def stacked(views: Sequence[Tensor]) -> Geometry:
    """Return V views, each (n, d) or (G, n, d) and of any width, as one centered float32 batch of V or G V."""
    width = max(view.shape[-1] for view in views)
    points = torch.stack([torch.nn.functional.pad(view, (0, width - view.shape[-1])) for view in views], -3)
    return Geometry.for_many_starts(points.sub_(points.mean(-2, keepdim=True)).flatten(0, -3).float())
