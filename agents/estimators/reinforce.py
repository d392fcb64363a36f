"""The score-function policy gradient, with a baseline (Williams, 1992).

Actions are u = Kx + σ∘ε with Gaussian ε. The estimate is the mean over the rollouts of

    Σ_t (G_t − b_t(x_t)) · (ε_t / σ) x_t',

where G_t is the cost from step t on, and the baseline b_t is a fit of G_t that is quadratic in x_t.
σ is in proportion to the size of the state, so that the exploration dies away with it.

As for zeroth-order, a small identified model says whether a gain is stable and how long a rollout
must be. Costs and gradients come from the rewards alone.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv
from sparsegain.agents.collection.exploration import Plan
from sparsegain.agents.collection.rollouts import Rollouts, Span, join
from sparsegain.agents.estimators.zeroth_order import ZerothOrder, ZerothOrderOracle
from sparsegain.agents.statistics.least_squares import triangular
from sparsegain.arrays import Array, Mask
from sparsegain.results import OperatingPoint

# Exploration uses up a share of the distance to instability, and biases the gradient by about as
# much. The share is at most the first figure, and shrinks with the rollouts so as to match the
# sampling error.
_WIDEST, _WIDTH = 0.12, 0.25
# The baseline has all the products of two states if there are this many steps for each of them.
_STEPS_A_TERM, _MOST_TERMS = 30, 300


class ReinforceOracle(ZerothOrderOracle):
    """Perturbs each action, where zeroth-order perturbs the gain of a whole rollout."""

    def _gradient(
        self, K: Array, pattern: Mask, radius: float, discount: float
    ) -> tuple[float, Array]:
        span = self._span(K, radius, discount)
        rounds = max(self._rounds(self._part, span.steps), -(-3 // self._sampler.copies))
        self._require(rounds * span.steps)
        count, plan = rounds * self._sampler.copies, self._simulator.plan
        share = min(_WIDEST, _WIDTH * (len(K) / count) ** (1 / 3))
        width = math.sqrt(share * max(1 - span.decay, 0.2 / span.steps))
        sizes = width * plan.actions * pattern.any(axis=1)
        work = partial(_explore, self._estimator.evidence.point, K, sizes, plan, span)
        runs = [run for batch in self._sampler.run(work, rounds, span.steps) for run in batch]
        self._estimator.iterates.append((self._sampler.used, K.copy()))
        rollouts = join([run[0] for run in runs])
        x, scores, returns = (np.concatenate([run[k] for run in runs], axis=1) for k in (1, 2, 3))
        if discount == 1:
            self._check_rollouts(rollouts, radius, span.steps)
        weights = self._weights(rollouts)
        advantages = (returns - _baseline(x / plan.states, returns)) * weights
        gradient = np.tensordot(scores * advantages[..., None], x, ((0, 1), (0, 1)))
        return abs(float(weights @ returns[0])), gradient * pattern


class Reinforce(ZerothOrder):
    """Searches run on rollouts with random actions, whatever ``points`` is."""

    name = "reinforce"
    oracle_type = ReinforceOracle


def _explore(
    point: OperatingPoint,
    K: Array,
    sizes: Array,
    plan: Plan,
    span: Span,
    envs: BatchedEnv,
    rng: np.random.Generator,
    rounds: int,
) -> list[tuple[Rollouts, Array, Array, Array]]:
    """For each round, the rollouts, and x_t, ε_t / σ and G_t by step and copy."""
    runs: list[tuple[Rollouts, Array, Array, Array]] = []
    for _ in range(rounds):
        envs.reset(rng)
        x, scores = (np.zeros((span.steps, envs.count, size)) for size in K.shape[::-1])
        costs, (running, ended) = np.zeros(x.shape[:2]), np.zeros((2, envs.count), bool)
        running, length, clipped = ~running, 0, 0
        while length < span.steps and running.any():
            running &= np.isfinite(envs.states).all(axis=1)
            x[length] = state = np.where(running[:, None], envs.states - point.x0, 0.0)
            sigma = np.sqrt(np.mean((state / plan.states) ** 2, axis=1, keepdims=True)) * sizes
            draws = rng.standard_normal(sigma.shape)
            np.divide(draws, sigma, out=scores[length], where=sigma > 0)
            wanted = point.u0 + state @ K.T + sigma * draws
            clipped += int(((wanted < envs.low) | (wanted > envs.high)).any(axis=1).sum())
            step = envs.step(envs.admit(wanted))
            ended |= running & step.terminated
            # The reward of an early end is often a penalty, which is no stage cost.
            running &= ~step.terminated & np.isfinite(step.rewards)
            costs[length] = np.where(running, -step.rewards, 0.0)
            running &= ~step.truncated
            length += 1
        costs[:length] *= span.weights(length)[:, None]
        returns, unsigned = costs[::-1].cumsum(axis=0)[::-1], np.empty(0, np.int8)
        rollouts = Rollouts(x[0], unsigned, returns[0], length, 0.0, ended.mean())
        runs.append((replace(rollouts, clipped=clipped / length / envs.count), x, scores, returns))
    return runs


def _baseline(x: Array, returns: Array) -> Array:
    """β_t·x'Px, with one P for all steps. Each rollout's β_t comes from the other rollouts."""
    n, sizes = x.shape[2], np.vecdot(x, x)
    sizes += 1e-3 * sizes.mean(axis=1, keepdims=True) + 1e-300
    terms = min(sizes.size / _STEPS_A_TERM, _MOST_TERMS)
    value = sizes
    if n <= terms:
        i, j = np.triu_indices(n) if triangular(n) <= terms else np.diag_indices(n)
        # The later a step, the more of its cost the rollout's end cuts off.
        early = slice(len(x) // 2)
        rows = (x[early, :, i] * x[early, :, j] / sizes[early, :, None]).reshape(-1, len(i))
        P = np.zeros((n, n))
        P[i, j] = np.linalg.lstsq(rows.T @ rows, rows.T @ (returns / sizes)[early].ravel())[0]
        value = np.vecdot(x @ P, x)
    above, below = (value * other / sizes**2 for other in (returns, value))
    above, below = (part.sum(axis=1, keepdims=True) - part for part in (above, below))
    return value * np.divide(above, below, out=np.zeros_like(above), where=below > 0)
