"""Which links a gain uses, as a matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from sparsegain.plant.system import System
from sparsegain.scripts.figures.style import axes_or_new, plain_label

# Beyond this a cell would be too small to see, so neighbours share one.
_MOST_CELLS = 160
_MOST_NAMES = 40
# Viridis without its yellow end, which fades on white.
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.8, 0, 128))).with_extremes(
    bad="#f3f5f8"
)


def plot_pattern(system: System, K: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the links of K as actuators against sensors, coloured by the size of the gain."""
    ax = axes_or_new(ax)
    wiring = system.wiring
    cells = wiring.strengths(system.as_gain(K))
    actuators, sensors = cells.shape
    height, width = (math.ceil(size / _MOST_CELLS) for size in cells.shape)
    cells = np.maximum.reduceat(cells, np.arange(0, actuators, height), axis=0)
    cells = np.maximum.reduceat(cells, np.arange(0, sensors, width), axis=1)

    largest = cells.max() or 1.0
    smallest = np.clip(cells[cells > 0].min(initial=largest), largest / 1e6, largest / 10)
    image = ax.imshow(
        np.ma.masked_equal(cells, 0),
        cmap=_COLOURS,
        norm=LogNorm(smallest, largest),
        extent=(-0.5, cells.shape[1] * width - 0.5, len(cells) * height - 0.5, -0.5),
        interpolation="nearest",
        aspect="equal" if 1 / 4 <= actuators / sensors <= 4 else "auto",
    )
    if cells.any():
        label = "Size of the gain"
        if height * width > 1:
            label = f"Largest gain in each {height} × {width} block"
        ticks = LogLocator(subs=(1, 2, 5) if largest < 300 * smallest else (1,))
        bar = ax.figure.colorbar(image, label=label, shrink=0.8, ticks=ticks, format="%g", ax=ax)
        bar.minorticks_off()
    else:
        ax.text(0.5, 0.5, "No links", ha="center", va="center", transform=ax.transAxes)
    _name_ticks(ax.xaxis, wiring.sensor_names, rotation=90)
    _name_ticks(ax.yaxis, wiring.actuator_names, rotation=0)
    ax.set(xlabel="Sensor", ylabel="Actuator")
    ax.grid(False)
    ax.spines[:].set_visible(False)
    return ax


def _name_ticks(axis: Axis, names: Sequence[str], rotation: int) -> None:
    places = range(0, len(names), 1 if len(names) <= _MOST_NAMES else math.ceil(len(names) / 20))
    labels = [plain_label(names[place], 14) for place in places]
    crowded = sum(len(label) + 1 for label in labels) > 45
    size = 8 if len(labels) <= 25 else 6
    axis.set_ticks(places, labels, fontsize=size, rotation=rotation if crowded else 0)
    axis.set_tick_params(length=2)
