"""Whole episodes under perturbed gains, reduced to their costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sparsegain.agents.collection.batched_env import BatchedEnv
from sparsegain.arrays import Array
from sparsegain.results import OperatingPoint

# The ratio q of a geometric tail is capped here, since 1 / (1 − q) also magnifies the noise.
_SLOWEST = 0.8

Signs = NDArray[np.int8]


@dataclass(frozen=True, eq=False)
class Rollouts:
    """One row a start, with the signs of its perturbation and a cost for each side.

    Attributes
    ----------
    length
        The steps of the longest episode.
    clipped, ended
        The share of the steps whose action was clipped, and of the episodes that terminated.
    unseeded
        Whether the same seed gave different starts.
    """

    starts: Array
    signs: Signs
    costs: Array
    length: int
    clipped: float
    ended: float
    unseeded: bool = False


@dataclass(frozen=True)
class Span:
    """How stage costs add up: over ``steps``, under a discount, and on at the rate ``decay``."""

    steps: int
    decay: float
    discount: float
    slopes: bool

    def weights(self, length: int) -> Array:
        """The weight of each stage cost in an episode of this length, with the tail folded in.

        If the last two thirds sum to C₁ and C₂, a geometric tail is C₂·q / (1 − q), for the ratio
        q = C₂ / C₁. For ``slopes`` that is linearized in both, since a change of gain moves q too.
        """
        weights, third = self.discount ** np.arange(length, dtype=float), length // 3
        if third:
            q = min(self.decay**third, _SLOWEST)
            weights[-third:] /= 1 - q
            if self.slopes:
                weights[-third:] /= 1 - q
                weights[-2 * third : -third] *= 1 - (q / (1 - q)) ** 2
        return weights


def roll_out(
    point: OperatingPoint,
    K: Array,
    sizes: Array,
    sides: tuple[int, ...],
    span: Span,
    envs: BatchedEnv,
    rng: np.random.Generator,
    rounds: int,
) -> Rollouts:
    """In each round, every copy runs K + side·sizes∘signs for each side, from one seed."""
    parts = []
    for _ in range(rounds):
        seed = int(rng.integers(2**31))
        signs = 2 * rng.integers(2, size=(envs.count, *K.shape), dtype=np.int8) - 1
        runs = [
            _episode(point, K + side * sizes * signs, signs, span, envs, seed) for side in sides
        ]
        first, last = runs[0], runs[-1]
        costs, length = np.column_stack([run.costs for run in runs]), max(first.length, last.length)
        unseeded = not np.array_equal(first.starts, last.starts)
        parts.append(replace(first, costs=costs, length=length, unseeded=unseeded))
    return join(parts)


def join(parts: list[Rollouts]) -> Rollouts:
    return Rollouts(
        np.concatenate([part.starts for part in parts]),
        np.concatenate([part.signs for part in parts]),
        np.concatenate([part.costs for part in parts]),
        max(part.length for part in parts),
        float(np.mean([part.clipped for part in parts])),
        float(np.mean([part.ended for part in parts])),
        any(part.unseeded for part in parts),
    )


def _episode(
    point: OperatingPoint, gains: Array, signs: Signs, span: Span, envs: BatchedEnv, seed: int
) -> Rollouts:
    envs.reset(seed)
    starts, costs = envs.states - point.x0, np.zeros((span.steps, envs.count))
    running, ended = np.ones(envs.count, bool), np.zeros(envs.count, bool)
    length = clipped = 0
    while length < span.steps and running.any():
        running &= np.isfinite(envs.states).all(axis=1)
        x = np.where(running[:, None], envs.states - point.x0, 0.0)
        wanted = point.u0 + np.vecdot(gains, x[:, None])
        clipped += int(((wanted < envs.low) | (wanted > envs.high)).any(axis=1).sum())
        step = envs.step(envs.admit(wanted))
        ended |= running & step.terminated
        # The reward of an early end is often a penalty, which is no stage cost.
        running &= ~step.terminated & np.isfinite(step.rewards)
        costs[length] = np.where(running, -step.rewards, 0.0)
        running &= ~step.truncated
        length += 1
    totals = span.weights(length) @ costs[:length]
    return Rollouts(starts, signs, totals, length, clipped / (length * envs.count), ended.mean())
