"""How clusters split from one K to the next."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..estimators.analysis import Analysis
from ..estimators.analysis.tables import level_table
from ..estimators.validation import check_integer
from .style import GREY, axes, colour

SPACING = 0.25
"""The share of a column's height that lies between its clusters."""

_BAR = 0.09
"""Half the width of a column's bars."""


def levels(result: Any, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """Plot how the samples flow between the clusters at each K, from an analysis or a `ConsensusClustering`.

    Each column is one K, with a bar for each cluster. A band takes the colour of its samples' cluster at the K in
    use. Bands that only fork show clusters that nest, and bands that cross show an unsteady split. At most `most`
    values of K are drawn, spread over the range, and always the one in use.
    """
    if not isinstance(result, Analysis) and not hasattr(result, "labels_at"):
        raise ValueError("Pass the result of analyze, or a fitted ConsensusClustering.")
    table, labels = (
        (result.levels, result.labels) if isinstance(result, Analysis) else (level_table(result), result.labels_)
    )
    if table.shape[1] < 2:
        raise ValueError("Only one K was fitted, so there is no split to show. The consensus fits a range of K.")
    own = pd.factorize(labels, sort=True)[0]
    sizes = _shown(list(table), own.max() + 1, check_integer("most", most, 2))
    columns = _ordered([pd.factorize(table[size])[0] for size in sizes], own)
    ax, tops = axes(ax, "Number of clusters"), [_tops(each) for each in columns]
    for place, (codes, top) in enumerate(zip(columns, tops)):
        ax.bar(place, np.bincount(codes), 2 * _BAR, top, color="black" if sizes[place] == own.max() + 1 else GREY)
    steps = np.linspace(0, 1, 20)
    for place, (left, right) in enumerate(pairwise(columns)):
        bands = pd.DataFrame({"left": left, "right": right, "own": own}).value_counts().rename("rows").reset_index()
        starts = _offsets(bands, ["left", "right", "own"], tops[place])
        ends = _offsets(bands, ["right", "left", "own"], tops[place + 1])
        for start, end, rows, cluster in zip(starts, ends, bands["rows"], bands["own"]):
            edge, along = start + (end - start) * steps**2 * (3 - 2 * steps), place + _BAR + (1 - 2 * _BAR) * steps
            ax.fill_between(along, edge, edge + rows, color=colour(cluster), alpha=0.7, linewidth=0)
    ax.set_xticks(range(len(sizes)), map(str, sizes))
    ax.set(yticks=[], ylim=(len(own) / (1 - SPACING), 0))
    ax.spines["left"].set_visible(False)
    return ax


def _shown(sizes: list[int], chosen: int, most: int) -> list[int]:
    """Return the values of K to draw. Those far beyond the chosen one say little."""
    sizes = [size for place, size in enumerate(sizes) if place < most or size <= chosen + 2]
    places = np.linspace(0, len(sizes) - 1, min(most, len(sizes))).round().astype(int)
    places[abs(np.array(sizes)[places] - chosen).argmin()] = sizes.index(chosen)
    return [sizes[place] for place in places]


def _ordered(columns: list[np.ndarray], own: np.ndarray) -> list[np.ndarray]:
    """Renumber each column's clusters by where their samples lie in the one before, so that few bands cross."""
    ordered, before = [], own
    for codes in columns:
        places = np.bincount(codes, before + own / (1 + own.max()) / len(own)) / np.bincount(codes)
        ordered.append(before := places.argsort(kind="stable").argsort()[codes])
    return ordered


def _tops(codes: np.ndarray) -> np.ndarray:
    """Return where each cluster's bar starts."""
    sizes = np.bincount(codes)
    return sizes.cumsum() - sizes + (np.arange(len(sizes)) + 0.5) * len(codes) * SPACING / (1 - SPACING) / len(sizes)


def _offsets(bands: pd.DataFrame, order: list[str], tops: np.ndarray) -> pd.Series:
    """Return where each band meets the bar that the first of the `order` names."""
    bands = bands.sort_values(order)
    return (bands.groupby(order[0])["rows"].cumsum() - bands["rows"] + tops[bands[order[0]]]).sort_index()
