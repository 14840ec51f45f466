"""What the plots share."""

from __future__ import annotations

from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes

# Okabe and Ito's colours stay distinct under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
BLUE, RED, GREY = "#0072B2", "#D55E00", "#999999"


def colour(index: int) -> Any:
    """Return a cluster's colour."""
    return _COLOURS[index] if index < len(_COLOURS) else colormaps["tab20b"](7 * index % 20)


def axes(ax: Axes | None, xlabel: str = "", ylabel: str = "") -> Axes:
    """Return labelled axes without a box."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def plain(name: Any, most: int = 24) -> str:
    """Shorten a name, and keep Matplotlib from reading it as mathematics."""
    text = " ".join(str(name).split())
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")
