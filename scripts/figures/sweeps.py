"""Sweeps over γ: one of the user's, or the paper's beside the published runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter
from numpy.typing import ArrayLike

from sparsegain.arrays import Array
from sparsegain.results import FrontierPoint, Status
from sparsegain.scripts.analysis.paper import PublishedRun
from sparsegain.scripts.figures.frontier import scale_axes
from sparsegain.scripts.figures.style import (
    BLUE,
    INK,
    MARKERS,
    ORANGE,
    PALETTE,
    VERMILION,
    integer_ticks,
    mark_optimum,
    mark_unstable,
)
from sparsegain.sweeps import Sweep


def plot_trade_off(
    counts: Sequence[int],
    costs: ArrayLike,
    thresholded: Sequence[float],
    optimal_cost: float,
    structure: str,
    ax: Axes,
) -> Axes:
    """Draw cost against count, beside the cost of hard thresholding to the same counts."""
    ax.plot(counts, costs, color=BLUE, marker="o", markersize=4, label="Sweep")
    _plot_thresholding(counts, thresholded, ax)
    mark_optimum(ax, optimal_cost)
    scale_axes(ax, counts, structure, ax.dataLim.ymax, ax.dataLim.ymin)
    ax.set_ylabel("Cost")
    ax.legend()
    return ax


def _plot_thresholding(x: ArrayLike, costs: ArrayLike, ax: Axes) -> None:
    if (stable := np.isfinite(costs)).any():
        shown = np.where(stable, costs, np.nan)
        ax.plot(x, shown, ".:", color=ORANGE, lw=1.4, label="Hard thresholding")
    mark_unstable(ax, x, costs, ORANGE, "Hard thresholding, unstable")


def plot_path(sweep: Sweep, counts: Sequence[int], ax: Axes) -> Axes:
    """Draw the count against γ, and mark the points that did not converge."""
    gammas = sweep.gammas
    ax.plot(gammas, counts, color=BLUE, marker="o", markersize=4)
    if (unconverged := np.array([point.status is not Status.CONVERGED for point in sweep])).any():
        heights = np.array(counts)[unconverged]
        ax.plot(gammas[unconverged], heights, "x", color=VERMILION, ms=9, label="Not converged")
        ax.legend()
    if gammas[0] > 0:
        ax.set_xscale("log")
    elif gammas.any():
        ax.set_xscale("symlog", linthresh=gammas[gammas > 0][0])
    integer_ticks(ax.yaxis, 6)
    ax.set(xlabel="γ", ylabel=sweep.structure.capitalize())
    return ax


def plot_cost_against_sparsity(
    sweeps: Mapping[str, Sweep],
    published: Sequence[PublishedRun],
    frontier: Sequence[FrontierPoint],
    thresholded: Sequence[FrontierPoint],
    total: int,
    ax: Axes,
) -> Axes:
    """Sweeps are placed by the paper's measure of sparsity, and the baselines by exact zeros."""
    _plot_methods(sweeps, published, "sparsity", "cost", ax)
    left = max(min(point.sparsity for point in next(iter(sweeps.values()))) - 0.12, -0.03)
    top = 1.5 * ax.dataLim.ymax

    def placed(points: Sequence[FrontierPoint]) -> Array:
        pairs = np.array([(1 - point.count / total, point.cost) for point in points]).reshape(-1, 2)
        return pairs[pairs[:, 0] >= left - 0.1].T

    ax.plot(*placed(frontier), color=INK, lw=1.6, label="Frontier of design")
    places, costs = placed(thresholded)
    _plot_thresholding(places, costs, ax)
    ax.set(xlabel="Sparsity", ylabel="Cost", yscale="log", xlim=(left, 1.01))
    ax.set_ylim(0.9 * ax.dataLim.ymin, top)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.legend(loc="upper left", fontsize=8, borderaxespad=1.5)
    return ax


def plot_time(sweeps: Mapping[str, Sweep], published: Sequence[PublishedRun], ax: Axes) -> Axes:
    _plot_methods(sweeps, published, "gamma", "seconds", ax)
    ax.set(xlabel="γ", ylabel="Wall-clock seconds", xscale="log", yscale="log")
    ax.legend(fontsize=8, ncols=2)
    return ax


def plot_minima(function: Callable[[Array], Array], minima: Sequence[float], ax: Axes) -> Axes:
    x = np.linspace(min(minima) - 2, max(minima) + 2, 400)
    ax.plot(x, function(x), color=BLUE)
    for place, height in zip(minima, function(np.array(minima)), strict=True):
        ax.plot(place, height, "o", color=VERMILION)
        ax.annotate(
            f"{place:.3f}", (place, height), (0, 12), textcoords="offset points", ha="center"
        )
    ax.set(xlabel="x", ylabel="f(x)")
    return ax


def _plot_methods(
    sweeps: Mapping[str, Sweep], published: Sequence[PublishedRun], x: str, y: str, ax: Axes
) -> None:
    """Our sweeps as lines with solid markers, and the published runs as hollow markers."""
    for index, (method, sweep) in enumerate(sweeps.items()):
        # Each line is thinner than the last, since they often coincide.
        colour, marker, width, name = PALETTE[index], MARKERS[index], 3 / 2**index, method.title()
        ours = [(getattr(point, x), getattr(point, y)) for point in sweep]
        ax.plot(*zip(*ours, strict=True), color=colour, marker=marker, ms=3, lw=width, label=name)
        theirs = [(getattr(run, x), getattr(run, y)) for run in published if run.method == method]
        if theirs:
            ax.plot(
                *zip(*theirs, strict=True),
                marker,
                color=colour,
                markerfacecolor="none",
                markeredgewidth=0.8,
                label=f"{name}, published",
            )
