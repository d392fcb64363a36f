"""Generalized Lyapunov equations, solved without their n² × n² matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, converted, is_definite, symmetrized
from sparsegain.model_based.dense.closed_loop import ClosedLoop
from sparsegain.model_based.dense.krylov import gmres_cycle, perron_pair
from sparsegain.model_based.dense.smith import SlowModes, smith_sum, squarings
from sparsegain.symmetric_products import congruence

_EPSILON = float(np.finfo(float).eps)
_SINGLE_FROM = 24
# What one cycle in single precision can be trusted to gain.
_SINGLE_REDUCTION = 1e-5
_MOST_CYCLES = 40


@dataclass(frozen=True, eq=False)
class Solution:
    """An approximate solution X of X = C + L(X), with its residual C + L(X) − X."""

    X: Array
    C: Array
    residual: Array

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
    """

    def __init__(
        self, loop: ClosedLoop, powers: list[Array], tail: SlowModes | None = None
    ) -> None:
        self.loop, self.powers, self._tail = loop, powers, tail

    @classmethod
    def of(cls, loop: ClosedLoop) -> Self | None:
        """The solver, or None if the loop is unstable even without its noise."""
        powers = squarings(loop.F, 0.5 if loop.noises else 1e-17)
        if powers is None:
            return None
        # Where F forgets quickly and the noise sets the pace, a Smith sum does not pay.
        if len(powers) <= 4 and len(loop.F) >= _SINGLE_FROM and loop.noise_strength() > 0.2:
            return cls(loop, powers[:1])
        return cls(loop, powers)

    def transposed(self) -> Self:
        return type(self)(self.loop.transposed(), [power.T for power in self.powers])

    def solve(self, C: Array, tolerance: float, guess: Array | None = None) -> Solution | None:
        """Solve to a relative residual, or to rounding. None means that the loop is unstable.

        A solution alone does not show stability: see ``Solution.verdict``.
        """
        if not self.loop.noises:
            return self._checked(symmetrized(smith_sum(self.powers[:-1], C)), C)
        single = len(C) >= _SINGLE_FROM
        if not single:
            tolerance = min(tolerance, 1e-9)  # small solves are cheap, and often ill conditioned
        size = scale = float(np.linalg.norm(C))
        best = Solution(np.zeros_like(C), C, C)
        if guess is not None:
            warm = self._checked(guess, C)
            if (warm_size := float(np.linalg.norm(warm.residual))) < size:
                best, size = warm, warm_size
        length, known_stable = 40, False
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
                return None
            if single:
                single = False
            elif size <= 1e4 * floor or (stuck and known_stable):
                break
            elif not known_stable:
                # Far outside the stable set GMRES would need a basis of the whole space.
                if perron_pair(self._sweep, np.eye(len(C)), 1e-6)[0] >= 1:
                    return None
                length, known_stable = 300, True
        return best if size <= max(tolerance, 1e-3) * scale else None

    def is_stable(self) -> bool:
        """Decide mean-square stability with a definite right-hand side."""
        n = len(self.loop.F)
        solution = self.solve(np.eye(n), 0.5 / math.sqrt(n))
        return solution is not None and solution.verdict() is True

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
