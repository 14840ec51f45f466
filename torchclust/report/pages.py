"""Self-contained HTML pages. Every name is escaped, and every picture is inside the page."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from .lettering import Canvas

PICTURE_INCHES, DOTS_PER_INCH = (5.2, 3.9), 160
"""The size of a picture that shares a line with another."""


def page(template: str, **values: Any) -> str:
    """Fill in a template."""
    environment = Environment(loader=PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = _cell
    return environment.get_template(template).render(**values)


def figure(caption: str, draw: Callable[..., Any], inches: tuple[float, float] = PICTURE_INCHES) -> tuple[str, str]:
    """Return a caption with its picture, which `draw` makes on the axes `ax`."""
    return caption, _picture(draw, inches)


def _picture(draw: Callable[..., Any], inches: tuple[float, float]) -> str:
    canvas = Canvas(Figure(figsize=inches, dpi=DOTS_PER_INCH, layout="constrained"))
    draw(ax=canvas.figure.subplots())
    return canvas.address()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
