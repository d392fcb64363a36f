"""A gain's links, actuators and sensors, drawn on the system's graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.plant.network import Network
from sparsegain.plant.system import System
from sparsegain.scripts.figures.layout import node_positions
from sparsegain.scripts.figures.style import (
    BLUE,
    FAINT,
    GREEN,
    GREY,
    INK,
    ORANGE,
    VERMILION,
    axes_or_new,
    plain_label,
)
from sparsegain.wiring import Wiring

_MOST_LINKS = 2000
_MOST_ARROWS = 200
_MOST_NAMES = 130


@dataclass(frozen=True)
class _Scene:
    """Named nodes with their places, and the node of each actuator and each sensor."""

    names: tuple[str, ...]
    places: Array
    actuator_nodes: Indices
    sensor_nodes: Indices
    bend: float

    @property
    def marker_area(self) -> float:
        return float(np.clip(4500 / len(self.names), 7, 90))

    def among(self, nodes: Indices) -> Mask:
        return np.isin(np.arange(len(self.names)), nodes)


def plot_network(system: System, K: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the graph, with an arc from sensor to actuator for each link of K.

    A ring marks a link within one node. A system without a graph is drawn as a row of sensors
    over a row of actuators.
    """
    ax = axes_or_new(ax)
    wiring, network = system.wiring, system.network
    strengths = wiring.strengths(system.as_gain(K))
    if network is None:
        scene = _two_rows(wiring)
    else:
        scene = _on_graph(network, wiring)
        edges = list(scene.places[network.edges])
        colour = FAINT if len(edges) > 3 * len(scene.names) else "#b9c2cb"
        ax.add_collection(LineCollection(edges, colors=colour, lw=0.8, label="Edge"))
    _draw_links(ax, scene, strengths)
    used = _draw_nodes(ax, scene, strengths)
    _draw_names(ax, scene, used)
    ax.margins(0.04, 0.06 if network else 0.15)
    ax.set_axis_off()
    columns = 4 if ax.bbox.width > 7 * ax.figure.dpi else 2
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([45])
    return ax


def _on_graph(network: Network, wiring: Wiring) -> _Scene:
    first_rows = np.unique(wiring.actuator_of_row, return_index=True)[1]
    first_columns = np.unique(wiring.sensor_of_column, return_index=True)[1]
    actuators, sensors = network.input_nodes[first_rows], network.state_nodes[first_columns]
    return _Scene(network.nodes, node_positions(network), actuators, sensors, bend=0.18)


def _two_rows(wiring: Wiring) -> _Scene:
    m, n = len(wiring.actuator_names), len(wiring.sensor_names)
    places = [((i + 0.5) / count, row) for row, count in enumerate((m, n)) for i in range(count)]
    names = wiring.actuator_names + wiring.sensor_names
    return _Scene(names, np.array(places), np.arange(m), m + np.arange(n), bend=0)


def _draw_links(ax: Axes, scene: _Scene, strengths: Array) -> None:
    actuators, sensors = np.nonzero(strengths)
    heads, tails = scene.actuator_nodes[actuators], scene.sensor_nodes[sensors]
    local = heads == tails
    if local.any():
        ax.scatter(
            scene.places[heads[local], 0],
            scene.places[heads[local], 1],
            s=3.2 * scene.marker_area,
            facecolors="none",
            edgecolors=BLUE,
            lw=np.clip(scene.marker_area / 40, 0.5, 1.3),
            zorder=3,
            label="Link within a node",
        )
    if local.all():
        return
    sizes = strengths[actuators, sensors][~local]
    shown = np.argsort(-sizes, kind="stable")[:_MOST_LINKS]
    arcs = _arcs(scene.places[tails[~local][shown]], scene.places[heads[~local][shown]], scene.bend)
    # The more links, the finer each, so that a crowd of them still shows its shape.
    ink = float(np.clip(6.5 / np.sqrt(len(shown)), 0.4, 0.9))
    widths = ink * (0.7 + 2 * sizes[shown] / sizes.max())
    label = "Link, sensor to actuator"
    if len(shown) < len(sizes):
        label = f"Strongest {len(shown):,} of {len(sizes):,} links between nodes"
    ax.add_collection(LineCollection(list(arcs), colors=BLUE, lw=widths, alpha=ink, label=label))
    if len(shown) <= _MOST_ARROWS:
        places, directions = arcs[:, 10], arcs[:, 11] - arcs[:, 9]
        ax.quiver(
            *places.T,
            *(directions / np.hypot(*directions.T)[:, None]).T,
            color=BLUE,
            alpha=ink,
            angles="xy",
            pivot="mid",
            units="inches",
            scale=7 / np.sqrt(ink),
            width=0.028 * np.sqrt(ink),
            headwidth=3.5,
            headlength=5,
        )


