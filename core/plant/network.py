"""The graph behind a system, kept for names, figures and hop distances."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sparsegain.arrays import Array, Indices, as_array, as_number, frozen
from sparsegain.errors import InputError
from sparsegain.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Network:
    """An undirected weighted graph, and the node at which each state and each input sits.

    Parameters
    ----------
    nodes
        The names of all nodes, the grounds included.
    edges, weights
        (count, 2) indices into ``nodes``, and the weight of each edge.
    state_nodes, input_nodes
        For each state and each input, an index into ``nodes``.
    weight_source, weight_scale
        What the weights were taken from, and the factor by which they were then divided.
    caveats
        Where the model may be untrue to what its user means, each as a sentence.
    aliases
        Other names of nodes, such as those of merged buses, each with the node's own.

    Raises
    ------
    InputError
        If an index is not that of a node, or edges and weights differ in number.

    Examples
    --------
    >>> from sparsegain import Network
    >>> Network(("ground", "tank"), [[0, 1]], [2.5], state_nodes=[1], input_nodes=[1]).weights
    array([2.5])
    """

    nodes: tuple[str, ...]
    edges: Indices
    weights: Array
    state_nodes: Indices
    input_nodes: Indices
    weight_source: str = "as given"
    weight_scale: float = 1.0
    caveats: tuple[str, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["nodes"] = tuple(str(node) for node in self.nodes)
        fields["weight_source"] = str(self.weight_source)
        fields["weight_scale"] = as_number("the weights' scale", self.weight_scale, positive=True)
        fields["caveats"] = tuple(str(caveat) for caveat in self.caveats)
        fields["aliases"] = {str(other): str(name) for other, name in self.aliases.items()}
        fields["weights"] = frozen(as_array("the network's weights", self.weights).ravel())
        for name in ("edges", "state_nodes", "input_nodes"):
            indices = as_array(f"the network's {name}", fields[name]).ravel()
            if ((indices < 0) | (indices >= len(self.nodes)) | (indices % 1 != 0)).any():
                raise InputError(f"the network's {name} must index its {len(self.nodes)} nodes")
            fields[name] = frozen(indices.astype(np.intp))
        if self.edges.size != 2 * self.weights.size:
            raise InputError("the network needs two nodes and one weight for each edge")
        fields["edges"] = self.edges.reshape(-1, 2)

    @cached_property
    def wiring(self) -> Wiring:
        """The wiring in which the inputs of a node are one actuator, and its states one sensor."""
        # Numbered by first appearance, so that they keep the order of K's rows and columns.
        places = [nodes.tolist() for nodes in (self.input_nodes, self.state_nodes)]
        numbers = [{node: i for i, node in enumerate(dict.fromkeys(nodes))} for nodes in places]
        rows, columns = (np.array([numbers[k][node] for node in places[k]]) for k in (0, 1))
        actuators, sensors = (tuple(self.nodes[i] for i in used) for used in numbers)
        sites = np.array(list(numbers[0])), np.array(list(numbers[1]))
        return Wiring(rows, columns, actuators, sensors, sites)
