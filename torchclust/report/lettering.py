"""Pictures in which names of any script are legible.

matplotlib's font has no Chinese, Japanese, Korean or Indic letters, and draws a box for each. Text with such letters
is left out of the PNG, and set over it as SVG text, which the reader's browser draws with its own fonts.
"""

from __future__ import annotations

import base64
import io
import unicodedata
from html import escape
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font


def _stand_in(text: str, font: Any) -> str:
    """Replace each letter that the font lacks by one of about its width."""
    if text.isascii():
        return text
    has = get_font(findfont(font)).get_char_index
    return "".join(
        each if has(ord(each)) else "W" if unicodedata.east_asian_width(each) in "WF" else "n" for each in text
    )


class _Renderer(RendererAgg):
    """Keeps the text that it cannot draw in `left_out`, as SVG elements."""

    def clear(self) -> None:
        super().clear()
        self.left_out: list[str] = []

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        return super().get_text_width_height_descent(_stand_in(s, prop), prop, ismath)

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, ismath: Any = False, mtext: Any = None
    ) -> None:
        if _stand_in(s, prop) == s:
            return super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
        width, size = self.get_text_width_height_descent(s, prop, False)[0], prop.get_size_in_points() * self.dpi / 72
        self.left_out.append(
            f'<text transform="translate({x:.1f} {y:.1f}) rotate({-angle:g})" font-size="{size:.1f}" '
            f'textLength="{width:.1f}" lengthAdjust="spacingAndGlyphs" fill="{to_hex(gc.get_rgb())}" '
            f'font-weight="{prop.get_weight()}">'
            f"{escape(''.join(each for each in s if each.isprintable()))}</text>"
        )


class Canvas(FigureCanvasAgg):
    """Draws a figure of a fixed size. Make it before drawing anything that measures text."""

    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self.renderer = _Renderer(*self.get_width_height(physical=True), figure.dpi)

    def get_renderer(self) -> Any:
        return self.renderer

    def address(self) -> str:
        """Return the picture as a data URL."""
        self.print_png(buffer := io.BytesIO(), metadata={"Software": None})
        picture = _address("png", buffer.getvalue())
        if not (texts := self.get_renderer().left_out):
            return picture
        size = 'width="{0}" height="{1}" viewBox="0 0 {0} {1}"'.format(*self.get_width_height(physical=True))
        parts = f'<image width="100%" height="100%" href="{picture}"/>{"".join(texts)}'
        drawing = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif">{parts}</svg>'
        return _address("svg+xml", drawing.encode())


def _address(format: str, content: bytes) -> str:
    return f"data:image/{format};base64,{base64.b64encode(content).decode()}"
