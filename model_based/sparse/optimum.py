"""What losses are measured against, and the far sensors that it shows to be worth trying."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, symmetrized
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.kernels import WIDTH, each
from sparsegain.model_based.sparse.blocks.operators import zero_block
from sparsegain.model_based.sparse.blocks.response import (
    Recording,
    StageWeights,
    Sums,
    UnsettledError,
)
from sparsegain.model_based.sparse.curvature import ClusteredCurvature
from sparsegain.model_based.sparse.oracle import SparseOracle
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.wiring import Packing

# Half of the half point within which a stated loss is meant to lie.
NEGLIGIBLE = 2.5e-3
# A dense gain slows each step by its entries: so many in all, or so many rows of any length.
_DENSE_ENTRIES, _DENSE_ROWS = 200_000, 16
# Policy iteration converges quadratically, and has done so once the cost changes this little.
_MOST_POLICIES, _SETTLED = 20, 2e-4
# Entries below this share of their row's largest are left out; and the steps that a response keeps.
_FAINT, _KEPT_STEPS = 1e-6, 40


class Reference(NamedTuple):
    """The best gain known. By the gradient, a dense one would cost the share ``shortfall`` less."""

    gain: sparse.csr_array
    shortfall: float
    dense: bool = False


def has_few_actuators(system: LargePlant) -> bool:
    """Whether a dense gain is small enough for the dense optimum to be computed."""
    return system.inputs <= max(_DENSE_ROWS, _DENSE_ENTRIES / system.states)


def on_candidates(oracle: SparseOracle) -> Reference:
    """The oracle's cheapest gain so far."""
    best = oracle.cheapest
    assert best is not None
    curvature = cast(ClusteredCurvature, best.curvature())
    return Reference(oracle.packing.unpack(best.gain), curvature.still_to_gain() / (best.cost or 1))


def improved(oracle: SparseOracle, start: Reference) -> Reference:
    """The dense optimum by policy iteration, if ``start`` falls short and that can be afforded."""
    if start.shortfall <= NEGLIGIBLE or not has_few_actuators(oracle.system):
        return start
    K, last = start.gain, np.inf
    try:
        for _ in range(_MOST_POLICIES):
            cost, noise = oracle.probed(loop := ClosedLoop(oracle.plant, K))
            if abs(last - cost) <= _SETTLED * cost:
                return Reference(K, 0.0, dense=True)
            K, last = _next_policy(loop, StageWeights(oracle.plant, noise.adjoints)), cost
    except UnsettledError:
        pass
    return start


def _next_policy(loop: ClosedLoop, weights: StageWeights) -> sparse.csr_array:
    """−R_K⁻¹·B'PA. That needs only PB, which is the adjoint of the response to B's own columns."""
    plant, n, m = loop.plant, loop.states, loop.inputs

    def rows_from(first: int) -> Array:
        commands, count = zero_block(n + m, plant.dtype), min(WIDTH, m - first)
        commands[n + first + np.arange(count), np.arange(count)] = 1
        recording = Recording(loop, plant.advance(commands), Sums(loop), _KEPT_STEPS)
        return np.vstack(loop.open_step_back(recording.backward(weights)[0]))[:, :count].T

    BPA, BPB = np.hsplit(np.vstack(each(rows_from, range(0, m, WIDTH), n), dtype=float), [n])
    K = -np.linalg.solve(symmetrized(BPB + weights.R.toarray()), BPA)
    sizes = np.abs(K) / np.sqrt(plant.system.energy_weights)
    return sparse.csr_array(K * (sizes >= _FAINT * sizes.max(axis=1, keepdims=True)))


def far_links(
    system: LargePlant, optimum: sparse.csr_array, known: Packing, count: int
) -> sparse.csr_array:
    """A mask with about ``count`` further nodes for each actuator, spread as the optimum's gain is.

    The largest entries alone would all be neighbours, and tell the actuator the same thing.
    """
    states = np.arange(system.states)
    of_node = sparse.csr_array((np.ones(len(states)), (states, system.layout.node_of_state)))
    sizes = np.abs(optimum.toarray()) / np.sqrt(system.energy_weights)
    sizes[known.rows, known.columns] = 0
    shares = np.cumsum(np.sqrt(sizes @ of_node), axis=1)
    marks = np.floor(count * shares / np.maximum(shares[:, -1:], np.finfo(float).tiny) + 0.5)
    return sparse.csr_array(np.diff(marks, axis=1, prepend=0)) @ of_node.T
