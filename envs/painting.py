"""Frames for ``render``: a graph coloured by state, or the state's trace."""

from __future__ import annotations

from abc import ABC, abstractmethod

import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.envs.rendering import Frame
from sparsegain.plant.network import Network
from sparsegain.plant.plant import Plant

# Matplotlib's cycle has this many colours, so a longer legend would be ambiguous.
_MOST_NAMED_STATES = 10
# Kamada and Kawai's layout takes seconds beyond this.
_MOST_NODES_FOR_SPRINGS = 150
# Forces between all pairs take many seconds beyond this, and pivot MDS is used instead.
_MOST_NODES_FOR_FORCES, _PIVOTS = 500, 30


class Painter(ABC):
    """Keeps one figure and repaints it. It uses no pyplot, so it needs no display."""

    def __init__(self) -> None:
        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        self._canvas = FigureCanvasAgg(figure)
        self._axes = figure.add_subplot()

    def paint(self, states: Array, step: int) -> Frame:
        """The picture of an episode whose latest ``states`` end at ``step``."""
        self._update(states, step)
        self._axes.set_title(f"step {step}")
        self._canvas.draw()
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()

    @abstractmethod
    def _update(self, states: Array, step: int) -> None: ...


class GraphPainter(Painter):
    """Each node takes the colour of its first state. A node without one is a black square."""

    def __init__(self, system: Plant, network: Network) -> None:
        super().__init__()
        places = _layout(network)
        nodes, self._shown = np.unique(network.state_nodes, return_index=True)
        size = np.clip(4000 / len(places), 8 if len(places) < _MOST_NODES_FOR_FORCES else 2, 300)
        # One scale for all frames, so that they compare; logarithmic, since states decay.
        covariance = system.initial_covariance
        variances = covariance if covariance.ndim == 1 else covariance.diagonal()
        spread = float(np.sqrt(variances[self._shown].max())) or 1.0
        norm = SymLogNorm(spread / 10, vmin=-3 * spread, vmax=3 * spread)
        edges = LineCollection(list(places[network.edges]), colors="0.7", linewidths=0.8, zorder=0)
        self._axes.add_collection(edges)
        x, y = np.delete(places, nodes, axis=0).T
        self._axes.scatter(x, y, s=size / 2, c="black", marker="s")
        x, y = places[nodes].T
        self._nodes = self._axes.scatter(
            x,
            y,
            s=size,
            c=np.zeros(len(nodes)),
            cmap="RdBu_r",
            norm=norm,
            ec="0.3",
            lw=min(size / 10, 1.5),
        )
        self._axes.set_axis_off()
        ticks = spread * np.array([-3, -1, -0.3, -0.1, 0, 0.1, 0.3, 1, 3])
        self._canvas.figure.colorbar(self._nodes, label="state", ticks=ticks, format="%.2g")

    def _update(self, states: Array, step: int) -> None:
        self._nodes.set_array(states[-1, self._shown])


class TracePainter(Painter):
    """A line for each state, over the latest steps of the episode."""

    def __init__(self, system: Plant) -> None:
        super().__init__()
        self._lines = self._axes.plot(np.zeros((1, system.states)), marker=".", markevery=[-1])
        self._axes.set(xlabel="step", ylabel="state")
        self._axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if system.states <= _MOST_NAMED_STATES:
            legend = self._axes.legend(self._lines, ["x"] * system.states, loc="upper right")
            # Set afterwards, or matplotlib would read a name's "$" or leading "_" as markup.
            for text, name in zip(legend.get_texts(), system.state_names, strict=True):
                text.set(text=name, parse_math=False)

    def _update(self, states: Array, step: int) -> None:
        steps = np.arange(step + 1 - len(states), step + 1)
        for line, values in zip(self._lines, states.T, strict=True):
            line.set_data(steps, values)
        height = 1.1 * float(np.abs(states).max()) or 1.0
        self._axes.set(xlim=(steps[0], max(step, 20) + 1), ylim=(-height, height))


def make_painter(system: Plant) -> Painter:
    return TracePainter(system) if system.network is None else GraphPainter(system, system.network)


def _layout(network: Network) -> Array:
    if len(network.nodes) > _MOST_NODES_FOR_FORCES:
        return _pivot_layout(network)
    graph = nx.empty_graph(len(network.nodes))
    graph.add_edges_from(network.edges.tolist())
    if len(graph) <= _MOST_NODES_FOR_SPRINGS and nx.is_connected(graph):
        places = nx.kamada_kawai_layout(graph)
    else:
        places = nx.spring_layout(graph, seed=0)
    return np.array([places[node] for node in graph])


def _pivot_layout(network: Network) -> Array:
    """Brandes and Pich's pivot multidimensional scaling, in time linear in the edges."""
    count = len(network.nodes)
    graph = sparse.csr_array((np.ones(len(network.edges)), network.edges.T), (count, count))
    pivots = np.random.default_rng(0).choice(count, _PIVOTS, replace=False)
    hops = sparse.csgraph.dijkstra(graph, directed=False, indices=pivots, unweighted=True)
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    return np.linalg.svd(squares, full_matrices=False)[2][:2].T
