"""The correlation matrix of a system's noises: those on A, then those on B.

It is held sparse, since a network has thousands of noises, each correlated with one or two others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from sparsegain.arrays import ROUNDING, Array, as_array
from sparsegain.errors import InputError
from sparsegain.runtime.limits import require_memory

_NAME = "noise_correlation"
# A noise with less than this share of its variance left to itself is a sum of the others.
_DEPENDENT = 1e-12


@dataclass(frozen=True, eq=False)
class Correlation:
    """A checked correlation ``matrix`` other than the identity, and its square ``root`` S.

    SS' is the matrix. S is a Cholesky factor, so noises that are fully correlated are copies of one
    draw, and keep its law.
    """

    matrix: sparse.csr_array
    root: sparse.csr_array

    def carried_over(self, old: tuple[int, int], new: tuple[int, int]) -> Any:
        """The correlation of a system whose counts of noises on A and on B go from old to new."""
        if old == new:
            return self
        blocks = []
        for name, start, before, after in zip("AB", (0, old[0]), old, new, strict=True):
            rows = self.matrix[start : start + before]
            if after not in (0, before) and rows.nnz > before:
                raise InputError(
                    f"{name}_noise goes from {before} correlated directions to {after}; "
                    f"give {_NAME} too, or None for independent noises"
                )
            kept = rows[:, start : start + before]
            blocks.append(kept if after == before else sparse.eye_array(after))
        return sparse.block_diag(blocks, format="csr")


def as_correlation(value: Any, on_A: int, on_B: int) -> Correlation | None:
    """Check a dense or sparse matrix for so many noises. None stands for the identity."""
    count = on_A + on_B
    if value is None or (isinstance(value, Correlation) and value.root.shape[0] == count):
        return value
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = as_array(_NAME, matrix.data)
    else:
        matrix = as_array(_NAME, value)
        if matrix.size == count * count <= 1:
            matrix = matrix.reshape(count, count)
    if matrix.shape != (count, count):
        raise InputError(
            f"{_NAME} has shape {matrix.shape}, but needs {(count, count)}: a row and a column "
            f"for each of the {on_A} noises on A, then for each of the {on_B} on B"
        )
    matrix = sparse.csr_array(matrix)
    _require_unit_diagonal_and_symmetry(matrix)
    above = sparse.triu(matrix / 2 + matrix.T / 2, 1, format="csr")
    above.eliminate_zeros()
    if not above.nnz:
        return None
    matrix = sparse.csr_array(above + above.T + sparse.eye_array(count))
    return Correlation(matrix, _root(matrix))


def _require_unit_diagonal_and_symmetry(matrix: sparse.csr_array) -> None:
    diagonal = matrix.diagonal()
    for i in np.flatnonzero(np.abs(diagonal - 1) > ROUNDING):
        raise InputError(
            f"{_NAME} must have ones on its diagonal, but has {diagonal[i]:.9g} at [{i}, {i}]; "
            "variances belong in A_variance and B_variance"
        )
    for i, j in zip(*(abs(matrix - matrix.T) > ROUNDING).nonzero(), strict=True):
        raise InputError(
            f"{_NAME} is not symmetric: it has {matrix[i, j]:.9g} at [{i}, {j}], "
            f"but {matrix[j, i]:.9g} at [{j}, {i}]"
        )


def _root(matrix: sparse.csr_array) -> sparse.csr_array:
    """Factor each group of noises that are correlated with one another by itself."""
    labels = connected_components(matrix, directed=False)[1]
    # Last first, so that a noise on B takes with it the part of A's noise that it explains.
    order = np.argsort(labels, kind="stable")[::-1]
    sizes = np.bincount(labels)[labels[order]]
    root = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):
        groups = order[sizes == size].reshape(-1, size)
        require_memory(64.0 * groups.size * size, f"correlating {size:,} noises with one another")
        rows, columns = np.repeat(groups, size, axis=1).ravel(), np.tile(groups, size).ravel()
        blocks = matrix[rows, columns].reshape(-1, size, size)
        factors = np.ravel([_cholesky(block) for block in blocks])
        root += sparse.csr_array((factors, (rows, columns)), shape=matrix.shape)
    root.eliminate_zeros()
    return root


def _cholesky(block: Array) -> Array:
    """A factor of a semidefinite matrix, which is triangular but for the order of its pivots."""
    lower, pivots, rank, _ = dpstrf(block, tol=_DEPENDENT, lower=True)
    factor = np.zeros_like(block)
    factor[np.ix_(pivots - 1, pivots[:rank] - 1)] = np.tril(lower)[:, :rank]
    with np.errstate(all="ignore"):
        if not np.abs(factor @ factor.T - block).max() <= 10 * ROUNDING:
            raise InputError(
                f"{_NAME} must be positive semidefinite, with entries from −1 to 1, "
                f"but has the eigenvalue {np.linalg.eigvalsh(block)[0]:.6g}"
            )
    return factor
