"""The tree of a sparse hierarchical clustering, and the features that make it."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.cluster.hierarchy import leaves_list, linkage
from sklearn.utils.validation import check_is_fitted

from .clusters import draw_scores, standard_scores
from .style import GREY, axes, colour, plain

MOST_LEAVES_NAMED, TREE_SHARE = 60, 0.3
"""Samples are named if there are at most this many. The tree takes this share of the height."""


def hierarchy(X: Any, estimator: Any, ax: Axes | None = None, *, top: int = 30) -> Axes:
    """Plot the dendrogram of a `SparseHierarchical` over a heat map of its `top` features in the fitted (n, p) `X`.

    Branches have their cluster's colour. Features that vary together are drawn together.
    """
    check_is_fitted(estimator, "linkage_matrix_", msg="Pass a fitted SparseHierarchical.")
    scores, order = standard_scores(X, estimator, top, None)[0], leaves_list(estimator.linkage_matrix_)
    if scores.shape[1] > 2:
        scores = scores.iloc[:, leaves_list(linkage(scores.fillna(0).T, "average"))]
    ax = axes(ax)
    ax.set_axis_off()
    tree, cells = ax.inset_axes((0, 1 - TREE_SHARE, 1, TREE_SHARE)), ax.inset_axes((0, 0, 1, 0.99 - TREE_SHARE))
    draw_tree(estimator, axes(tree, ylabel="Dissimilarity"))
    image = draw_scores(scores.iloc[order], cells)
    named = len(order) <= MOST_LEAVES_NAMED
    cells.set_xticks(
        range(len(order) * named), map(plain, scores.index[order] if named else []), fontsize=6, rotation=90
    )
    ax.figure.colorbar(image, ax=ax, label="Z-score", shrink=0.5, anchor=(0, 0.1))
    return ax


def draw_tree(estimator: Any, ax: Axes) -> Axes:
    """Draw the merges, with the leaves at 0, 1, ... in SciPy's order."""
    merges, count = estimator.linkage_matrix_, len(estimator.labels_)
    places = list(np.argsort(leaves_list(merges)).astype(float))
    heights, clusters, lines = [0.0] * count + merges[:, 2].tolist(), estimator.labels_.tolist(), []
    for (left, right), height in zip(merges[:, :2].astype(int), merges[:, 2]):
        xs = np.repeat([places[left], places[right]], 2)
        lines.append(np.column_stack([xs, [heights[left], height, height, heights[right]]]))
        places.append(xs.mean())
        clusters.append(clusters[left] if clusters[left] == clusters[right] else None)
    shades = [GREY if cluster is None else colour(cluster) for cluster in clusters[count:]]
    ax.add_collection(LineCollection(lines, colors=shades, linewidths=1.2))
    ax.set(xlim=(-0.5, count - 0.5), ylim=(0, 1.05 * max(heights) or 1), xticks=[])
    ax.spines["bottom"].set_visible(False)
    return ax
