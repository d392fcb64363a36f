"""A gain of a large network, held as the short row of its candidate entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.wiring import Gain


@dataclass(frozen=True, eq=False)
class Packing:
    """Entry k of a packed gain, of shape (1, entries), is K[rows[k], columns[k]].

    ``shape`` is that of K, whose other entries are zero. No place may be listed twice.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices

    def pack(self, K: Gain | Mask) -> Array:
        """The candidate entries of a dense or a sparse K."""
        return np.asarray(csr_array(K)[self.rows, self.columns], dtype=np.float64).reshape(1, -1)

    def unpack(self, packed: Array | Mask) -> csr_array:
        """K, with no stored zeros."""
        used = np.flatnonzero(packed)
        return csr_array((packed.ravel()[used], (self.rows[used], self.columns[used])), self.shape)
