"""Screening: features that no chain of links joins are independent in the solution, and are solved apart."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..runtime import memory_budget, spans
from .dual import Solution

_WHOLE = 0.9
"""When one component holds this share of the features, solving the components apart saves nothing."""

_SMALLEST_BUCKET, _BUCKET_RATIO = 16, 1.5
"""Components up to the first size share a batch, and so do larger ones whose sizes lie within the ratio."""


class Blocks:
    """C connected components of similar size, from any of B problems, padded to m features each.

    Attributes:
        owner: (C,) the problem that each comes from.
        real: (C, m) False for the padding.
    """

    def __init__(self, nodes: Tensor, width: int) -> None:
        self.real, self.owner, features = nodes >= 0, nodes[:, 0] // width, nodes % width
        self._inside = self.real[:, :, None] & self.real[:, None]
        self._entries, self._size = features[:, :, None] * width + features[:, None], width**2

    def take(self, matrices: Tensor, diagonal: int = 0) -> Tensor:
        """Cut (C, L, m, m) blocks out of (B, L, p, p) matrices. The padding is `diagonal` times the identity."""
        blocks = matrices.take(self._index(matrices)) * self._inside[:, None]
        blocks.diagonal(dim1=-2, dim2=-1).add_(~self.real[:, None], alpha=diagonal)
        return blocks

    def store(self, found: Solution, whole: Solution) -> None:
        """Write the blocks' precisions and duals into those of the whole problems, and add their gaps."""
        for blocks, matrices in zip(found[:2], whole[:2]):
            # Large components come alone and have no padding, and there a mask would cost more than the copy.
            inside = ... if len(blocks) == 1 else self._inside[:, None].expand_as(blocks)
            matrices.view(-1)[self._index(matrices)[inside]] = blocks[inside]
        whole[2].index_add_(0, self.owner, found[2])

    def _index(self, matrices: Tensor) -> Tensor:
        layers = self.owner[:, None] * matrices.shape[1] + torch.arange(matrices.shape[1], device=matrices.device)
        return layers[:, :, None, None] * self._size + self._entries[:, None]


def in_batches(solve: Callable[[slice], Solution], scatter: Tensor, n_matrices: int) -> Solution:
    """Solve B problems in batches that fit the memory, given how many matrices one problem's largest tensor has."""
    size = memory_budget(scatter.device) // (n_matrices * scatter.shape[-1] ** 2)
    parts = [solve(part) for part in spans(len(scatter), size)]
    precision, dual, gap = (torch.cat(pieces) if len(pieces) > 1 else pieces[0] for pieces in zip(*parts))
    return precision, dual, gap


def split(linked: Tensor) -> Iterator[Blocks] | None:
    """Return the components of (B, p, p) graphs, without single nodes; or None if each graph is nearly one piece."""
    count, width = linked.shape[:2]
    components = _components(linked)
    if np.bincount(components)[components].reshape(count, width).max(1).min() > _WHOLE * width:
        return None
    return (Blocks(torch.from_numpy(nodes).to(linked.device), width) for nodes in _buckets(components))


def _components(linked: Tensor) -> np.ndarray:
    """Number the connected components of all (B, p, p) graphs, as one graph of B p nodes."""
    count, width = linked.shape[:2]
    edges = linked.triu(1).cpu().numpy().reshape(count * width, width)
    rows, columns = np.divmod(np.flatnonzero(edges), width)
    starts = np.searchsorted(rows, np.arange(count * width + 1))
    graph = csr_array((np.ones(len(rows)), columns + rows // width * width, starts), shape=(count * width,) * 2)
    return connected_components(graph, directed=False)[1]


def _buckets(components: np.ndarray) -> Iterator[np.ndarray]:
    """Yield (C, m) nodes of components of similar size, padded with -1. Single nodes need no solver."""
    sizes, order = np.bincount(components), np.argsort(components, kind="stable")
    starts = np.cumsum(sizes) - sizes
    classes = np.where(sizes > 1, np.ceil(np.log(np.maximum(sizes, _SMALLEST_BUCKET)) / math.log(_BUCKET_RATIO)), 0)
    for size_class in np.unique(classes[classes > 0]):
        chosen = np.flatnonzero(classes == size_class)
        offsets = np.arange(sizes[chosen].max())
        yield np.where(offsets < sizes[chosen, None], order.take(starts[chosen, None] + offsets, mode="clip"), -1)
