"""The generalized Lyapunov equation X = C + L(X), with L(X) = F'XF + Σ α_i M_i'XM_i.

C and X are symmetric. Large equations are solved by GMRES, and small ones by LU. Residuals are
judged by their norm, so the loop must be well scaled: see ``coordinates``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dgetrf, dgetrs

from sparsegain.arrays import Array, Indices, congruence, converted, is_definite, symmetrized
from sparsegain.model_based.dense.krylov import gmres_cycle, perron_pair
from sparsegain.model_based.dense.smith import SlowModes, smith_sum
from sparsegain.plant.noise import DenseNoise, Noise, combined

_EPSILON = float(np.finfo(float).eps)
# Below this many states the time goes into calls, and single precision saves none of it.
_SINGLE_FROM = 24
# The factor by which one GMRES cycle in single precision can reduce the residual.
_SINGLE_REDUCTION = 1e-5
# A cycle that gains less than a digit changes the method, so this many are never all slow.
_MOST_CYCLES = 40
# Most solves end within the short basis. The long one is for stable loops on which it stalls.
_SHORT_BASIS, _LONG_BASIS = 40, 300
# A solve that rounding stops above its tolerance still counts up to this residual.
_STALLED = 1e-3
# If F^t decays by t = 2²⁸, it loses at least 1e-7 a step, far above squaring's error of 1e-9.
_FEW_DOUBLINGS = 28
# Where GMRES fails, factoring still takes under a second and 300 MB up to this many states.
_LAST_RESORT_STATES = 64
# Up to these sizes LU is quicker than GMRES, and than Smith's sum where there is no noise.
DIRECT_STATES, DIRECT_STATES_WITHOUT_NOISE = 21, 14


@dataclass(frozen=True, eq=False)
class LyapunovOperator:
    """L(X) = F'XF + Σ α_i M_i' X M_i, where F = A + BK and the M_i are its independent noises.

    It carries a cost matrix one step back under a fixed gain, and its transpose carries a second
    moment one step on. The closed loop is mean-square stable when its spectral radius is below 1.
    """

    F: Array
    noises: tuple[Noise, ...]

    def __call__(self, X: Array) -> Array:
        return self.add_noise(X, congruence(self.F, X))

    def add_noise(self, X: Array, total: Array) -> Array:
        """Add the noise's part of L(X) to ``total``, in place."""
        for noise in self.noises:
            total += noise.adjoint(X)
        return total

    @cached_property
    def fused(self) -> Callable[[Array], Array]:
        """L in the fewest calls: F joins dense noise as one more direction, of variance 1."""
        mean = DenseNoise(self.F[None], 1).astype(self.F.dtype)
        terms = combined(mean, *self.noises)
        return terms[0].adjoint if len(terms) == 1 else self

    def noise_strength(self) -> float:
        """Σ α_i ‖M_i‖²/n: the mean variance that the noise adds to states of variance 1."""
        return sum(noise.total_variance() for noise in self.noises) / len(self.F)

    def entry_variances(self) -> Array:
        return sum((noise.entry_variances() for noise in self.noises), np.zeros_like(self.F))

    def directions(self) -> Array:
        """F and the noise's directions of variance 1, as one dense array."""
        return np.concatenate([self.F[None], *(noise.standardized() for noise in self.noises)])

    def transposed(self) -> Self:
        return type(self)(self.F.T, tuple(noise.transposed() for noise in self.noises))

    def astype(self, dtype: DTypeLike) -> Self:
        return type(self)(converted(self.F, dtype), tuple(n.astype(dtype) for n in self.noises))

    def divided(self, rate: float) -> Self:
        """L / rate, which is stable exactly when the mean-square radius is below ``rate``."""
        return type(self)(self.F / rate**0.5, self.with_noise_times(1 / rate).noises)

    def with_noise_times(self, factor: float) -> Self:
        """The loop with all variances times ``factor``."""
        return type(self)(self.F, tuple(noise.scaled(factor) for noise in self.noises))

    def rescaled(self, unit: Array) -> Self:
        """The loop of the states x / unit."""
        noises = tuple(noise.rescaled(1 / unit, unit) for noise in self.noises)
        return type(self)(self.F * unit / unit[:, None], noises)

    def rotated(self, basis: Array, F: Array) -> Self:
        """The loop of the states basis'x, for orthonormal columns, where the caller knows its F."""
        noises = (
            noise.times(basis).transposed().times(basis).transposed() for noise in self.noises
        )
        return type(self)(F, combined(*noises))

    def restricted(self, states: Indices) -> Self:
        """The loop of these states alone, with all others held at zero."""
        selection = np.zeros((len(self.F), len(states)))
        selection[states, np.arange(len(states))] = 1
        return self.rotated(selection, self.F[np.ix_(states, states)])


