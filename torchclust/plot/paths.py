"""The plot of a regularization path."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..estimators.validation import check_integer
from .style import GREY, axes, colour, plain

MOST_LINES = 5000
"""Of the features that are not named, at most this many values are drawn: the largest."""

FEW_STRENGTHS = 12
"""Up to this many strengths are marked on the lines."""

_LINE_STYLES = ("-", "--", ":", "-.")
"""One for each cluster, in turn."""


def path(path: Any, ax: Axes | None = None, *, top: int = 8) -> Axes:
    """Plot each value of the penalized parameter against the strength, and mark the lowest BIC.

    The `top` features that stay selected longest are coloured and named, with a line style for each cluster. Of
    precision matrices the entries off the diagonal are drawn, and named by their pair of features.
    """
    if not hasattr(path, "strengths") or not hasattr(path, "table"):
        raise TypeError(f"plot.path needs the result of regularization_path, got a {type(path).__name__}.")
    order, names = np.argsort(path.strengths, kind="stable"), path.feature_names
    strengths, values = path.strengths[order], path.values[order]
    if values.ndim == 4 and values.shape[2:] == (len(names),) * 2:
        first, second = np.triu_indices(len(names), 1)
        values, label = (
            values[..., first, second],
            lambda column: f"{plain(names[first[column]])}, {plain(names[second[column]])}",
        )
    else:
        values = values.reshape(len(values), -1, values.shape[-1] if values.ndim > 1 else 1)
        label = lambda column: plain(names[column] if values.shape[-1] == len(names) else column)  # noqa: E731
    by_feature = values.shape[-1] == len(names) and path.support.any()
    lifetime = (path.support if by_feature else values.any(1)).sum(0)
    ranking = np.lexsort((-np.abs(values).sum((0, 1)), -lifetime))
    named = ranking[: check_integer("top", top, 0)]
    ax = axes(ax, "Strength", plain(path.parameter if isinstance(path.parameter, str) else path.parameter[0]))
    others = values[..., ranking[len(named) : len(named) + MOST_LINES // values.shape[1]]].reshape(len(values), -1).T
    segments = np.stack([np.broadcast_to(strengths, others.shape), others], -1)
    ax.add_collection(LineCollection(list(segments), colors=GREY, linewidths=0.5, alpha=0.4))
    marker = "." if len(strengths) <= FEW_STRENGTHS else None
    for index, column in enumerate(named):
        for row, line in enumerate(values[..., column].T):
            style = _LINE_STYLES[row % len(_LINE_STYLES)]
            ax.plot(strengths, line, style, marker=marker, color=colour(index), label=None if row else label(column))
    sound = path.table[path.table["converged"]]
    if len(sound):
        ax.axvline(sound["strength"][sound["bic"].idxmin()], color="black", linewidth=0.8, label="Lowest BIC")
    if strengths[0] > 0:
        ax.set_xscale("log", base=2)
    elif strengths[-1] > 0:
        ax.set_xscale("symlog", base=2, linthresh=strengths[strengths > 0][0])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.autoscale_view()
    if len(named) or len(sound):
        ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
