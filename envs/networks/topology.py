"""From a graph as it was read to a simple weighted one, with its grounds and actuators."""

from __future__ import annotations

import difflib
import math
import os
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sparsegain.arrays import Array, Indices, as_number
from sparsegain.envs.readers.graphs.graph import Graph, components
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import read_text
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.network import Network
from sparsegain.runtime.archive import about

# Past this ratio to the median, rounding in I + L/2 swamps the ordinary links.
_HEAVIEST = 1e12
_SCALES = ("median", "none")


def grounded_network(graph: Graph, options: Options, notes: list[str]) -> Network:
    """The network with one state at each node that is not a ground. Adds to ``notes``."""
    edges, weights, scale = _simple_edges(graph, _divisor(options.weight_scale), notes)
    grounds = _grounds(graph, edges, options, notes)
    free = np.setdiff1d(np.arange(len(graph.nodes)), grounds)
    if not free.size:
        raise InputError("every node is a ground, so the system would have no state")
    actuated, caveats = free, list(graph.caveats)
    if options.actuated is not None:
        actuated = _actuated(graph, options, free, notes, caveats)
    source = graph.weight_source + ("; parallel links add up" * (len(edges) < len(graph.links)))
    aliases = {other: name for other, name in graph.aliases.items() if other not in graph.nodes}
    return Network(
        tuple(graph.nodes), edges, weights, free, actuated, source, scale, tuple(caveats), aliases
    )


def _divisor(scale: str | float | None) -> float | None:
    """What the weights are divided by, or None for their median."""
    if not isinstance(scale, str | None):
        return as_number("--weight-scale", scale, positive=True)
    if scale not in (None, *_SCALES):
        raise unknown_name("weight scale", scale, _SCALES)
    return 1.0 if scale == "none" else None


def _simple_edges(
    graph: Graph, divisor: float | None, notes: list[str]
) -> tuple[Indices, Array, float]:
    """Each pair of linked nodes once, its weight, and the factor by which that was divided."""
    links = np.array(graph.links, dtype=float).reshape(-1, 3)
    loops = links[:, 0] == links[:, 1]
    zeros = ~loops & (links[:, 2] == 0)
    links = links[~loops & ~zeros]
    if not len(links):
        raise InputError("the network has no link of positive weight between two different nodes")
    low, high = np.sort(links[:, :2]).astype(np.intp).T
    # One number for each pair sorts far faster than the pairs do.
    pairs, merged = np.unique(low * len(graph.nodes) + high, return_inverse=True)
    edges = np.column_stack(np.divmod(pairs, len(graph.nodes)))
    weights = np.bincount(merged, links[:, 2] / links[:, 2].max())
    median = np.median(weights)
    if weights.max() > _HEAVIEST * median:
        names = list(graph.nodes)
        source, target = (names[i] for i in edges[weights.argmax()])
        raise InputError(
            f"the link from {source!r} to {target!r} is over {_HEAVIEST:g} times as heavy as the "
            "median, which is too much to compute with; make its two nodes one"
        )
    if loops.any():
        notes.append(f"Dropped {counted(int(loops.sum()), 'self-loop')}.")
    if zeros.any():
        notes.append(f"Dropped {counted(int(zeros.sum()), 'link')} of zero weight.")
    if repeats := len(links) - len(edges):
        notes.append(f"Merged {counted(repeats, 'parallel or reverse link')}, adding the weights.")
    if divisor is not None:
        return edges, np.bincount(merged, links[:, 2]) / divisor, divisor
    # Parallel links near the largest float can add up past it.
    scale = min(float(median) * float(links[:, 2].max()), sys.float_info.max)
    scale = 1.0 if math.isclose(scale, 1, rel_tol=1e-12) else scale
    if scale != 1:
        notes.append(
            f"Divided the weights by their median, {scale:.6g}; --weight-scale none keeps them."
        )
    return edges, weights / median, scale


