"""Generalized Lyapunov equations, in coordinates where norms mean something."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, converted, is_definite, symmetrized
from sparsegain.model_based.dense.closed_loop import ClosedLoop
from sparsegain.model_based.dense.kronecker import DIRECT_STATES, KroneckerFactors
from sparsegain.model_based.dense.krylov import gmres_cycle, perron_pair
from sparsegain.model_based.dense.smith import SlowModes, smith_sum
from sparsegain.symmetric_products import congruence

_EPSILON = float(np.finfo(float).eps)
# Below this many states the time goes into calls, and single precision saves none of it.
_SINGLE_FROM = 24
# What one cycle in single precision can be trusted to gain.
_SINGLE_REDUCTION = 1e-5
# A cycle that gains less than a digit changes the method, so this many are never all slow.
_MOST_CYCLES = 40
# Most solves end within the short basis. The long one is for stable loops on which it stalls.
_SHORT_BASIS, _LONG_BASIS = 40, 300
# A solve that rounding stops above its tolerance still counts up to this residual.
_STALLED = 1e-3
# A decay within 2²⁸ steps is one of 1e-7 a step, and squaring errs by less than 1e-9.
_FEW_DOUBLINGS = 28
# Where GMRES fails, factoring still takes under a second and 300 MB up to this many states.
_LAST_RESORT_STATES = 64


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
        self, loop: ClosedLoop, powers: list[Array], tail: SlowModes | None = None
    ) -> None:
        self.loop, self.powers, self._tail = loop, powers, tail

    @classmethod
    def of(cls, loop: ClosedLoop, powers: list[Array]) -> Self:
        """The solver for a loop whose F decays through these squarings."""
        # Where F forgets quickly and the noise sets the pace, a Smith sum does not pay.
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
                if perron_pair(self._sweep, np.eye(len(C)), 1e-6)[0] >= 1:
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

    def _sweep(self, Y: Array) -> Array:
        left_out = np.zeros_like(Y) if self._tail else congruence(self.powers[-1], Y)
        return self.loop.add_noise(self._summed(Y), left_out)

    def _correction(self, residual: Array, reduction: float, length: int) -> Array:
        C = converted(residual, self.loop.F.dtype)
        if len(self.powers) > 1 or self._tail or C.dtype == np.float64:
            Y = gmres_cycle(self._sweep, C, reduction, length)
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
