"""The second moments through which noise of low rank acts.

A direction M = Σ_k d_k c_k' with variance ν adds ν·D S D' to the next second moment, where
S_kl = c_k'Σc_l. The S of all directions are held as one vector: first each term's own S_kk, and
then the entries off the diagonals. For noise of rank one, that is one number a direction.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, Indices, Mask

# Where a direction's readings are dependent, S is singular but for this share of its trace.
_ROUNDING = 1e-6


class Directions:
    """Arithmetic on such vectors.

    Attributes
    ----------
    count, terms
        The number of directions, and of their terms.
    rows, columns, owner, variances
        For each entry of a vector: its k and l, its direction, and that direction's ν.
    noisy
        For each direction, whether ν > 0.
    patience
        A factor on the iterations for a fixed point. Newton's steps find each trace, but the shape
        of an S of higher rank settles only by plain iteration.
    """

    def __init__(self, variances: Array, ranks: Indices) -> None:
        self.count, self.terms, self.noisy = len(ranks), int(ranks.sum()), variances > 0
        self._firsts = np.cumsum(ranks) - ranks
        rows, columns, size = [np.arange(self.terms)], [np.arange(self.terms)], self.terms
        # For each rank above one, the places of those directions' S: (directions, rank, rank).
        self._blocks: list[Indices] = []
        for rank in np.unique(ranks[ranks > 1]):
            k, ell = self._firsts[ranks == rank, None, None] + np.indices((rank, rank))[:, None]
            off, places = k != ell, k.copy()
            places[off] = size + np.arange(off.sum())
            size += off.sum()
            rows, columns = [*rows, k[off]], [*columns, ell[off]]
            self._blocks.append(places)
        self.patience = 6 if self._blocks else 1
        self.rows, self.columns = np.concatenate(rows), np.concatenate(columns)
        self.owner = np.repeat(np.arange(self.count), ranks)[self.rows]
        self.variances = variances[self.owner]

    def traces(self, s: Array) -> Array:
        """Each direction's tr S. Further axes of ``s`` are kept."""
        return np.add.reduceat(s[: self.terms], self._firsts) if self._blocks else s

    def products(self, s: Array, p: Array) -> Array:
        """Each direction's tr(S'P)."""
        return np.bincount(self.owner, s * p, self.count).astype(float, copy=False)

    def matrix(self, s: Array) -> sparse.csr_array:
        """The block-diagonal matrix of all the S."""
        return sparse.csr_array((s, (self.rows, self.columns)), (self.terms, self.terms))

    def root(self, s: Array) -> sparse.csr_array:
        """The matrix √(νS), which turns unit probes into the noise's."""
        return self.matrix(self._applied(lambda x: np.sqrt(np.maximum(x, 0)), self.variances * s))

    def quotients(self, p: Array, s: Array) -> Array:
        """P·S⁻¹, with the pseudoinverse where S is singular."""
        found = ratios(p, s)
        for places in self._blocks:
            found[places] = p[places] @ np.linalg.pinv(s[places], _ROUNDING**2, hermitian=True)
        return found

    def at_most(self, s: Array, bound: Array) -> Mask:
        """For each direction, whether ``bound`` − S is positive semidefinite."""
        room = bound - s
        holds = self.traces(room) >= 0
        for places in self._blocks:
            owners = self.owner[places[:, 0, 0]]
            least = np.linalg.eigvalsh(room[places])[:, 0]
            holds[owners] &= least >= -_ROUNDING * self.traces(bound)[owners]
        return holds

    def _applied(self, function: Callable[[Array], Array], s: Array) -> Array:
        """The function of each matrix S, through its eigenvalues."""
        found = function(s)
        for places in self._blocks:
            values, vectors = np.linalg.eigh(s[places])
            found[places] = vectors * function(values)[:, None] @ vectors.mT
        return found


def ratios(above: Array, below: Array) -> Array:
    """above/below, and 0 where that would divide by 0."""
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)