def _grounds(graph: Graph, edges: Indices, options: Options, notes: list[str]) -> list[int]:
    """The chosen nodes, and for each component that has none of them the format's or the first."""
    names = list(graph.nodes)
    component = components(len(names), edges)
    grounds = [] if options.ground is None else _find_nodes(graph, options, "--ground")
    grounded = set(component[grounds])
    for node in [*(graph.nodes[name] for name in graph.grounds), *range(len(names))]:
        if component[node] not in grounded:
            grounded.add(component[node])
            grounds.append(node)
    sizes = np.bincount(component)
    if isolated := [names[node] for node in grounds if sizes[component[node]] == 1]:
        notes.append(
            f"Gave no state to {counted(len(isolated), 'isolated node')}: {listed(isolated)}."
        )
    if (parts := np.count_nonzero(sizes > 1)) > 1:
        notes.append(f"The network has {parts:,} separate components, each with its own ground.")
    linked = [names[node] for node in grounds if sizes[component[node]] > 1]
    notes.append(
        f"Ground, with no state: {'node' if len(linked) == 1 else 'nodes'} {listed(linked)}."
    )
    return grounds


def _actuated(
    graph: Graph, options: Options, free: Indices, notes: list[str], caveats: list[str]
) -> Indices:
    nodes = _find_nodes(graph, options, "--actuated")
    caveats += [
        f"--actuated {name} is taken as the node {name!r}, and not as {device}, which has that "
        "name too."
        for name, device in graph.devices.items()
        if graph.nodes.get(name) in nodes
    ]
    actuated = np.intersect1d(nodes, free)
    if stateless := [list(graph.nodes)[node] for node in np.setdiff1d(nodes, free)]:
        if not actuated.size:
            raise InputError(
                f"--actuated names only grounds, which have no state ({listed(stateless)}); "
                "choose other nodes, or another --ground"
            )
        notes.append(f"Put no actuator at {listed(stateless)}, since a ground has no state.")
    return actuated


def _find_nodes(graph: Graph, options: Options, option: str) -> list[int]:
    """The nodes meant by a name, a group, a file of names, "A,B,C", or a list of those."""
    chosen = getattr(options, option.removeprefix("--"))
    if isinstance(chosen, str) or not isinstance(chosen, Iterable) or str(chosen) in graph.nodes:
        chosen = [chosen]
    names = [name for item in chosen for name in _names_in(graph, item, options.encoding)]
    if not names:
        raise InputError(f"{option} names no node")
    for name in names:
        if name not in graph.nodes and name in graph.devices:
            raise InputError(f"{option} takes nodes, but {name!r} is {graph.devices[name]}")
        if name not in graph.nodes:
            known = [*graph.groups, *graph.nodes]
            close = difflib.get_close_matches(name, known)
            hint = f"similar names: {listed(close)}" if close else f"it has {listed(known)}"
            raise InputError(f"{option}: the network has no node {name!r}; {hint}")
    return list(dict.fromkeys(graph.nodes[name] for name in names))


def _names_in(graph: Graph, item: object, encoding: str | None) -> list[str]:
    word = str(item)
    if word not in graph.nodes:
        word = unicodedata.normalize("NFC", word)
    if word in graph.nodes:
        return [word]
    if word in graph.groups:
        return graph.groups[word]
    lines = [word]
    # Unlike Path.is_file, this does not raise on a list too long to be a file's name.
    if os.path.isfile(word):  # noqa: PTH113
        with about(word):
            text = read_text(Path(word), Options(encoding=encoding))
        lines = [line.strip() for _, line in text.lines()]
        lines = [line for line in lines if line in graph.nodes or not line.startswith("#")]
    parts = (
        part for line in lines for part in ([line] if line in graph.nodes else line.split(","))
    )
    names = [part.strip() for part in parts if part.strip()]
    return [name if name in graph.nodes else graph.aliases.get(name, name) for name in names]
