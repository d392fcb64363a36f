"""Blocks Z with E ZZ' = I, which stand in for all the unit vectors at once.

Each row has one random sign, in the column of its colour. An estimate tr(Z'PZ) then errs only by
the entries of P between rows of one colour, and those are far apart.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.csgraph import dijkstra

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.model_based.sparse.blocks.directions import Directions
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import as_block, zero_block
from sparsegain.model_based.sparse.neighbourhoods import colours, nearest_nodes
from sparsegain.plant.sparse_system import LargePlant

# As many neighbours as a search has colours; those beyond could not all be kept apart anyway.
_NEAR = 96


class Probes:
    """One probe for each colour, with signs drawn from ``rng``.

    Slow modes reach too far for colours. The orthonormal columns of ``slow`` are therefore probes
    of their own, and the others are made orthogonal to them (Meyer et al., "Hutch++", 2021).

    A row of colour −1 is in no probe. For the noise's terms, ``sources[i, c]`` is the direction in
    probe c that is nearest to direction i.
    """

    def __init__(
        self,
        colour_of_row: Indices,
        rng: np.random.Generator,
        slow: Array | None = None,
        sources: Indices | None = None,
    ) -> None:
        self._colours, self._slow, self.sources = colour_of_row, slow, sources
        self._signs = rng.choice([-1.0, 1.0], len(colour_of_row))

    @classmethod
    def own(cls, directions: Directions, chosen: Mask) -> Probes:
        """One probe for each term of the ``chosen`` directions, which leaves no sampling error."""
        terms = np.flatnonzero(chosen[directions.owner[: directions.terms]])
        colour_of_term = np.full(directions.terms, -1)
        colour_of_term[terms] = np.arange(len(terms))
        sources: Any = np.zeros(_padded(len(terms)), dtype=np.int32)
        sources[: len(terms)] = directions.owner[terms]
        everywhere = np.broadcast_to(sources, (directions.count, len(sources)))
        return cls(colour_of_term, np.random.default_rng(0), sources=everywhere)

    def blocks(self, scales: Array, dtype: np.dtype) -> Iterator[Array]:
        """The blocks of diag(scales)·Z."""
        values = self._signs * (scales if self._slow is None else 1)
        for index in range(_padded(self._colours.max() + 1) // WIDTH):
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
    """A graph colouring of the states and of the noise's terms, for any number of probes."""

    _shared: ClassVar[WeakKeyDictionary[LargePlant, Colouring]] = WeakKeyDictionary()

    def __init__(self, system: LargePlant) -> None:
        self._layout = system.layout
        self._near = nearest_nodes(system, np.arange(self._layout.nodes), _NEAR)
        self._states: dict[int, Indices] = {}
        self._terms: dict[int, Indices] = {}
        self._sources: dict[int, Indices] = {}

    @classmethod
    def of(cls, system: LargePlant) -> Colouring:
        """The one colouring that the search and all checks of this system share."""
        if system not in cls._shared:
            cls._shared[system] = cls(system)
        return cls._shared[system]

    def states(self, count: int) -> Indices:
        if count not in self._states:
            self._states[count] = colours(self._near, self._layout.node_of_state, count)
        return self._states[count]

    def terms(self, directions: Directions, count: int) -> Indices:
        """The colour of each term, which is −1 if it has no variance."""
        if count not in self._terms:
            owners = directions.owner[: directions.terms]
            noisy = directions.noisy[owners]
            self._terms[count] = np.full(len(owners), -1)
            nodes = self._layout.node_of_direction[owners[noisy]]
            self._terms[count][noisy] = colours(self._near, nodes, count)
        return self._terms[count]

    def noise_probes(self, directions: Directions, count: int, rng: np.random.Generator) -> Probes:
        """Probes for the noise that know their ``sources``."""
        if directions.noisy[directions.owner[: directions.terms]].sum() <= count:
            return Probes.own(directions, directions.noisy)
        if count not in self._sources:
            self._sources[count] = self._nearest(directions, self.terms(directions, count))
        return Probes(self.terms(directions, count), rng, sources=self._sources[count])

    def _nearest(self, directions: Directions, colour_of_term: Indices) -> Indices:
        lengths, node = self._layout.coupling.power(-0.5), self._layout.node_of_direction
        sources: Any = np.zeros((len(node), _padded(colour_of_term.max() + 1)), dtype=np.int32)
        for colour in np.unique(colour_of_term[colour_of_term >= 0]):
            members = directions.owner[np.flatnonzero(colour_of_term == colour)]
            at = np.zeros(self._layout.nodes, dtype=np.intp)
            at[node[members]] = members
            origins = dijkstra(
                lengths, indices=node[members], return_predecessors=True, min_only=True
            )[2]
            sources[:, colour] = at[np.maximum(origins, 0)][node]
            sources[members, colour] = members
        return sources


def _padded(probes: int) -> int:
    """The columns of the blocks that hold so many probes: one block at least."""
    return WIDTH * max(1, -(-probes // WIDTH))
