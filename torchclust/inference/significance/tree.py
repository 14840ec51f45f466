"""Testing a hierarchy of splits from the root down (Kimes et al. 2017)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.cluster.hierarchy import linkage
from torch import Tensor

from ..._memory import check_squares
from ..kernels import Geometry
from ..runtime import Randomness, memory_budget, spans
from . import Decomposition, NullModel, Outcome, draws_for, index_outcome, observed_split, simulate_indices
from .index import MOST_WHOLE_ROWS, index_test
from .scan import scan_test

WARD_MATRICES = 3.5
"""The n x n arrays of one linkage: products, distances, and the triangles that NumPy and SciPy copy."""


@dataclass
class Node:
    """A set of rows, and the test of its split.

    Attributes:
        rows: The rows' positions.
        parent: The parent's position in the list of nodes, or -1 for the root.
        status: Whether the node was tested, and why not.
        cutoff: The level of its test.
        statistic: The cluster index of its split, or the scan's statistic.
        sides: Which side of the split each of its rows is on.
        outcome: Its test, if it had one.
    """

    rows: np.ndarray
    parent: int
    status: str = ""
    cutoff: float = math.nan
    statistic: float = math.nan
    sides: Tensor | None = None
    outcome: Outcome | None = None


def ward_linkages(geometry: Geometry) -> list[np.ndarray]:
    """Return SciPy's Ward linkage of each point set."""
    size = geometry.norms.shape[-1]
    check_squares(size, WARD_MATRICES, geometry.data, "Ward's distances", "Use fewer rows, or split='kmeans'.")
    upper = np.triu(np.ones((size, size), dtype=bool), 1)
    linkages = []
    # Tall draws come in large batches, since their points are small. Their distances are not.
    for part in spans(len(geometry.data), memory_budget(geometry.data.device) // size**2):
        data, norms = geometry.data[part], geometry.norms[part]
        squares = (norms[:, None] + norms[:, :, None]).sub_(data if geometry.is_gram else data @ data.mT, alpha=2)
        linkages += [linkage(distances[upper], "ward") for distances in squares.clamp_min_(0).sqrt_().cpu().numpy()]
    return linkages


def ward_between(geometry: Geometry, generator: Randomness) -> Tensor:
    """Return the (B,) between-cluster sum of squares of Ward's last merge: half of its squared height."""
    return geometry.norms.new_tensor([merges[-1, 2] ** 2 / 2 for merges in ward_linkages(geometry)])


def ward_split(x: Tensor) -> Tensor:
    """Return the (n,) sides of Ward's last merge."""
    merges = ward_linkages(Geometry.of((x - x.mean(0))[None]))[0]
    side = np.zeros(2 * len(x) - 1, dtype=np.int64)
    side[int(merges[-1, 1])] = 1
    for index in range(len(x) - 3, -1, -1):
        side[merges[index, :2].astype(int)] = side[len(x) + index]
    return torch.from_numpy(side[: len(x)] ^ side[0]).to(x.device)


def split_and_test(
    root: Decomposition,
    null_for: Callable[[Decomposition], NullModel] | None,
    generator: torch.Generator,
    *,
    alpha: float,
    n_sim: int,
    min_size: int,
    split: str,
    covariates: Tensor | None = None,
    most_whole_rows: int = MOST_WHOLE_ROWS,
    progress: bool | None = False,
    distributed: bool = False,
) -> list[Node]:
    """Return the nodes that were reached, parents first. A node of m rows is tested at alpha (m - 1) / (n - 1).

    Without `null_for` the scan tests each node, and divides it by a split of its own if that is clearer than the
    rule's. The root's (n, c) `covariates` are fitted afresh in each node.
    """
    x, options = root.rows, dict[str, Any](progress=progress, distributed=distributed)

    def test(data: Decomposition, n_draws: int) -> Outcome:
        if null_for is not None and split != "ward":
            return index_test(data, null_for(data), n_draws, generator, most_whole_rows=most_whole_rows, **options)
        sides = ward_split(data.x) if split == "ward" else observed_split(data.x, generator)
        if null_for is None:
            return scan_test(data, n_draws, generator, suggested=sides, **options)
        indices = simulate_indices(null_for(data).null, ward_between, n_draws, generator, **options)
        return index_outcome(data.x, sides, indices)

    nodes = [Node(np.arange(len(x)), -1)]
    for position, node in enumerate(nodes):
        points = x[node.rows] if position else x
        if position and len(points) < min_size:
            node.status = f"not tested: fewer than {min_size} samples"
            continue
        if position and torch.equal(points.amax(0), points.amin(0)):
            node.status = "not tested: identical samples"
            continue
        node.cutoff, known = (
            alpha * (len(points) - 1) / (len(x) - 1),
            None if covariates is None else covariates[node.rows],
        )
        try:
            outcome = test(Decomposition.of(points, known) if position else root, draws_for(node.cutoff, n_sim))
        except ValueError as error:
            if not position:
                raise
            node.status = f"not tested: {error}"
            continue
        node.outcome, node.statistic, node.sides = outcome, outcome.statistic, outcome.sides
        node.status = "significant" if outcome.pvalue <= node.cutoff else "not significant"
        if outcome.pvalue <= node.cutoff:
            nodes += [Node(node.rows[outcome.sides.cpu().numpy() == side], position) for side in (0, 1)]
    return nodes
