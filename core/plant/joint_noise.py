"""The correlation of the noises on A and B, and their rewriting as independent terms.

With S·S' for the correlation matrix, δ = diag(√α)·S·w for independent w of variance 1. The matrix
is held sparse, since a network has thousands of noises, each correlated with one or two others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from sparsegain.arrays import ROUNDING, Array, Indices, Mask, as_array
from sparsegain.errors import InputError
from sparsegain.plant.noise import DenseNoise, LowRankNoise, Noise, RankOneNoise, combined
from sparsegain.runtime.limits import require_memory

_NAME = "noise_correlation"
# A noise with less than this share of its variance left to itself is a sum of the others.
_DEPENDENT = 1e-12
# Factors that were computed as multiples of one another agree to a few roundings.
_PARALLEL = 1e-14
# With more terms than this to a direction, it is not worth looking for a common factor.
_FEW_TERMS = 4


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


@dataclass(frozen=True, eq=False)
class JointNoise:
    """Three parts that are independent of one another, each made of independent directions.

    Attributes
    ----------
    on_state, on_input
        Noise on A alone, which no gain can cancel, and on B alone. Without correlation these are
        the system's own.
    on_both
        Directions [A_r B_r] of shape (n, n + m), or None if A's and B's noises are independent.
    """

    on_state: Noise
    on_input: Noise
    on_both: Noise | None = None

    @classmethod
    def correlated(cls, on_A: Noise, on_B: Noise, root: sparse.csr_array) -> Self:
        """The noises ``root @ (independent draws)``, each scaled to its variance."""
        deviations = np.sqrt(np.concatenate([on_A.variance, on_B.variance]))
        mixing = sparse.csr_array(sparse.diags_array(deviations) @ root)
        to_A, to_B = mixing[: len(on_A)], mixing[len(on_A) :]
        in_A, in_B = abs(to_A).sum(axis=0) > 0, abs(to_B).sum(axis=0) > 0
        on_both = None
        if (shared := in_A & in_B).any():
            (on_x, of_x), (on_u, of_u) = _used(on_A, to_A[:, shared]), _used(on_B, to_B[:, shared])
            on_both = _mixed(_side_by_side(on_x, on_u), sparse.vstack([of_x, of_u], format="csr"))
        on_state = _mixed(*_used(on_A, to_A[:, in_A & ~in_B]))
        return cls(on_state, _mixed(*_used(on_B, to_B[:, in_B & ~in_A])), on_both)

    def __bool__(self) -> bool:
        parts = (self.on_state, self.on_input, self.on_both)
        return any(part is not None and part.variance.any() for part in parts)

    def scaled(self, factor: float) -> Self:
        """The noise with all variances times ``factor``."""
        on_both = None if self.on_both is None else self.on_both.scaled(factor)
        return type(self)(self.on_state.scaled(factor), self.on_input.scaled(factor), on_both)

    def with_inputs(self, rows: Indices | Mask | list[int]) -> Self:
        """The noise of a system that has only these inputs."""
        n, m = self.on_input.shape
        kept, on_both = np.eye(m)[:, rows], self.on_both
        if on_both is not None:
            on_both = on_both.times(block_diag(np.eye(n), kept))
        return type(self)(self.on_state, self.on_input.times(kept), on_both)

    def under(self, K: Array) -> tuple[Noise, ...]:
        """The independent noises on A + BK."""
        parts = [self.on_state, self.on_input.times(K)]
        if self.on_both is not None:
            parts.append(self.on_both.times(np.vstack([np.eye(K.shape[1]), K])))
        return combined(*parts)

    def input_terms(self, P: Array) -> tuple[Array, Array | float]:
        """E ΔB'PΔB and E ΔB'PΔA, which the noise adds to B'PB and to B'PA."""
        if self.on_both is None:
            return self.on_input.adjoint(P), 0.0
        n, joint = len(P), self.on_both.adjoint(P)
        return self.on_input.adjoint(P) + joint[n:, n:], joint[n:, :n]

    def state_term(self, P: Array) -> Array:
        """E ΔA'PΔA, which the noise adds to A'PA."""
        if self.on_both is None:
            return self.on_state.adjoint(P)
        return self.on_state.adjoint(P) + self.on_both.adjoint(P)[: len(P), : len(P)]

    def directions(self) -> Array:
        """A dense (count, n, n + m) array of independent directions [A_r B_r] of variance 1."""
        n, m = self.on_input.shape
        parts = [(self.on_state, slice(n)), (self.on_input, slice(n, None))]
        parts += [] if self.on_both is None else [(self.on_both, slice(None))]
        stack, start = np.zeros((sum(len(part) for part, _ in parts), n, n + m)), 0
        for part, columns in parts:
            stack[start : start + len(part), :, columns] = part.standardized()
            start += len(part)
        return stack


def _used(noise: Noise, mixing: sparse.csr_array) -> tuple[Noise, sparse.csr_array]:
    """Only the directions that have a share in some column of ``mixing``, and their rows."""
    used = abs(mixing).sum(axis=1) > 0
    if isinstance(noise, RankOneNoise):
        return RankOneNoise(noise.left[used], noise.right[used], 1), mixing[used]
    return DenseNoise(noise.directions()[used], 1), mixing[used]


def _side_by_side(on_A: Noise, on_B: Noise) -> Noise:
    """The directions [A_i 0], then [0 B_j]."""
    (n, m), p, q = on_B.shape, len(on_A), len(on_B)
    if isinstance(on_A, RankOneNoise) and isinstance(on_B, RankOneNoise):
        right = np.block([[on_A.right, np.zeros((p, m))], [np.zeros((q, n)), on_B.right]])
        return RankOneNoise(np.vstack([on_A.left, on_B.left]), right, 1)
    require_memory(24 * (p + q) * n * (n + m), "correlating dense noise on A and B")
    return DenseNoise(JointNoise(on_A, on_B).directions(), 1)


def _mixed(noise: Noise, mixing: sparse.csr_array) -> Noise:
    """Direction r is Σ_k mixing[k, r] M_k, of variance 1. Factors stay factors."""
    terms, count = mixing.shape
    if not count:
        return DenseNoise(np.zeros((0, *noise.shape)), [])
    if not isinstance(noise, RankOneNoise):
        flat = mixing.T @ noise.directions().reshape(terms, -1)
        return DenseNoise(flat.reshape(count, *noise.shape), 1)
    if mixing.nnz <= _FEW_TERMS * count and (merged := _of_rank_one(noise, mixing.tocsc())):
        return merged
    return LowRankNoise(noise.left, noise.right, mixing.toarray())


def _of_rank_one(noise: RankOneNoise, mixing: sparse.csc_array) -> RankOneNoise | None:
    """The mixed noise if each direction's terms share their left factor, as an edge's do."""
    common = noise.left[mixing.indices[mixing.indptr[:-1]]]
    own, first = noise.left[mixing.indices], np.repeat(common, np.diff(mixing.indptr), axis=0)
    ratios = np.vecdot(own, first) / np.maximum(np.vecdot(first, first), np.finfo(float).tiny)
    if (np.abs(own - ratios[:, None] * first) > _PARALLEL * np.abs(own)).any():
        return None
    weights = sparse.csc_array((mixing.data * ratios, mixing.indices, mixing.indptr), mixing.shape)
    return RankOneNoise(common, weights.T @ noise.right, 1)
