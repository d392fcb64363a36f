"""Where each entry of the searched matrix K acts, once a law has added its own states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Filter:
    """s' = A s + B y + B_u u, and z = C s + D y, which the gain multiplies in place of y."""

    A: Array
    B: Array
    B_u: Array
    C: Array
    D: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """A static gain G around a ``filter``: w = Gz, where w is the filter's u.

    The plant's inputs are the first entries of w, and the others only drive the filter. G is
    ``fixed``, plus each K[i, j] at the place (rows[i, j], columns[i, j]). No place is taken twice.
    """

    filter: Filter
    fixed: Array
    rows: Indices
    columns: Indices

    @classmethod
    def static(cls, shape: tuple[int, int]) -> Self:
        """G = K, with no states."""
        m, p = shape
        A, B, B_u, C = map(np.zeros, [(0, 0), (0, p), (0, m), (p, 0)])
        return cls(Filter(A, B, B_u, C, np.eye(p)), np.zeros(shape), *np.indices(shape))

    @cached_property
    def usual_places(self) -> tuple[Indices, Indices]:
        """The median row of G for each row of K, and the median column for each column."""
        m, p = self.rows.shape
        return np.sort(self.rows)[:, (p - 1) // 2], np.sort(self.columns, axis=0)[(m - 1) // 2]

    def placed(self, K: Array | Mask) -> Array:
        """K's entries at their places in G, without the fixed part."""
        G = np.zeros(self.fixed.shape)
        G[self.rows, self.columns] = K
        return G

    def picked(self, G: Array) -> Array:
        """The entries of G at K's places: the adjoint of ``placed``. G may be a stack."""
        return G[..., self.rows, self.columns]

    def delayed(self, steps: Indices) -> Self:
        """The layout in which entry (i, j) of K acts ``steps[i, j]`` steps late.

        That takes a shift register for each late column of G, or for each late row, whichever
        have fewer states in all.
        """
        by_row, by_column = (np.zeros(size, dtype=np.intp) for size in self.fixed.shape)
        np.maximum.at(by_row, self.rows, steps)
        np.maximum.at(by_column, self.columns, steps)
        if not steps.any():
            return self
        if by_column.sum() <= by_row.sum():
            return self._with_past_readings(steps, by_column)
        return self._with_sums_under_way(steps, by_row)

    def _with_past_readings(self, steps: Indices, lengths: Indices) -> Self:
        """Each new state is a column of z from some steps ago, and a new column itself."""
        f, k, added = self.filter, len(self.filter.A), int(lengths.sum())
        first, late = np.cumsum(lengths) - lengths, np.flatnonzero(lengths)
        A, B = _padded(f.A, added, added), _padded(f.B, added, 0)
        A[k:, k:] = np.eye(added, k=-1)
        A[k + first[late]], B[k + first[late]] = _padded(f.C[late], 0, added), f.D[late]
        C = np.vstack([_padded(f.C, 0, added), np.eye(added, k + added, k)])
        longer = Filter(A, B, _padded(f.B_u, added, 0), C, _padded(f.D, added, 0))
        columns = np.where(steps > 0, len(f.C) + first[self.columns] + steps - 1, self.columns)
        return replace(self, filter=longer, fixed=_padded(self.fixed, 0, added), columns=columns)

    def _with_sums_under_way(self, steps: Indices, lengths: Indices) -> Self:
        """Each new state is the sum that reaches a row of w in some steps. A new row adds to it."""
        f, k, added = self.filter, len(self.filter.A), int(lengths.sum())
        first, late = np.cumsum(lengths) - lengths, np.flatnonzero(lengths)
        A, B_u = _padded(f.A, added, added), _padded(f.B_u, added, added)
        A[k:, k:], B_u[k:, -added:] = np.eye(added, k=1), np.eye(added)
        A[k + first[late] + lengths[late] - 1] = 0
        C = np.vstack([_padded(f.C, 0, added), np.eye(k + added)[k + first[late]]])
        longer = Filter(A, _padded(f.B, added, 0), B_u, C, _padded(f.D, len(late), 0))
        fixed = _padded(self.fixed, added, len(late))
        fixed[late, len(f.C) + np.arange(len(late))] = 1
        rows = np.where(steps > 0, len(self.fixed) + first[self.rows] + steps - 1, self.rows)
        return replace(self, filter=longer, fixed=fixed, rows=rows)


def _padded(matrix: Array, rows: int, columns: int) -> Array:
    return np.pad(matrix, ((0, rows), (0, columns)))
