"""Sparse products and sparse solves, as maps of blocks."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.kernels import add_products, combine, empty_block


def as_block(values: Array, dtype: DTypeLike) -> Array:
    """A copy of at most ``WIDTH`` columns, filled up with zeros."""
    block = empty_block(len(values), dtype)
    block[:, : values.shape[1]], block[:, values.shape[1] :] = values, 0
    return block


def zero_block(rows: int, dtype: DTypeLike) -> Array:
    return as_block(np.empty((rows, 0)), dtype)


def add_row_products(total: Array, scale: float, X: Array, Y: Array) -> None:
    """total += scale·diag(XY')."""
    rows = np.arange(len(total))
    add_products(total, scale, X, rows, Y, rows)


class Product:
    """X ↦ MX for a sparse M."""

    def __init__(self, matrix: Any, dtype: DTypeLike) -> None:
        matrix = sparse.csr_array(matrix)
        self.shape, self.dtype = matrix.shape, np.dtype(dtype)
        kind = np.result_type(dtype, np.complex64) if matrix.dtype.kind == "c" else dtype
        # One type of index, so that each kernel is compiled once for each precision.
        indptr, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        self._arrays = indptr, indices, matrix.data.astype(kind)

    @classmethod
    def diagonal(cls, values: Array, dtype: DTypeLike) -> Product:
        rows = np.arange(len(values) + 1)
        return cls(sparse.csr_array((values, rows[:-1], rows), shape=(len(values),) * 2), dtype)

    @cached_property
    def T(self) -> Product:
        return Product(sparse.csr_array(self._arrays[::-1], shape=self.shape).T, self.dtype)

    def __call__(self, X: Array, out: Array | None = None) -> Array:
        out = empty_block(self.shape[0], self.dtype) if out is None else out
        combine(*self._arrays, X, out, False, False)
        return out

    def add_to(self, Y: Array, X: Array) -> Array:
        combine(*self._arrays, X, Y, True, False)
        return Y

    def substitute(self, X: Array, *, upward: bool) -> None:
        """X ← (I − M)⁻¹X, for a strictly lower M or, going ``upward``, a strictly upper one."""
        combine(*self._arrays, X, X, True, upward)


class Solver:
    """The inverses of some factored matrices side by side, real or complex.

    ``negligible`` is, for each row of each matrix, the size up to which fill is left out.
    """

    def __init__(
        self, factors: Sequence[SuperLU], dtype: DTypeLike, negligible: Sequence[Array] = ()
    ) -> None:
        lowers, uppers, pivots = [], [], []
        for index, lu in enumerate(factors):
            pivots.append(lu.U.diagonal())
            least = negligible[index][np.argsort(lu.perm_c)] if negligible else None
            lower = _strict(lu.L @ sparse.diags_array(pivots[-1]), least)
            lowers.append(lower @ sparse.diags_array(-1 / pivots[-1]))
            uppers.append(_strict(lu.U, least) @ sparse.diags_array(-1 / pivots[-1]))
        self.dtype = np.dtype(dtype)
        self._lower = Product(sparse.block_diag(lowers), dtype)
        self._upper = Product(sparse.block_diag(uppers), dtype)
        self._before = sparse.block_diag([_permutation(lu.perm_r).T for lu in factors])
        after = sparse.block_diag([_permutation(lu.perm_c) for lu in factors])
        self._after = after @ sparse.diags_array(1 / np.concatenate(pivots))
        self.complex = pivots[0].dtype.kind == "c"
        self._rows, self._work = (1 + self.complex) * after.shape[0], threading.local()

    def between(self, left: Sequence[Any], right: Sequence[Any]) -> Solve:
        """The map Re Σ left[k]·inverse[k]·right[k]."""
        leaving = sparse.hstack(left) @ self._after
        return Solve(self, leaving, self._before @ sparse.vstack(right), transposed=False)

    def solve(self, enter: Product, X: Array, *, transposed: bool) -> Array:
        """The two substitutions on ``enter``·X, in a block that this thread will use again."""
        lower, upper = (self._upper.T, self._lower.T) if transposed else (self._lower, self._upper)
        if (work := getattr(self._work, "block", None)) is None:
            work = self._work.block = empty_block(self._rows, self.dtype)
        lower.substitute(enter(X, work), upward=False)
        upper.substitute(work, upward=True)
        return work


class Solve:
    """X ↦ Re(left·inverse·right)·X."""

    def __init__(self, solver: Solver, left: Any, right: Any, *, transposed: bool) -> None:
        self._solver, self._left, self._right, self._transposed = solver, left, right, transposed
        if solver.complex:
            left, right = _interleaved(left.T.conj()).T, _interleaved(right)
        self._leave, self._enter = Product(left, solver.dtype), Product(right, solver.dtype)

    @cached_property
    def T(self) -> Solve:
        return Solve(self._solver, self._right.T, self._left.T, transposed=not self._transposed)

    def __call__(self, X: Array, out: Array | None = None) -> Array:
        return self._leave(self._solver.solve(self._enter, X, transposed=self._transposed), out)

    def add_to(self, Y: Array, X: Array) -> Array:
        solved = self._solver.solve(self._enter, X, transposed=self._transposed)
        return self._leave.add_to(Y, solved)


def _strict(triangle: Any, least: Array | None) -> sparse.coo_array:
    entries = sparse.coo_array(triangle)
    kept = entries.row != entries.col
    if least is not None:
        kept &= np.abs(entries.data) > np.minimum(least[entries.row], least[entries.col])
    places = entries.row[kept], entries.col[kept]
    return sparse.coo_array((entries.data[kept], places), shape=entries.shape)


def _permutation(order: Any) -> sparse.csr_array:
    return sparse.eye_array(len(order), format="csr")[order]


def _interleaved(matrix: Any) -> sparse.coo_array:
    """The real and the imaginary part of each row, one under the other."""
    entries = sparse.coo_array(matrix)
    values = np.concatenate([entries.data.real, entries.data.imag])
    rows, columns = np.concatenate([2 * entries.row, 2 * entries.row + 1]), np.tile(entries.col, 2)
    used = values != 0
    shape = (2 * entries.shape[0], entries.shape[1])
    return sparse.coo_array((values[used], (rows[used], columns[used])), shape=shape)
