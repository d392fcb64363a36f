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
from scipy.sparse import coo_array

from sparsegain.arrays import Array
from sparsegain.plant.plant import Plant
from sparsegain.scripts.figures.style import (
    axes_or_new,
    plain_label,
    show_message,
)
from sparsegain.wiring import Wiring

# Beyond this a cell would be too small to see, so neighbours share one.
_MOST_CELLS = 160
# More names than this would overlap along an axis.
_MOST_NAMES = 40
# Viridis without its yellow end, which fades on white.
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.8, 0, 128))).with_extremes(
    bad="#f3f5f8"
)


def plot_pattern(system: Plant, K: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the links of K as actuators against sensors, coloured by the size of the gain.

    Parameters
    ----------
    system
        The system whose actuators and sensors name the rows and columns.
    K
        The gain, dense or sparse. In a large one, neighbouring cells are merged.
    ax
        Where to draw. A new figure by default.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If K does not fit the system.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.scripts.figures import plot_pattern
    >>> plot_pattern(load_system("two-state"), [[-0.5, 0]]).get_xlabel()
    'Sensor'
    """
    return draw_pattern(system.wiring, system.as_gain(K), axes_or_new(ax))


def draw_pattern(wiring: Wiring, K: Array, ax: Axes) -> Axes:
    links = coo_array(wiring.strengths(K))
    actuators, sensors = links.shape
    height, width = (math.ceil(size / _MOST_CELLS) for size in links.shape)
    cells = np.zeros((math.ceil(actuators / height), math.ceil(sensors / width)))
    np.maximum.at(cells, (links.row // height, links.col // width), links.data)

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
        bar = ax.figure.colorbar(
            image, ax.inset_axes((1.04, 0.1, 0.04, 0.8)), label=label, ticks=ticks, format="%g"
        )
        bar.minorticks_off()
    else:
        show_message(ax, "No links")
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
