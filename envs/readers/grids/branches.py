"""From the buses and branches of a power grid to a graph."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparsegain.envs.readers.graphs.graph import Graph, components
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.errors import InputError


class Branch(NamedTuple):
    """A line, a transformer or a closed switch. ``where`` is its place in the file."""

    source: str
    target: str
    reactance: float
    where: str
    in_service: bool = True
    tapped: bool = False


@dataclass
class Grid:
    """What a reader of grids fills in. ``buses`` holds the buses as nodes, and as yet no link."""

    buses: Graph = field(default_factory=Graph)
    branches: list[Branch] = field(default_factory=list)
    slack: list[str] = field(default_factory=list)
    generators: list[str] = field(default_factory=list)
    base: str = "the case's baseMVA"

    def graph(self) -> Graph:
        """Each branch in service has the weight 1/|x|. One with x = 0 makes its buses one node."""
        live = [branch for branch in self.branches if branch.in_service]
        node_of = self._nodes_of_buses(branch for branch in live if branch.reactance == 0)
        kept = (bus for bus in self.buses.nodes if node_of[bus] == bus)
        graph = Graph({bus: i for i, bus in enumerate(kept)})
        graph.weight_source = f"1/|x| for each branch in service, with x per unit on {self.base}"
        for source, target, reactance, where, *_ in live:
            if reactance:
                ends = node_of.get(source, source), node_of.get(target, target)
                graph.add_link(*ends, 1 / abs(reactance), where)
        if live and not graph.links:
            raise InputError("every branch has zero reactance, so the whole grid is one node")
        merged = {bus: node for bus, node in node_of.items() if bus != node}
        graph.aliases = {name: node_of[bus] for name, bus in self.buses.aliases.items()} | merged
        graph.grounds = [node_of[bus] for bus in self.slack]
        if self.generators:
            graph.groups["generators"] = [node_of.get(bus, bus) for bus in self.generators]
        graph.notes = [*self._notes(live, merged), *self.buses.notes]
        return graph

    def _nodes_of_buses(self, couplers: Iterable[Branch]) -> dict[str, str]:
        """Buses that are coupled go by the name of their slack bus, or else of the first."""
        coupled = Graph(self.buses.nodes)
        for coupler in couplers:
            coupled.add_link(coupler.source, coupler.target, 1.0, coupler.where)
        ends = np.array([link[:2] for link in coupled.links], dtype=np.intp)
        group = components(len(coupled.nodes), ends).tolist()
        names: dict[int, str] = {}
        for bus in (*self.slack, *coupled.nodes):
            names.setdefault(group[coupled.nodes[bus]], bus)
        return {bus: names[group[i]] for bus, i in coupled.nodes.items()}

    def _notes(self, live: list[Branch], merged: dict[str, str]) -> list[str]:
        notes = []
        if idle := len(self.branches) - len(live):
            notes.append(f"Left out {counted(idle, 'branch', 'branches')} not in service.")
        if merged:
            pairs = listed([f"{bus} into {node}" for bus, node in merged.items()])
            notes.append(
                f"Merged {counted(len(merged), 'bus', 'buses')} with another, since only a branch "
                f"of zero reactance or a closed switch lies between them: {pairs}."
            )
        if negative := sum(branch.reactance < 0 for branch in live):
            notes.append(f"Took the absolute value of {counted(negative, 'negative reactance')}.")
        if tapped := sum(branch.tapped for branch in live):
            notes.append(
                f"Ignored the tap ratio or phase shift of {counted(tapped, 'transformer')}: "
                "each weight is 1/|x|."
            )
        return notes
