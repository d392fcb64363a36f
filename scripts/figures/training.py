"""One training: its learning curve, its model beside the measurements, and the residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from sparsegain.arrays import Array
from sparsegain.scripts.figures.style import (
    BLUE,
    FAINT,
    GREY,
    PALETTE,
    VERMILION,
    integer_ticks,
    mark_optimum,
    mark_unstable,
    plain_label,
)

# More panels or samples than these could not be read.
_MOST_PANELS, _MOST_SAMPLES = 4, 600


def plot_learning_curve(
    steps: Sequence[int], costs: Sequence[float], optimum: float, label: str, ax: Axes
) -> Axes:
    """The cost of the gain against the steps. A cross at the top marks no stabilizing gain."""
    values, finite = np.array(costs), np.isfinite(costs)
    ax.plot(steps, np.where(finite, values, np.nan), color=BLUE, marker="o", markersize=4)
    mark_optimum(ax, optimum, "dense optimum")
    mark_unstable(ax, steps, costs, VERMILION, "no stabilizing gain")
    if np.isinf(values).any():
        ax.margins(y=0.15)
    if finite.any() and values[finite].max() > 10 * values[finite].min() > 0:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="Steps", ylabel=label, xlim=(0, 1.04 * max(*steps, 1)))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def plot_free_run(
    measured: Array, simulated: Array, names: Sequence[str], first_step: int, ax: Axes
) -> Axes:
    """Measured and simulated values of the states with the largest relative errors."""
    ax.set_axis_off()
    errors = np.std(measured - simulated, axis=0) + np.abs(np.mean(measured - simulated, axis=0))
    spreads = measured.std(axis=0)
    shown = np.sort(np.argsort(-errors / np.where(spreads > 0, spreads, 1))[:_MOST_PANELS])
    steps = first_step + np.arange(min(len(measured), _MOST_SAMPLES))
    height = 1 / len(shown)
    for place, state in enumerate(shown):
        panel = ax.inset_axes((0, 1 - (place + 1) * height, 1, 0.9 * height))
        panel.plot(steps, measured[: len(steps), state], color=GREY, lw=1.2, label="measured")
        panel.plot(steps, simulated[: len(steps), state], color=BLUE, lw=1.5, label="model")
        panel.set_ylabel(plain_label(names[state]))
        panel.tick_params(labelbottom=state == shown[-1])
        if not place:
            panel.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    panel.set_xlabel("Step")
    return ax


def plot_residual_correlation(
    correlation: Array, band: float, names: Sequence[str], ax: Axes
) -> Axes:
    """The autocorrelation of each state's residual, over the confidence band of white noise."""
    ax.axhspan(-band, band, color=FAINT, alpha=0.7, linewidth=0, zorder=0.5)
    lags, lines = 1 + np.arange(len(correlation)), []
    worst = np.sort(np.argsort(-np.abs(correlation).max(axis=0))[: len(PALETTE)])
    for colour, state in zip(PALETTE, worst, strict=False):
        lines += ax.plot(lags, correlation[:, state], color=colour, marker="o", markersize=4)
    # The space keeps a name that begins with "_" in the legend.
    ax.legend(lines, [f" {plain_label(names[state])}" for state in worst])
    ax.set(xlabel="Lag, in steps", ylabel="Correlation")
    integer_ticks(ax.xaxis)
    return ax
