"""Collects transitions in short episodes of random actions, which needs no stabilizing gain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv
from sparsegain.agents.collection.pilot import Plan, first_plan, next_plan
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.collection.transitions import Transitions, concatenate
from sparsegain.errors import InputError
from sparsegain.runtime.limits import require_memory

# Weak actions show A and strong ones show B, so each step draws its strength from this range.
_WEAKEST, _STRONGEST = 0.3, 3.0
# Errors matter most near good gains, so this share of the episodes explores around a rough one.
_GUIDED = 2 / 3
_PILOT_ROUNDS = 12
_PILOT_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class Exploration:
    """What was collected, and by which plan. ``lost`` steps had no usable next state."""

    transitions: Transitions
    plan: Plan
    lost: int


@dataclass(frozen=True, eq=False)
class Simulator:
    """The environment once it is explored, for more rollouts: ``points`` of them a sample."""

    sampler: Sampler
    plan: Plan
    points: int


def explore(sampler: Sampler, steps: int) -> Exploration:
    """Spend up to ``steps``: a few pilot rounds find the units, and the rest explores in them."""
    (m, n), copies = sampler.shape, sampler.copies
    require_memory(40.0 * steps * (2 * n + m), f"learning from {steps:,} steps")
    left = steps // copies
    least, enough = 2 * (n + m + 2), max(4 * (n + m) + 30, min(steps // 200, 1000))
    pilot = -(-int(np.clip(_PILOT_SHARE * steps, least, enough)) // copies)
    reach = np.maximum(np.abs(sampler.low), np.abs(sampler.high))
    plan = first_plan(n, reach)
    parts: list[Exploration] = []
    for _ in range(min(_PILOT_ROUNDS, left // pilot // 2)):
        latest = sampler.run(partial(_collect, plan, min(plan.horizon, 2), 0.0), pilot, 1)
        parts, left = parts + latest, left - pilot
        before = plan
        plan = next_plan(concatenate([part.transitions for part in latest]), plan, reach)
        if before.informed and np.abs(np.log2(plan.actions / before.actions)).max() < 1:
            break
    parts += sampler.run(partial(_collect, plan, plan.horizon, _GUIDED), left, 1)
    transitions = concatenate([part.transitions for part in parts])
    if not len(transitions):
        raise InputError("no step gave an observation that is finite and inside its space")
    return Exploration(transitions, plan, sum(part.lost for part in parts))


def _collect(
    plan: Plan, horizon: int, guided: float, envs: BatchedEnv, rng: np.random.Generator, rounds: int
) -> Exploration:
    (m, n), count = envs.shape, envs.count
    x, following = np.empty((2, rounds, count, n))
    u = rng.standard_normal((rounds, count, m)) * plan.actions
    u *= _WEAKEST * (_STRONGEST / _WEAKEST) ** rng.random((rounds, count, 1))
    follows = rng.random((rounds // horizon + 1, count, 1)) < guided
    rewards = np.empty((rounds, count))
    live, fresh, terminated = np.empty((3, rounds, count), bool)
    # The action nearest to zero, for bounds that leave zero out.
    centre = np.clip(0.0, envs.low, envs.high)
    for t in range(rounds):
        if t % horizon == 0 or not np.isfinite(envs.states).all():
            envs.reset(rng)
        x[t], fresh[t] = envs.states, envs.fresh
        if not np.isfinite(x[t]).all():
            raise InputError("the environment's reset gave an observation that is not finite")
        feedback = x[t] @ plan.guide.T * follows[t // horizon]
        u[t] = actions = envs.admit(centre + feedback + u[t] * plan.strength(x[t]))
        step = envs.step(actions)
        following[t], rewards[t] = step.next_states, step.rewards
        live[t], terminated[t] = step.live, step.terminated
    # An early end often comes with a penalty, which is no stage cost.
    rewards[terminated | ~np.isfinite(rewards)] = np.nan
    states, next_states = x.reshape(-1, n), following.reshape(-1, n)
    usable = live.ravel() & envs.unclipped(next_states)
    everything = Transitions(
        states, u.reshape(-1, m), next_states, rewards.ravel(), terminated.ravel(), x[fresh]
    )
    return Exploration(everything.select(usable), plan, int(live.sum() - usable.sum()))
