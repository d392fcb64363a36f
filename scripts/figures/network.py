"""A gain's links, actuators and sensors, drawn on the system's graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.plant.network import Network
from sparsegain.plant.plant import Plant
from sparsegain.scripts.figures.layout import adjacency, node_positions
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

# Past these counts a drawing cannot be read.
_MOST_LINKS = 2000
_MOST_ARROWS = 200
_MOST_NAMES = 130
CROWD = 2000
# The detail view has few enough nodes to label them all.
_DETAIL_NODES = 70
# An arc's bend as a share of its length. It separates opposite links from the edge between.
_BEND = 0.18


@dataclass(frozen=True)
class _Layout:
    """Named nodes with their positions, and the node of each actuator and each sensor."""

    names: tuple[str, ...]
    positions: Array
    actuator_nodes: Indices
    sensor_nodes: Indices
    bend: float

    @property
    def marker_area(self) -> float:
        return float(np.clip(4500 / len(self.names), 7 * min(CROWD / len(self.names), 1), 90))

    @property
    def has_room(self) -> bool:
        """Whether there is room for rings and outlines around the nodes."""
        return len(self.names) <= CROWD

    def among(self, nodes: Indices) -> Mask:
        return np.isin(np.arange(len(self.names)), nodes)


def plot_network(system: Plant, K: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the graph, with an arc from sensor to actuator for each link of K.

    A ring marks a link within one node. A system without a graph is drawn as a row of sensors
    over a row of actuators.

    Parameters
    ----------
    system
        The system whose graph is drawn.
    K
        The gain, dense or sparse. The 2,000 strongest links between nodes are shown.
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
    >>> import numpy as np
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.scripts.figures import plot_network
    >>> ax = plot_network(load_system("chain"), -0.3 * np.eye(6))
    """
    return draw_network(system.wiring, system.network, system.as_gain(K), axes_or_new(ax))


def draw_network(wiring: Wiring, network: Network | None, K: Array, ax: Axes) -> Axes:
    layout = _two_rows(wiring) if network is None else _on_graph(network)
    return _draw(ax, layout, network, coo_array(wiring.strengths(K)))


def draw_detail(wiring: Wiring, network: Network, K: Array, ax: Axes) -> Axes:
    """The nodes nearest to the strongest link between two nodes, few enough to be named."""
    links = coo_array(wiring.strengths(K))
    actuators, sensors = _nodes_of(network)
    heads, tails = actuators[links.row], sensors[links.col]
    centre = heads[np.lexsort((links.data, heads != tails))[-1]] if links.nnz else actuators[0]
    near = breadth_first_order(adjacency(network), centre, return_predecessors=False)
    near = near[:_DETAIL_NODES]
    number = np.full(len(network.nodes), -1)
    number[near] = np.arange(len(near))
    inside = (number[network.edges] >= 0).all(axis=1)
    rows, columns = (np.flatnonzero(number[nodes] >= 0) for nodes in (actuators, sensors))
    part = Network(
        tuple(network.nodes[node] for node in near),
        number[network.edges[inside]],
        network.weights[inside],
        number[sensors[columns]],
        number[actuators[rows]],
    )
    layout = _Layout(part.nodes, node_positions(part), part.input_nodes, part.state_nodes, _BEND)
    return _draw(ax, layout, part, links.tocsr()[rows][:, columns].tocoo())


def _draw(ax: Axes, layout: _Layout, network: Network | None, links: coo_array) -> Axes:
    if network is not None:
        colour = FAINT if len(network.edges) > 3 * len(layout.names) else "#b9c2cb"
        # One broken line, since a line for each edge takes seconds on a large network.
        ends = np.pad(
            layout.positions[network.edges], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan
        )
        width = 0.8 if layout.has_room else 0.35
        ax.plot(*ends.reshape(-1, 2).T, color=colour, lw=width, zorder=1, label="Edge")
    _draw_links(ax, layout, links)
    used = _draw_nodes(ax, layout, links)
    _draw_names(ax, layout, used)
    ax.margins(0.04, 0.06 if network else 0.15)
    ax.set_axis_off()
    columns = 4 if ax.bbox.width > 7 * ax.figure.dpi else 2
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([45])
    return ax


def _nodes_of(network: Network) -> tuple[Indices, Indices]:
    """The node of each actuator, and of each sensor."""
    wiring = network.wiring
    first_rows = np.unique(wiring.actuator_of_row, return_index=True)[1]
    first_columns = np.unique(wiring.sensor_of_column, return_index=True)[1]
    return network.input_nodes[first_rows], network.state_nodes[first_columns]


def _on_graph(network: Network) -> _Layout:
    return _Layout(network.nodes, node_positions(network), *_nodes_of(network), _BEND)


