"""How much delay, packet loss and change of gain a mean-square stable loop stands.

Each margin is found by making that fault worse until the loop is unstable. A Lyapunov function X
of one loop shows every loop L with X − L(X) ≻ 0 to be stable too, which saves most of the solves.
The work is counted and capped, and a margin whose search ran out is reported as a lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from sparsegain.arrays import Array, Mask, as_number, is_definite, symmetrized
from sparsegain.laws import Controller, Law
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.moments import is_stable
from sparsegain.model_based.dense.smith import Squarings
from sparsegain.model_based.intact import definite_diagonal, intact_loop, lyapunov_function, posed
from sparsegain.plant.noise import DenseNoise, combined
from sparsegain.plant.system import System
from sparsegain.results import Margins

if TYPE_CHECKING:
    from sparsegain.model_based.solver import DenseSolver

# The unit of work is one test of a Lyapunov function. A solve takes about this many, and that
# many times more for a loop that is barely stable.
_SOLVE, _NEAR_THE_EDGE = 5, 5
# The work allowed at each number of states. A smaller loop gets the time of the first.
_STATES, _WORK = (300, 1400, 3000, 5000), (64, 48, 16, 8)
# The longest step between two solves, in the share lost or in the gain's logarithm, by states.
_STRIDE_STATES, _STRIDES = (50, 300), (0.1, 0.7)
# An edge is narrowed down to the first width, and counts as found within the second.
_PRECISION, _FOUND = 5e-4, 1e-2
_LONGEST_DELAY, _GREATEST_GAIN = 200, 1e6
# Tries for a Lyapunov function that holds for every delay.
_ROUNDS = 5
# A Lyapunov function must fall by this share of its diagonal, which rounding cannot make up.
_SAFE = 1e-9


def stability_margins(
    system: System, K: ArrayLike | Controller, feedback: str | Law = "state", effort: float = 1.0
) -> Margins:
    """Find the further delay, the packet loss and the lasting change of gain that a loop stands.

    Parameters
    ----------
    system
        The plant.
    K
        A mean-square stabilizing gain, or a ``Controller``.
    feedback
        "state" for u = Kx, or "output" for u = KCx; or a ``Law`` with its wires and sites, such as
        ``design.law``.
    effort
        Scales the work allowed, and the longest delay that is tried, 200 steps.

    Returns
    -------
    Margins
        Its ``capped`` names the margins that are only lower bounds.

    Raises
    ------
    UnstableGainError
        If K is not stabilizing.
    InputError
        If K has the wrong shape, or the system is held for the sparse solver.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.margins import stability_margins
    >>> margins = stability_margins(System(1.2, 1), -0.5)
    >>> margins.delay_margin, round(margins.packet_loss_margin, 2)
    (2, 0.54)
    >>> [round(factor, 2) for factor in margins.gain_margin]
    [0.4, 4.4]
    """
    return margins_of(*posed(system, K, feedback), as_number("effort", effort, positive=True))


def margins_of(solver: DenseSolver, K: Array, effort: float = 1.0) -> Margins:
    """``stability_margins`` under the solver's law."""
    with solver.loop.model.threads(), np.errstate(all="ignore"):
        search = _Search(solver, K, effort)
        # Each leaves to the next what it does not need of its share.
        found = {
            "gain_high": search.gain_high(0.3),
            "gain_low": search.gain_low(0.15),
            "packet_loss": search.packet_loss(0.15),
            "delay": search.delay(0.4),
        }
    high, low, loss, delay = (margin for margin, _ in found.values())
    capped = tuple(name for name, (_, complete) in found.items() if not complete)
    return Margins(delay, float(loss), (float(low), float(high)), capped, int(search.remote.sum()))


