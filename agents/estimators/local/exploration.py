"""Steps for a large plant: short episodes show the couplings, and long ones the slow modes.

A fit leaves out many tiny couplings. They add up only on states that vary slowly from node to node,
and those last longest, and cost most where actuators are few. Such states fill the late steps of a
long episode, so there least squares hands their sum to the couplings that it keeps.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import cycle

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv, Recorder
from sparsegain.agents.collection.exploration import combined_log, first_plan, resting_action
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.arrays import Array
from sparsegain.laws.history import History

_SHORT, _LONG = 2, 40
# Each episode's length, and whether its actions are new in each step, held, or at rest.
_EPISODES = [(_SHORT, "new")] * 25 + [(_LONG, "rest")] + [(_SHORT, "new")] * 25 + [(_LONG, "held")]
# An episode is given up once it is this many times as large as after its first step.
_RUNAWAY = 30.0
_PILOT_ROUNDS, _MOST_GROWTH = 3, 1e3


def explore(sampler: Sampler, steps: int, history: History, resets: int | None) -> Log:
    """Spend up to ``steps``, in one process, with at most so many calls of ``reset``."""
    work = partial(_collect, history, steps // sampler.copies)
    log = sampler.run_once(work, resets or math.inf)  # type: ignore[arg-type]
    return combined_log(sampler, [log])


def _collect(
    history: History, rounds: int, envs: BatchedEnv, rng: np.random.Generator, _: int
) -> Log:
    centre = resting_action(envs.low, envs.high)
    reach = np.maximum(envs.high - centre, centre - envs.low)
    sizes, limited = first_plan(0, reach).actions, envs.resets_left < math.inf
    if not limited:
        sizes = _action_sizes(envs, rng, centre, sizes, reach)
    left = rounds - envs.steps // envs.count
    record = Recorder(envs, history, left)
    # Few resets are spread over the steps, and the actions change their kind in between.
    spacing, since, limit = left / envs.resets_left, math.inf, math.inf
    for length, kind in cycle(_EPISODES):
        if since >= spacing and envs.resets_left:
            record.restart(rng)
            since, start = 0, envs.states
        for t in range(min(length, left)):
            if kind == "new" or not t:
                dither = sizes * rng.standard_normal((envs.count, len(sizes))) * (kind != "rest")
            record.step(centre + dither)
            left, since, size = left - 1, since + 1, np.linalg.norm(envs.states - start)
            limit = _RUNAWAY * size or math.inf if since == 1 else limit
            if not size <= limit:
                since = math.inf
                break
        if not left or envs.stopped or (since == math.inf and not envs.resets_left):
            break
    return record.log()


def _action_sizes(
    envs: BatchedEnv, rng: np.random.Generator, centre: Array, sizes: Array, reach: Array
) -> Array:
    """Scaled together, so that an input moves the state by about as much as one state starts off.

    Two steps from one seed, with and without actions, show that whatever the plant's size.
    """
    for _ in range(_PILOT_ROUNDS):
        seed, starts, ends = int(rng.integers(2**31)), [], []
        for strength in (0, 1):
            envs.reset(seed)
            starts.append(envs.states)
            actions = centre + strength * sizes * rng.standard_normal((envs.count, len(sizes)))
            ends.append(envs.step(envs.admit(actions)).next_states)
        envs.reset(rng)
        spread = np.mean((envs.states - starts[0]) ** 2) / 2
        effect = np.sum((ends[1] - ends[0]) ** 2) / envs.count / len(sizes)
        if not (np.array_equal(starts[0], starts[1]) and spread > 0 and np.isfinite(effect)):
            break
        factor = (spread / max(effect, spread / _MOST_GROWTH**2)) ** 0.5
        # Past half the bound, most actions would be clipped.
        sizes, before = np.minimum(factor * sizes, np.where(reach > 0, reach / 2, 0)), sizes
        if factor < _MOST_GROWTH / 2 or np.array_equal(sizes, before):
            break
    return sizes
