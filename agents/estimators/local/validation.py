"""A learned gain on the environment itself, beside what its model predicts from the same starts.

The fit's error in a cost is mostly bias, from the couplings that it leaves out, and no resampling
would show that. A few episodes do, since the cost of a large plant hardly varies between them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.arrays import Array
from sparsegain.plant.sparse_plant import SparsePlant
from sparsegain.results import OperatingPoint

# The model's own episodes from each start, over which its noise is averaged.
_REPEATS = 4
# Clipping matters once it saves this share of the cost.
_CLIPPED = 1e-3


@dataclass(frozen=True, eq=False)
class Validation:
    """Stage costs by step and episode: measured, predicted, and predicted without any noise.

    ``ended`` says that an episode terminated, and ``clipped`` that actions met their bounds.
    """

    measured: Array
    predicted: Array
    noise_free: Array
    ended: bool
    clipped: bool


def validate(
    sampler: Sampler,
    model: SparsePlant,
    additive: Array,
    point: OperatingPoint,
    K: Any,
    rounds: int,
    length: int,
) -> Validation:
    """Every copy runs ``rounds`` episodes. All are cut to the shortest, if one ends early."""
    work = partial(_episodes, model, np.sqrt(additive), point, K, length)
    runs = [run for batch in sampler.run(work, rounds, length) for run in batch]
    steps = min(len(run.measured) for run in runs)
    tables = ("measured", "predicted", "noise_free")
    measured, predicted, noise_free = (
        np.hstack([getattr(run, name)[:steps] for run in runs]) for name in tables
    )
    ended, clipped = any(run.ended for run in runs), any(run.clipped for run in runs)
    return Validation(measured, predicted, noise_free, ended, clipped)


def _episodes(
    model: SparsePlant,
    added: Array,
    point: OperatingPoint,
    K: Any,
    length: int,
    envs: BatchedEnv,
    rng: np.random.Generator,
    rounds: int,
) -> list[Validation]:
    runs, noisy = [], np.repeat(np.arange(1 + _REPEATS) > 0, envs.count)[:, None]
    for _ in range(rounds):
        envs.reset(rng)
        costs, efforts, z = [], np.zeros(2), np.tile(envs.states - point.x0, (1 + _REPEATS, 1))
        for _ in range(length):
            x, v = envs.states - point.x0, (K @ z.T).T
            wanted = point.u0 + (K @ x.T).T
            u = envs.admit(wanted)
            efforts += [np.sum((each - point.u0) ** 2 @ model.R) for each in (u, wanted)]
            modelled = model.stage_costs(z, v).reshape(-1, envs.count)
            costs.append([model.stage_costs(x, u - point.u0), modelled[1:].mean(0), modelled[0]])
            step = envs.step(u)
            ended = bool(step.terminated.any() or not np.isfinite(step.next_states).all())
            if ended or step.truncated.any():
                break
            draws = noisy * rng.standard_normal((len(z), model.noises))
            z[:] = model.next_states(z, v, draws)
            z += noisy * added * rng.standard_normal(z.shape)
        measured, predicted, noise_free = np.swapaxes(costs, 0, 1)
        clipped = bool(efforts[1] - efforts[0] > _CLIPPED * measured.sum())
        runs.append(Validation(measured, predicted, noise_free, ended, clipped))
    return runs
