"""Strips of colour above a heat map, one for the clusters and one for each annotation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.offsetbox import AnchoredOffsetbox, DrawingArea, HPacker, TextArea, VPacker
from matplotlib.patches import Rectangle
from matplotlib.transforms import ScaledTranslation

from ..estimators.preparation.auto import plain_number
from ..estimators.preparation.sheets import amounts, categories, holds_amounts
from .style import colour, plain

MOST_KEYED = 8
"""The commonest values of a category that its key names."""

TRACK_SHARE = 0.035
"""The height of a strip, as a share of the heat map's."""

_PALETTES = ("Dark2", "Set1", "Accent", "Set2")
_AMOUNTS = ("Greens", "Purples", "Greys")


def draw_tracks(codes: np.ndarray, sheet: pd.DataFrame, ax: Axes) -> Axes:
    """Draw the (n,) clusters and a sheet's columns above `ax`, and their keys below it. White is unknown."""
    strips, keys = [to_rgba_array([colour(code) for code in codes])], []
    for place, (name, column) in enumerate(sheet.items()):
        strip, key = _amount(column, place) if holds_amounts(column) else _category(column, place)
        strips.append(strip)
        keys.append(_key_line(name, key))
    above = ax.inset_axes((0, 1.01, 1, TRACK_SHARE * len(strips)))
    above.imshow(np.stack(strips[::-1]), aspect="auto", interpolation="nearest")
    above.set_yticks(range(len(strips)), [plain(name) for name in ["cluster", *sheet]][::-1], fontsize=7)
    above.hlines(np.arange(1, len(strips)) - 0.5, -0.5, len(codes) - 0.5, color="white", linewidth=1.5)
    above.set_xticks([])
    above.spines[:].set_visible(False)
    if keys:
        below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
        where: dict[str, Any] = {"bbox_to_anchor": (0, 0), "bbox_transform": below, "borderpad": 0}
        box = VPacker(children=[*keys], sep=3, align="left")
        ax.add_artist(AnchoredOffsetbox("upper left", child=box, frameon=False, pad=0, **where))
    return above


def _amount(column: pd.Series, place: int) -> tuple[np.ndarray, list[tuple[Any, str]]]:
    values, shades = amounts(column), colormaps[_AMOUNTS[place % len(_AMOUNTS)]].with_extremes(bad="white")
    ends = [str(each)[:10] if column.dtype.kind in "mM" else plain_number(each) for each in column.agg(["min", "max"])]
    return shades(0.15 + 0.85 * values.rank(pct=True).to_numpy()), [(shades(0.15), ends[0]), (shades(1.0), ends[1])]


def _category(column: pd.Series, place: int) -> tuple[np.ndarray, list[tuple[Any, str]]]:
    values = categories(column)
    levels, palette = values.value_counts().index, colormaps[_PALETTES[place % len(_PALETTES)]]
    many = len(levels) > MOST_KEYED
    shades = {level: to_rgba(colour(code) if many else palette(code)) for code, level in enumerate(sorted(levels))}
    key: list[tuple[Any, str]] = [(shades[level], level) for level in sorted(levels[:MOST_KEYED])]
    key += [("none", f"and {len(levels) - MOST_KEYED} more")] * many
    return np.array([shades.get(value, to_rgba("white")) for value in values]), key


def _key_line(name: Any, key: list[tuple[Any, str]]) -> HPacker:
    parts: list[Any] = [TextArea(plain(name), textprops={"size": 8, "weight": "bold"})]
    for shade, label in key:
        swatch = DrawingArea(12, 7)
        swatch.add_artist(Rectangle((5, 0), 7, 7, facecolor=shade))
        parts += [swatch, TextArea(plain(label, 8 + 48 // len(key)), textprops={"size": 8})]
    return HPacker(children=parts, sep=3, align="center")
