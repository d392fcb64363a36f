"""Lower bounds that take no branching: each quadratic of ``excess``, relaxed over the patterns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.limits import Limits
from sparsegain.model_based.bounds.relaxation.excess import (
    covariance_sensitivity,
    least_covariance,
    with_later_steps,
)
from sparsegain.model_based.bounds.relaxation.optimum import Optimum, Quadratic
from sparsegain.model_based.bounds.relaxation.perspective import Relaxation, Separable

# Sizes in states, and the work allowed at each. A design takes ever fewer evaluations as systems
# grow, so the bound must too. Fifteen steps of ascent come within 3% of the relaxation's excess.
_STATES = (8, 30, 100, 400, 1500, 3000)
_ASCENT_STEPS = (10, 20, 15, 8, 5, 5)
_SERIES_TERMS = (40, 40, 20, 6, 3, 3)
_FRONTIER_ASCENTS = (2, 3, 3, 2, 1, 1)
_LATER_ROUNDS = (1, 2, 1, 1, 1, 0)
_SHAPING = (0, 10, 10, 0, 0, 0)
# The optimal loop's covariance helps only where a few modes make up the cost.
_FEW_STATES = 100
# It is worth a Lyapunov solve if it weighs a gain's error this many times as much as S does.
_WORTH_A_SOLVE = 2.0


@dataclass(frozen=True, eq=False)
class _Piece:
    """A relaxed bound. With a ``sensitivity`` κ, its excess q proves only q/(1 + √(κq))²."""

    separable: Separable
    unit: str
    sensitivity: float = 0.0


class RelaxedBound:
    """The best of several bounds on the gains within some limits, for u = KCx or u = Kx.

    Attributes
    ----------
    value
        No stabilizing gain within the limits costs less.
    quadratic, separable
        The best quadratic bound, in the entries of K, and its relaxation for the limits' unit.
    """

    def __init__(self, optimum: Optimum, C: Array | None, limits: Limits) -> None:
        self._optimum, self._limits, self._pieces = optimum, limits, list[_Piece]()
        model, sensed = optimum.model, np.asarray(limits.allowed.any(axis=0))
        self._steps, terms, self._ascents, self._rounds, self._shaping = (
            round(np.interp(len(model.A), _STATES, work))
            for work in (_ASCENT_STEPS, _SERIES_TERMS, _FRONTIER_ASCENTS, _LATER_ROUNDS, _SHAPING)
        )
        if not limits.binding:  # with no pattern to choose, the design itself took little time
            self._ascents = self._rounds = 0
        self._C = C
        if not sensed.all():
            self._C = np.diag(1.0 * sensed) if C is None else C * sensed[:, None]
        S, self._seen = least_covariance(model, self._C, terms)
        self._plain = optimum.quadratic(S)
        self._first, self.value = self._in_entries(self._plain), optimum.floor
        self._relaxation = self._relax(self._first, limits.unit)
        self.quadratic, self.separable = self._first, self._pieces[0].separable

    def tighten(self) -> None:
        """Try the bounds that take more work."""
        optimum, limits = self._optimum, self._limits
        # The relaxation for whole lines keeps one factor of the curvature exact.
        for unit in ("actuators", "sensors"):
            if limits.unit == "links" and limits.only(unit).binding:
                self._relax(self._first, unit)
        K = self._on_states(self._relaxation)
        for _ in range(self._rounds):
            if not (later := with_later_steps(optimum.model, self._plain, self._seen, K)):
                break
            relaxation = self._relax(self._in_entries(later), limits.unit, shaping=self._shaping)
            # The next quadratic is made halfway to this one's minimum, to avoid oscillation.
            K = (K + self._on_states(relaxation)) / 2
        if len(optimum.P) > _FEW_STATES:
            return
        settled = optimum.quadratic(optimum.Sigma)
        excess, so_far = settled(K) - optimum.floor, self.value - optimum.floor
        if excess > _WORTH_A_SOLVE * so_far:
            sensitivity = covariance_sensitivity(optimum)
            if sensitivity * so_far < 1:  # the bound on the excess stays below 1/κ
                self._relax(self._in_entries(settled), limits.unit, sensitivity)

    def by_count(self, structure: str, counts: list[int]) -> Array:
        """Bounds for at most so many of ``structure``, on the allowed entries."""
        free = Limits(self._limits.wiring, self._limits.allowed)
        relaxation = self._relaxation
        if structure != self._limits.unit:
            relaxation = Relaxation(self._first, free, structure)
        pieces = [piece for piece in self._pieces if piece.unit in (structure, "links")]
        pieces.append(_Piece(relaxation.at_centre(), structure))
        # An ascent for one count serves its neighbours too, so a few are spread over the range.
        spread = np.geomspace(
            max(min(counts, default=1), 1), max([*counts, 1]), 2 * self._ascents + 1
        )
        for count in sorted({round(count) for count in spread[1::2]}):
            separable = relaxation.ascend(free.at_most(structure, count), self._steps // 2)
            pieces.append(_Piece(separable, structure))
        curves = [self._proved(p.separable.by_count(free.offered, structure), p) for p in pieces]
        return np.max(curves, axis=0)[counts]

    def _on_states(self, relaxation: Relaxation) -> Array:
        K = relaxation.gain()[self._optimum.rows]
        return K if self._C is None else K @ self._C

    def _in_entries(self, quadratic: Quadratic) -> Quadratic:
        return self._optimum.widened(quadratic.through(self._C))

    def _relax(
        self, quadratic: Quadratic, unit: str, sensitivity: float = 0.0, shaping: int = 0
    ) -> Relaxation:
        limits = self._limits.only(unit)
        relaxation = Relaxation(quadratic, limits, unit, shaping)
        piece = _Piece(relaxation.ascend(limits, self._steps), unit, sensitivity)
        value = float(self._proved(np.array(piece.separable.within(limits)), piece))
        if math.isfinite(value):
            if value > self.value and unit == self._limits.unit and not sensitivity:
                self.quadratic, self.separable = quadratic, piece.separable
            self.value = max(self.value, value)
        self._pieces.append(piece)
        return relaxation

    def _proved(self, relaxed: Array, piece: _Piece) -> Array:
        excess = np.maximum(np.nan_to_num(relaxed - self._optimum.floor, posinf=0.0), 0.0)
        return self._optimum.floor + excess / (1 + np.sqrt(piece.sensitivity * excess)) ** 2
