"""The closed loop that a law's gain makes on a dense plant."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from sparsegain.arrays import Array, congruence
from sparsegain.effort import TOLERANCE
from sparsegain.laws import Law
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments, is_stable
from sparsegain.model_based.dense.oracle import FOR_THE_COST
from sparsegain.model_based.dense.stability import loop_margin, loop_radius
from sparsegain.oracle import Evaluation


class Loop:
    """Answers for any gain K of a law. This class serves a ``plain`` one: see ``loop_for``.

    ``model`` has all the states of the loop, the system's own first.
    """

    def __init__(self, model: Model, law: Law) -> None:
        self.model, self.law = model, law
        self._last: Moments | None = None

    def state_gain(self, K: Array) -> Array:
        """The mean of the model's inputs, as a gain on its states."""
        return self.law.state_gain(K)

    def closed_loop(self, K: Array) -> LyapunovOperator:
        """The map of second moments. Its F is the mean closed-loop matrix."""
        return self.model.closed_loop(self.state_gain(K))

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in K, from the gradient in that F. It may be a stack."""
        on_states = self.model.B.T @ gradient
        return on_states if self.law.C is None else on_states @ self.law.C.T

    def solve(
        self, K: Array, tolerance: float, guess: Moments | None = None, *, warn: bool = False
    ) -> Moments | None:
        """The cost, P and Σ, or None unless K is shown to stabilize. See ``solve_loop``."""
        return self.model.solve(self.state_gain(K), tolerance, guess, warn=warn)

    def cost(self, K: Array) -> float:
        """J(K), or infinity. It does not depend on earlier calls."""
        with self.model.threads(), np.errstate(all="ignore"):
            moments = self.solve(K, FOR_THE_COST, warn=True)
        return math.inf if moments is None else moments.cost

    def evaluate(self, K: Array, tolerance: float = TOLERANCE) -> Evaluation:
        """The cost, the gradient and the curvature, starting from the last solution."""
        with self.model.threads(), np.errstate(all="ignore"):
            if (moments := self.solve(K, tolerance, self._last)) is None:
                return Evaluation.unstable(K)
            self._last = moments
            return self._evaluation(K, moments)

    def is_stable(self, K: Array) -> bool:
        with self.model.threads(), np.errstate(all="ignore"):
            return is_stable(self.closed_loop(K))

    def radius(self, K: Array) -> float:
        with self.model.threads(), np.errstate(all="ignore"):
            return loop_radius(self.closed_loop(K))

    def noise_margin(self, K: Array) -> float:
        """The factor on the plant's variances at which the loop stops being stable."""
        with self.model.threads(), np.errstate(all="ignore"):
            return loop_margin(self.model.closed_loop(self.state_gain(K)))

    def action_covariance(self, K: Array, Sigma: Array | None = None) -> Array:
        """The long-run E uu' of the system's inputs, under a stabilizing K with this Σ."""
        if Sigma is None:
            with self.model.threads():
                moments = self.solve(K, FOR_THE_COST, self._last)
            Sigma = np.full(self.model.A.shape, np.inf) if moments is None else moments.Sigma
        inputs = self.law.wiring.static.shape[0]
        return self.input_covariance(K, Sigma)[:inputs, :inputs]

    def stage_costs(self, K: Array, steps: int) -> Array:
        """The expected cost of each step after one impulse of the disturbances. They sum to J."""
        costs = np.full(steps, np.inf)
        with self.model.threads(), np.errstate(all="ignore"):
            forward, (weight, moment, direct) = self.closed_loop(K).transposed(), self.sources(K)
            for step in range(steps):
                if not np.isfinite(expected := np.vdot(weight, moment)):
                    break
                costs[step], moment = expected, forward(moment)
        costs[:1] += direct
        return costs

    def discounted(self, rate: float) -> Self:
        """The loop whose second moments grow 1/rate times as fast under every gain."""
        model = self.model
        A, B, noise = model.A / rate**0.5, model.B / rate**0.5, model.noise.scaled(1 / rate)
        return self._on(replace(model, A=A, B=B, noise=noise))

    def _on(self, model: Model) -> Self:
        """The same loop on a model with other numbers."""
        loop = copy(self)
        loop.model, loop._last = model, None
        return loop

    def sources(self, K: Array) -> tuple[Array, Array, float]:
        """The right-hand sides of the equations for P and Σ, and what J has beyond tr(PΣ_0)."""
        return self.model.stage_weight(self.state_gain(K)), self.model.initial_covariance, 0.0

    def input_covariance(self, K: Array, Sigma: Array) -> Array:
        """The second moment of all the model's inputs."""
        return congruence(self.state_gain(K).T, Sigma)

    def _evaluation(self, K: Array, moments: Moments) -> Evaluation:
        gain, (R_K, cross) = self.state_gain(K), self.model.input_terms(moments.P)
        gradient = (2 * (R_K.dot(gain) + cross)).dot(moments.Sigma)
        at = Evaluation(gain, moments.cost, gradient, R_K, moments.Sigma.copy())
        return self.law.pull_back(K, at)
