"""All the noise on [A B], rewritten as a sum of independent terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.plant.low_rank_noise import LowRankNoise
from sparsegain.plant.noise import DenseNoise, Noise, RankOneNoise, combined
from sparsegain.runtime.limits import require_memory

# Factors that were computed as multiples of one another agree to a few roundings.
_PARALLEL = 1e-14
# With more terms than this to a direction, it is not worth looking for a common factor.
_FEW_TERMS = 4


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
