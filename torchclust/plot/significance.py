"""Plots of the tests."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import leaves_list, to_tree
from scipy.stats import norm

from ..estimators import Analysis, SigClustResult, SigClustTree
from ..estimators.partition import SparseHierarchical
from ..estimators.validation import as_table, encode_labels, to_numpy
from .hierarchies import draw_tree
from .style import BLUE, GREY, RED, axes, colour, plain


def null_distribution(result: SigClustResult | SigClustTree | Analysis, ax: Axes | None = None) -> Axes:
    """Plot the simulated statistics against the observed one; for a tree, those of its root.

    For the result of `analyze` it shows the test that decided the verdict.
    """
    if isinstance(result, Analysis):
        result = result.scan or result.tree
    if isinstance(result, SigClustTree):
        draws, (statistic, pvalue) = result.null_distributions[0], result.table.loc[0, ["statistic", "pvalue"]]
    else:
        draws, statistic, pvalue = result.null_distribution, result.statistic, result.pvalue
    ax = axes(ax, "Statistic (lower means clearer clusters)", "Simulated data sets")
    ax.hist(draws, bins=40, color=GREY, label="One Gaussian")
    ax.axvline(statistic, color=RED, linewidth=2, label=f"Observed, p = {pvalue:.2g}")
    ax.locator_params(axis="x", nbins=5)
    ax.legend(ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def gap(result: Analysis, pair: tuple[Any, Any] | None = None, ax: Axes | None = None) -> Axes:
    """Plot two clusters along the direction that best parts them; by default, the pair that decides the verdict.

    Each sample is placed by a direction that was found without it, so noise alone shows no gap.
    """
    pairs = result.pairs
    if pairs.empty:
        raise ValueError("This analysis has no pair of clusters. Give analyze n_clusters=2 to see its best split.")
    if pair is None:
        chosen = pairs.sort_values("decisive", ascending=False, kind="stable")
    else:
        chosen = pairs[pairs["cluster_a"].isin(pair) & pairs["cluster_b"].isin(pair)]
    if chosen.empty:
        raise ValueError(f"There is no pair {pair!r}. Name two of the clusters {sorted(set(result.labels.tolist()))}.")
    row, names = next(chosen.itertuples()), encode_labels(result.labels)[1].tolist()
    places = result.positions.query("cluster_a == @row.cluster_a and cluster_b == @row.cluster_b")
    ax = axes(ax, "Position between the clusters, in standard deviations", "Samples")
    edges = np.histogram_bin_edges(places["position"], int(np.clip(2 * len(places) ** 0.5, 12, 50)))
    groups = [places["position"][places["cluster"] == name] for name in (row.cluster_a, row.cluster_b)]
    colours = [colour(names.index(name)) for name in (row.cluster_a, row.cluster_b)]
    labels = [f"Cluster {plain(name)}" for name in (row.cluster_a, row.cluster_b)]
    ax.hist(groups, edges.tolist(), stacked=True, color=colours, label=labels, edgecolor="white", linewidth=0.5)
    ax.locator_params(axis="y", integer=True)
    size = "too small to measure" if np.isnan(row.gap) else f"{row.gap:.1f} apart, and a gap needs {row.needed:.1f}"
    ax.legend(
        title=f"{row.verdict.capitalize()}: {size}", ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    return ax


def eigenvalues(result: SigClustResult, ax: Axes | None = None) -> Axes:
    """Plot the sample eigenvalues, those of the null, and the noise floor."""
    ax = axes(ax, "Component", "Eigenvalue")
    for values, style in (
        (result.sample_eigenvalues, {"marker": ".", "linestyle": "", "color": BLUE, "label": "Sample"}),
        (result.null_eigenvalues, {"color": RED, "label": f"Null ({result.method})"}),
    ):
        options: dict[str, Any] = style
        ax.loglog(np.arange(1, (values > 0).sum() + 1), values[values > 0], **options)
    if result.noise_variance > 0:
        ax.axhline(result.noise_variance, color=GREY, linestyle="--", label="Noise variance")
    ax.legend(frameon=False)
    return ax


def noise(X: Any, result: SigClustResult, ax: Axes | None = None) -> Axes:
    """Plot the centered entries of the (n, p) rows `X` against the Gaussian noise that the test assumed."""
    if not result.noise_variance > 0:
        raise ValueError("This test has no noise estimate. Plot one with method='soft' or 'hard'.")
    values = to_numpy(as_table(X, allow_nan=True).values)
    values = values[:, values.max(0) > values.min(0)]
    return draw_noise((values - values.mean(0)).ravel(), result, ax)


def draw_noise(entries: np.ndarray, result: SigClustResult, ax: Axes | None) -> Axes:
    """Draw some centered entries against that noise."""
    deviation = result.noise_variance**0.5
    reach = max(np.quantile(np.abs(entries), 0.99), 3 * deviation)
    edges, grid = np.linspace(-reach, reach, 61), np.linspace(-reach, reach, 400)
    ax = axes(ax, "Entry, less its feature's mean", "Density")
    ax.stairs(
        np.histogram(entries, edges)[0] / len(entries) / np.diff(edges), edges, fill=True, color=GREY, label="Data"
    )
    ax.plot(grid, norm.pdf(grid, scale=deviation), color=RED, label="Assumed noise")
    ax.set_ylim(top=1.25 * ax.get_ylim()[1])
    ax.legend(frameon=False)
    return ax


def dendrogram(tree: SigClustTree | SparseHierarchical, ax: Axes | None = None) -> Axes:
    """Plot the tested splits with their p-values, the significant ones in red; or the tree of a sparse hierarchy."""
    if isinstance(tree, SparseHierarchical):
        return draw_tree(tree, axes(ax, "Samples", "Dissimilarity"))
    ax = axes(ax, "Samples", "Samples in the node" if tree.linkage is None else "Ward's distance")
    (_splits if tree.linkage is None else _ward)(tree, ax)
    ax.set_xticks([])
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return ax


def _annotate(ax: Axes, node: Any, x: float, y: float) -> None:
    if node.tested:
        style: dict[str, Any] = {"color": RED if node.significant else "#555555", "fontsize": 9, "ha": "center"}
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.annotate(f"p = {node.pvalue:.2g}", (x, y), (0, 5), textcoords="offset points", bbox=box, **style)


def _splits(tree: SigClustTree, ax: Axes) -> None:
    nodes = list(tree.table.itertuples())

    def draw(node: Any, left: float) -> None:
        _annotate(ax, node, left + node.size / 2, node.size)
        children = [child for child in nodes if child.parent == node.node]
        if not children:
            ax.bar(left + node.size / 2, node.size, 0.9 * node.size, color=GREY, alpha=0.5)
            ax.text(left + node.size / 2, node.size / 2, str(node.size), ha="center", va="center")
            return
        first, second = children
        xs = np.repeat([left + first.size / 2, left + first.size + second.size / 2], 2)
        ax.plot(xs, [first.size, node.size, node.size, second.size], color=RED)
        draw(first, left)
        draw(second, left + first.size)

    draw(nodes[0], 0)


def _ward(tree: SigClustTree, ax: Axes) -> None:
    count = len(tree.labels)
    places, member = list(np.argsort(leaves_list(tree.linkage)).astype(float)), list(range(count))
    reached = {(rows.min(), len(rows)): node for rows, node in zip(tree.members, tree.table.itertuples())}
    for merge in to_tree(tree.linkage, rd=True)[1][count:]:
        left, right = merge.left, merge.right
        places.append((places[left.id] + places[right.id]) / 2)
        member.append(min(member[left.id], member[right.id]))
        node = reached.get((member[-1], merge.count))
        shade = RED if node is not None and node.significant else colour(tree.labels[member[-1]])
        xs = np.repeat([places[left.id], places[right.id]], 2)
        ax.plot(xs, [left.dist, merge.dist, merge.dist, right.dist], color=shade, linewidth=1.2)
        if node is not None:
            _annotate(ax, node, places[-1], merge.dist)
