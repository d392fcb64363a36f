"""A learned controller beside no action, on the environment itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sparsegain.agents.collection.wrappers import applied_actions
from sparsegain.arrays import Array
from sparsegain.envs import LinkedController
from sparsegain.laws import Controller

# A fifth of the steps, up to sixteen pairs of the usual episode.
_SHARE, _MOST_STEPS, _USUAL_LENGTH = 0.2, 6400, 200
# Five pairs are the fewest in which a rank test can reach the level.
_FEWEST_PAIRS, _MOST_PAIRS, _LEVEL = 5, 50, 0.05
_SHORTEST = 5
# A smaller difference of the mean costs, relative to that of no action, is no difference.
_NEGLIGIBLE = 0.02
# To spare the plant, a run stops once it is this many times as far from the set point as in its
# first steps, or with no action this many times as far as the controller ever was.
_RUNAWAY, _FAR_WORSE = 1e3, 30.0


@dataclass(frozen=True, eq=False)
class _Run:
    """The cost of each step, the deviations y − y0, and why it stopped early, if it did."""

    costs: Array
    deviations: Array
    terminated: bool = False
    runaway: bool = False
    truncated: bool = False

    @property
    def ended(self) -> bool:
        return self.terminated or self.runaway


@dataclass(frozen=True, eq=False)
class Trial:
    """The costs of a controller and of the zero action, over stretches of ``length`` steps.

    Attributes
    ----------
    costs
        One row for the controller and one for no action, and a column for each stretch.
    paired
        Whether a column is a pair of episodes from one seed, or else two parts of one long run.
    ended
        For each of the two, the runs that terminated or ran away.
    unsettled
        Whether the runs were cut short, with the controller nearer to the set point than no
        action. Its effort may then pay off later.
    """

    costs: Array
    length: int
    steps: int
    paired: bool
    ended: tuple[int, int]
    unsettled: bool

    @property
    def verdict(self) -> str:
        """One of "better", "worse" and "unclear". Costs have heavy tails, so ranks decide."""
        own, idle = self.costs
        gap = own.mean() - idle.mean()
        if abs(gap) <= _NEGLIGIBLE * abs(idle.mean()) or (gap > 0 and self.unsettled):
            return "unclear"
        test = stats.wilcoxon if self.paired else stats.mannwhitneyu
        if test(own, idle, alternative="greater" if gap > 0 else "less").pvalue > _LEVEL:
            return "unclear"
        return "worse" if gap > 0 else "better"


def trial_steps(steps: int) -> int:
    """How many of these steps to keep for the trial: none, if they would show nothing."""
    kept = min(int(_SHARE * steps), _MOST_STEPS)
    return kept if kept >= 2 * _FEWEST_PAIRS * _SHORTEST else 0


@dataclass(frozen=True, eq=False)
class Tester:
    """Runs ``controller`` on a single environment, whose reward is minus the cost.

    With ``weights``, which are Q and R, the cost is instead theirs about the operating point.
    ``linked`` steps the same controller over links that are late or lossy.
    """

    env: Any
    controller: Controller
    weights: tuple[Array, Array] | None = None
    linked: LinkedController | None = None

    def in_episodes(self, steps: int, seed: int) -> Trial:
        """Pairs of episodes, each pair from one seed."""
        whole = getattr(self.env.spec, "max_episode_steps", None)
        length = min(whole or _USUAL_LENGTH, steps // (2 * _FEWEST_PAIRS))
        pairs: list[tuple[_Run, _Run]] = []
        used, rng = 0, np.random.default_rng(seed)
        while len(pairs) < _MOST_PAIRS and used + 2 * length <= steps:
            start = int(rng.integers(2**31))
            own = self._run(self.env.reset(seed=start)[0], length)
            pairs.append((own, self._run(self.env.reset(seed=start)[0], length, beside=own)))
            used += sum(len(run.deviations) for run in pairs[-1])
        costs = np.array([[run.costs.sum() for run in pair] for pair in pairs]).T
        own_ended, idle_ended = (
            sum(run.ended for run in side) for side in zip(*pairs, strict=True)
        )
        last = np.array([[run.deviations[-1] for run in pair] for pair in pairs])
        own_last, idle_last = _distances(last)
        cut = not any(own.truncated or own.ended for own, _ in pairs)
        unsettled = cut and bool(own_last < idle_last)
        return Trial(costs, length, used, True, (own_ended, idle_ended), unsettled)

    def in_one_run(self, steps: int, observation: Array) -> Trial | None:
        """With no reset: the controller, and then no action. None if the episode ends too soon.

        The first half of each part is left for the plant to settle.
        """
        length = steps // (4 * _FEWEST_PAIRS)
        own = self._run(observation, 2 * _FEWEST_PAIRS * length)
        if own.truncated or own.terminated:
            return None
        if own.runaway:
            return Trial(np.empty((2, 0)), length, len(own.deviations), False, (1, 0), False)
        idle = self._run(own.deviations[-1] + self.controller.y0, len(own.costs), beside=own)
        if idle.truncated:
            return None
        costs = np.array([run.costs.reshape(2, _FEWEST_PAIRS, length)[1] for run in (own, idle)])
        used = len(own.deviations) + len(idle.deviations)
        return Trial(costs.sum(axis=2), length, used, False, (0, int(idle.ended)), False)

    def _run(self, y: Any, length: int, beside: _Run | None = None) -> _Run:
        """Under the controller, or ``beside`` such a run under no action."""
        controller, space = self.controller, applied_actions(self.env, "action_space")
        costs, deviations, state = np.zeros(length), [np.asarray(y, float) - controller.y0], None
        limit = _FAR_WORSE * np.abs(beside.deviations).max() if beside else np.inf
        ends = False, False, False
        for t in range(length):
            u = 0 * controller.u0
            if beside is None:
                u, state = (self.linked or controller).step(deviations[-1] + controller.y0, state)
            u = u.clip(space.low, space.high).astype(space.dtype)
            y, reward, terminated, truncated, _ = self.env.step(u.copy())
            cost = -float(reward)
            if self.weights is not None:
                (Q, R), x, v = self.weights, deviations[-1], u - controller.u0
                cost = x @ Q @ x + v @ R @ v
            costs[t] = cost if np.isfinite(cost) else costs[: t + 1].max()
            following = np.asarray(y, float) - controller.y0
            if t == _SHORTEST:
                limit = min(limit, _RUNAWAY * np.abs(deviations).max() or np.inf)
            runaway = not np.abs(following).max() <= (limit or np.inf)
            deviations.append(following if np.isfinite(following).all() else deviations[-1])
            if terminated or runaway:
                # The last cost goes on, so that falling early saves nothing. A bonus stops.
                costs[t + 1 :] = max(costs[t], 0.0) if terminated else costs[t]
            if any(ends := (bool(terminated), runaway, bool(truncated))):
                break
        return _Run(costs, np.array(deviations[1:]), *ends)


def _distances(deviations: Array) -> Array:
    """Of (pairs, 2, observations): the mean square for each of the two, in each column's units."""
    squares = deviations**2
    return np.mean(squares / np.maximum(squares.mean(axis=(0, 1)), 1e-300), axis=(0, 2))
