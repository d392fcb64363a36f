"""Collects transitions in short episodes of random actions, which needs no stabilizing gain.

The units of the environment are unknown, so a few pilot rounds first find the size of the dither.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from sparsegain.agents.collection.batched_env import BatchedEnv, Recorder
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.collection.transitions import Transitions, concatenate
from sparsegain.agents.statistics.least_squares import pseudo_inverse, typical_sizes
from sparsegain.arrays import Array
from sparsegain.envs.readers.phrases import counted
from sparsegain.errors import InputError
from sparsegain.laws.history import History

# Weak actions show A and strong ones show B, so each step draws its strength from this range.
_WEAKEST, _STRONGEST = 0.3, 3.0
# Errors matter most near good gains, so this share of the episodes explores around a rough one.
_FEEDBACK_SHARE = 2 / 3
# Each round can change the units by 30 or more, so these reach any that double precision holds.
_PILOT_ROUNDS = 12
# A round needs only a rough fit, and most plants need two rounds.
_PILOT_SHARE = 0.04
# Short enough that an unstable plant stays in range, long enough to leave the starts behind.
_HORIZON = 4
# The least and the most by which a round amplifies an input whose effect was not detected.
_LEAST_GROWTH, _MOST_GROWTH = 30.0, 1e3
# An input that moves nothing may cost at most this multiple of what the states cost.
_MOST_COST = 1e3
# Huge bounds are a way of writing "none", and say nothing about the units.
_UNBOUNDED = 1e6


@dataclass(frozen=True, eq=False)
class Plan:
    """The units and the shape of exploration.

    Attributes
    ----------
    states, actions
        Typical sizes of the states, and actions that move a state by about its size.
    gain
        A rough gain to explore around. It need not be stabilizing.
    informed
        Whether any of this comes from data.
    """

    states: Array
    actions: Array
    gain: Array
    horizon: int
    informed: bool

    def strength(self, x: Array) -> Array:
        """A column of factors that keep each action in proportion to its state."""
        if not self.informed:
            return np.ones((len(x), 1))
        relative = x / self.states[: x.shape[1]]
        return np.sqrt(np.vecdot(relative, relative) / x.shape[1]).clip(0.1, 1e12)[:, None]


@dataclass(frozen=True, eq=False)
class Simulator:
    """The environment once it is explored, for more rollouts: ``points`` of them a sample."""

    sampler: Sampler
    plan: Plan
    points: int


def explore(sampler: Sampler, steps: int, history: History) -> tuple[Log, Plan]:
    """Spend up to ``steps``: a few pilot rounds find the units, and the rest explores in them."""
    (m, n), copies = history.shape, sampler.copies
    left, lags = steps // copies, history.length
    least, enough = 2 * (n + m + 2), max(4 * (n + m) + 30, min(steps // 200, 1000))
    pilot = -(-int(np.clip(_PILOT_SHARE * steps, least, enough)) // copies) * (lags + 1)
    centre = resting_action(sampler.low, sampler.high)
    reach = np.maximum(sampler.high - centre, centre - sampler.low)
    plan = first_plan(n, reach)
    parts: list[Log] = []
    for _ in range(min(_PILOT_ROUNDS, left // pilot // 2)):
        work = partial(_collect, history, plan, min(plan.horizon, 2) + lags, 0.0)
        latest = sampler.run(work, pilot, 1)
        parts, left = parts + latest, left - pilot
        before, seen = plan, concatenate([part.transitions for part in latest])
        plan = next_plan(seen.stacked(history), plan, reach, history)
        if before.informed and np.abs(np.log2(plan.actions / before.actions)).max() < 1:
            break
    work = partial(_collect, history, plan, plan.horizon + 2 * lags, _FEEDBACK_SHARE)
    return combined_log(sampler, parts + sampler.run(work, left, 1)), plan


def combined_log(sampler: Sampler, parts: Sequence[Log], warnings: tuple[str, ...] = ()) -> Log:
    """One log from the batches that were recorded on this sampler."""
    data = concatenate([part.transitions for part in parts])
    if blank := sum(batch.blank for batch in sampler.batches):
        warnings += (
            f"Left out {counted(blank, 'step')} after which the environment's observation was not "
            "a number (NaN).",
        )
    if not len(data):
        kind = "free of NaN" if blank else "finite and inside its space"
        raise InputError(f"no step gave an observation that is {kind}")
    sampler.batches = []
    lost = sum(part.steps for part in parts) - len(data)
    return Log(data, sampler.used, lost, np.array([sampler.low, sampler.high]), warnings)


def rescued_log(sampler: Sampler) -> Log:
    """What was recorded before Ctrl-C or an error stopped the exploration."""
    stopped = f"The exploration was stopped after {sampler.used:,} of {sampler.limit:,} steps."
    return combined_log(sampler, sampler.batches, (stopped,))


def _collect(
    history: History,
    plan: Plan,
    horizon: int,
    share: float,
    envs: BatchedEnv,
    rng: np.random.Generator,
    rounds: int,
) -> Log:
    record, count = Recorder(envs, history, rounds), envs.count
    dither = rng.standard_normal((rounds, count, history.inputs)) * plan.actions
    dither *= _WEAKEST * (_STRONGEST / _WEAKEST) ** rng.random((rounds, count, 1))
    follows = rng.random((rounds // horizon + 1, count, 1)) < share
    centre = resting_action(envs.low, envs.high)
    for t in range(rounds):
        if t % horizon == 0 or not np.isfinite(envs.states).all():
            record.restart(rng)
        feedback = record.states @ plan.gain.T * follows[t // horizon]
        record.step(centre + feedback + dither[t] * plan.strength(envs.states))
    return record.log()


def resting_action(low: Array, high: Array) -> Array:
    """Zero, or for an input that cannot go both ways, the middle of its range."""
    one_way = ((low >= 0) | (high <= 0)) & (high < _UNBOUNDED) & (low > -_UNBOUNDED)
    return (
        np.where(one_way, low, 0.0) / 2 + np.where(one_way, high, 2 * np.clip(0.0, low, high)) / 2
    )


def first_plan(states: int, reach: Array) -> Plan:
    """From the largest action in each input's space alone."""
    actions = np.where((reach > 0) & (reach < _UNBOUNDED), reach / 4, 1.0)
    return Plan(np.ones(states), actions, np.zeros((len(reach), states)), 1, informed=False)


