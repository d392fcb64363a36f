"""Off-policy least-squares temporal differences for the quadratic Q-function.

The Q-function of K is z'Hz, and z'Hz = z'Wz + E[x''Px' | z] with P = [I; K]'H[I; K]. The least
squares solution for any K needs only the regression of x'x'' on zz', so one pass over the data
serves every gain. Σ_K solves the adjoint equation. A constant feature takes up additive noise.

Most of the variance of the target x''Px' is in the term 2μ'P(x' − μ), where the baseline μ is the
least-squares prediction of x'. Its mean is zero, so it is subtracted as a control variate.
Nothing is assumed about the noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.evidence import Evidence
from sparsegain.agents.estimators.identification.instruments import ResidualForm
from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.statistics.least_squares import Triangle, pseudo_inverse, triangular
from sparsegain.agents.statistics.resampling import ALL, GROUPS, HALVES, chunks, t_statistic
from sparsegain.arrays import Array, Mask, is_definite, symmetrized
from sparsegain.errors import NotStabilizableError
from sparsegain.oracle import TOLERANCE, BaseOracle, Evaluation
from sparsegain.plant.system import System
from sparsegain.runtime.limits import require_memory

# Enough for a loop whose slowest mode takes thousands of steps to show.
_VALUE_ITERATIONS = 2**13
# Temporal differences are considered up to this many features, with this many steps for each.
_MOST_FEATURES = 900
_STEPS_PER_FEATURE = 40
# In standard errors. A wrong switch costs more than a missed one.
_CLEARLY_BETTER = 3.0


class TemporalDifference(Estimator):
    """Keeps the sums of the regression for each group of rows, in whitened coordinates."""

    name = "temporal-difference"

    def __init__(self, evidence: Evidence, rng: np.random.Generator) -> None:
        super().__init__(evidence, rng)
        fit = self.fit
        self._inner, self._outer = Triangle(fit.joint.rank), Triangle(fit.states.rank)
        width, outputs = len(self._inner) + 1, len(self._outer)
        require_memory(8.0 * (GROUPS + 6) * width * (width + outputs), f"{self.name} learning")
        self._grams = np.zeros((GROUPS, width, width))
        self._crosses = np.zeros((GROUPS, width, outputs))
        for group in range(GROUPS):
            for rows in chunks(fit.rows[group::GROUPS], width):
                one = 1 / np.sqrt(fit.level[rows, None])
                z = fit.data.joint(rows) @ fit.joint.forward * one
                residuals = fit.residuals(rows, fit.theta) @ fit.states.forward * one
                features = np.hstack([self._inner.squares(z), one**2])
                self._grams[group] += features.T @ features
                self._crosses[group] += features.T @ self._outer.squares(residuals)
        self.oracle = self.refit(ALL, fit.theta)

    @staticmethod
    def fewest_steps(shape: tuple[int, int]) -> int:
        return 6 * (triangular(sum(shape)) + 1) + 2 * GROUPS

    def refit(self, groups: Mask, theta: Array) -> QFunctionOracle:
        fit, moments = self.fit, self.covariance_map(groups)
        rows = fit.states.forward.T @ theta @ fit.joint.back.T
        moments += self._outer.congruence(rows, self._inner).T
        objective = self.objective
        return QFunctionOracle(
            fit, moments, objective.weight(groups), objective.initial_covariance(groups)
        )

    def covariance_map(self, groups: Mask) -> Array:
        """The map from the packed zz' to the packed square of x' less its baseline."""
        gram, cross = (np.tensordot(groups, sums, 1) for sums in (self._grams, self._crosses))
        return pseudo_inverse(gram)[:-1] @ cross

    def errors(self, covariance_map: Array, groups: Mask) -> Array:
        """For each group, up to a constant, the squared error of such a map."""
        errors = []
        for gram, cross in zip(self._grams[groups], self._crosses[groups], strict=True):
            constant = (cross[-1] - gram[-1, :-1] @ covariance_map) / gram[-1, -1]
            full = np.vstack([covariance_map, constant])
            errors.append(np.vdot(full, gram @ full - 2 * cross))
        return np.array(errors)


@dataclass(frozen=True, eq=False)
class _Solved:
    P: Array
    Sigma: Array


class QFunctionOracle(BaseOracle):
    """The oracle of a fitted map, ``moments``, from the packed zz' to the packed x'x''."""

    def __init__(self, fit: Regression, moments: Array, weight: Array, start: Array) -> None:
        self.shape, self._moments = fit.data.shape, moments
        self._joint, self._states = fit.joint, fit.states
        self._inner, self._outer = Triangle(fit.joint.rank), Triangle(fit.states.rank)
        self._weight = weight
        self._start = fit.states.forward.T @ start @ fit.states.forward

    def starting_gain(self) -> Array:
        return self.optimal_gain()

    def optimal_gain(self) -> Array:
        """The dense optimum: value iteration until a gain stabilizes, then policy iteration."""
        best = self._first_stabilizing()
        for _ in range(50):
            solved = self._solve(best.gain)
            assert solved is not None
            step = best.gain - self._greedy(self._q_function(solved.P))
            trials = (self.evaluate(best.gain - step / 2**k) for k in range(8))
            better = next((t for t in trials if t.cost < best.cost * (1 - 1e-13)), None)
            if better is None:
                break
            best = better
        return best.gain

    def cost(self, K: Array) -> float:
        return self.evaluate(K).cost

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        solved, n = self._solve(K), self.shape[1]
        if solved is None:
            return Evaluation.unstable(K)
        H, cost = self._q_function(solved.P), float(np.vdot(solved.P, self._start))
        # A fitted map need not keep matrices definite. Where it does not, K counts as unstable.
        if cost < 0 or not is_definite(H[n:, n:]):
            return Evaluation.unstable(K)
        back = self._states.back
        gradient = 2 * (H[n:, n:] @ K + H[n:, :n]) @ back.T @ solved.Sigma @ back
        variances, axes = np.linalg.eigh(solved.Sigma)
        root = back.T @ axes * np.sqrt(np.abs(variances))
        return Evaluation(K, cost, gradient, H[n:, n:], root @ root.T)

    def radius(self, K: Array) -> float:
        return float(np.abs(np.linalg.eigvals(self._closed_loop(K))).max())

    def _lift(self, K: Array) -> Array:
        """z = (x, Kx) for each whitened state, as columns."""
        return np.vstack([self._states.back.T, K @ self._states.back.T])

    def _closed_loop(self, K: Array) -> Array:
        """The matrix that carries a packed P one step back."""
        lift = self._joint.forward.T @ self._lift(K)
        return self._outer.congruence(lift.T, self._inner) @ self._moments

    def _q_function(self, P: Array) -> Array:
        future = self._inner.unpack(self._moments @ self._outer.pack(P))
        return symmetrized(self._weight + self._joint.forward @ future @ self._joint.forward.T)

    def _greedy(self, H: Array) -> Array:
        n = self.shape[1]
        return -np.linalg.solve(H[n:, n:], H[n:, :n])

    def _solve(self, K: Array) -> _Solved | None:
        outer = self._outer
        with np.errstate(all="ignore"):
            lift = self._lift(K)
            matrix = np.eye(len(outer)) - self._closed_loop(K)
            weights = np.stack([lift.T @ self._weight @ lift, np.eye(outer.size)])
            try:
                P, certificate = outer.unpack(np.linalg.solve(matrix, outer.pack(weights).T).T)
                Sigma = outer.unpack(np.linalg.solve(matrix.T, outer.pack(self._start)))
            except np.linalg.LinAlgError:
                return None
            # An unstable gain solves the equation too, but not with a definite matrix.
            stable = is_definite(certificate) and np.isfinite(P).all() and np.isfinite(Sigma).all()
        return _Solved(P, Sigma) if stable else None

    def _first_stabilizing(self) -> Evaluation:
        m, n = self.shape
        K: Array = np.zeros((m, n))
        lift = self._lift(K)
        # A weight on every state makes the greedy gain stabilize those that cost nothing too.
        extra = np.eye(self._outer.size) * (np.trace(lift.T @ self._weight @ lift) or 1.0) / n
        P: Array = np.zeros_like(extra)
        for iteration in range(1, _VALUE_ITERATIONS + 1):
            H = self._q_function(P)
            if not (np.abs(P).max() < 1e30 * extra[0, 0] and is_definite(H[n:, n:])):
                break
            K = self._greedy(H)
            lift = self._lift(K)
            P = lift.T @ H @ lift + extra
            if iteration.bit_count() == 1 and (found := self.evaluate(K)).stable:
                return found
        raise NotStabilizableError("no gain stabilizes the fitted second moments")


class Auto(Identified):
    """An identified model, unless temporal differences clearly predict held-out steps better.

    They assume less about the noise, but need more data.
    """

    chooses = True

    @classmethod
    def learn(cls, evidence: Evidence, rng: np.random.Generator) -> Estimator:
        identified, fit = Identified(evidence, rng), evidence.fit
        features = triangular(fit.joint.rank)
        if features > _MOST_FEATURES:
            identified.reason = f"a Q-function would have {features:,} unknowns"
        elif len(fit.data) < _STEPS_PER_FEATURE * features:
            identified.reason = f"the steps are few for a Q-function with {features:,} unknowns"
        elif evidence.dynamics.history.length or evidence.dynamics.form != ResidualForm():
            identified.reason = (
                "the past bears on the next state, which temporal differences ignore"
            )
        elif evidence.feedback.law is not None:
            identified.reason = "only a model can be given wires"
        elif fit.noiseless or evidence.nonlinear:
            identified.reason = "there is no noise around a linear fit for the two to differ on"
        else:
            other, half = TemporalDifference(evidence, rng), HALVES[-1]
            own = other.errors(_covariance_map(identified.system_from(half, fit.theta), fit), ~half)
            if t_statistic(own - other.errors(other.covariance_map(half), ~half)) > _CLEARLY_BETTER:
                other.reason = "it predicts held-out steps better than an identified model"
                return other
            identified.reason = "temporal differences predict held-out steps no better"
        return identified


def _covariance_map(system: System, fit: Regression) -> Array:
    """The system's map from the packed zz' to the packed covariance of x', whitened."""
    inner, n = Triangle(fit.joint.rank), system.states
    forward = fit.states.forward
    following = [
        system.state_noise.forward(Z[:n, :n]) + system.input_noise.forward(Z[n:, n:])
        for Z in fit.joint.back.T @ inner.unpack(np.eye(len(inner))) @ fit.joint.back
    ]
    return Triangle(fit.states.rank).pack(forward.T @ np.array(following) @ forward)
