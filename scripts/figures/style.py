"""The colours, axes and markings that all figures share."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from sparsegain.scripts.terminal.console import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072b2", "#d55e00", "#009e73"
ORANGE, PURPLE, SKY = "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY, FAINT = "#17222e", "#7b8794", "#d5dbe1"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_DPI = 170  # sharp on dense screens, with a large network's chart under 1 MB
_STYLE = {
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "font.size": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "text.color": INK,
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
        figure = Figure(figsize=size, dpi=_DPI, layout="constrained")
        ax = figure.add_subplot()
        ax.set_prop_cycle(color=PALETTE)
        draw(ax)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
    return buffer.getvalue()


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
