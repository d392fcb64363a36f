"""The colours, axes and markings that all figures share."""

from __future__ import annotations

import io
import math
import warnings
import zlib
from collections.abc import Callable

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D
from numpy.typing import ArrayLike
from PIL import Image

from sparsegain.scripts.terminal.console import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072b2", "#d55e00", "#009e73"
ORANGE, PURPLE, SKY = "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY, FAINT = "#17222e", "#7b8794", "#d5dbe1"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_DPI = 150  # sharp on dense screens, with a large network's chart under 1 MB
_PAD = 0.08  # inches around a chart
_STYLE = {
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.titley": 1.0,  # else every drawing measures all labels to place the title
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "font.size": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "text.color": INK,
    "text.hinting": "no_hinting",  # it takes long, and at this resolution changes little
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's Axes, or that of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def plain_label(name: str, longest: int = 18) -> str:
    """A user's name, shortened, and kept from being read as mathematics."""
    name = printable(" ".join(name.split()))
    if len(name) > longest:
        # Names often differ only at the end.
        name = f"{name[: longest - 7]}…{name[-6:]}"
    return name.replace("$", r"\$")


def render_png(draw: Callable[[Axes], object], size: tuple[float, float]) -> bytes:
    """What ``draw`` puts on a new Axes, in our style and without pyplot."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the tables.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not")
        canvas = FigureCanvasAgg(Figure(figsize=size, dpi=_DPI))
        ax = canvas.figure.add_axes((0.08, 0.1, 0.9, 0.88))
        ax.set_prop_cycle(color=PALETTE)
        draw(ax)
        _fill_figure(ax)
        canvas.draw()
    buffer = io.BytesIO()
    # Runs of one colour are nearly all that a chart has to compress, and are quick to find.
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(buffer, "png", compress_level=1, compress_type=zlib.Z_RLE, dpi=(_DPI, _DPI))
    return buffer.getvalue()


def _fill_figure(ax: Axes) -> None:
    """Leave just room for the labels. Matplotlib's layout engines take longer than the drawing."""
    outer, page = ax.get_tightbbox(for_layout_only=True) or ax.bbox, ax.figure.bbox
    margins = np.abs(outer.get_points() - ax.bbox.get_points()) + _PAD * _DPI
    (left, bottom), (right, top) = np.minimum(margins / page.size, 0.45)
    # Pinned where they were just placed, the axis labels need not be placed again.
    below = Affine2D().translate(0, ax.xaxis.label.get_position()[1] - ax.bbox.y0)
    beside = Affine2D().translate(ax.yaxis.label.get_position()[0] - ax.bbox.x0, 0)
    ax.xaxis.set_label_coords(0.5, 0, ax.transAxes + below)
    ax.yaxis.set_label_coords(0, 0.5, ax.transAxes + beside)
    ax.set_position((left, bottom, 1 - left - right, 1 - bottom - top))


def log_scale(ax: Axes) -> None:
    """A logarithmic y axis with plain labels, since typeset powers of ten are slow to make."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())


def integer_ticks(axis: Axis, most: int = 10) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def show_message(ax: Axes, text: str) -> None:
    """Write ``text`` in the middle of a chart that has nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=ax.transAxes)


def mark_optimum(ax: Axes, cost: float, label: str = "Dense optimum") -> None:
    """A dashed line at the least cost, if that is known."""
    if math.isfinite(cost):
        ax.axhline(cost, color=GREY, linestyle="--", lw=1.2, label=label)


def mark_unstable(ax: Axes, x: ArrayLike, costs: ArrayLike, colour: str, label: str) -> None:
    """A cross along the top of the chart wherever the cost is infinite."""
    if (places := np.asarray(x)[np.isinf(costs)]).size:
        top, frame = np.full(len(places), 0.98), ax.get_xaxis_transform()
        ax.plot(places, top, "x", color=colour, transform=frame, label=label)
