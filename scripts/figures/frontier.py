"""Cost against the number of links, actuators or sensors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import (
    LogLocator,
    NullLocator,
    PercentFormatter,
)

from sparsegain.results import Design, FrontierPoint
from sparsegain.scripts.figures.style import (
    BLUE,
    GREEN,
    MARKERS,
    VERMILION,
    axes_or_new,
    integer_ticks,
    log_scale,
    mark_optimum,
    plain_label,
)
from sparsegain.scripts.terminal.formatting import percent, plain_structure


def plot_frontier(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the least cost found at each count, over its lower bound and the dense optimum.

    Parameters
    ----------
    design
        The design whose ``frontier`` is drawn. A star marks the design itself.
    ax
        Where to draw. A new figure by default.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from sparsegain.agents import ModelBasedAgent
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.scripts.figures import plot_frontier
    >>> plot_frontier(ModelBasedAgent(load_system("chain")).design(keep=6)).get_xlabel()
    'Links'
    """
    ax = axes_or_new(ax)
    chosen = FrontierPoint(design.wiring.count(design.gain, design.structure), design.cost)
    points = [point for point in design.frontier if math.isfinite(point.cost)] or [chosen]
    counts, costs = [point.count for point in points], [point.cost for point in points]
    ax.plot(counts, costs, color=BLUE, marker="o", markersize=3, label="Best found")
    size = f"{chosen.count:,} {plain_structure(design.structure)}"
    ax.plot(
        chosen.count,
        chosen.cost,
        "*",
        color=VERMILION,
        markersize=17,
        markeredgecolor="white",
        label=f"Chosen: {size}, loss {percent(design.loss)}",
    )
    best = "Dense optimum" if design.accuracy is None else "Stand-in for the optimum"
    mark_optimum(ax, design.optimal_cost, best)
    if bounds := [
        (point.count, point.cost) for point in design.frontier_bounds if math.isfinite(point.cost)
    ]:
        places, floors = zip(*bounds, strict=True)
        # A bound holds for every smaller count too, so it is drawn in steps.
        ax.fill_between(
            places,
            design.optimal_cost,
            floors,
            step="pre",
            color=GREEN,
            alpha=0.25,
            lw=0,
            label="Ruled out by the lower bound",
        )

    scale_axes(ax, [*counts, chosen.count], design.structure, max(costs), design.optimal_cost)
    ax.set_ylabel("Cost" if design.estimate is None else "Estimated cost")
    ax.legend(loc="upper right")
    return ax


def plot_overview(
    curves: Mapping[str, Sequence[tuple[int, float]]], structure: str, ax: Axes
) -> Axes:
    """Draw each system's (count, loss) pairs as one line."""
    lines = [
        ax.plot(*zip(*sorted(points), strict=True), marker=marker)[0]
        for points, marker in zip(curves.values(), itertools.cycle(MARKERS))
    ]
    ax.legend(lines, [plain_label(name, 40) for name in curves])
    integer_ticks(ax.xaxis)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=plain_structure(structure).capitalize(), ylabel="Cost above the dense optimum")
    return ax


def scale_axes(ax: Axes, counts: Sequence[int], structure: str, top: float, bottom: float) -> None:
    """Make each axis logarithmic if its range is wide. Costs run from ``bottom`` to ``top``."""
    fewest, most = min(counts), max(counts)
    if most > 10 * max(fewest, 3):
        # A count of zero has no place on a plain logarithmic axis.
        if fewest:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=1, linscale=0.4)
            ax.set_xlim(-0.4, 1.5 * most)
        if most <= 300 * fewest:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        integer_ticks(ax.xaxis, 6)
    ax.xaxis.set_major_formatter("{x:,.6g}")
    ax.set_xlabel(plain_structure(structure).capitalize())
    if top > 30 * bottom > 0:
        log_scale(ax)
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