def _arcs(starts: Array, ends: Array, bend: float) -> Array:
    """Parabolas that bend to the left, so that opposite links and the edge between stay apart."""
    t = np.linspace(0, 1, 17)[:, None]
    chords = (ends - starts)[:, None]
    normals = chords[..., ::-1] * [-1, 1]
    return starts[:, None] + t * chords + 2 * bend * t * (1 - t) * normals


def _draw_nodes(ax: Axes, scene: _Scene, strengths: Array) -> Mask:
    """Mark each node by its role, in shape as well as colour, and return those in use."""
    acts = scene.among(scene.actuator_nodes[strengths.any(axis=1)])
    senses = scene.among(scene.sensor_nodes[strengths.any(axis=0)])
    present = scene.among(np.concatenate([scene.actuator_nodes, scene.sensor_nodes]))
    roles = [
        ("Actuator and sensor", acts & senses, "o", VERMILION, 1),
        ("Actuator", acts & ~senses, "^", ORANGE, 1.3),
        ("Sensor", senses & ~acts, "s", GREEN, 0.85),
        ("Unused", present & ~acts & ~senses, "o", GREY, 0.4),
        ("Ground", ~present, "D", INK, 0.8),
    ]
    for label, nodes, marker, colour, scale in roles:
        if nodes.any():
            ax.scatter(
                scene.places[nodes, 0],
                scene.places[nodes, 1],
                s=scale * scene.marker_area,
                marker=marker,
                color=colour,
                edgecolors="white",
                lw=scene.marker_area / 120,
                zorder=4,
                label=label,
            )
    return acts | senses


def _draw_names(ax: Axes, scene: _Scene, used: Mask) -> None:
    """Name the nodes in use first, then the others, wherever a name covers no earlier one."""
    candidates = np.concatenate([np.flatnonzero(used), np.flatnonzero(~used)])
    if len(candidates) > _MOST_NAMES:
        candidates = np.flatnonzero(used) if used.sum() <= _MOST_NAMES else candidates[:0]
    size = 9 if len(candidates) <= 40 else 7
    extent = np.maximum(np.ptp(scene.places, axis=0), 1e-9)
    points = scene.places / extent * ax.bbox.size * 72 / ax.figure.dpi
    taken = np.empty((0, 3))
    for node in candidates:
        label = plain_label(scene.names[node])
        (x, y), half_width = points[node], 0.33 * size * len(label)
        near = (abs(taken[:, 0] - x) < taken[:, 2] + half_width) & (abs(taken[:, 1] - y) < size)
        if near.any():
            continue
        taken = np.vstack([taken, [x, y, half_width]])
        ax.annotate(
            label,
            tuple(scene.places[node]),
            xytext=(0, 2 + 0.9 * np.sqrt(scene.marker_area)),
            textcoords="offset points",
            ha="center",
            fontsize=size,
            path_effects=[withStroke(linewidth=2, foreground="white")],
            zorder=5,
            in_layout=False,
        )
