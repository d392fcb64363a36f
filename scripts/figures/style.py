"""The look that all figures share."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from sparsegain.scripts.terminal.console import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072b2", "#d55e00", "#009e73"
ORANGE, PURPLE, SKY = "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY, FAINT = "#17222e", "#7b8794", "#d5dbe1"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_DPI = 170  # sharp on dense screens, with a large network's chart under 1 MB
_LOOK = {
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
    """What ``draw`` puts on a new Axes, in our look and without pyplot."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _LOOK]), warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the tables.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not")
        figure = Figure(figsize=size, dpi=_DPI, layout="constrained")
        ax = figure.add_subplot()
        ax.set_prop_cycle(color=PALETTE)
        draw(ax)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
    return buffer.getvalue()
