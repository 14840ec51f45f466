"""Voters that merge groups of rows, two at a time. One such tree votes at every K, for next to nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from torch import Tensor

from .matching import adjusted_rand, majority

_TIE_BREAK = 1e-9
"""The weight of distance beside that of a graph's links. It orders the merges of groups that no link joins."""


@dataclass(frozen=True)
class Tree:
    """A hierarchy over m leaves, each of which holds some of the n rows.

    Attributes:
        leaves: (n,) each row's leaf.
        cuts: (m, m) the leaves' clusters, numbered from 0, at K = 1 to m.
    """

    leaves: np.ndarray
    cuts: np.ndarray

    @classmethod
    def by_variance(cls, points: np.ndarray, leaves: np.ndarray) -> Tree:
        """Make the merges that add least to the sum of squares of (n, d) points (Ward 1963)."""
        sizes = np.bincount(leaves).astype(float)
        costs = _squared_distances(points, leaves) / np.add.outer(1 / sizes, 1 / sizes)

        def merged(a: int, b: int) -> np.ndarray:
            total = (sizes + sizes[a]) * costs[a] + (sizes + sizes[b]) * costs[b] - sizes * costs[a, b]
            return total / (sizes + sizes[a] + sizes[b])

        return cls(leaves, _agglomerate(costs, sizes, merged))

    @classmethod
    def by_links(cls, graph: sparse.csr_array, points: np.ndarray, leaves: np.ndarray) -> Tree:
        """Merge first the groups that an (n, n) graph links most, for their degrees (Bonald et al. 2018)."""
        members = _members(leaves)
        links, distances = (members @ graph @ members.T).toarray(), _squared_distances(points, leaves)
        degrees = links.sum(1).clip(_TIE_BREAK)
        costs = _TIE_BREAK * distances - links * degrees.sum() / np.outer(degrees, degrees)

        def merged(a: int, b: int) -> np.ndarray:
            return (degrees[a] * costs[a] + degrees[b] * costs[b]) / (degrees[a] + degrees[b])

        return cls(leaves, _agglomerate(costs, degrees, merged))

    def cut(self, n_clusters: int) -> np.ndarray:
        """Return the (n,) partition into so many clusters, or into the leaves if those are fewer."""
        return self.cuts[min(n_clusters, len(self.cuts)) - 1][self.leaves]


def count_trees(trees: Sequence[Tree], sizes: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the trees' (G, n) majority at G numbers of clusters, their (G, V, n) matched votes, and (V,) weights.

    At each of those numbers, some tree must have enough leaves. The count is taken on the host, where the trees are.
    """
    votes, largest = torch.from_numpy(np.array([[each.cut(size) for each in trees] for size in sizes])), max(sizes)
    likeness = torch.stack([adjusted_rand(votes, each, largest) for each in votes.split(1, 1)]).sum(0)
    short = torch.from_numpy(np.less.outer([len(each.cuts) for each in trees], sizes).T)
    central = votes.take_along_dim(likeness.masked_fill(short, -torch.inf).argmax(1)[:, None, None], 1)[:, 0]
    weights = votes.new_full((len(trees),), 1 / len(trees), dtype=torch.float64)
    used = torch.from_numpy(np.greater.outer(sizes, range(largest)))
    labels, votes = majority(votes, weights, central, largest, used)
    return labels.to(device), votes.to(device), weights.to(device)


def _members(leaves: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(leaves)), (leaves, np.arange(len(leaves)))))


def _squared_distances(points: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    return squareform(pdist(_members(leaves) @ points / np.bincount(leaves)[:, None], "sqeuclidean"))


def _agglomerate(costs: np.ndarray, sizes: np.ndarray, merged: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """Return the `cuts` that come of merging the cheapest pair each time. `costs` and `sizes` are updated in place.

    SciPy's `linkage` takes no sizes. A merge brings no group nearer to a third, so most keep their best partner.
    """
    every = np.arange(len(costs))
    cuts, numbers, gone = np.zeros(costs.shape, np.int64), every.copy(), np.zeros(len(costs), bool)
    np.fill_diagonal(costs, np.inf)
    partners, owners = costs.argmin(1), every.copy()
    for count in range(len(costs), 1, -1):
        cuts[count - 1] = numbers[owners]
        a = int(costs[every, partners].argmin())
        b = int(partners[a])
        costs[a] = costs[:, a] = merged(a, b)
        costs[b] = costs[:, b] = np.inf
        sizes[a] += sizes[b]
        owners[owners == b], gone[b] = a, True
        numbers[b:] -= 1
        stale = ((partners == a) | (partners == b)) & ~gone
        partners[stale] = costs[stale].argmin(1)
    return cuts