def _two_rows(wiring: Wiring) -> _Layout:
    m, n = len(wiring.actuator_names), len(wiring.sensor_names)
    positions = [((i + 0.5) / count, row) for row, count in enumerate((m, n)) for i in range(count)]
    names = wiring.actuator_names + wiring.sensor_names
    return _Layout(names, np.array(positions), np.arange(m), m + np.arange(n), bend=0)


def _draw_links(ax: Axes, layout: _Layout, links: coo_array) -> None:
    heads, tails = layout.actuator_nodes[links.row], layout.sensor_nodes[links.col]
    local = heads == tails
    if local.any() and layout.has_room:
        ax.scatter(
            layout.positions[heads[local], 0],
            layout.positions[heads[local], 1],
            s=3.2 * layout.marker_area,
            facecolors="none",
            edgecolors=BLUE,
            lw=np.clip(layout.marker_area / 40, 0.5, 1.3),
            zorder=3,
            label="Link within a node",
        )
    if local.all():
        return
    sizes = links.data[~local]
    shown = np.argsort(-sizes, kind="stable")[:_MOST_LINKS]
    arcs = _arcs(
        layout.positions[tails[~local][shown]], layout.positions[heads[~local][shown]], layout.bend
    )
    # The more links, the finer each, so that overlapping links stay readable.
    opacity = float(np.clip(6.5 / np.sqrt(len(shown)), 0.4, 0.9))
    widths = opacity * (0.7 + 2 * sizes[shown] / sizes.max())
    label = "Link, sensor to actuator"
    if len(shown) < len(sizes):
        label = f"Strongest {len(shown):,} of {len(sizes):,} links between nodes"
    ax.add_collection(
        LineCollection(list(arcs), colors=BLUE, lw=widths, alpha=opacity, label=label)
    )
    if len(shown) <= _MOST_ARROWS:
        positions, directions = arcs[:, 10], arcs[:, 11] - arcs[:, 9]
        ax.quiver(
            *positions.T,
            *(directions / np.hypot(*directions.T)[:, None]).T,
            color=BLUE,
            alpha=opacity,
            angles="xy",
            pivot="mid",
            units="inches",
            scale=7 / np.sqrt(opacity),
            width=0.028 * np.sqrt(opacity),
            headwidth=3.5,
            headlength=5,
        )


def _arcs(starts: Array, ends: Array, bend: float) -> Array:
    """Parabolas that bend to the left, so that opposite links and the edge between stay apart."""
    t = np.linspace(0, 1, 17)[:, None]
    chords = (ends - starts)[:, None]
    normals = chords[..., ::-1] * [-1, 1]
    return starts[:, None] + t * chords + 2 * bend * t * (1 - t) * normals


def _draw_nodes(ax: Axes, layout: _Layout, links: coo_array) -> Mask:
    """Mark each node by its role, in shape as well as colour, and return those in use."""
    acts = layout.among(layout.actuator_nodes[links.row])
    senses = layout.among(layout.sensor_nodes[links.col])
    present = layout.among(np.concatenate([layout.actuator_nodes, layout.sensor_nodes]))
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
                layout.positions[nodes, 0],
                layout.positions[nodes, 1],
                s=scale * layout.marker_area,
                marker=marker,
                color=colour,
                edgecolors="white",
                lw=layout.marker_area / 120 * layout.has_room,
                zorder=4 if layout.has_room else 1.5,
                label=label,
            )
    return acts | senses


def _draw_names(ax: Axes, layout: _Layout, used: Mask) -> None:
    """Name the nodes in use first, then the others, wherever a name covers no earlier one."""
    candidates = np.concatenate([np.flatnonzero(used), np.flatnonzero(~used)])
    if len(candidates) > _MOST_NAMES:
        candidates = np.flatnonzero(used) if used.sum() <= _MOST_NAMES else candidates[:0]
    size = 9 if len(candidates) <= 40 else 7
    extent = np.maximum(np.ptp(layout.positions, axis=0), 1e-9)
    points = layout.positions / extent * ax.bbox.size * 72 / ax.figure.dpi
    taken = np.empty((0, 3))
    for node in candidates:
        label = plain_label(layout.names[node])
        (x, y), half_width = points[node], 0.33 * size * len(label)
        near = (abs(taken[:, 0] - x) < taken[:, 2] + half_width) & (abs(taken[:, 1] - y) < size)
        if near.any():
            continue
        taken = np.vstack([taken, [x, y, half_width]])
        ax.annotate(
            label,
            tuple(layout.positions[node]),
            xytext=(0, 2 + 0.9 * np.sqrt(layout.marker_area)),
            textcoords="offset points",
            ha="center",
            fontsize=size,
            path_effects=[withStroke(linewidth=2, foreground="white")],
            zorder=5,
            in_layout=False,
        )
