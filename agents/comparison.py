"""Gradients from data beside the exact one, by estimator, steps and seed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.experience import ESTIMATORS, ZEROTH_ORDER
from sparsegain.agents.model_free_agent import ModelFreeAgent
from sparsegain.arrays import Array, as_count
from sparsegain.envs import NoisyNetworkVectorEnv
from sparsegain.errors import InfeasibleError, InputError, UnstableGainError, unknown_name
from sparsegain.model_based import ExactOracle
from sparsegain.plant.system import System
from sparsegain.runtime.parallel import run_tasks

# Below this share of the size of its terms, a gradient is zero but for rounding.
_STATIONARY = 1e-7


@dataclass(frozen=True)
class GradientTrial:
    """One estimate beside the exact gradient. If there was none, ``failure`` says why.

    ``relative_error`` is ‖estimate − exact‖ / ‖exact‖. It and ``cosine`` are NaN after a failure.
    """

    estimator: str
    steps: int
    seed: int
    relative_error: float
    cosine: float
    steps_used: int
    failure: str = ""


def compare_gradients(
    system: System,
    K: ArrayLike,
    steps: Sequence[int] = (10_000, 100_000),
    estimators: Sequence[str] = ESTIMATORS[1:],
    seeds: int = 5,
    *,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[GradientTrial], object] | None = None,
) -> list[GradientTrial]:
    """Estimate ∇J(K) from simulated rollouts, ``seeds`` times for each estimator and budget.

    K must be stabilizing, and not the optimum, where the gradient is zero. The trials draw from
    children of ``seed``, so the results do not depend on ``jobs`` or ``scheduler``.
    """
    gain = system.as_gain(K)
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    for name in names:
        if name not in ESTIMATORS:
            raise unknown_name("estimator", name, ESTIMATORS)
    budgets = sorted({as_count("steps", each, positive=True) for each in np.ravel(steps).tolist()})
    count = as_count("seeds", seeds, positive=True)
    children = np.random.SeedSequence(as_count("seed", seed)).spawn(count)
    exact = ExactOracle(system).evaluate(gain)
    if not exact.stable:
        raise UnstableGainError(
            "the gain is not mean-square stabilizing, so it has no gradient to compare with"
        )
    terms = np.linalg.norm(exact.R_K @ gain @ exact.Sigma_K)
    if np.linalg.norm(exact.gradient) <= _STATIONARY * terms:
        raise InputError("the exact gradient at this gain is zero, so no relative error exists")
    tasks = [
        _Task(name, budget, index, children[index])
        for name, budget, index in product(names, budgets, range(count))
    ]
    work = partial(_run, system, gain, exact.gradient)
    return run_tasks(work, tasks, jobs=jobs, scheduler=scheduler, progress=progress)


def simulator(
    system: System, steps: int, estimator: str, additive_noise: float | None = None
) -> NoisyNetworkVectorEnv:
    """The system's environment, with as many copies as leave each one enough steps."""
    each = 20_000 if estimator == ZEROTH_ORDER else 200
    # A round number of copies divides a round number of steps.
    copies = max(
        count for count in (1, 2, 5, 10, 20, 50, 100, 200) if count <= max(steps // each, 1)
    )
    return NoisyNetworkVectorEnv(copies, system, horizon=None, additive_noise=additive_noise)


@dataclass(frozen=True)
class _Task:
    estimator: str
    steps: int
    index: int
    seed: np.random.SeedSequence


def _run(system: System, K: Array, exact: Array, task: _Task) -> GradientTrial:
    # A single gradient needs only a few rounds, whichever the estimator.
    env = simulator(system, task.steps // 4, "auto")
    agent = ModelFreeAgent(env, task.steps, task.estimator, task.seed)
    error, cosine, failure = math.nan, math.nan, ""
    try:
        estimate = agent.gradient(K, check=False)
    except (InfeasibleError, InputError) as refusal:
        failure = str(refusal)
    else:
        size = np.linalg.norm(exact)
        error = float(np.linalg.norm(estimate - exact) / size)
        cosine = float(np.vdot(estimate, exact) / size / (np.linalg.norm(estimate) or 1.0))
    used = agent.steps_used
    return GradientTrial(task.estimator, task.steps, task.index, error, cosine, used, failure)
