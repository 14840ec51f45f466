"""The neighbour graph of many rows, and its communities."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.metrics import pairwise_distances_argmin
from torch import Tensor

from ..runtime import memory_budget, spans

CELL_ROWS, N_CELLS_SEARCHED, N_LLOYD_STEPS = 500, 8, 3
"""Rows are sorted into cells of about this size, by a few steps of k-means, and each searches its nearest cells."""

MOST_EXACT = 10_000
"""Up to this many rows, every row is compared with every other."""

RESOLUTION = 10.0
"""That of the communities. They should be finer than any cluster, since they are merged and never split."""

MOST_COMMUNITIES = 1000
"""The rows of any smaller ones join the nearest of these, since a tree holds a cost for every two."""


def nearest_rows(points: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the (n, count) rising distances from (n, d) points to their nearest others, and those points' positions.

    Among many points the search is approximate, by an inverted file (Sivic and Zisserman 2003).
    """
    every = torch.arange(len(points), device=points.device)
    if len(points) <= MOST_EXACT:
        return _nearest_among(points, every, every, count)
    drawn = torch.randperm(len(points), generator=generator, device=points.device)
    centers = points[drawn[: len(points) // CELL_ROWS]]
    for _ in range(N_LLOYD_STEPS):
        cells = _positions(_nearest_centers(points, centers, 1), len(centers))
        centers = torch.stack([points[rows].mean(0) for rows in cells if len(rows)])
    searched = _nearest_centers(points, centers, N_CELLS_SEARCHED)
    # Random rows stand in wherever a row's cells hold too few.
    distances, positions = _nearest_among(points, every, drawn[: count + 1], count)
    spare = torch.zeros_like(every, dtype=torch.bool).index_fill_(0, drawn[: count + 1], True)
    for residents, visitors in zip(_positions(searched[:, :1], len(centers)), _positions(searched, len(centers))):
        if len(residents := residents[~spare[residents]]):
            found, whose = _nearest_among(points, visitors, residents, min(count, len(residents)))
            distances[visitors], order = torch.cat([distances[visitors], found], 1).topk(count, largest=False)
            positions[visitors] = torch.cat([positions[visitors], whose], 1).gather(1, order)
    return distances, positions


def _nearest_among(points: Tensor, rows: Tensor, others: Tensor, count: int) -> tuple[Tensor, Tensor]:
    found, reference = [], points[others]
    for part in spans(len(rows), memory_budget(points.device) // len(others)):
        distances = torch.cdist(points[rows[part]], reference).masked_fill_(rows[part, None] == others, torch.inf)
        found.append(distances.topk(count, largest=False))
    return torch.cat([each.values for each in found]), others[torch.cat([each.indices for each in found])]


def _nearest_centers(points: Tensor, centers: Tensor, count: int) -> Tensor:
    parts, count = spans(len(points), memory_budget(points.device) // len(centers)), min(count, len(centers))
    return torch.cat([torch.cdist(points[part], centers).topk(count, largest=False).indices for part in parts])


def _positions(cells: Tensor, n_cells: int) -> list[Tensor]:
    """Return the rows that name each cell among their (n, c) cells."""
    rows = cells.flatten().argsort(stable=True) // cells.shape[1]
    return list(rows.split(cells.flatten().bincount(minlength=n_cells).tolist()))


def sparse_graph(weights: Tensor, positions: Tensor) -> sparse.csr_array:
    """Return the symmetric (n, n) graph, on the host, of (n, k) links. Links in both directions join as chances do."""
    n_rows, count = positions.shape
    entries = weights.double().flatten().cpu().numpy(), positions.flatten().cpu().numpy()
    graph = sparse.csr_array((*entries, np.arange(n_rows + 1) * count), (n_rows, n_rows))
    return sparse.csr_array(graph + graph.T - graph * graph.T)


def communities(graph: sparse.csr_array, points: np.ndarray, seed: int) -> np.ndarray:
    """Return the (n,) communities of the graph of (n, d) points, from 0, by Leiden's method (Traag et al. 2019)."""
    from graspologic_native import leiden_csr  # Only many rows need it.

    graph.sort_indices()
    links = graph.indptr.astype(np.int64), graph.indices.astype(np.int32), graph.data
    found = leiden_csr(*links, graph.shape[0], resolution=RESOLUTION, iterations=2, seed=seed)[1]
    # Copies of a row all link to the same few, which would scatter them. They follow the first.
    _, firsts, copies = np.unique(points.astype(np.float32), axis=0, return_index=True, return_inverse=True)
    labels = np.array([found[row] for row in firsts.tolist()])[copies]
    if len(sizes := pd.Series(labels).value_counts()) > MOST_COMMUNITIES:
        kept = np.isin(labels, sizes.index[:MOST_COMMUNITIES])
        means = pd.DataFrame(points[kept]).groupby(labels[kept]).mean()
        labels[~kept] = means.index[pairwise_distances_argmin(points[~kept], means.to_numpy())]
    return np.unique(labels, return_inverse=True)[1]
