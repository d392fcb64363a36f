"""Whether a network is held as dense matrices or as sparse operators."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegain.arrays import Indices
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.runtime.limits import require_room

# A dense design takes half a minute at 300 states, and five times as long for each doubling.
_SLOW_STATES = 600
# A dense core of this size takes minutes to factor, and a design factors hundreds of times.
_WIDEST = 8000
# Rounds end when they remove under this share, or have made the graph this many times as dense.
_LEAST_ELIMINATED, _MOST_FILL = 0.02, 2
# Each eliminated node joins all its neighbours, so this bounds what one round adds.
_MOST_DEGREE = 24
# A node with this many times the usual degree would put the whole graph into one level.
_HUB = 10


def needs_dense(options: Options, matrices: list[str]) -> str | None:
    """Why the sparse solver cannot take a network, if so. ``matrices`` are not diagonal."""
    if options.noise == "dense":
        return "dense noise has n × n directions, which the sparse solver cannot hold"
    if options.edge_noise_on_inputs:
        return "the sparse solver does not model --edge-noise-on-inputs"
    if matrices:
        return f"the sparse solver takes only diagonal weights, and --{matrices[0]} is not"
    return None


def choose_solver(
    system: SparseSystem, options: Options, obstacle: str | None, notes: list[str]
) -> str:
    """Either "dense" or "sparse", once the system is known to fit. Adds to ``notes``.

    The choice never depends on the free memory, so that every machine gives the same results.
    """
    states, automatic = system.states, options.solver in (None, "auto")
    if options.solver == "sparse" and obstacle:
        raise InputError(f"{obstacle}; use --solver dense")
    too_large = automatic and options.max_states is None and states > options.dense_limit
    if options.solver == "sparse" or (too_large and not obstacle):
        options.require_states(states)
        if options.max_states is None:
            require_sparse_factors(system.continuous.laplacian)
        if automatic:
            notes.append(
                f"Took the sparse solver, as {states:,} states are past the dense solver's "
                f"{options.dense_limit:,}."
            )
        return "sparse"
    edges = len(system.network.edges) * (2 if options.edge_noise_on_inputs else 1)
    directions = 2 * states if options.noise == "dense" else edges + system.inputs
    try:
        require_room(states, system.inputs, 2 * directions * states, options.dense_limit)
    except TooLargeError as error:
        if automatic and (obstacle or states <= options.dense_limit):
            advice = obstacle or "--solver sparse needs far less"
            raise TooLargeError(f"{error}; {advice}") from None
        raise
    if automatic and states > _SLOW_STATES and not obstacle:
        notes.append(
            f"The dense solver takes minutes or more for a design on {states:,} states; "
            "--solver sparse is much faster."
        )
    return "dense"


def require_sparse_factors(laplacian: sparse.sparray) -> None:
    if (core := dense_core(laplacian, _WIDEST)) > _WIDEST:
        raise TooLargeError(
            f"this network is too tangled for the sparse solver: about {core:,} of its nodes would "
            f"form a dense block of {16e-9 * core**2:,.1f} GB in each factorization, and the limit "
            f"is {_WIDEST:,}; --solver sparse with --max-states tries it all the same"
        )


def dense_core(laplacian: sparse.sparray, enough: int) -> int:
    """Roughly the size of the factor's dense block, or any bound that is at most ``enough``.

    A factorization cannot be interrupted, and on a random graph its fill-in would take days. So
    nodes of low degree are eliminated in rounds, as in a minimum-degree ordering, and the widest
    level of a breadth-first search through the rest estimates the block.
    """
    graph = sparse.csr_array(laplacian != 0) + sparse.eye_array(laplacian.shape[0], dtype=bool)
    most, rng = _MOST_FILL * graph.nnz, np.random.default_rng(0)
    while (size := graph.shape[0]) > enough and graph.nnz < most:
        key = np.diff(graph.indptr) + rng.random(size)
        least = np.minimum.reduceat(key[graph.indices], graph.indptr[:-1])
        chosen = (key == least) & (key < _MOST_DEGREE)
        if chosen.mean() < _LEAST_ELIMINATED:
            break
        joined = graph[chosen][:, ~chosen]
        graph = sparse.csr_array(graph[~chosen][:, ~chosen] + joined.T @ joined)
    if graph.shape[0] <= enough:
        return graph.shape[0]
    degrees = np.diff(graph.indptr)
    hubs = degrees > _HUB * np.median(degrees)
    return int(hubs.sum() + _level_sizes(graph[~hubs][:, ~hubs]).max())


def _level_sizes(graph: sparse.csr_array) -> Indices:
    """Of a breadth-first search from a pseudo-peripheral node of the largest component."""
    labels = csgraph.connected_components(graph, directed=False)[1]
    members = np.flatnonzero(labels == np.bincount(labels).argmax())
    start = csgraph.breadth_first_order(graph, members[0], return_predecessors=False)[-1]
    hops = csgraph.dijkstra(graph, indices=start, unweighted=True)
    return np.bincount(hops[members].astype(np.intp))
