"""The networks of a mixture with sparse precisions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .style import BLUE, GREY, RED, axes, plain

LINES: dict[str, tuple[Any, str]] = {
    "equal": ("solid", "Equal in all clusters"),
    "shared": ((0, (4, 1.5)), "In all, with other values"),
    "specific": ((0, (1, 1)), "Absent or reversed in another"),
}
"""The line and the legend's words for each `status` of an edge."""


def network(estimator: Any, cluster: Any = None, ax: Axes | None = None, *, top: int = 25) -> Axes:
    """Plot the `top` partial correlations of a cluster, by default the first. Red is positive and blue negative.

    Where the clusters' networks differ, the style of a line shows what the other clusters have there.
    """
    model = getattr(estimator, "best_estimator_", estimator)
    edges, cluster = model.edges(), model.classes_[0] if cluster is None else cluster
    if cluster not in model.classes_.tolist():
        raise ValueError(f"There is no cluster {cluster!r}. Choose from {model.classes_.tolist()}.")
    networks_differ = (edges["status"] != "equal").any()
    edges, ax = edges[edges["cluster"] == cluster].head(top), axes(ax)
    ax.set_axis_off()
    if edges.empty:
        ax.text(0.5, 0.5, "No edges at this penalty", ha="center", transform=ax.transAxes)
        return ax
    ends, names = pd.factorize(edges[["feature_a", "feature_b"]].to_numpy().ravel())
    ends, values = ends.reshape(-1, 2), edges["partial_correlation"].to_numpy()
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(names),) * 2).tocsr()
    angles = 2 * np.pi * np.argsort(reverse_cuthill_mckee(graph)) / len(names)  # Neighbours sit close together.
    points = np.stack([np.cos(angles), np.sin(angles)], 1)
    middles = points[ends].mean(1, keepdims=True) * 0.3
    along = np.linspace(0, 1, 20)[:, None]
    arcs = (1 - along) ** 2 * points[ends[:, :1]] + 2 * along * (1 - along) * middles + along**2 * points[ends[:, 1:]]
    widths = 0.5 + 2.5 * abs(values) / abs(values).max()
    colours, styles = [RED if value > 0 else BLUE for value in values], [LINES[each][0] for each in edges["status"]]
    ax.add_collection(LineCollection(list(arcs), colors=colours, linewidths=widths, linestyles=styles))
    if networks_differ:
        keys = [Line2D([], [], color="black", linestyle=style, label=words) for style, words in LINES.values()]
        ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0.03), fontsize=7, frameon=False)
    ax.scatter(points[:, 0], points[:, 1], s=18, color=GREY, zorder=3)
    for name, angle, (x, y) in zip(names, np.degrees(angles), 1.06 * points):
        side: dict[str, Any] = {"rotation": angle + 180 * (x < 0), "ha": "right" if x < 0 else "left"}
        ax.text(x, y, plain(name), fontsize=7, va="center", rotation_mode="anchor", **side)
    ax.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
    return ax