@dataclass(frozen=True, eq=False)
class Solution:
    """An approximate solution X of X = C + L(X), with its residual C + L(X) − X."""

    X: Array
    C: Array
    residual: Array
    converged: bool = True

    def verdict(self) -> bool | None:
        """Whether the loop is mean-square stable, or None if this solution does not tell.

        An unstable loop solves the equation too. But once X − L(X) is positive definite, the loop
        is stable exactly when X is, however rough the solution.
        """
        rounding = 8 * _EPSILON * np.abs(self.X.diagonal())
        if not is_definite(self.C - self.residual - np.diag(rounding)):
            return None
        return is_definite(self.X)


class LyapunovSolver:
    """Solves X = C + L(X) for a closed loop L.

    The method is GMRES, preconditioned on the right by a short Smith sum S of the noise-free
    equation: with X = S(Y) it reads Y = C + G'YG + noise(S(Y)), where G is the first power of F
    that the sum leaves out. If G has low rank, its ``tail`` completes the sum and that term goes.
    Cycles run in single precision while that makes progress, and residuals are taken in double.
    Small equations are factored instead.
    """

    def __init__(
        self, loop: LyapunovOperator, powers: list[Array], tail: SlowModes | None = None
    ) -> None:
        self.loop, self.powers, self._tail = loop, powers, tail

    @classmethod
    def of(cls, loop: LyapunovOperator, powers: list[Array]) -> Self:
        """The solver for a loop whose F decays through these squarings."""
        # Where F decays fast and the noise limits convergence, the preconditioner does not pay.
        if len(powers) <= 4 and len(loop.F) >= _SINGLE_FROM and loop.noise_strength() > 0.2:
            return cls(loop, powers[:1])
        return cls(loop, powers)

    def transposed(self) -> Self:
        return type(self)(self.loop.transposed(), [power.T for power in self.powers])

    def solve(self, C: Array, tolerance: float, guess: Array | None = None) -> Solution:
        """Solve to a relative residual, or to rounding.

        A solution that has converged does not yet show stability: see ``Solution.verdict``.
        """
        if not self.loop.noises:
            return self._checked(symmetrized(smith_sum(self.powers[:-1], C)), C)
        if len(C) <= DIRECT_STATES:
            return self._factored(C, tolerance)
        single = len(C) >= _SINGLE_FROM
        if not single:
            tolerance = min(tolerance, 1e-9)  # small solves are cheap, and often ill conditioned
        size = scale = float(np.linalg.norm(C))
        best = Solution(np.zeros_like(C), C, C)
        if guess is not None:
            warm = self._checked(guess, C)
            if (warm_size := float(np.linalg.norm(warm.residual))) < size:
                best, size = warm, warm_size
        length = _SHORT_BASIS
        for _ in range(_MOST_CYCLES):
            floor = 4 * _EPSILON * float(np.linalg.norm(best.X))
            if size <= max(tolerance * scale, floor):
                return best
            reduction = max(0.9 * tolerance * scale / size, _SINGLE_REDUCTION if single else 1e-14)
            worker = self._in_single_precision if single else self
            step = worker._correction(best.residual / size, reduction, length)
            trial = self._checked(best.X + size * symmetrized(step), C)
            trial_size = float(np.linalg.norm(trial.residual))
            slow = not trial_size < max(0.1, 1.1 * reduction) * size
            stuck = not trial_size < 0.9 * size
            if trial_size < size:
                best, size = trial, trial_size
            if not slow:
                continue
            if best.verdict() is False:
                return replace(best, converged=False)
            if single:
                single = False
            elif size <= 1e4 * floor or (stuck and length == _LONG_BASIS):
                break
            elif length == _SHORT_BASIS:
                # Far outside the stable set GMRES would need a basis of the whole space.
                if perron_pair(self._preconditioned, np.eye(len(C)), 1e-6)[0] >= 1:
                    return replace(best, converged=False)
                length = _LONG_BASIS
        if size > 1e4 * floor and len(C) <= _LAST_RESORT_STATES:
            return self._factored(C, tolerance)
        return replace(best, converged=size <= max(tolerance, _STALLED) * scale)

    def verdict(self) -> bool | None:
        """Whether the loop is mean-square stable, by a definite right-hand side, if that tells."""
        n = len(self.loop.F)
        return self.is_contracting or self.solve(np.eye(n), 0.5 / math.sqrt(n)).verdict()

    @property
    def is_contracting(self) -> bool:
        """Whether there is no noise, and F's powers decay too soon for rounding to matter."""
        return not self.loop.noises and len(self.powers) <= _FEW_DOUBLINGS

    def _factored(self, C: Array, tolerance: float) -> Solution:
        X = self._factors.solve(C)
        # One step of refinement mends what pivoting loses among entries of unlike sizes.
        solution = self._checked(X + self._factors.solve(self._checked(X, C).residual), C)
        floor = 16 * _EPSILON * float(np.linalg.norm(solution.X))
        limit = max(max(tolerance, _STALLED) * float(np.linalg.norm(C)), floor)
        return replace(solution, converged=bool(np.linalg.norm(solution.residual) <= limit))

    @cached_property
    def _factors(self) -> KroneckerFactors:
        return KroneckerFactors(self.loop.directions())

    def _checked(self, X: Array, C: Array) -> Solution:
        return Solution(X, C, symmetrized(self.loop(X)) - X + C)

    def _summed(self, Y: Array) -> Array:
        X = smith_sum(self.powers[:-1], Y)
        return self._tail(X) if self._tail else X

    def _preconditioned(self, Y: Array) -> Array:
        """G'YG + noise(S(Y)): the preconditioned operator."""
        left_out = np.zeros_like(Y) if self._tail else congruence(self.powers[-1], Y)
        return self.loop.add_noise(self._summed(Y), left_out)

    def _correction(self, residual: Array, reduction: float, length: int) -> Array:
        C = converted(residual, self.loop.F.dtype)
        if len(self.powers) > 1 or self._tail or C.dtype == np.float64:
            Y = gmres_cycle(self._preconditioned, C, reduction, length)
            return self._summed(Y).astype(float, copy=False)
        # A bare step of the loop costs no more than orthogonalizing it, so take two at a time:
        # (1 − L²) Z = C gives X = (1 + L) Z.
        L = self.loop.fused
        Z = gmres_cycle(lambda Z: L(L(Z)), C, reduction, length)
        return (Z + L(Z)).astype(float)

    @cached_property
    def _in_single_precision(self) -> Self:
        loop = self.loop.astype(np.float32)
        powers, tail = [loop.F], None
        for G in self.powers[1:]:
            powers.append(converted(G, np.float32))
            if tail := SlowModes.of(G):
                break
        return type(self)(loop, powers, tail)


