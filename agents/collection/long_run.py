"""Explores a plant that can seldom be reset, under a gain that improves as the steps come in."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv, Recorder
from sparsegain.agents.collection.exploration import combined_log, first_plan, resting_action
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.statistics.least_squares import (
    QuadraticRegression,
    pseudo_inverse,
    triangular,
)
from sparsegain.agents.statistics.resampling import subsample
from sparsegain.arrays import Array
from sparsegain.laws.history import History

# Even with resets to spare, a run lasts long enough to show sensor noise and short delays.
_SHORTEST_RUN = 8
# The gain is updated whenever the steps have grown by this factor: at first, after every step.
_UPDATE_GROWTH = 1.15
# Each input's dither is doubled until it moves the states by this multiple of their noise …
_SIGNAL_TO_NOISE = 1.5
# … but an input that moves nothing is not driven past this multiple of its first size.
_MOST_GROWTH = 1e3
# States this many times their first size are out of control, and a real plant must be spared.
_RUNAWAY = 1e5
# The Riccati recursion looks this far ahead, which covers a mode that grows by 1% a step.
_LOOKAHEAD = 300
# A rough gain needs no more rows than these, nor a cost with more unknowns.
_ROWS, _MOST_WEIGHTS = 5000, 700


def explore_in_long_runs(
    sampler: Sampler, history: History, resets: int, set_point: Array | None
) -> Log:
    """Spend all the steps with at most this many calls of ``reset``."""
    log = sampler.run_once(partial(_run, history, set_point), resets)
    return combined_log(sampler, [log], log.warnings)


def _run(
    history: History,
    set_point: Array | None,
    envs: BatchedEnv,
    rng: np.random.Generator,
    rounds: int,
) -> Log:
    """Takes ``rounds`` steps of every copy, unless the resets run out or the states diverge."""
    shortest, cause = _SHORTEST_RUN + 2 * history.length, ""
    record = Recorder(envs, history, rounds)
    record.restart(rng)
    regulator = _Regulator(envs, history, envs.states.mean(axis=0), set_point)
    next_update, began, first_size = 2.0, 0, 0.0
    for t in range(rounds):
        if envs.stopped:
            cause = "an episode ended, and max_resets allows no further reset"
            break
        size = np.abs(envs.states).max()
        first_size = max(first_size, size) if t <= shortest else first_size
        runaway = not size <= _RUNAWAY * (first_size or np.inf)
        began = t if envs.fresh.all() else began
        due = t - began >= max((rounds - began) / (envs.resets_left + 1), shortest)
        if envs.resets_left and (due or runaway):
            record.restart(rng)
            began = t
        elif np.isnan(size):
            cause = "the environment gave an observation that is not a number (NaN)"
            break
        elif runaway:
            cause = "the states ran away before a stabilizing gain was found"
            break
        if t >= next_update:
            regulator.update(record.transitions().stacked(history))
            next_update = _UPDATE_GROWTH * t
        record.step(regulator.act(record.states, rng))
    stopped = (f"The run stopped after {envs.steps:,} steps: {cause}.",) if cause else ()
    return replace(record.log(), warnings=stopped)


class _Regulator:
    """Cautious linear-quadratic control of an affine fit, with dither."""

    def __init__(
        self, envs: BatchedEnv, history: History, start: Array, set_point: Array | None
    ) -> None:
        self._history, self._set_point = history, set_point
        self._u0 = resting_action(envs.low, envs.high)
        self._x0 = history.at_rest(start if set_point is None else set_point, self._u0)
        reach = np.maximum(envs.high - self._u0, self._u0 - envs.low)
        self._dither = first_plan(0, reach).actions
        self._most = np.minimum(reach / 2, _MOST_GROWTH * self._dither)
        self._gain: Array = np.zeros((history.inputs, len(self._x0) + 1))
        self._noise: Array | None = None

    def act(self, x: Array, rng: np.random.Generator) -> Array:
        dither = self._dither * rng.standard_normal((len(x), len(self._dither)))
        return self._u0 + self._gain[:, 0] + (x - self._x0) @ self._gain[:, 1:].T + dither

    def update(self, data: Transitions) -> None:
        (m, size), n = data.shape, self._history.observed
        if len(data) < size + m + 3:
            return
        rows = subsample(np.arange(len(data)), _ROWS)
        # All in deviations and in units of their own size, behind a column of ones.
        z = np.column_stack([np.ones(len(rows)), data.joint(rows) - np.append(self._x0, self._u0)])
        scale = np.append(1.0, np.median(np.abs(z[:, 1:]), axis=0))
        scale = np.where(scale > 0, scale, 1.0)
        scale[-m:] = self._dither
        z /= scale
        following = (data.next_states[rows] - self._x0) / scale[1:-m]
        # Large steps count for more, as sensor noise biases them less, but not without limit.
        norms = np.linalg.norm(z, axis=1, keepdims=True)
        weights = 1 / np.maximum(norms / np.median(norms) / 10, 1.0)
        z, following = z * weights, following * weights
        inverse = pseudo_inverse(z.T @ z)
        theta = (inverse @ z.T @ following).T
        residuals = following - z @ theta.T
        noise = residuals.T @ residuals / (len(z) - len(scale))
        weight = self._stage_weight(z, -data.rewards[rows] * weights[:, 0] ** 2)
        gain = _cautious_gain(theta, noise, inverse, weight, m)
        if np.isfinite(gain).all():
            self._gain = gain * scale[-m:, None] / scale[:-m]
        if len(data) >= 3 * len(scale):
            # The first noise level stays the reference, since later ones grow with the dither.
            if self._noise is None:
                self._noise = np.sqrt(noise.diagonal()[:n]) * scale[1 : n + 1] + 1e-150
            slopes = (theta * scale[1:-m, None] / scale)[:n, 1 + n * (self._history.length + 1) :]
            effect = np.abs(slopes / self._noise[:, None]).reshape(-1, m).max(axis=0) * self._dither
            self._dither = np.minimum(
                self._dither * np.where(effect < _SIGNAL_TO_NOISE, 2, 1), self._most
            )

    def _stage_weight(self, z: Array, costs: Array) -> Array:
        """The rewards' quadratic form once it can be fitted, and until then the identity."""
        known, plain = np.isfinite(costs), np.eye(z.shape[1])
        if self._set_point is not None or not (
            2 * triangular(len(plain)) < min(known.sum(), 2 * _MOST_WEIGHTS)
        ):
            return plain
        z, costs = z[known], costs[known]
        weight, residuals = QuadraticRegression(z, np.zeros(len(z))).fit(costs)
        values, axes = np.linalg.eigh(weight[1:, 1:])
        if residuals.std() >= 0.5 * costs.std() or values[0] < -0.1 * values[-1]:
            return plain
        # Some weight on everything makes the gain hold the states that cost nothing, too.
        weight[1:, 1:] = (axes * values.clip(1e-3 * values[-1])) @ axes.T
        return weight


def _cautious_gain(theta: Array, noise: Array, inverse: Array, weight: Array, m: int) -> Array:
    """The Riccati recursion on (1, x), with the uncertainty of B as input-dependent noise."""
    theta = np.vstack([np.eye(theta.shape[1])[0], theta])
    P = weight[:-m, :-m]
    K: Array = np.zeros((m, len(theta)))
    with np.errstate(all="ignore"):
        for _ in range(_LOOKAHEAD):
            H = weight + theta.T @ P @ theta
            H[-m:, -m:] += np.vdot(P[1:, 1:], noise) * inverse[-m:, -m:]
            if not np.abs(H).max() < 1e12 * np.abs(weight).max():
                break
            before, K = K, -np.linalg.solve(H[-m:, -m:], H[-m:, :-m])
            P = H[:-m, :-m] + H[:-m, -m:] @ K
            P = (P + P.T) / 2
            if np.abs(K - before).max() < 1e-4 * np.abs(K).max():
                break
    return K
