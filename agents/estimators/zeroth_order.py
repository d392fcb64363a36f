"""Gradients from the rewards of whole rollouts under perturbed gains.

With S a matrix of random signs on the pattern and D the sizes of the perturbations, the estimate
is the mean of S ∘ (C(K + D∘S) − C(K − D∘S)) / 2D, where both rollouts start from the same seed. The
one-point form has C(K + D∘S), less the mean of the other rollouts, in place of that difference.

Rollouts cannot show mean-square instability, since nearly all of them settle even then. So a small
identified model says whether a gain is stable and how long a rollout must be, and
gives the curvature factors. Costs and gradients come from the rewards alone.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.collection.exploration import Simulator
from sparsegain.agents.collection.rollouts import Rollouts, Span, join, roll_out
from sparsegain.agents.estimators.evidence import Evidence
from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.statistics.least_squares import QuadraticRegression, triangular
from sparsegain.arrays import Array, Mask, as_matrix
from sparsegain.errors import InputError, OutOfStepsError, UnstableGainError
from sparsegain.oracle import TOLERANCE, BaseOracle, Evaluation, Oracle

# The model needs only a rough fit: this share of the steps, up to a limit.
_MODEL_SHARE, _MODEL_STEPS = 0.1, 30_000
# Longer rollouts leave too few of them, and the tail's extrapolation needs three thirds.
_LONGEST, _SHORTEST = 1000, 6
# Rollouts last between these many time constants.
_TIME_CONSTANTS = (1.5, 5.0)
# Perturbations, as a share of the distance to instability. One-point estimates are noisier, so
# they need larger ones.
_WIDTHS = {1: 0.2, 2: 0.05}
# Under the discount, rollouts settle within about ten steps.
_DISCOUNTED_RADIUS = 0.7
# One failed step may be the gradient's noise; this many in a row are not.
_PATIENCE = 3
# A start this close to instability, as an integrator is, is of no more use than an unstable one.
_EDGE = 1 - 1e-6
# Below this share, the bias is small beside the gradient's own noise.
_OFTEN = 0.01


class ZerothOrder(Identified):
    """Searches run on rollouts. The identified model checks stability, and gives the intervals."""

    name = "zeroth-order"
    sampled = True
    hidden_states = False
    steps_per_row = 1 / _MODEL_SHARE
    oracle_type: ClassVar[type[ZerothOrderOracle] | None] = None

    def __init__(self, evidence: Evidence, rng: np.random.Generator) -> None:
        super().__init__(evidence, rng)
        self.model = None
        self.iterates: list[tuple[int, Array]] = []
        self._latest: ZerothOrderOracle | None = None

    @classmethod
    def exploration_steps(cls, steps: int, shape: tuple[int, int], fewest: int) -> int:
        least = max(fewest, 2 * cls.fewest_steps(shape))
        share = min(int(_MODEL_SHARE * steps), max(_MODEL_STEPS, 10 * least))
        return min(steps, max(least, share))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._latest.warnings.values()) if self._latest else ()

    def sampling_oracle(self, share: float, start: ArrayLike | None, samples: int) -> Oracle:
        if self.simulator is None:
            raise InputError(
                f"{self.name} searches on new rollouts, and a loaded agent has no environment; "
                "its last gain is agent.gain"
            )
        sampler = self.simulator.sampler
        first = None if start is None else as_matrix("agent.gain", start, sampler.shape)
        allowance = int(share * sampler.left)
        kind = self.oracle_type or ZerothOrderOracle
        self._latest = kind(self.simulator, self, allowance, samples, first)
        return self._latest


class ZerothOrderOracle(BaseOracle):
    """Spends at most ``allowance`` steps, in about ``samples`` equal parts.

    A gradient takes one part, and a cost half of one. All costs share their random numbers. With
    one sample, it all goes to a gradient, and the cost is the mean of its rollouts.
    """

    sampled = True

    def __init__(
        self,
        simulator: Simulator,
        estimator: ZerothOrder,
        allowance: int,
        samples: int,
        start: Array | None,
    ) -> None:
        self._simulator, self._sampler, self._estimator = simulator, simulator.sampler, estimator
        self.shape = self._sampler.shape
        self._until, self._part = self._sampler.used + allowance, allowance // samples
        self._once = samples == 1
        self._start = np.zeros(self.shape) if start is None else start
        self._cost_rounds = 0
        self._costs: dict[bytes, float] = {}
        self._longest = _LONGEST
        self.warnings: dict[str, str] = {}

    def starting_gain(self) -> Array:
        """The start if it stabilizes; otherwise descents under a discount that rises to 1."""
        K, step, failures = self._start, 0.2, 0
        if (radius := self.radius(K)) < _EDGE:
            return K.copy()
        plan, everything = self._simulator.plan, np.ones(self.shape, bool)
        unit = plan.actions[:, None] / plan.states
        try:
            # Going well inside the stable set pays: at its edge, rollouts are long and erratic.
            while radius >= _EDGE or (radius > _DISCOUNTED_RADIUS and failures < _PATIENCE):
                discount = _DISCOUNTED_RADIUS / radius
                slope = self._gradient(K, everything, radius, discount)[1] * unit
                trial = K - step * unit * slope / (np.linalg.norm(slope) or 1.0)
                if (lower := self.radius(trial)) < radius:
                    K, radius, step, failures = trial, lower, 1.5 * step, 0
                else:
                    step, failures = max(step / 2, 0.01), failures + 1
        except OutOfStepsError:
            raise UnstableGainError(
                f"{self._estimator.name} needs a stabilizing gain, and its search for one spent "
                f"all the steps to reach a mean-square radius of about {radius:.3g}; allow more "
                "steps, assign a stabilizing gain to agent.gain, or use another estimator"
            ) from None
        self._start = K
        return K.copy()

    def cost(self, K: Array) -> float:
        if (key := K.tobytes()) not in self._costs:
            if (radius := self.radius(K)) >= 1:
                return math.inf
            span = replace(self._span(K, radius, 1.0), slopes=False)
            horizon = span.steps
            self._cost_rounds = self._cost_rounds or self._rounds(self._part // 2, horizon)
            work = partial(
                roll_out, self._estimator.evidence.point, K, np.zeros(self.shape), (0,), span
            )
            self._require(self._cost_rounds * horizon)
            rollouts = join(self._sampler.run(work, self._cost_rounds, horizon, common=True))
            self._costs[key] = abs(float(self._weights(rollouts) @ rollouts.costs[:, 0]))
        return self._costs[key]

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        modelled = self._estimator.oracle.evaluate(K, tolerance=1e-3)
        if not modelled.stable:
            return modelled
        moved = np.ones(self.shape, bool) if pattern is None else pattern
        cost, gradient = self._gradient(K, moved, self.radius(K), 1.0)
        return replace(modelled, cost=cost if self._once else self.cost(K), gradient=gradient)

    def radius(self, K: Array) -> float:
        return float(self._estimator.oracle.radius(K) or 0.0)

    def _gradient(
        self, K: Array, pattern: Mask, radius: float, discount: float
    ) -> tuple[float, Array]:
        """The mean cost of the perturbed rollouts, and the gradient on the pattern."""
        points, plan = self._simulator.points, self._simulator.plan
        span = self._span(K, radius, discount)
        horizon = span.steps
        width = _WIDTHS[points] * max(1 - span.decay, 0.2 / horizon) / math.sqrt(pattern.sum() or 1)
        sizes = width * plan.actions[:, None] / plan.states
        rounds = self._rounds(self._part, points * horizon)
        if points == 1:
            rounds = max(rounds, -(-2 // self._sampler.copies))
        self._require(rounds * points * horizon)
        work = partial(
            roll_out, self._estimator.evidence.point, K, sizes * pattern, (1, -1)[:points], span
        )
        rollouts = join(self._sampler.run(work, rounds, points * horizon))
        self._estimator.iterates.append((self._sampler.used, K.copy()))
        weights, costs = self._weights(rollouts), rollouts.costs
        if points == 2:
            change = (costs[:, 0] - costs[:, 1]) / 2
        else:
            change = (costs[:, 0] - costs.mean()) * len(costs) / (len(costs) - 1)
        if discount == 1:
            self._check_rollouts(rollouts, radius, horizon)
        gradient = np.einsum("r,rij->ij", weights * change, rollouts.signs) / sizes * pattern
        return abs(float(weights @ costs.mean(axis=1))), gradient

    def _span(self, K: Array, radius: float, discount: float) -> Span:
        """The longest rollouts whose mean cost is not yet dominated by rare large ones."""
        system, decay = self._estimator.system, radius * discount
        constant = -1 / math.log(min(max(decay, 1e-3), 1 - 1e-9))
        noise_free = np.abs(np.linalg.eigvals(system.A + system.B @ K)).max() ** 2
        # A stage cost's variance over its squared mean grows at about this rate a step.
        growth = 4 * max(1 - noise_free / (radius or 1.0), 1e-9)
        steps = 0.6 * math.log(self._part / constant + 1) / growth
        # With few rollouts for each entry of K, more of them are worth more than longer ones.
        affordable = 0.6 * math.log(self._part / constant / K.size + 1)
        least, most = _TIME_CONSTANTS
        steps = max(min(steps, min(affordable, most) * constant), least * constant)
        if self._once:
            steps = min(steps, self._part // (self._simulator.points * self._sampler.copies))
        return Span(min(max(int(steps), _SHORTEST), self._longest), decay, discount, slopes=True)

    def _rounds(self, steps: int, length: int) -> int:
        return max(1, steps // (length * self._sampler.copies))

    def _require(self, length: int) -> None:
        steps, left = length * self._sampler.copies, self._until - self._sampler.used
        if steps > left:
            needed = self._sampler.used + steps * (20 if self._once else 200)
            raise OutOfStepsError(
                f"{self._estimator.name} needs {steps:,} steps for its next rollouts, and has "
                f"{left:,} left; allow about {needed:,} in all, use fewer copies, or give each "
                "call a share",
                needed,
            )

    def _weights(self, rollouts: Rollouts) -> Array:
        """Weights that average over Σ_0, and that cancel what additive noise adds to a cost.

        A rollout's expected cost is a quadratic form in its start, plus that constant.
        """
        estimator, count = self._estimator, len(rollouts.starts)
        frame, additive = (
            estimator.fit.states,
            estimator.fit.additive_share > 0 or estimator.evidence.off_equilibrium,
        )
        if count >= 4 * (triangular(frame.rank) + 1):
            sizes = frame.squared_norms(rollouts.starts)
            one = 1 / np.sqrt(sizes + (1.0 if additive else 0.1) * (sizes.mean() or 1.0))
            starts = rollouts.starts @ frame.forward * one[:, None]
            regression = QuadraticRegression(starts, one * additive)
            Sigma = frame.forward.T @ estimator.objective.initial_covariance() @ frame.forward
            weights = regression.weights(Sigma)
            if regression.imbalance(Sigma, weights) < 1e-3:
                return weights * one**2
        if additive or estimator.objective.priors.initial_covariance is not None:
            self.warnings["starts"] = (
                "The rollouts' starts are too few or too alike to take out additive noise, or to "
                "stand for another initial covariance, so gradients from rollouts may be biased."
            )
        return np.full(count, 1 / count)

    def _check_rollouts(self, rollouts: Rollouts, radius: float, horizon: int) -> None:
        if rollouts.length < horizon and not rollouts.ended:
            self._longest = rollouts.length
        found = {
            f"they end after {self._longest} steps, too soon for so slow a loop": (
                radius**self._longest > 0.4
            ),
            "actions often reach the bounds of their space": rollouts.clipped > _OFTEN,
            "episodes often end early": rollouts.ended > _OFTEN,
            "the environment ignores seeds, so pairs do not share their noise": rollouts.unseeded,
        }
        for index, (cause, holds) in enumerate(found.items()):
            if holds:
                self.warnings[str(index)] = f"Gradients from rollouts are less exact here: {cause}."