class _Layout(NamedTuple):
    packed: Indices  # where each unknown sits in X
    unpacked: Indices  # which unknown each entry of X is
    identity: Array
    doubling: Array  # 1 + I: the unknowns hold half of X's diagonal, as it counts only once
    diagonal: Array
    straight: Indices  # the two places in vec(M) vec(M)' that couple two unknowns
    crossed: Indices


def _layout(n: int) -> _Layout:
    i, j = np.triu_indices(n)
    unpacked = np.empty((n, n), dtype=np.intp)
    unpacked[i, j] = unpacked[j, i] = np.arange(len(i))
    straight = (i[:, None] * n + i) * n * n + (j[:, None] * n + j)
    crossed = (j[:, None] * n + i) * n * n + (i[:, None] * n + j)
    identity, diagonal = 1.0 * (i == j), np.diag(1.0 + (i == j))
    return _Layout(i * n + j, unpacked, identity, 1 + np.eye(n), diagonal, straight, crossed)


_kept_layout = cache(_layout)


class KroneckerFactors:
    """The factored equation for directions M_k of variance 1, given as a (count, n, n) array.

    Only the n(n + 1)/2 entries of a symmetric X are unknowns, which takes an eighth of the work of
    the whole Kronecker matrix. At these sizes the time goes into calls, so there are few of them.
    """

    def __init__(self, directions: Array) -> None:
        count, n, _ = directions.shape
        self._layout = layout = _kept_layout(n) if n <= DIRECT_STATES else _layout(n)
        flat = directions.reshape(count, n * n)
        products = flat.T.dot(flat.copy())  # NumPy would mirror a half, which takes longer
        matrix = layout.diagonal - products.take(layout.straight)
        matrix -= products.take(layout.crossed)
        self._lu, self._pivots, _ = dgetrf(matrix.T, overwrite_a=True)

    def solve(self, C: Array | None = None, transposed: bool = False) -> Array:
        """X = C + Σ M'XM, or C + Σ MXM' if transposed. C is I by default.

        X is not finite if the equation is singular.
        """
        layout = self._layout
        packed = layout.identity if C is None else C.take(layout.packed)
        unknowns = dgetrs(self._lu, self._pivots, packed, transposed)[0]
        return unknowns.take(layout.unpacked) * layout.doubling