class _Search:
    """Each margin's method takes a share of the work. It returns the margin, and if it is whole."""

    def __init__(self, solver: DenseSolver, K: Array, effort: float) -> None:
        self.solver, self.K, self.effort = solver, K, effort
        self.loop, self.at = intact_loop(solver, K)
        law, self.states = self.loop.law, len(self.at.P)
        self.remote = law.wiring.links(K) & law.wiring.remote
        self.readings = law.wiring.sensor_of_column >= 0
        work = float(np.interp(self.states, _STATES, _WORK))
        self.total, self.left = effort * work * max(_STATES[0] / self.states, 1) ** 3, 0.0

    def delay(self, share: float) -> tuple[float, bool]:
        """Stability is not monotone in the delay, so every delay is tried in turn."""
        self.left += share * self.total
        if not self.remote.any():
            return math.inf, True
        late = (
            self.solver.with_wires(1, used=self.K != 0).law.entry_wires()[0]
            > self.loop.law.entry_wires()[0]
        )
        added, stood = min(late.any(axis=0).sum(), late.any(axis=1).sum()), 0
        for delay in range(1, math.ceil(self.effort * _LONGEST_DELAY) + 1):
            states = self.states + delay * added
            affordable = self._spend(_SOLVE * (states / self.states) ** 3)
            # The first step is worth more than its share, since a report warns if it fails.
            if affordable or (delay == 1 and states <= _STATES[1]):
                if not is_stable(self._worsened(delay=delay)):
                    return stood, True
                stood = delay
            if delay == 1 and self._stands_every_delay(late):
                return math.inf, True
            if not affordable:
                break
        return stood, False

    def packet_loss(self, share: float) -> tuple[float, bool]:
        self.left += share * self.total
        if not self.remote.any():
            return 1.0, True
        # The variance p(1 − p) peaks between the ends, so a Lyapunov function is tried there too.
        further, whole = self._edge(lambda loss: self._worsened(loss=loss), 1.0, longest=0.5)
        own = float(wires.loss[self.remote].min()) if (wires := self.loop.law.wires) else 0.0
        return 1 - (1 - own) * (1 - further), whole

    def gain_low(self, share: float) -> tuple[float, bool]:
        self.left += share * self.total
        fall, whole = self._edge(lambda fall: self._amplified(1 - fall), 1.0)
        return 1 - fall, whole

    def gain_high(self, share: float) -> tuple[float, bool]:
        self.left += share * self.total
        if not self.K[:, self.readings].any():
            return math.inf, True
        top = math.log(_GREATEST_GAIN)
        rise, whole = self._edge(lambda rise: self._amplified(math.exp(rise)), top)
        return math.exp(rise), whole and rise < top

    def _worsened(self, delay: int = 0, loss: float = 0.0) -> LyapunovOperator:
        return self.solver.with_wires(delay, loss, self.K != 0).loop.closed_loop(self.K)

    def _amplified(self, factor: float) -> LyapunovOperator:
        # A controller is linear, so a factor on all its readings is one on all its actions.
        return self.loop.closed_loop(self.K * np.where(self.readings, factor, 1.0))

    def _spend(self, work: float) -> bool:
        """Take the work from what is left, unless that is too little."""
        if affordable := work <= self.left:
            self.left -= work
        return affordable

    def _edge(
        self, loop_at: Callable[[float], LyapunovOperator], end: float, longest: float = math.inf
    ) -> tuple[float, bool]:
        """The t up to which ``loop_at(t)`` is stable, from 0 to ``end``, and if that is the edge.

        X − L(X) is concave in a gain, so an X that holds at both ends of a step holds all along
        it. Steps that take a solve are samples, which are at most a stride apart.
        """
        stride = min(float(np.interp(self.states, _STRIDE_STATES, _STRIDES)), longest)
        known, weight = self.at, definite_diagonal(self.at.P)
        inner, outer, step, widening = 0.0, math.inf, min(1.0, longest), True
        while inner < end and outer - inner > _PRECISION and step > _FOUND and self._spend(1):
            trial = min(inner + step, end, (inner + outer) / 2)
            price = _SOLVE * (1 if math.isinf(outer) else _NEAR_THE_EDGE)
            loop, can_solve = loop_at(trial), self.left >= price
            if _shows_stability(known.P, loop):
                inner, step = trial, min(2 * step, longest) if widening else step / 2
            elif not can_solve or trial - inner > stride + _PRECISION:
                step, widening = max((trial - inner) / 2, stride * can_solve), can_solve
            elif Squarings.of(loop.F, 0.5).grows and self._spend(1):
                outer = trial  # unstable even without noise, which takes no solve to see
            elif self._spend(price) and (solved := lyapunov_function(loop, weight, known)):
                inner, known = trial, solved
            else:
                outer = trial
        return inner, inner == end or outer - inner <= _FOUND

    def _stands_every_delay(self, late: Mask) -> bool:
        """Look for a Lyapunov–Krasovskii function: x'Px, plus x'Sx for each step in transit.

        Write x' = F₀x + F₁x_late, with the noise in both, and M = E F₁'PF₀. Such an S exists if
        P − E F₀'PF₀ − E F₁'PF₁ exceeds |M| + |M'|. These absolute values may be taken in any
        coordinates, and cost least in those in which Σ is the identity.
        """
        loop, K, Sigma, model = self.loop, self.K, self.at.Sigma, self.loop.model
        plus, minus = loop.closed_loop(K), loop.closed_loop(np.where(late, -K, K))
        if not Squarings.of(minus.F, 0.5).decays:  # as at a frequency that some delay turns over
            return False
        # The cross terms cancel in the mean of the two loops.
        halves = (noise.scaled(0.5) for noise in (*plus.noises, *minus.noises))
        noises = combined(DenseNoise((plus.F - minus.F)[None] / 2, 1), *halves)
        apart = LyapunovOperator((plus.F + minus.F) / 2, noises)
        G_0 = loop.state_gain(np.where(late, 0.0, K))
        G_1 = loop.state_gain(K) - G_0
        metric = Sigma + 1e-3 * (diagonal := definite_diagonal(Sigma))
        root = np.linalg.cholesky(metric if is_definite(metric) else diagonal)
        inverse = solve_triangular(root, np.eye(len(root)), lower=True)
        weight, known = inverse.T @ inverse, None
        for _ in range(_ROUNDS):
            if not (self._spend(2 * _SOLVE) and (known := lyapunov_function(apart, weight, known))):
                break
            R_K, cross = model.input_terms(known.P)
            M = G_1.T @ ((R_K - model.R) @ G_0 + cross - model.N.T)
            U, sizes, Vt = np.linalg.svd(root.T @ M @ root)
            factors = np.sqrt(np.tile(sizes, 2))[:, None] * np.vstack([U.T, Vt]) @ inverse
            if _shows_stability(known.P, apart, bound := factors.T @ factors):
                return True
            weight = weight + 3 * bound
        return False


def _shows_stability(X: Array, loop: LyapunovOperator, more: Array | float = 0.0) -> bool:
    """Whether X ≻ 0, and X − L(X) exceeds ``more``."""
    decrease = symmetrized(X - loop(X)) - more - _SAFE * np.diag(X.diagonal())
    return is_definite(decrease) and is_definite(X)
