"""Blocks Z with E ZZ' = I, which stand in for all the unit vectors at once.

Each row has one random sign, in the column of its colour. An estimate tr(Z'PZ) then errs only by
the entries of P between rows of one colour, and those are far apart.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparsegain.arrays import Array, Indices
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import as_block, zero_block
from sparsegain.model_based.sparse.neighbourhoods import colours, nearest_nodes
from sparsegain.plant.sparse_system import SparseSystem

# As many neighbours as a search has colours; those beyond could not all be kept apart anyway.
_NEAR = 96


class Probes:
    """One probe for each colour, with signs drawn from ``rng``.

    Slow modes reach too far for colours. The orthonormal columns of ``slow`` are therefore probes
    of their own, and the others are made orthogonal to them (Meyer et al., "Hutch++", 2021).
    """

    def __init__(
        self, colour_of_row: Indices, rng: np.random.Generator, slow: Array | None = None
    ) -> None:
        self._colours, self._slow = colour_of_row, slow
        self._signs = rng.choice([-1.0, 1.0], len(colour_of_row))

    def blocks(self, scales: Array, dtype: np.dtype) -> Iterator[Array]:
        """The blocks of diag(scales)·Z."""
        values = self._signs * (scales if self._slow is None else 1)
        for index in range(self._colours.max() // WIDTH + 1):
            rows = np.flatnonzero(self._colours // WIDTH == index)
            block = zero_block(len(values), dtype)
            block[rows, self._colours[rows] % WIDTH] = values[rows]
            if self._slow is not None:
                block[:] = scales[:, None] * (block - self._slow @ (self._slow.T @ block))
            yield block
        if self._slow is not None:
            for first in range(0, self._slow.shape[1], WIDTH):
                yield as_block(scales[:, None] * self._slow[:, first : first + WIDTH], dtype)


class Colouring:
    """A graph colouring of the states and of the noise directions, for any number of probes."""

    def __init__(self, system: SparseSystem) -> None:
        model = system.continuous
        self._near = nearest_nodes(system, np.arange(model.nodes), _NEAR)
        # An edge counts as being at its end with fewer edges, which keeps a hub's edges apart.
        ends = abs(model.incidence[np.flatnonzero(system.edge_variance)]).tocoo()
        order = np.lexsort((np.bincount(ends.col)[ends.col], ends.row))
        at = np.zeros(ends.shape[0], dtype=np.intp)
        at[ends.row[order[::-1]]] = ends.col[order[::-1]]
        self._nodes = model.node_of_state, np.concatenate([model.node_of_input, at])
        self._known: dict[tuple[int, int], Indices] = {}

    def states(self, count: int) -> Indices:
        return self._colours(0, count)

    def directions(self, count: int) -> Indices:
        return self._colours(1, count)

    def _colours(self, kind: int, count: int) -> Indices:
        if (kind, count) not in self._known:
            self._known[kind, count] = colours(self._near, self._nodes[kind], count)
        return self._known[kind, count]
