"""A closed loop in the basis of F's eigenvectors, where the noise-free equation is a division."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, converted
from sparsegain.model_based.dense.krylov import perron_pair
from sparsegain.model_based.dense.lyapunov import LyapunovOperator

# Rounding grows with the square of the eigenvectors' mean condition number. Up to this it leaves
# twelve digits in double precision, and three in single.
_CONDITION = 100.0


@dataclass(frozen=True, eq=False)
class ModalLoop:
    """The noise of a loop in real modal coordinates, with F's eigenvalues ``poles``.

    A complex pair has the real and the imaginary part of its eigenvector as two coordinates.
    """

    loop: LyapunovOperator
    poles: Array
    condition: float

    @classmethod
    def of(cls, loop: LyapunovOperator) -> Self | None:
        """None if the eigenvectors are too far from orthogonal."""
        try:
            poles, vectors = np.linalg.eig(loop.F)
            V = np.where(poles.imag < 0, -vectors.imag, vectors.real)
            inverse = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            return None
        condition = float(np.linalg.norm(V) * np.linalg.norm(inverse) / len(V))
        if not condition <= _CONDITION:
            return None
        noises = (
            noise.times(V).transposed().times(inverse.T).transposed() for noise in loop.noises
        )
        return cls(LyapunovOperator(loop.F, tuple(noises)), poles, condition)

    def noise_gain(self, rate: float, guess: Array | None, tolerance: float) -> tuple[float, Array]:
        """The spectral radius of N (rate − L₀)⁻¹, and its eigenmatrix, from a ``guess`` of it."""
        start: Array = np.eye(len(self.poles)) / len(self.poles) ** 0.5
        if not np.abs(self.poles).max() ** 2 < rate:
            return np.inf, start
        if guess is not None:
            # Some of the identity stays in the start, as another mode may lead at this rate.
            start = guess / np.linalg.norm(guess) + 1e-2 * start
        single = tolerance >= 1e-7 * self.condition**2
        loop = self._in_single_precision if single else self.loop
        T, T_inverse = self._to_complex
        resolvent = 1 / (rate - np.outer(self.poles, self.poles))

        def step(Y: Array) -> Array:
            X = T_inverse @ (T_inverse @ (resolvent * (T @ (T @ Y).T))).T
            return loop.add_noise(converted(X.real, Y.dtype), np.zeros_like(Y))

        gain, mode = perron_pair(step, converted(start, loop.F.dtype), tolerance)
        return gain, mode.astype(float)

    @cached_property
    def _in_single_precision(self) -> LyapunovOperator:
        return self.loop.astype(np.float32)

    @cached_property
    def _to_complex(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """T for which TXT' is the weight X on the complex eigenvectors, and its inverse."""
        # LAPACK lists each pair together, with the positive imaginary part first.
        first, second = self.poles.imag > 0, self.poles.imag < 0
        diagonals = [second[1:] + 0j, np.where(second, -1j, 1), 1j * first[:-1]]
        T = sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")
        halves = sparse.diags_array(np.where(first | second, 0.5, 1))
        return T, sparse.csr_array(T.conj().T @ halves)
