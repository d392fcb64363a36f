"""The oscillations of a loop, by frequency and damping ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sparsegain.results.plants import OnPlant
from sparsegain.scripts.figures.style import BLUE, GREY, VERMILION


def draw_modes(plants: Sequence[OnPlant], unit: str, wanted: float | None, ax: Axes) -> None:
    """One mark for each oscillation of each plant, without control and with it."""
    kinds: tuple[tuple[str, str, dict[str, Any]], ...] = (
        ("open_modes", "No control", {"marker": "o", "mfc": "none", "color": GREY}),
        ("modes", "This gain", {"marker": "x", "color": BLUE}),
    )
    for kind, label, style in kinds:
        frequency, damping = (
            np.concatenate([getattr(getattr(plant, kind), axis) for plant in plants])
            for axis in ("frequency", "damping")
        )
        size = 6 if len(damping) < 200 else 3
        ax.plot(frequency, 100 * damping, linestyle="", markersize=size, label=label, **style)
    ax.axhline(0, color=GREY, lw=0.8)
    if wanted:
        ax.axhline(100 * wanted, color=VERMILION, linestyle="--", lw=1.2, label="Asked for")
    # The lightly damped modes matter most, so they get most of the axis.
    least = [m.least_damping for plant in plants for m in (plant.modes, plant.open_modes)]
    top = min(max(0.3, 2 * max(least[::2]), 2 * min(least), 2 * (wanted or 0)), 1.0)
    ax.set_ylim(100 * (min(*least, 0) - 0.04 * top), 104 * top)
    ax.set_xlim(left=0)
    ax.set(xlabel=f"Frequency ({unit})", ylabel="Damping ratio (%)")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
