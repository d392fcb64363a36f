"""The figures of a sweep over γ."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from sparsegain.results import Status
from sparsegain.scripts.figures.style import BLUE, GREY, ORANGE, VERMILION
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
    plot_thresholding(counts, thresholded, ax)
    if math.isfinite(optimal_cost):
        ax.axhline(optimal_cost, color=GREY, linestyle="--", lw=1.2, label="Dense optimum")
    if max(counts) > 30 * max(min(counts), 3):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if ax.dataLim.ymax > 30 * ax.dataLim.ymin > 0:
        ax.set_yscale("log")
    ax.set(xlabel=structure.capitalize(), ylabel="Cost")
    ax.legend()
    return ax


def plot_thresholding(places: ArrayLike, costs: ArrayLike, ax: Axes) -> None:
    """Draw the baseline, with a cross along the top wherever it lost stability."""
    x, y = np.asarray(places), np.asarray(costs)
    if np.isfinite(y).any():
        finite = np.where(np.isfinite(y), y, np.nan)
        ax.plot(x, finite, ".:", color=ORANGE, lw=1.4, label="Hard thresholding")
    if (lost := np.isinf(y)).any():
        top = np.full(lost.sum(), 0.985)
        label = "Hard thresholding, unstable"
        ax.plot(x[lost], top, "x", color=ORANGE, transform=ax.get_xaxis_transform(), label=label)


def plot_path(sweep: Sweep, counts: Sequence[int], ax: Axes) -> Axes:
    """Draw the count against γ, and mark the points that did not converge."""
    gammas = sweep.gammas
    ax.plot(gammas, counts, color=BLUE, marker="o", markersize=4)
    if (doubtful := np.array([point.status is not Status.CONVERGED for point in sweep])).any():
        heights = np.array(counts)[doubtful]
        ax.plot(gammas[doubtful], heights, "x", color=VERMILION, ms=9, label="Not converged")
        ax.legend()
    if gammas[0] > 0:
        ax.set_xscale("log")
    elif gammas.any():
        ax.set_xscale("symlog", linthresh=gammas[gammas > 0][0])
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.set(xlabel="γ", ylabel=sweep.structure.capitalize())
    return ax
