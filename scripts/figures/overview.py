"""The losses of several designs, by system."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from sparsegain.scripts.figures.style import MARKERS, plain_label


def plot_overview(
    curves: Mapping[str, Sequence[tuple[int, float]]], structure: str, ax: Axes
) -> Axes:
    """Draw each system's (count, loss) pairs as one line."""
    lines = [
        ax.plot(*zip(*sorted(points), strict=True), marker=marker)[0]
        for points, marker in zip(curves.values(), itertools.cycle(MARKERS))
    ]
    ax.legend(lines, [plain_label(name, 40) for name in curves])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=structure.capitalize(), ylabel="Cost above the dense optimum")
    return ax
