"""How much of the network's hold on a steady offset each entry of a gain provides.

At rest the loop is the sparse matrix S = L − actuators·K. Taking a link, an actuator or a sensor
out of K is a change of rank one, which multiplies det S by 1 − h, where h is the sum of its
entries' shares. A share near 1 marks the last link that holds down a slow mode. Losing it
multiplies that mode's variance by about 1/(1 − h), which no quadratic model of the cost sees.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, Indices
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import Solve, Solver, zero_block
from sparsegain.plant.sparse_sampling import Continuous, symmetric_lu
from sparsegain.wiring import Packing

# So many solves take a small part of an evaluation. More actuators share them.
_COLUMNS = 32 * WIDTH


def holding_shares(model: Continuous, packing: Packing, gain: Array) -> Array:
    """The share of each entry of a packed gain. Those of a frequency have none.

    They are exact for the 1,024 actuators that hold most, and estimates for any others.
    """
    rows, columns, values, shares = packing.rows, packing.columns, gain[0], np.zeros(gain.size)
    chosen = np.flatnonzero((columns < model.nodes) & (values != 0))
    if not len(chosen):
        return shares
    on_angles = packing.unpack(gain)[:, : model.nodes]
    try:
        factors = symmetric_lu(model.laplacian - model.actuators @ on_angles)
    except RuntimeError:  # singular, so the gain itself is at the edge of stability
        return shares
    solve = Solver([factors], np.float64).between(
        [sparse.eye_array(model.nodes)], [model.actuators]
    )

    def measure(some: Indices) -> None:
        shares[some] = -values[some] * _entries(solve, packing.shape[0], rows[some], columns[some])

    measure(chosen)
    if len(np.unique(rows[chosen])) > _COLUMNS:
        most = np.argsort(-np.bincount(rows, np.abs(shares)))[:_COLUMNS]
        measure(chosen[np.isin(rows[chosen], most)])
    return shares


def _entries(solve: Solve, inputs: int, rows: Indices, nodes: Indices) -> Array:
    """The steady offset of each node under a unit command of the actuator in ``rows``."""
    used, number = np.unique(rows, return_inverse=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(used))
    blocks, lanes = np.divmod(np.arange(len(used)) % _COLUMNS, WIDTH)
    found = np.empty(len(rows))
    for block in np.unique(blocks):
        commands, own, asked = zero_block(inputs, float), blocks == block, blocks[number] == block
        commands[used[own], lanes[own]] = signs[own]
        found[asked] = solve(commands)[nodes[asked], lanes[number[asked]]]
    return found * signs[number]
