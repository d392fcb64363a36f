"""The best linear controller of the plant's order, under multiplicative noise.

Filter and regulator do not separate. But at the optimum each noise acts as an additive one, whose
covariance is set by the loop's second moment Σ, and as a weight that is set by its cost matrix P.
So the optimum is the LQG controller of its own Σ and P, and iterating that finds it.

References
----------
W. L. De Koning, "Compensatability and optimal compensation of systems with white parameters",
1992. B. Gravell, M. Gargiani, J. Lygeros and T. Summers, "Policy iteration for multiplicative noise
output feedback control", 2022.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import cast
from warnings import catch_warnings, simplefilter

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from sparsegain.arrays import Array, Mask, congruence, is_definite, symmetrized
from sparsegain.effort import ROUGH
from sparsegain.laws import Memory
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.moments import solve_loop
from sparsegain.model_based.laws.wired import WiredLoop

_MOST_ROUNDS = 300
# After this many rounds that do not lower the cost, rounding has taken over.
_SETBACKS = 10
# The iteration converges linearly, and a descent does the rest.
_SETTLED = 1e-11
# Past this growth of the cost, the iteration diverges: no controller stabilizes.
_DIVERGED = 1e12
# The share of its own size that makes a weight or a covariance definite. A reading without noise,
# or a mode that nothing excites, can leave a Riccati equation singular. On a badly scaled plant
# even this much shows in the cost, so the equations are tried without it too.
_DEFINITE = 1e-10


def full_order(
    loop: WiredLoop,
    start: Array | None = None,
    pattern: Mask | None = None,
    settled: float = _SETTLED,
    rounds: int = _MOST_ROUNDS,
) -> Array | None:
    """The gain of a law with shared memory, or the last try if none stabilizes.

    It uses the sensors and the actuators that ``pattern`` has, and ends once a round changes the
    cost by less than the share ``settled``. The memory needs a state for each other one.
    """
    pattern = np.ones(loop.law.shape, dtype=bool) if pattern is None else pattern
    found = []
    for share in (0.0, _DEFINITE):
        problem = _Seen(loop, pattern, share)
        found.append(_iterated(problem, start, settled, min(rounds, _MOST_ROUNDS)))
        if found[0][0] < math.inf and problem.all_readings_are_noisy:
            break
    K = min(reversed(found), key=lambda end: end[0])[1]
    return K if K.any() else None


def _iterated(
    problem: _Seen, start: Array | None, settled: float, rounds: int
) -> tuple[float, Array]:
    """The least cost on the way and its gain, or infinity and the last try."""
    loop, least, first, setbacks = problem.loop, math.inf, math.inf, 0
    K = best = np.zeros(problem.pattern.shape) if start is None else start
    with loop.model.threads(), np.errstate(all="ignore"), suppress(ValueError), catch_warnings():
        simplefilter("ignore", LinAlgWarning)  # the cost judges each round
        moments = None if start is None else loop.solve(K, ROUGH)
        P, Sigma = moments[1:3] if moments else np.zeros((2, *loop.model.A.shape))
        for _ in range(rounds):
            K = problem.lqg(K, P, Sigma)
            if moments := loop.solve(K, max(settled**0.5 / 100, 1e-10), moments):
                change = least - moments.cost
                best, least = (K, moments.cost) if change > 0 else (best, least)
                if abs(change) <= max(settled, _SETTLED) * least:
                    break
                if change < 0 and (setbacks := setbacks + 1) > _SETBACKS:
                    break
            else:
                # The moments are infinite, so the noise's share of them grows one step at a time.
                whole, (weight, source, _) = loop.closed_loop(K), loop.sources(K)
                weight = whole.add_noise(P, weight.copy())
                source = whole.transposed().add_noise(Sigma, source.copy())
                moments = solve_loop(LyapunovOperator(whole.F, ()), weight, source, 1e-10)
                if not moments or moments.cost > _DIVERGED * (first := min(first, moments.cost)):
                    break
            P, Sigma = moments.P, moments.Sigma
    return least, best if least < math.inf else K


class _Seen:
    """The plant with its wires, as the filter sees it: the loop without the memory."""

    def __init__(self, loop: WiredLoop, pattern: Mask, share: float) -> None:
        self.loop, model, columns = loop, loop.model, loop.layout.columns[0]
        (m, p), self.pattern, self.share = cast(Memory, loop.law).inner.shape, pattern, share
        self.inputs = np.flatnonzero(pattern[:m].any(axis=1))
        readings = np.flatnonzero(pattern[:, :p].any(axis=0))
        self.states = x = np.flatnonzero(~loop.C[columns[p:]].any(axis=0))
        self.A, self.B = model.A[np.ix_(x, x)], model.B[np.ix_(x, self.inputs)]
        self.columns, self.kept = columns[readings], loop.kept[0, readings]
        memory = np.arange(len(x))
        self.places = np.ix_([*self.inputs, *(m + memory)], [*readings, *(p + memory)])

    @property
    def all_readings_are_noisy(self) -> bool:
        V, D = self.loop.V, self.loop.D[self.columns]
        return V is not None and len(D) > 0 and is_definite(D @ V @ D.T)

    def lqg(self, K: Array, P: Array, Sigma: Array) -> Array:
        """The LQG controller for the noise that K, with these moments, leaves in the loop."""
        loop, x, z, u = self.loop, self.states, self.columns, self.inputs
        model, own = loop.model, np.ix_(x, x)
        # Each loss is a noise on its reading, of variance p(1 − p)Y after the mean (1 − p)y.
        Y, losses = loop.reading_covariance(Sigma), loop.losses(K)
        C, D = self.kept[:, None] * loop.C[z][:, x], self.kept[:, None] * loop.D[z]
        V = np.zeros((D.shape[1],) * 2) if loop.V is None else loop.V
        deviation = np.sqrt(self.kept * (1 - self.kept))
        lost = (Y * losses.senders)[np.ix_(z, z)] * np.outer(deviation, deviation)
        noise, actions = model.noise, loop.input_covariance(K, Sigma)
        W = (
            model.initial_covariance
            + noise.on_state.forward(Sigma)
            + noise.on_input.forward(actions)
        )
        if noise.on_both is not None:
            both = loop.state_gain(K) @ Sigma
            W += noise.on_both.forward(np.block([[Sigma, both.T], [both, actions]]))
        on_inputs, across = model.noise.input_terms(P)
        R, N = (model.R + on_inputs)[np.ix_(u, u)], (model.N + np.transpose(across))[np.ix_(x, u)]
        Q = model.Q + model.noise.state_term(P)
        Q = (Q + congruence(loop.C, losses.adjoint(model.input_terms(P)[0])))[own]
        better = np.zeros(self.pattern.shape)
        better[self.places] = self._separated(C, D, loop.E[x], V, lost, W[own], Q, R, N)
        return better * self.pattern

    def _separated(
        self,
        C: Array,
        D: Array,
        E: Array,
        V: Array,
        lost: Array,
        W: Array,
        Q: Array,
        R: Array,
        N: Array,
    ) -> Array:
        """The state is the prediction of x, and the action uses this step's reading too."""
        A, B = self.A, self.B
        X = solve_discrete_are(A, B, symmetrized(Q) + self._filling(Q), symmetrized(R), s=N)
        R_X = R + B.T @ X @ B
        on_state, on_noise = (-np.linalg.solve(R_X, M) for M in (B.T @ X @ A + N.T, B.T @ X @ E))
        W = symmetrized(W + E @ V @ E.T)
        W += self._filling(W)
        noise = symmetrized(D @ V @ D.T + lost)
        noise += self._filling(noise + C @ W @ C.T)
        S = solve_discrete_are(A.T, C.T, W, symmetrized(noise), s=E @ V @ D.T)
        # What one innovation tells of the state, and of the sensor noise that a filter has stored.
        of_state, of_noise = (np.linalg.solve(C @ S @ C.T + noise, M).T for M in (C @ S, D @ V))
        direct = on_state @ of_state + on_noise @ of_noise
        update = A @ of_state + E @ of_noise + B @ direct
        return np.block([[direct, on_state - direct @ C], [update, A + B @ on_state - update @ C]])

    def _filling(self, M: Array) -> Array:
        """What makes M definite."""
        sizes = M.diagonal()
        return self.share * np.diag(np.where(sizes > 0, sizes, sizes.max() or 1.0))
