"""Static output feedback, u = KCx, as an oracle for the same searches. Other laws use it too."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Mask, as_count, symmetrized
from sparsegain.curvature import damped
from sparsegain.effort import ROUGH, TOLERANCE, usual_effort
from sparsegain.errors import InfeasibleError
from sparsegain.laws import Law, Memory
from sparsegain.model_based.dense.oracle import ExactOracle, shaped
from sparsegain.model_based.dense.unseen import hidden_modes
from sparsegain.model_based.laws import Loop, loop_for
from sparsegain.model_based.laws.compensator import full_order
from sparsegain.model_based.laws.starts import best_of_starts
from sparsegain.model_based.laws.wired import WiredLoop
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.plant.system import System

# A filter's next state starts as a pole and a zero that cancel, at each of these places in turn.
_NEW_POLES = (0.0, 0.9, 0.6, 0.99, -0.6)
# A gain for ideal wires that is too strong for the real ones is tried at these shares.
_WEAKER = (1.0, 0.5, 0.25, 0.1)
_AFTER_RICCATI: dict[str, Any] = {
    "start_target": 5e-7,
    "polish_target": 5e-7,
    "start_steps": 100,
    "polish_steps": 100,
}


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
    loop
        The closed loop under the law.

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
        self.loop: Loop = loop_for(system, self.law)
        states = len(self.loop.model.A)
        self.effort = usual_effort(states)
        if (
            self.law.wiring.shared
        ):  # the Riccati equations do the work, and a descent only checks it
            self.effort = replace(self.effort, **_AFTER_RICCATI)
        if starts is None:
            starts = min(max(200 // states, 2), 16)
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
            with self.loop.model.threads():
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
        return self.loop.cost(shaped(K, self.shape))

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
        return self.loop.evaluate(shaped(K, self.shape), tolerance)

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
        return self.loop.radius(shaped(K, self.shape))

    def system_cost(self, K: ArrayLike) -> float:
        """Compute the cost without what integral action or a washout adds for the search.

        Parameters
        ----------
        K
            (inputs, outputs).

        Returns
        -------
        float
            Under any other law, it equals ``cost``.
        """
        return loop_for(self.system, self.law, penalized=False).cost(shaped(K, self.shape))

    def guesses(self) -> Iterator[Array]:
        """Give the gains that the descents start from.

        Returns
        -------
        iterator of ndarray
            The best prediction of the ideal action from the outputs, no gain, and random gains.
            With memory, the optimum with less of it comes first. They need not stabilize.
        """
        if not isinstance(law := self.law, Memory):
            yield from self._static_guesses()
            return
        if law.wiring.shared and (K := full_order(cast(WiredLoop, self.loop))) is not None:
            yield K
            if self.loop.is_stable(K):
                return
        try:
            simpler = self.simpler.optimal_gain()
        except InfeasibleError:
            rng = np.random.default_rng(self._seed)
            yield from (law.widened(K, rng.uniform(-0.5, 1)) for K in self.simpler.guesses())
        else:
            poles = _NEW_POLES[: 1 if law.wiring.shared else self._starts]
            yield from (law.widened(simpler, pole) for pole in poles)

    def shortcut(self, K: Array, pattern: Mask, target: float, steps: int) -> Array | None:
        """Solve the Riccati equations for the sensors and actuators in use, under full memory.

        Parameters
        ----------
        K, pattern, target, steps
            As for ``BaseOracle.shortcut``.

        Returns
        -------
        ndarray or None
            The gain that they give. None under any other law.
        """
        if not self.law.wiring.shared:
            return None
        return full_order(cast(WiredLoop, self.loop), K, pattern, target**2, steps)

    def discounted(self, rate: float) -> Self:
        """Make the oracle on which a gain that does not stabilize can descend.

        Parameters
        ----------
        rate
            Second moments grow 1/rate times as fast.

        Returns
        -------
        OutputFeedbackOracle
            Its Q and Σ_0 are definite, so that its cost rises at every edge of stability.
        """
        oracle = copy(self)
        oracle.loop = self._seeing_every_mode.discounted(rate)
        return oracle

    @cached_property
    def simpler(self) -> OutputFeedbackOracle:
        """For a law with memory, the oracle of the law with less."""
        law = cast(Memory, self.law).simpler()
        return OutputFeedbackOracle(self.system, starts=self._starts, seed=self._seed, law=law)

    @cached_property
    def _ideal(self) -> Evaluation:
        return self.state_feedback.evaluate(self.state_feedback.optimal_gain())

    def _best_of_starts(self) -> Array:
        bound, law = self._ideal.cost, self.law
        if law.C is not None and (unseen := hidden_modes(self.system, True)):
            notes = "".join(f" {note}" for note in law.notes)
            stop = "." * bool(notes)
            raise InfeasibleError(
                f"no stabilizing output gain was found, and none exists{unseen}{stop}{notes}"
            )
        try:
            return best_of_starts(self, self.guesses(), bound=bound)
        except InfeasibleError as error:
            if law.plain and not law.notes:
                raise InfeasibleError(
                    "no stabilizing output gain was found, although state feedback stabilizes the "
                    f"system: {error}. Measure more of the state in C, or use state feedback"
                ) from None
            remedy = "better wires" if law.wires else "more sensors"
            raise InfeasibleError(
                "no stabilizing controller was found, although state feedback on ideal wires "
                f"stabilizes the system: {error}. {' '.join(law.notes)} Try more memory, "
                f"or {remedy}"
            ) from None

    def _static_guesses(self) -> Iterator[Array]:
        K, Sigma = self._ideal.gain, self._ideal.Sigma_K
        C = np.eye(len(Sigma)) if self.law.C is None else self.law.C
        outputs = damped(symmetrized(C @ Sigma @ C.T))
        projection = np.linalg.solve(outputs, C @ Sigma @ K.T).T
        if not self.law.plain:
            projection = min((share * projection for share in _WEAKER), key=self._rough_cost)
        yield from [projection, np.zeros(self.shape)][: self._starts]
        # In these units each output alone would give an action of the ideal one's size.
        sizes = np.sqrt(np.abs(np.vecdot(K @ Sigma, K))[:, None] / outputs.diagonal())
        sizes[:, ~C.any(axis=1)] = 0
        rng = np.random.default_rng(self._seed)
        for _ in range(self._starts - 2):
            yield 10 ** rng.uniform(-1, 1) * sizes * rng.standard_normal(self.shape)

    def _rough_cost(self, K: Array) -> float:
        return self.evaluate(K, tolerance=ROUGH).cost

    @cached_property
    def _seeing_every_mode(self) -> Loop:
        system, P = self.system, self.state_feedback.cost_matrix(self._ideal.gain)
        Q, start = (_filled(X) for X in (system.Q if P is None else P, self._ideal.Sigma_K))
        filled = system.replace(
            Q=system.Q + Q, initial_covariance=system.initial_covariance + start
        )
        return loop_for(filled, self.law)


def _filled(moment: Array) -> Array:
    """A definite diagonal in the units of ``moment``, too small to lead the cost."""
    sizes = np.abs(moment.diagonal())
    return 1e-3 * np.diag(np.where(sizes > 0, sizes, sizes.max() or 1.0))