def next_plan(data: Transitions, plan: Plan, reach: Array, history: History) -> Plan:
    """A better plan, from a rough linear fit to the last one's steps."""
    m, n = data.shape
    if len(data) < n + m + 2:
        # Nearly every step left the observation space, so the actions were far too strong.
        return replace(plan, actions=plan.actions / _MOST_GROWTH)
    z = data.joint(slice(None))
    scale = typical_sizes(z)
    size = np.linalg.norm(z / scale, axis=1, keepdims=True)
    size += 0.1 * np.median(size) or 1.0
    z = z / scale / size
    inverse, following = pseudo_inverse(z.T @ z), data.next_states / size
    slopes = inverse @ z.T @ following
    variances = np.sum((following - z @ slopes) ** 2, axis=0) / (len(z) - n - m)
    # An input may act late, so its columns in the history count too.
    seen = history.observed
    driven = slice(seen * (history.length + 1), None)
    signal_to_noise = np.mean(slopes[driven, :seen] ** 2 / (variances[:seen] + 1e-300), axis=1)
    significant = (signal_to_noise > 4 * inverse.diagonal()[driven]).reshape(-1, m).any(axis=0)
    A, B = np.split(slopes.T / scale, [n], axis=1)
    states = _state_sizes(data, A)
    moves = (slopes.T / scale)[:seen, driven] / states[:seen, None]
    effect = np.linalg.norm(moves.reshape(-1, m), axis=0) * max(1, m / seen) ** 0.5
    actions = 1 / np.maximum(effect, 1 / (_MOST_GROWTH * plan.actions))
    weights = _diagonal_weights(z, -data.rewards / size[:, 0] ** 2) / scale**2
    usual = weights[:n] @ (_rms(data.initial_states) if data.initial_states.any() else states) ** 2
    # An input that shows in neither the states nor the rewards may be too weak by any factor.
    undetected = ~significant & (weights[n:] * plan.actions**2 <= usual / _MOST_COST)
    actions = np.where(undetected, np.maximum(actions, _LEAST_GROWTH * plan.actions), actions)
    if usual > 0:
        actions = 1 / np.maximum(1 / actions, np.sqrt(weights[n:] / usual / _MOST_COST))
    # Past half the bound, most actions would be clipped to the same few corners.
    actions = np.minimum(actions, np.where(reach > 0, reach / 2, np.inf))
    # Actions count as cheap, which keeps the states small enough for the action space.
    cheap = 4 * actions
    gain = _finite_horizon_gain(A * states / states[:, None], B * cheap / states[:, None])
    horizon = _horizon(data.initial_states[:, :seen], m)
    return Plan(states, actions, gain * cheap[:, None] / states, horizon, informed=True)


def _state_sizes(data: Transitions, A: Array) -> Array:
    """The states' sizes without inputs. Otherwise a strong dither would call for a stronger one."""
    starts, reached = _rms(data.initial_states), _rms(data.next_states)
    drift = np.minimum(_rms(data.initial_states @ A.T), reached)
    sizes = np.where(starts > 0, np.maximum(starts, drift), reached)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _diagonal_weights(z: Array, costs: Array) -> Array:
    """A rough diagonal of the cost weights."""
    known = np.isfinite(costs)
    if not costs[known].any():
        return np.zeros(z.shape[1])
    return nnls(z[known] ** 2, costs[known] / np.abs(costs[known]).max(), maxiter=50 * len(z))[0]


def _finite_horizon_gain(A: Array, B: Array) -> Array:
    """A few steps of the Riccati recursion with unit weights, which exist for any A and B."""
    n, m = B.shape
    P: Array = np.eye(n)
    for _ in range(_HORIZON):
        K = -np.linalg.lstsq(np.eye(m) + B.T @ P @ B, B.T @ P @ A)[0]
        P = np.eye(n) + A.T @ P @ (A + B @ K)
    return K


def _horizon(starts: Array, inputs: int) -> int:
    """Long enough for the actions to reach the directions in which no episode starts."""
    rank = np.linalg.matrix_rank(starts / typical_sizes(starts), rtol=1e-5)
    missing = min(starts.shape) - int(rank)
    return _HORIZON + 2 * -(-missing // inputs)


def _rms(rows: Array) -> Array:
    return np.sqrt(np.mean(rows**2, axis=0))
