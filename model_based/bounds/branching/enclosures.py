"""Quadratics that lie below the cost of all stabilizing gains in a box, for small systems.

A box holds the gains K + D with D = Σ d_l·U_l and |d_l| ≤ 1. The loop under K is
L(X) = Σ F_j X F_j', where F_j = A_j + B_j K runs over the mean and the noises. The units are those
in which Σ_0 = I and R* = I.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from sparsegain.arrays import Array, is_definite
from sparsegain.model_based.bounds.relaxation.optimum import COST_ERROR, Optimum

# Changing units by more than this condition number would cost the digits that COST_ERROR needs.
_CONDITION = 1e6
# For the same reason, a centre counts as stabilizing only up to this trace of its covariance.
_LARGEST_COVARIANCE = 1e5
# Steps of the recursion for each box. Its halves go on from there.
_STEPS = 6


class Minorants(NamedTuple):
    """value + slope·d + d'Hd for each box. The value is minus infinity where nothing is known."""

    value: Array
    slope: Array
    H: Array


@dataclass(frozen=True, eq=False)
class Enclosures:
    """A system in the units above, where a gain K of the user's is ``left @ K @ right``."""

    left: Array
    right: Array
    A: Array
    B: Array
    weight: Array
    best: Array
    floor: float

    @classmethod
    def of(cls, optimum: Optimum, C: Array | None) -> Self | None:
        """None if Σ_0 or R* is singular, or nearly."""
        model, n = optimum.model, len(optimum.P)
        factors = model.initial_covariance, optimum.R
        if not all(is_definite(M - np.diag(M.diagonal()) / _CONDITION) for M in factors):
            return None
        states, left = np.linalg.cholesky(factors[0]), np.linalg.cholesky(factors[1]).T
        both = block_diag(states, np.linalg.inv(left))
        directions = np.concatenate([np.hstack([model.A, model.B])[None], model.noise.directions()])
        directions = np.linalg.inv(states) @ directions @ both
        # However many noises there are, as many as a direction has entries give the same moments.
        directions = np.linalg.qr(directions.reshape(len(directions), -1)).R
        A, B = np.split(directions.reshape(len(directions), n, -1), [n], axis=2)
        weight = both.T @ np.block([[model.Q, model.N], [model.N.T, model.R]]) @ both
        right = states if C is None else C @ states
        return cls(left, right, A, B, weight, left @ optimum.K @ states, optimum.floor)

    @property
    def states(self) -> int:
        return self.A.shape[1]

    def over(self, K: Array, U: Array, S: Array) -> tuple[Array, Array, list[Minorants]]:
        """Given an S below Σ_K in each box: a larger one, the costs at the centres, and bounds."""
        K, U, n = self.left @ K @ self.right, self.left @ U @ self.right, self.states
        F = self.A + self.B @ K[:, None]
        flat = F.reshape(len(K), -1, n * n)
        L = (flat.mT @ flat).reshape(-1, n, n, n, n).swapaxes(2, 3).reshape(-1, n * n, n * n)
        S = self._raised(L, U, S)
        costs, near, tangent, below = self._around_centres(K, U, F, L)
        # Of two matrices below Σ_K, the one that weighs the centre's error more serves better.
        E = K - self.best
        S = np.where((_inner(E @ below, E) > _inner(E @ S, E))[:, None, None], below, S)
        slope = 2 * _inner(U, (E @ S)[:, None])
        far = Minorants(self.floor + _inner(E @ S, E), slope, _gram(U @ S[:, None], U))
        return S, costs, [far, near, tangent]

    def _raised(self, L: Array, U: Array, S: Array) -> Array:
        """Steps of Σ_K ⪰ I + L(S)·c/(1 + c) − c·Σ B_j DSD'B_j', which holds for every c ≥ 0."""
        reach = (self.B @ self.B.mT).sum(axis=0)
        widest, identity = max(np.linalg.norm(reach, 2), 1e-100), np.eye(self.states)
        for _ in range(_STEPS):
            spread = np.abs(_gram(U @ S[:, None], U)).sum(axis=(1, 2))  # at least tr(DSD')
            sent = (L @ S.reshape(len(S), -1, 1)).reshape(S.shape)
            noise = np.maximum(spread * widest, 1e-100)
            # The best c for a single state, but no more than keeps the result semidefinite.
            c = np.clip(np.sqrt(np.sqrt(_inner(sent, sent)) / noise) - 1, 0, 1 / noise)
            S = identity + _scaled(c / (1 + c), sent) - _scaled(c * spread, reach)
            S = _scaled(1 / np.maximum(np.trace(S, 0, 1, 2) / _LARGEST_COVARIANCE, 1), S)
        return S

    def _around_centres(
        self, K: Array, U: Array, F: Array, L: Array
    ) -> tuple[Array, Minorants, Minorants, Array]:
        """The costs at the centres, two bounds that are exact there, and an S below Σ_K.

        With G = R_K K + B'PA + N', P_D = (1 − L')⁻¹(D'G + G'D) and Y = Σ B_j'P_D F_j, exactly::

            J(K + D) = J(K) + ⟨∇J, D⟩ + tr(Σ_{K+D}·[D'(R_K + Σ B_j'P_D B_j)D + D'Y + Y'D])

        The bracket is a square less a square, which take Σ_{K+D} from below and from above. That
        bound's error is of third order. The other is that of ``with_later_steps`` for t = γ = 1,
        which holds for all gains, and is convex where sparsity costs little.
        """
        (count, sides, m, n), identity = U.shape, np.eye(self.states)
        solver = _inverses(np.eye(n * n) - L)
        Sigma = _symmetric((solver @ identity.ravel()).reshape(count, n, n))
        values = np.linalg.eigvalsh(Sigma)
        stable = (values[:, 0] > 0.5) & (values.sum(axis=1) < _LARGEST_COVARIANCE)
        solver, Sigma = _scaled(stable, solver), _scaled(stable, Sigma)
        T = np.concatenate([np.broadcast_to(identity, (count, n, n)), K], axis=1)
        P = ((T.mT @ self.weight @ T).reshape(count, 1, -1) @ solver).reshape(count, n, n)
        # Σ B_j'XF_j and Σ B_j'XB_j, as matrices that take a flat X.
        to_Y = (self.B.reshape(len(self.B), -1).T @ F.reshape(count, -1, n * n)).reshape(
            count, n, m, n, n
        )
        to_Y = to_Y.swapaxes(2, 3).reshape(count, n * n, m * n)
        to_R = np.einsum("jpa,jqb->pqab", self.B, self.B).reshape(n * n, m * m)
        G = self.weight[n:] @ T + (P.reshape(count, 1, -1) @ to_Y).reshape(count, m, n)
        R_K = self.weight[n:, n:] + (P.reshape(count, -1) @ to_R).reshape(count, m, m)
        P_D = 2 * _symmetric(U.mT @ G[:, None]).reshape(count, sides, -1) @ solver
        Y, US = (P_D @ to_Y).reshape(U.shape), U @ Sigma[:, None]
        # Over the box, the loop moves Σ by at most linear·I to first order, and by spread·I more.
        moved = (US.reshape(count, sides, -1) @ to_Y.mT).reshape(count, sides, n, n)
        linear = _largest(2 * _symmetric(moved))
        widest = np.linalg.norm((self.B @ self.B.mT).sum(axis=0), 2)
        spread = widest * np.abs(_gram(US, U)).sum(axis=(1, 2))
        left = 1 - _largest((P_D @ to_R).reshape(count, sides, m, m))  # of R_K, which is ⪰ I
        known = stable & (linear + spread < 0.99) & (left > 0.01)
        low, high = 1 / (1 + linear), 1 / np.where(known, 1 - linear - spread, 1.0)
        H = _scaled(low * left, _gram(R_K[:, None] @ US, U)) + _scaled(2 * low, _gram(US, Y))
        H -= _scaled((high - low) / np.where(known, left, 1.0), _gram(Y @ Sigma[:, None], Y))
        cost, slope = np.where(stable, np.trace(P, 0, 1, 2), np.inf), 2 * _inner(US, G[:, None])
        value = np.where(stable, (1 - COST_ERROR) * cost, -np.inf)
        near = Minorants(np.where(known, value, -np.inf), slope * known[:, None], _scaled(known, H))
        E = K - self.best
        later = ((E.mT @ E).reshape(count, 1, -1) @ solver).reshape(count, n, n) - E.mT @ E
        H = _gram(U, U) + _gram(2 * U.mT @ E[:, None] - moved @ later[:, None], moved)
        return cost, near, Minorants(value, slope, H), _scaled(low, Sigma)


def _inverses(matrices: Array) -> Array:
    """With zero for a singular one, which a pole at exactly 1 gives."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverses, regular = np.zeros_like(matrices), np.linalg.slogdet(matrices).sign != 0
        inverses[regular] = np.linalg.inv(matrices[regular])
        return inverses


def _inner(X: Array, Y: Array) -> Array:
    return (X * Y).sum(axis=(-2, -1))


def _gram(X: Array, Y: Array) -> Array:
    """The symmetric part of ⟨X_k, Y_l⟩, for each box."""
    return _symmetric(X.reshape(*X.shape[:2], -1) @ Y.reshape(*Y.shape[:2], -1).mT)


def _largest(X: Array) -> Array:
    """At least the norm of Σ d_l·X_l for all |d_l| ≤ 1, for each box."""
    return np.sqrt(np.abs(_gram(X, X)).sum(axis=(1, 2)))


def _symmetric(X: Array) -> Array:
    return (X + X.mT) / 2


def _scaled(factors: Array, X: Array) -> Array:
    return factors[:, None, None] * X
