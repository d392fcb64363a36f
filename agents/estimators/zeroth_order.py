"""Gradients from the rewards of whole rollouts under perturbed gains.

With S a matrix of random signs on the pattern and D the sizes of the perturbations, the estimate
is the mean of S ∘ (C(K + D∘S) − C(K − D∘S)) / 2D, where both rollouts start from the same seed. The
one-point form has C(K + D∘S), less the mean of the other rollouts, in place of that difference.

Rollouts cannot show mean-square instability, since nearly all of them settle even then. So a small
one-step model, the ``guard``, says whether a gain is stable and how long a rollout must be, and
lends the curvature factors. Costs and gradients come from the rewards alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsegain.agents.estimators.learner import Learner
from sparsegain.agents.estimators.quadratic import QuadraticRegression, triangular
from sparsegain.agents.estimators.rollouts import Rollouts, join, roll_out
from sparsegain.agents.pilot import Plan
from sparsegain.agents.sampler import Sampler
from sparsegain.arrays import Array, Mask
from sparsegain.errors import OutOfStepsError, UnstableGainError
from sparsegain.oracle import TOLERANCE, Evaluation

_LONGEST, _SHORTEST = 1000, 6
# Rollouts for a cost last this many time constants.
_COST_SPAN = 6.0
# Perturbations, as a share of the distance to instability. One point needs more to be heard.
_WIDTHS = {1: 0.2, 2: 0.05}
_DISCOUNTED_RADIUS = 0.8
_ADDITIVE = 1e-4
_OFTEN = 0.01


@dataclass(frozen=True, eq=False)
class Setting:
    """What all zeroth-order oracles of one agent share."""

    sampler: Sampler
    guard: Learner
    plan: Plan
    points: int


class ZerothOrderOracle:
    """Spends at most ``allowance`` steps, in about ``samples`` equal parts.

    A gradient takes one part, and a cost half of one. All costs share their random numbers. With
    one sample, it all goes to a gradient, and the cost is the mean of its rollouts.
    """

    sampled = True

    def __init__(self, setting: Setting, allowance: int, samples: int, start: Array | None) -> None:
        self._setting, self._sampler = setting, setting.sampler
        self.shape = self._sampler.shape
        self._until, self._part = self._sampler.used + allowance, allowance // samples
        self._once = samples == 1
        self._start = np.zeros(self.shape) if start is None else start
        self._cost_rounds = 0
        self._costs: dict[bytes, float] = {}
        self._longest = _LONGEST
        self.warnings: dict[str, str] = {}

    def stabilizing_gain(self) -> Array:
        """The start if it stabilizes; otherwise descents under a discount that rises to 1."""
        K, step = self._start, 0.2
        plan, everything = self._setting.plan, np.ones(self.shape, bool)
        unit = plan.actions[:, None] / plan.states
        radius = self.radius(K)
        goal = 1.0 if radius < 1 else 0.98
        try:
            while radius >= goal:
                discount = min(_DISCOUNTED_RADIUS / radius, 1.0)
                slope = self._gradient(K, everything, radius, discount)[1] * unit
                trial = K - step * unit * slope / (np.linalg.norm(slope) or 1.0)
                if (lower := self.radius(trial)) < radius:
                    K, radius, step = trial, lower, 1.5 * step
                elif radius < 1:
                    break
                else:
                    step = max(step / 2, 0.01)
        except OutOfStepsError:
            raise UnstableGainError(
                f"zeroth-order needs a stabilizing gain, and its steps ran out at a mean-square "
                f"radius of about {radius:.3g}; allow more steps, assign a stabilizing gain to "
                "agent.gain, or use another estimator"
            ) from None
        self._start = K
        return K.copy()

    def cost(self, K: Array) -> float:
        if (key := K.tobytes()) not in self._costs:
            if (radius := self.radius(K)) >= 1:
                return math.inf
            horizon = self._horizon(radius, _COST_SPAN)
            self._cost_rounds = self._cost_rounds or self._rounds(self._part // 2, horizon)
            work = partial(roll_out, K, np.zeros(self.shape), (0,), horizon, 1.0)
            self._require(self._cost_rounds * horizon)
            rollouts = join(self._sampler.run(work, self._cost_rounds, horizon, common=True))
            self._costs[key] = abs(float(self._weights(rollouts) @ rollouts.costs[:, 0]))
        return self._costs[key]

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        guarded = self._setting.guard.oracle.evaluate(K, tolerance=1e-3)
        if not guarded.stable:
            return guarded
        moved = np.ones(self.shape, bool) if pattern is None else pattern
        cost, gradient = self._gradient(K, moved, self.radius(K), 1.0)
        return replace(guarded, cost=cost if self._once else self.cost(K), gradient=gradient)

    def radius(self, K: Array) -> float:
        return float(self._setting.guard.oracle.radius(K) or 0.0)

    def _gradient(
        self, K: Array, pattern: Mask, radius: float, discount: float
    ) -> tuple[float, Array]:
        """The mean cost of the perturbed rollouts, and the gradient on the pattern."""
        points, plan = self._setting.points, self._setting.plan
        radius *= discount
        # Longer rollouts have less bias and heavier tails, so they lengthen with the budget.
        horizon = self._horizon(radius, max(0.36 * math.log(self._part + 1), 3.0))
        if self._once:
            horizon = max(min(horizon, self._part // (points * self._sampler.copies)), _SHORTEST)
        width = _WIDTHS[points] * max(1 - radius, 1 / horizon) / math.sqrt(pattern.sum() or 1)
        sizes = width * plan.actions[:, None] / plan.states
        rounds = self._rounds(self._part, points * horizon)
        if points == 1:
            rounds = max(rounds, -(-2 // self._sampler.copies))
        self._require(rounds * points * horizon)
        work = partial(roll_out, K, sizes * pattern, (1, -1)[:points], horizon, discount)
        rollouts = join(self._sampler.run(work, rounds, points * horizon))
        weights, costs = self._weights(rollouts), rollouts.costs
        if points == 2:
            change = (costs[:, 0] - costs[:, 1]) / 2
        else:
            change = (costs[:, 0] - costs.mean()) * len(costs) / (len(costs) - 1)
        if discount == 1:
            self._note(rollouts, radius, horizon)
        gradient = np.einsum("r,rij->ij", weights * change, rollouts.signs) / sizes * pattern
        return abs(float(weights @ costs.mean(axis=1))), gradient

    def _horizon(self, radius: float, time_constants: float) -> int:
        steps = time_constants / -math.log(min(max(radius, 1e-3), 1 - 1e-9))
        return min(max(math.ceil(steps), _SHORTEST), self._longest)

    def _rounds(self, steps: int, length: int) -> int:
        return max(1, steps // (length * self._sampler.copies))

    def _require(self, length: int) -> None:
        steps, left = length * self._sampler.copies, self._until - self._sampler.used
        if steps > left:
            needed = self._sampler.used + steps * (20 if self._once else 200)
            raise OutOfStepsError(
                f"zeroth-order needs {steps:,} steps for its next rollouts, and has {left:,} left; "
                f"allow about {needed:,} in all, use fewer copies, or give each call a share",
                needed,
            )

    def _weights(self, rollouts: Rollouts) -> Array:
        """Weights that average over Σ_0, and that cancel what additive noise adds to a cost.

        A rollout's expected cost is a quadratic form in its start, plus that constant.
        """
        guard, count = self._setting.guard, len(rollouts.starts)
        frame, additive = guard.fit.states, guard.fit.additive_share > _ADDITIVE
        if count >= 4 * (triangular(frame.rank) + 1):
            sizes = frame.squared_norms(rollouts.starts)
            one = 1 / np.sqrt(sizes + (1.0 if additive else 0.1) * (sizes.mean() or 1.0))
            starts = rollouts.starts @ frame.forward * one[:, None]
            regression = QuadraticRegression(starts, one * additive)
            Sigma = frame.forward.T @ guard.objective.initial_covariance() @ frame.forward
            weights = regression.weights(Sigma)
            if regression.imbalance(Sigma, weights) < 1e-3:
                return weights * one**2
        if guard.fit.additive_share > 0.02 or guard.objective.known.initial_covariance is not None:
            self.warnings["starts"] = (
                "The rollouts' starts are too few or too alike to take out additive noise, or to "
                "stand for another initial covariance, so zeroth-order's gradients may be biased."
            )
        return np.full(count, 1 / count)

    def _note(self, rollouts: Rollouts, radius: float, horizon: int) -> None:
        if rollouts.length < horizon:
            self._longest = rollouts.length
        found = {
            f"they end after {rollouts.length} steps, too soon for so slow a loop": (
                radius**rollouts.length > 0.1
            ),
            "actions often reach the bounds of their space": rollouts.clipped > _OFTEN,
            "episodes often end early": rollouts.ended > _OFTEN,
            "the environment ignores seeds, so pairs do not share their noise": rollouts.unseeded,
        }
        for index, (cause, holds) in enumerate(found.items()):
            if holds:
                self.warnings[str(index)] = f"Gradients from rollouts are less exact here: {cause}."
