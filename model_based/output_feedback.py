"""Static output feedback, u = KCx, as an oracle for the same searches."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Mask, as_count, symmetrized
from sparsegain.budget.polishing import descend_on_pattern, finish
from sparsegain.curvature import damped
from sparsegain.effort import TOLERANCE, usual_effort
from sparsegain.errors import InfeasibleError
from sparsegain.laws import Law
from sparsegain.model_based.dense.oracle import ExactOracle, dense_model, shaped
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.plant.system import System

# Each start descends until about a millionth of its cost is left to gain, which ranks the minima.
_RACE_TARGET, _RACE_STEPS = 1e-3, 300
# A discounted problem need only be solved well enough to move the poles inwards.
_DISCOUNTED_TARGET, _DISCOUNTED_STEPS = 3e-2, 25
# The discount's lead over the radius falls to a quarter each round, unless the radius falls too.
_DISCOUNT_ROUNDS = 100
# A radius that has stayed this close to the discount is at a local minimum.
_STUCK = 1e-7


class OutputFeedbackOracle(BaseOracle):
    """The oracle of a known system for u = KCx. Gains have the shape (inputs, outputs).

    The cost is that of the state feedback KC, and its gradient is ∇J(KC) C'. It can have several
    local minima, and whether any gain stabilizes is a hard question. So the optimum is the best
    that descents from several starts find, and no gain may be found although one exists.

    Parameters
    ----------
    system
        A system with a matrix ``C``. Each row of C is a sensor.
    starts
        How many starts to descend from. By default 16 up to 12 states, falling to 2 from 100 on.
    seed
        For the random starts, which follow the state-feedback optimum's projection and K = 0.
    law
        Another law than u = KCx. ``system`` is then ``law.plant`` of the system to control.

    Attributes
    ----------
    state_feedback
        The ``ExactOracle`` of the same system. No output gain costs less than its optimum.

    Raises
    ------
    InputError
        If the system has no C. Each method raises it for a gain of the wrong shape.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.model_based import OutputFeedbackOracle
    >>> system = System([[1.1, 0.3], [0, 0.5]], [[1, 0], [0, 1]], C=[1, 0])
    >>> meet_budget(OutputFeedbackOracle(system), keep=1).gain.round(2)
    array([[-0.75],
           [ 0.  ]])

    References
    ----------
    W. S. Levine and M. Athans, "On the determination of the optimal constant output feedback gains
    for linear multivariable systems", IEEE Transactions on Automatic Control 15, 1970.
    """

    def __init__(
        self, system: System, *, starts: int | None = None, seed: int = 0, law: Law | None = None
    ) -> None:
        self.state_feedback, self.system = ExactOracle(system), system
        self.law: Law = law or Law.of(system, "output")
        self.wiring, self.shape = self.law.wiring, self.law.shape
        self.effort = usual_effort(system.states)
        if starts is None:
            starts = min(max(200 // system.states, 2), 16)
        self._C = np.asarray(self.law.C)
        self._starts = as_count("starts", starts, positive=True)
        self._seed = as_count("seed", seed)
        self._optimum: Array | None = None

    def optimal_gain(self) -> Array:
        """Descend from each start, stabilizing it first if need be.

        Returns
        -------
        ndarray
            The best dense gain found. It is stabilizing, and a local minimum unless the descent
            ran out of steps.

        Raises
        ------
        InfeasibleError
            If no stabilizing gain was found.
        NotStabilizableError
            If not even state feedback stabilizes the system.
        """
        if self._optimum is None:
            with dense_model(self.system).threads():
                self._optimum = self._best_of_starts()
        return self._optimum.copy()

    def starting_gain(self) -> Array:
        """Give searches their start.

        Returns
        -------
        ndarray
            ``optimal_gain()``.
        """
        return self.optimal_gain()

    def state_gain(self, K: ArrayLike) -> Array:
        """Turn a gain on the outputs into one on the states.

        Parameters
        ----------
        K
            (inputs, outputs).

        Returns
        -------
        ndarray
            KC, which ``cost``, ``noise_margin`` and the environment take.
        """
        with np.errstate(all="ignore"):
            return self.law.state_gain(shaped(K, self.shape))

    def cost(self, K: ArrayLike) -> float:
        """Compute the cost of a gain.

        Parameters
        ----------
        K
            (inputs, outputs).

        Returns
        -------
        float
            J(KC), or infinity if that is not mean-square stabilizing.
        """
        return self.state_feedback.cost(self.state_gain(K))

    def evaluate(
        self, K: ArrayLike, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """Compute the cost, the gradient and the curvature.

        Parameters
        ----------
        K
            (inputs, outputs).
        pattern
            Not used: the whole gradient costs no more than a part.
        tolerance
            The relative residual of the Lyapunov equations.

        Returns
        -------
        Evaluation
            Its ``Sigma_K`` is the outputs' CΣC'. The cost is infinite if K does not stabilize.
        """
        K = shaped(K, self.shape)
        at = self.state_feedback.evaluate(self.state_gain(K), tolerance=tolerance)
        return self.law.pull_back(K, at) if at.stable else Evaluation.unstable(K)

    def radius(self, K: ArrayLike) -> float:
        """Compute the mean-square radius.

        Parameters
        ----------
        K
            (inputs, outputs).

        Returns
        -------
        float
            The factor by which second moments grow each step: below 1 exactly if K stabilizes.
        """
        return self.state_feedback.radius(self.state_gain(K))

    def _best_of_starts(self) -> Array:
        ideal = self.state_feedback.evaluate(self.state_feedback.optimal_gain())
        everything, found, least_radius = np.ones(self.shape, bool), [], math.inf
        for K in self._guesses(ideal):
            if not (start := self.evaluate(K)).stable:
                K, radius = _lower_radius(self._seeing_every_mode(ideal), self.law, K)
                start, least_radius = self.evaluate(K), min(radius, least_radius)
            if start.stable:
                found.append(descend_on_pattern(self, start, everything, _RACE_TARGET, _RACE_STEPS))
                if found[-1].cost <= ideal.cost * (1 + _RACE_TARGET**2):
                    break  # the outputs tell all that matters of the state
        if not found:
            raise InfeasibleError(
                "no stabilizing output gain was found, although state feedback stabilizes the "
                f"system: the least mean-square radius from {self._starts} starts is "
                f"{least_radius:.6g}. Measure more of the state in C, or use state feedback"
            )
        return finish(self, min(found, key=lambda end: end.cost).evaluation, everything).gain

    def _guesses(self, ideal: Evaluation) -> Iterator[Array]:
        """The best prediction of the ideal action from the outputs, no gain, and random gains."""
        C, K, Sigma = self._C, ideal.gain, ideal.Sigma_K
        outputs = damped(symmetrized(C @ Sigma @ C.T))
        projection = np.linalg.solve(outputs, C @ Sigma @ K.T).T
        yield from [projection, np.zeros(self.shape)][: self._starts]
        # In these units each output alone would give an action of the ideal one's size.
        sizes = np.sqrt(np.abs(np.vecdot(K @ Sigma, K))[:, None] / outputs.diagonal())
        sizes[:, ~C.any(axis=1)] = 0
        rng = np.random.default_rng(self._seed)
        for _ in range(self._starts - 2):
            yield 10 ** rng.uniform(-1, 1) * sizes * rng.standard_normal(self.shape)

    def _seeing_every_mode(self, ideal: Evaluation) -> System:
        """The system with definite Q and Σ_0, so that its cost rises at every edge of stability."""
        system, P = self.system, self.state_feedback.cost_matrix(ideal.gain)
        Q, start = (_filled(X) for X in (system.Q if P is None else P, ideal.Sigma_K))
        return system.replace(Q=system.Q + Q, initial_covariance=system.initial_covariance + start)


def _lower_radius(system: System, law: Law, K: Array) -> tuple[Array, float]:
    """Descend on the system discounted by a rate that follows the radius down, until it is below 1.

    Returns the last gain and its radius.
    """
    plain, everything = OutputFeedbackOracle(system, law=law), np.ones(K.shape, bool)
    radius = plain.radius(K)
    rate = 1.1 * radius
    for _ in range(_DISCOUNT_ROUNDS):
        if radius < 1 or not rate - radius > _STUCK * radius:
            break
        discounted = OutputFeedbackOracle(_discounted(system, rate), law=law)
        if not (start := discounted.evaluate(K)).stable:
            break
        K = descend_on_pattern(
            discounted, start, everything, _DISCOUNTED_TARGET, _DISCOUNTED_STEPS
        ).gain
        radius = plain.radius(K)
        rate = radius + 0.25 * (rate - radius)
    return K, radius


def _discounted(system: System, rate: float) -> System:
    """The system whose second moments grow 1/rate times as fast under every gain."""
    return system.replace(
        A=system.A / rate**0.5,
        B=system.B / rate**0.5,
        A_variance=system.A_variance / rate,
        B_variance=system.B_variance / rate,
    )


def _filled(moment: Array) -> Array:
    """A definite diagonal in the units of ``moment``, too small to lead the cost."""
    sizes = np.abs(moment.diagonal())
    return 1e-3 * np.diag(np.where(sizes > 0, sizes, sizes.max() or 1.0))
