"""Estimated gradients beside the exact one, their bias and spread, and descents under each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import MaxNLocator

from sparsegain.scripts.figures.learning import percent_ticks, place_of
from sparsegain.scripts.figures.style import GREY, INK, MARKERS, PALETTE, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sparsegain.agents import DescentTrial, GradientErrors
    from sparsegain.arrays import Array

# Objectives closer to the least than this share are alike for every purpose.
_CLOSE = 1e-4


def plot_gradients(gradients: Mapping[str, Array], ax: Axes | None = None) -> Axes:
    """Each gradient as a grid of colours, side by side and on the scale of the first."""
    ax = axes_or_new(ax)
    ax.set_axis_off()
    size = 1.2 * np.abs(next(iter(gradients.values()))).max()
    width = 0.94 / len(gradients)
    for place, (name, gradient) in enumerate(gradients.items()):
        panel = ax.inset_axes((place * width, 0, 0.92 * width, 1))
        image = panel.imshow(gradient, cmap="RdBu_r", vmin=-size, vmax=size, aspect="auto")
        panel.set(title=name, xlabel="State", ylabel="" if place else "Input")
        panel.tick_params(labelleft=not place)
        panel.grid(False)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.figure.colorbar(image, cax=ax.inset_axes((0.94, 0, 0.012, 1)))
    return ax


def plot_bias_and_spread(errors: Sequence[GradientErrors], ax: Axes | None = None) -> Axes:
    """The root of each estimator's variance against the steps, and any bias that the seeds show."""
    ax = axes_or_new(ax)
    for name in sorted({row.estimator for row in errors}, key=place_of):
        own = [row for row in errors if row.estimator == name]
        spreads = [(row.steps, row.variance**0.5) for row in own if row.variance > 0]
        biases = [(row.steps, row.squared_bias**0.5) for row in own if row.biased]
        colour, marker = PALETTE[place_of(name)], MARKERS[place_of(name)]
        for points, what, line, fill in (
            (spreads, "spread", "-", colour),
            (biases, "bias", ":", "white"),
        ):
            if points:
                ax.plot(
                    *zip(*points, strict=True),
                    color=colour,
                    marker=marker,
                    markerfacecolor=fill,
                    linestyle=line,
                    label=f"{name}, {what}",
                )
    if ax.lines:
        ax.set(xscale="log", yscale="log")
        percent_ticks(ax)
        ax.legend()
    else:
        ax.text(
            0.5, 0.5, "needs two seeds or more", ha="center", color=GREY, transform=ax.transAxes
        )
    ax.set(xlabel="Environment steps", ylabel="Share of the exact gradient's size")
    return ax


def plot_descents(descents: Sequence[DescentTrial], ax: Axes | None = None) -> Axes:
    """The true objective at each iteration, above the least that any descent reached."""
    ax = axes_or_new(ax)
    drawn = [descent for descent in descents if len(descent.objectives)]
    values = np.concatenate([descent.objectives for descent in drawn])
    least, labelled = values.min() or 1.0, set()
    top = max(values[np.isfinite(values)].max() / least - 1, 10 * _CLOSE) * 2
    for descent in drawn:
        name, exact = descent.estimator, descent is drawn[0]
        colour = INK if exact else PALETTE[place_of(name)]
        excess = np.clip(descent.objectives / least - 1, _CLOSE, top)
        label = None if name in labelled else name
        style = {"linestyle": "--", "zorder": 3} if exact else {"linewidth": 1.3, "alpha": 0.8}
        ax.plot(
            excess, color=colour, marker="o", markersize=4, markevery=[-1], label=label, **style
        )
        unstable = np.flatnonzero(np.isinf(descent.objectives))
        ax.scatter(unstable, excess[unstable], color=colour, marker="x")
        labelled.add(name)
    ax.set(yscale="log", xlabel="Iteration", ylabel="True objective above the least reached")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    percent_ticks(ax)
    ax.legend()
    return ax
