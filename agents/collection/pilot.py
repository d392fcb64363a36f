"""How to explore an environment whose units are unknown, judged from a few pilot steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from sparsegain.agents.collection.history import History
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.statistics.quadratic import pseudo_inverse
from sparsegain.agents.statistics.whitening import typical_sizes
from sparsegain.arrays import Array

# Short enough that an unstable plant stays in range, long enough to leave the starts behind.
_HORIZON = 4
# The least and the most by which a round strengthens an input that went unnoticed.
_LEAP, _MOST_GROWTH = 30.0, 1e3
# An input that moves nothing is still not driven past this multiple of the states' cost.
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
    guide
        A rough gain to explore around. It need not be stabilizing.
    informed
        Whether any of this comes from data.
    """

    states: Array
    actions: Array
    guide: Array
    horizon: int
    informed: bool

    def strength(self, x: Array) -> Array:
        """A column of factors that keep each action in proportion to its state."""
        if not self.informed:
            return np.ones((len(x), 1))
        relative = x / self.states[: x.shape[1]]
        return np.sqrt(np.vecdot(relative, relative) / x.shape[1]).clip(0.1, 1e12)[:, None]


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
    """A better plan, from a rough linear fit of what the last one gave."""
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
    loudness = np.mean(slopes[driven, :seen] ** 2 / (variances[:seen] + 1e-300), axis=1)
    heard = (loudness > 4 * inverse.diagonal()[driven]).reshape(-1, m).any(axis=0)
    A, B = np.split(slopes.T / scale, [n], axis=1)
    states = _state_sizes(data, A)
    moves = (slopes.T / scale)[:seen, driven] / states[:seen, None]
    effect = np.linalg.norm(moves.reshape(-1, m), axis=0) * max(1, m / seen) ** 0.5
    actions = 1 / np.maximum(effect, 1 / (_MOST_GROWTH * plan.actions))
    prices = _prices(z, -data.rewards / size[:, 0] ** 2) / scale**2
    usual = prices[:n] @ (_rms(data.initial_states) if data.initial_states.any() else states) ** 2
    # An input that shows in neither the states nor the rewards may be too weak by any factor.
    unnoticed = ~heard & (prices[n:] * plan.actions**2 <= usual / _MOST_COST)
    actions = np.where(unnoticed, np.maximum(actions, _LEAP * plan.actions), actions)
    if usual > 0:
        actions = 1 / np.maximum(1 / actions, np.sqrt(prices[n:] / usual / _MOST_COST))
    # Past half the bound, most actions would be clipped to the same few corners.
    actions = np.minimum(actions, np.where(reach > 0, reach / 2, np.inf))
    # Actions count as cheap, which keeps the guided states from outgrowing the action space.
    cheap = 4 * actions
    guide = _short_sighted_gain(A * states / states[:, None], B * cheap / states[:, None])
    horizon = _horizon(data.initial_states[:, :seen], m)
    return Plan(states, actions, guide * cheap[:, None] / states, horizon, informed=True)


def _state_sizes(data: Transitions, A: Array) -> Array:
    """Sizes that the states have of themselves: strong actions must not set their own yardstick."""
    starts, reached = _rms(data.initial_states), _rms(data.next_states)
    drift = np.minimum(_rms(data.initial_states @ A.T), reached)
    sizes = np.where(starts > 0, np.maximum(starts, drift), reached)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _prices(z: Array, costs: Array) -> Array:
    """A rough diagonal of the cost weights."""
    known = np.isfinite(costs)
    if not costs[known].any():
        return np.zeros(z.shape[1])
    return nnls(z[known] ** 2, costs[known] / np.abs(costs[known]).max(), maxiter=50 * len(z))[0]


def _short_sighted_gain(A: Array, B: Array) -> Array:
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
