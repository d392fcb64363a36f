"""Collects transitions in short episodes of random actions, which needs no stabilizing gain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv
from sparsegain.agents.collection.history import History
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.long_run import run_on
from sparsegain.agents.collection.pilot import Plan, first_plan, next_plan, resting_action
from sparsegain.agents.collection.recorder import Recorder
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.collection.transitions import Transitions, concatenate
from sparsegain.arrays import Array
from sparsegain.errors import InputError

# Weak actions show A and strong ones show B, so each step draws its strength from this range.
_WEAKEST, _STRONGEST = 0.3, 3.0
# Errors matter most near good gains, so this share of the episodes explores around a rough one.
_GUIDED = 2 / 3
# Each round can change the units by 30 or more, so these reach any that double precision holds.
_PILOT_ROUNDS = 12
# A round needs only a rough fit, and most plants need two rounds.
_PILOT_SHARE = 0.04
# Even with resets to spare, a run lasts long enough to show sensor noise and short delays.
_SHORTEST_RUN = 8


@dataclass(frozen=True, eq=False)
class Simulator:
    """The environment once it is explored, for more rollouts: ``points`` of them a sample."""

    sampler: Sampler
    plan: Plan
    points: int


@dataclass(frozen=True, eq=False)
class _Part:
    transitions: Transitions
    steps: int


def explore(sampler: Sampler, steps: int, history: History) -> tuple[Log, Plan]:
    """Spend up to ``steps``: a few pilot rounds find the units, and the rest explores in them."""
    (m, n), copies = history.shape, sampler.copies
    left, lags = steps // copies, history.length
    least, enough = 2 * (n + m + 2), max(4 * (n + m) + 30, min(steps // 200, 1000))
    pilot = -(-int(np.clip(_PILOT_SHARE * steps, least, enough)) // copies) * (lags + 1)
    centre = resting_action(sampler.low, sampler.high)
    reach = np.maximum(sampler.high - centre, centre - sampler.low)
    plan = first_plan(n, reach)
    parts: list[_Part] = []
    for _ in range(min(_PILOT_ROUNDS, left // pilot // 2)):
        work = partial(_collect, history, plan, min(plan.horizon, 2) + lags, 0.0)
        latest = sampler.run(work, pilot, 1)
        parts, left = parts + latest, left - pilot
        before, seen = plan, concatenate([part.transitions for part in latest])
        plan = next_plan(history.stacked(seen), plan, reach, history)
        if before.informed and np.abs(np.log2(plan.actions / before.actions)).max() < 1:
            break
    work = partial(_collect, history, plan, plan.horizon + 2 * lags, _GUIDED)
    return _log(sampler, parts + sampler.run(work, left, 1)), plan


def explore_in_long_runs(
    sampler: Sampler, history: History, resets: int, set_point: Array | None
) -> Log:
    """Spend all the steps with at most this many calls of ``reset``."""
    work = partial(run_on, history, set_point, _SHORTEST_RUN + 2 * history.length)
    record = sampler.run_once(work, resets)
    warnings: tuple[str, ...] = ()
    if record.cause:
        warnings = (f"The run stopped after {sampler.used:,} steps: {record.cause}.",)
    return _log(sampler, [_Part(record.transitions(), record.informative_steps)], warnings)


def _log(sampler: Sampler, parts: list[_Part], warnings: tuple[str, ...] = ()) -> Log:
    data = concatenate([part.transitions for part in parts])
    if not len(data):
        raise InputError("no step gave an observation that is finite and inside its space")
    lost = sum(part.steps for part in parts) - len(data)
    return Log(data, sampler.used, lost, np.array([sampler.low, sampler.high]), warnings)


def _collect(
    history: History,
    plan: Plan,
    horizon: int,
    guided: float,
    envs: BatchedEnv,
    rng: np.random.Generator,
    rounds: int,
) -> _Part:
    record, count = Recorder(envs, history, rounds), envs.count
    dither = rng.standard_normal((rounds, count, history.inputs)) * plan.actions
    dither *= _WEAKEST * (_STRONGEST / _WEAKEST) ** rng.random((rounds, count, 1))
    follows = rng.random((rounds // horizon + 1, count, 1)) < guided
    centre = resting_action(envs.low, envs.high)
    for t in range(rounds):
        if t % horizon == 0 or not np.isfinite(envs.states).all():
            record.restart(rng)
        feedback = record.states @ plan.guide.T * follows[t // horizon]
        record.step(centre + feedback + dither[t] * plan.strength(envs.states))
    return _Part(record.transitions(), record.informative_steps)
