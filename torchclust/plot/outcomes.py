"""What is learnt of the clusters afterwards: their survival, and their markers in another cohort."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..estimators.analysis import Analysis
from ..estimators.validation import encode_labels
from .style import GREY, axes, colour, plain

MOST_BANDS, PER_COLUMN = 4, 12
"""The most curves that get confidence bands, and the clusters in a column of a legend."""


def survival(result: Analysis, ax: Axes | None = None) -> Axes:
    """Plot each cluster's Kaplan-Meier curve, with a tick at each censored time, from an analysis with `survival`."""
    if (found := getattr(result, "survival", None)) is None:
        raise ValueError("This analysis has no survival. Give analyze survival=(time, event).")
    ax, names = axes(ax, plain(found.time), "Share without an event"), encode_labels(result.labels)[1].tolist()
    for name, curve in found.curves.groupby("cluster", sort=False):
        shade, censored = colour(names.index(name)), curve[curve["n_censored"] > 0]
        times, chances = np.append(0, curve["time"]), np.append(1, curve["survival"])
        ax.step(times, chances, where="post", color=shade, label=plain(name))
        ax.plot(censored["time"], censored["survival"], "|", color=shade)
        if len(found.clusters) <= MOST_BANDS:
            ax.fill_between(curve["time"], curve["lower"], curve["upper"], step="post", color=shade, alpha=0.15, lw=0)
    ax.set(xlim=(0, None), ylim=(0, 1.03))
    return _with_legend(ax, len(found.clusters))


def replication(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each marker's effect size in the new cohort against that in the first, from the result of `replicate`."""
    if "markers" not in getattr(table, "attrs", ()):
        raise ValueError("Pass the table that replicate returned.")
    markers, names = pd.DataFrame(table.attrs["markers"]), table["cluster"].tolist()
    ax = axes(ax, "Effect size in the first cohort", "Effect size in the new cohort")
    for slope in (0, 1):
        ax.axline((0, 0), slope=slope, color=GREY, linewidth=0.8, linestyle="--" if slope else "-")
    for name, own in markers[markers["cluster"].isin(names)].groupby("cluster", sort=False):
        ax.scatter(own["fitted"], own["new"], s=12, color=colour(names.index(name)), label=plain(name), linewidths=0)
    return _with_legend(ax, markers["cluster"].nunique()) if len(markers) else ax


def _with_legend(ax: Axes, count: int) -> Axes:
    style: dict[str, Any] = {
        "ncols": 1 + (count - 1) // PER_COLUMN,
        "fontsize": 8,
        "handlelength": 1,
        "columnspacing": 1,
    }
    ax.legend(title="Cluster", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **style)
    return ax
