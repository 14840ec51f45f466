"""How many clusters: a hierarchy of splits, tested from the root down."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._precision import full_precision
from ...inference import significance as core
from ...inference.kernels import Geometry
from ...inference.processes import check_same_rows
from ...inference.significance.tree import Node, split_and_test, ward_linkages
from ..preparation.covariates import covariates_of
from ..validation import as_generator, check_alpha, check_choice, check_integer, to_numpy
from .splits import check_null_options, open_for_test

MAX_WARD_ROWS = 3000


@dataclass(frozen=True)
class SigClustTree:
    """A tested hierarchy.

    Attributes:
        n_clusters: The number of leaves that the significant splits make.
        labels: (n,) each sample's leaf.
        table: A row per node that was reached: `node`, `parent` (-1 at the root), `size`, `statistic`,
            `z_score`, `pvalue`, `cutoff`, `n_sim`, `tested`, `significant`, `status` (why not, if not) and
            `cluster` (a leaf's label, else -1).
        members: Each node's row positions.
        splits: The side, 0 or 1, of each of those rows; empty if no split was tried.
        null_distributions: Each node's simulated statistics; empty if it was not tested.
        linkage: Ward's whole dendrogram in SciPy's format, or None where the splits do not follow one: for
            `split="kmeans"`, the scan, or covariates.
    """

    n_clusters: int
    labels: np.ndarray = field(repr=False)
    table: pd.DataFrame = field(repr=False)
    members: list[np.ndarray] = field(repr=False)
    splits: list[np.ndarray] = field(repr=False)
    null_distributions: list[np.ndarray] = field(repr=False)
    linkage: np.ndarray | None = field(repr=False)


@full_precision
def sigclust_tree(
    X: Any,
    alpha: float = 0.05,
    method: str = "rotation",
    n_sim: int = 1000,
    noise: str | float = "robust",
    *,
    split: str = "ward",
    min_size: int = 10,
    adjust_for: Any = None,
    distributed: bool = False,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> SigClustTree:
    """Split the samples for as long as the splits are significant (Kimes et al. 2017).

    A node of m samples is tested at alpha (m - 1) / (n - 1), and only below a rejection, which holds the
    chance of any false split to `alpha`. Null data sets are split by the same rule as the data.

    Args:
        X: (n, p) rows.
        alpha: The family-wise level.
        method: As for `sigclust`.
        n_sim: The least number of draws. A node gets more if its cutoff needs them.
        noise: As for `sigclust`.
        split: `"ward"` follows Ward's dendrogram. `"kmeans"` splits by 2-means, and suits any number of rows.
            The scan takes a split of its own where that is clearer, since these rules follow the largest variance.
        min_size: The fewest samples in a node that is tested, the root aside.
        adjust_for: As for `sigclust`. The covariates are fitted afresh in each node.
        distributed: Whether to divide the draws among processes that all hold the same rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is. Ward's linkage itself runs on the CPU.
        progress: Whether to show a bar.
    """
    check_null_options(method, n_sim, noise, adjust_for=adjust_for)
    check_choice("split", split, ("ward", "kmeans"))
    table = open_for_test(X, device)
    x, covariates = table.values.double(), covariates_of(adjust_for, table)
    if split == "ward" and len(x) > MAX_WARD_ROWS:
        raise ValueError(f"Ward's rule takes at most {MAX_WARD_ROWS} rows, and there are {len(x)}. Use split='kmeans'.")
    check_same_rows(x, distributed)
    nodes = split_and_test(
        core.Decomposition.of(x, covariates),
        None if method == "scan" else lambda data: core.null_model(data, method, noise),
        as_generator(random_state, x.device, distributed),
        alpha=check_alpha("alpha", alpha, n_sim),
        n_sim=n_sim,
        min_size=check_integer("min_size", min_size, 3),
        split=split,
        covariates=covariates,
        progress=progress,
        distributed=distributed,
    )
    by_ward = split == "ward" and method != "scan" and covariates is None
    return tree_of(nodes, ward_linkages(Geometry.of((x - x.mean(0))[None]))[0] if by_ward else None)


def tree_of(nodes: list[Node], linkage: np.ndarray | None = None) -> SigClustTree:
    """Return the result for the nodes of `split_and_test`."""
    labels, clusters = np.zeros(len(nodes[0].rows), dtype=np.int64), np.full(len(nodes), -1)
    leaves = sorted((node.rows[0], position) for position, node in enumerate(nodes) if node.status != "significant")
    for label, (_, position) in enumerate(leaves):
        labels[nodes[position].rows] = clusters[position] = label
    records = [
        {
            "node": position,
            "parent": node.parent,
            "size": len(node.rows),
            "statistic": node.statistic,
            "z_score": np.nan if node.outcome is None else node.outcome.z_score,
            "pvalue": np.nan if node.outcome is None else node.outcome.pvalue,
            "cutoff": node.cutoff,
            "n_sim": 0 if node.outcome is None else len(node.outcome.draws),
            "tested": node.outcome is not None,
            "significant": node.status == "significant",
            "status": node.status,
            "cluster": clusters[position],
        }
        for position, node in enumerate(nodes)
    ]
    splits = [np.empty(0, int) if node.sides is None else to_numpy(node.sides) for node in nodes]
    nulls = [np.empty(0) if node.outcome is None else to_numpy(node.outcome.draws) for node in nodes]
    return SigClustTree(
        len(leaves), labels, pd.DataFrame(records), [node.rows for node in nodes], splits, nulls, linkage
    )
