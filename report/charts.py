"""Matplotlib drawings as images that a page can hold."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure as Canvas

from .page import Figure

BLUE, ORANGE, RED, PURPLE, GREY, INK = "#1f66b0", "#e08a1e", "#c8372d", "#7a52a8", "#9aa7b3", "#1c2733"
HALF_INCHES, WIDE_INCHES, NARROW_INCHES = 5.6, 11.5, 4.0
SHARE_LIMITS = -0.02, 1.02
"""Of an axis from 0 to 1, with room for a dot at either end."""

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a channel may be called $x$
    "svg.fonttype": "none",  # the browser has the glyphs for any name
    "svg.hashsalt": "preictal",
    "font.size": 10,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "xtick.color": INK,
    "ytick.color": INK,
}

Drawing = Callable[[Canvas], None]


def _image(draw: Drawing, width: float, height: float) -> str:
    file = io.BytesIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Canvas((width, height), layout="constrained")
        draw(canvas)
        canvas.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def chart(title: str, draw: Drawing, note: str = "", height: float = 3.3) -> Figure:
    """Half as wide as the page. `height` is in inches."""
    return Figure(title, _image(draw, HALF_INCHES, height), note)


def wide_chart(title: str, draw: Drawing, note: str = "", height: float = 2.6) -> Figure:
    """As wide as the page, and drawn again for a phone, where its legend needs more room."""
    return Figure(title, _image(draw, WIDE_INCHES, height), note, _image(draw, NARROW_INCHES, height + 0.5))
