"""Pictures of all samples at once: a map of their neighbourhoods, and the consensus matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from sklearn.manifold import TSNE

from ..estimators.analysis import Analysis
from ..estimators.validation import encode_labels
from .style import RED, axes, colour, plain

MOST_IN_LEGEND, MOST_MARKED = 8, 8
"""More clusters are named where they lie. A scatter names this many of the samples that it rings."""

MOST_MAPPED, MOST_IN_MATRIX = 1000, 500
"""The samples in a map, and in a consensus matrix."""


def draw_points(
    points: np.ndarray, codes: np.ndarray, names: np.ndarray, samples: Any, marked: np.ndarray | None, ax: Axes
) -> Axes:
    """Draw (n, 2) points by cluster, and ring those in the (n,) mask `marked`."""
    size, many = (
        float(np.clip(1200 * ax.figure.bbox.width / ax.figure.dpi / len(points), 7, 28)),
        len(names) > MOST_IN_LEGEND,
    )
    groups = [points[codes == code] for code in range(len(names))]
    drawn = [
        ax.scatter(own[:, 0], own[:, 1], s=size, color=colour(code), marker="os^Dv"[code % 5], linewidths=0)
        for code, own in enumerate(groups)
    ]
    if marked is not None:
        rows = np.flatnonzero(marked)
        ax.scatter(points[rows, 0], points[rows, 1], s=140, facecolors="none", edgecolors=RED, linewidths=1.5)
        for row in rows[:MOST_MARKED]:
            side: dict[str, Any] = {"ha": "right" if points[row, 0] > 0 else "left", "va": "center", "fontsize": 8}
            offset = -9 if points[row, 0] > 0 else 9, 0
            ax.annotate(plain(samples[row]), tuple(points[row, :2]), offset, textcoords="offset points", **side)
    if not many:
        where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "markerscale": (28 / size) ** 0.5}
        ax.legend(drawn, list(map(plain, names)), title="Cluster", frameon=False, **where)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for name, own in zip(names, groups):
        if many and len(own):  # The name stands on a sample, since a cluster's middle may lie between its parts.
            x, y = own[np.linalg.norm(own[:, None] - own[:: len(own) // 100 + 1], axis=2).sum(1).argmin()]
            ax.text(x, y, plain(name), ha="center", va="center", fontsize=9, weight="bold", path_effects=halo)
    return ax


def _spaced(codes: np.ndarray, count: int) -> np.ndarray:
    """Return about `count` positions in the order of their clusters, with some of every cluster."""
    members = (np.flatnonzero(codes == code) for code in np.unique(codes))
    sizes = ((own, min(len(own), max(len(own) * count // len(codes), 3))) for own in members)
    return np.concatenate([own[np.linspace(0, len(own) - 1, size).astype(int)] for own, size in sizes])


def sample_map(result: Analysis, ax: Axes | None = None) -> Axes:
    """Plot the samples of an analysis by t-SNE of their leading components, in which many clusters can be told apart.

    Neighbours stay together, but the distances and gaps between groups mean nothing. At most about 1000 are drawn.
    """
    if not isinstance(result, Analysis) or result.exhibit is None:
        raise ValueError("Pass a result that analyze has made with this release.")
    (codes, names), exhibit = encode_labels(result.labels), result.exhibit
    shown = _spaced(codes[exhibit.rows], MOST_MAPPED)
    scores, rows = np.pad(exhibit.scores[shown], ((0, 0), (0, 1))), exhibit.rows[shown]
    perplexity = min(30, (len(rows) - 1) / 3)
    points = TSNE(perplexity=perplexity, max_iter=500, random_state=0).fit_transform(scores / abs(scores).max())
    ax = axes(ax, "t-SNE 1", "t-SNE 2")
    ax.set(xticks=[], yticks=[])
    return draw_points(points, codes[rows], names, result.clusters.index[rows], None, ax)


def consensus(estimator: Any, ax: Axes | None = None) -> Axes:
    """Plot the share of the vote that puts each two samples together, from an analysis or a `ConsensusClustering`.

    Samples are ordered by cluster, the most confident first. At most about 500 are drawn.
    """
    model = estimator.model if isinstance(estimator, Analysis) else estimator
    model = getattr(model, "clustering_", model)
    if not hasattr(model, "_votes"):
        raise ValueError("Pass a fitted ConsensusClustering, or an analysis by that method.")
    rows = _spaced(model.labels_, MOST_IN_MATRIX)
    rows = rows[np.lexsort((-model.confidence_[rows, model.labels_[rows]], model.labels_[rows]))]
    ax, sizes = axes(ax, "Samples, by cluster"), np.bincount(model.labels_[rows])
    image = ax.imshow(model._together(rows), "Blues", vmin=0, vmax=1, interpolation="nearest")
    middles, step = sizes.cumsum() - sizes / 2 - 0.5, len(sizes) // 14 + 1
    for set_ticks in (ax.set_xticks, ax.set_yticks):
        set_ticks(middles[::step], [str(code) for code in range(0, len(sizes), step)], fontsize=7)
    ax.figure.colorbar(image, ax=ax, label="Share of the vote", shrink=0.7)
    return ax
