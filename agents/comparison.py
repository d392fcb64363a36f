"""Gradients from data beside the exact one, by estimator, steps and seed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.agents.model_free_agent import ModelFreeAgent
from sparsegain.arrays import Array, as_count
from sparsegain.envs import NoisyNetworkVectorEnv
from sparsegain.errors import InfeasibleError, InputError, UnstableGainError, unknown_name
from sparsegain.model_based import ExactOracle
from sparsegain.plant.system import System
from sparsegain.runtime.parallel import run_tasks

COMPARED = tuple(name for name in ESTIMATORS if name != "auto")
# Below this share of the size of its terms, a gradient is zero but for rounding.
_STATIONARY = 1e-7
# The steps that each copy of the environment should get: a pilot and many short episodes for a
# fit, and many whole rollouts for each of a descent's gradients.
_STEPS_TO_FIT, _STEPS_TO_SAMPLE = 200, 20_000


@dataclass(frozen=True)
class GradientTrial:
    """One estimate beside the exact gradient.

    Attributes
    ----------
    estimator, steps, seed
        What was asked. ``seed`` counts the trials from 0.
    relative_error, cosine
        ‖estimate − exact‖ / ‖exact‖, and the cosine between the two. NaN after a failure.
    steps_used, seconds
        The environment steps and the processor time, the simulation's included.
    failure
        Why there was no estimate, if so.
    gradient
        The estimate, or None after a failure.

    Examples
    --------
    >>> from sparsegain.agents import compare_gradients
    >>> from sparsegain.envs import load_system
    >>> (trial,) = compare_gradients(load_system("two-state"), [0, 0], [3000], ["identified"], 1)
    >>> trial.gradient.shape, trial.steps_used <= trial.steps
    ((1, 2), True)
    """

    estimator: str
    steps: int
    seed: int
    relative_error: float
    cosine: float
    steps_used: int
    failure: str = ""
    seconds: float = field(default=math.nan, compare=False)
    gradient: Array | None = field(default=None, compare=False, repr=False)


def compare_gradients(
    system: System,
    K: ArrayLike,
    steps: Sequence[int] = (10_000, 100_000),
    estimators: Sequence[str] = COMPARED,
    seeds: int = 5,
    *,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[GradientTrial], object] | None = None,
) -> list[GradientTrial]:
    """Estimate ∇J(K) from simulated rollouts, ``seeds`` times for each estimator and budget.

    Parameters
    ----------
    system, K
        The model, and a stabilizing gain other than the optimum, where the gradient is zero.
    steps
        The budgets of environment steps.
    estimators
        Names that ``ModelFreeAgent`` knows.
    seeds, seed
        The trials of each, and the seed from whose children they draw.
    jobs, scheduler
        Processes, or a Dask scheduler. The results do not depend on them.
    progress
        Called with each trial as it ends.

    Returns
    -------
    list of GradientTrial
        By estimator, then steps, then seed.

    Raises
    ------
    UnstableGainError
        If K is not mean-square stabilizing.
    InputError
        If K is the optimum, or an estimator is unknown.

    Examples
    --------
    >>> from sparsegain.agents import compare_gradients
    >>> from sparsegain.envs import load_system
    >>> (trial,) = compare_gradients(load_system("two-state"), [0, 0], [5000], ["identified"], 1)
    >>> trial.cosine > 0.99
    True
    """
    gain, tasks = system.as_gain(K), plan_trials(estimators, steps, seeds, seed)
    exact = ExactOracle(system).evaluate(gain)
    if not exact.stable:
        raise UnstableGainError(
            "the gain is not mean-square stabilizing, so it has no gradient to compare with"
        )
    terms = np.linalg.norm(exact.R_K @ gain @ exact.Sigma_K)
    if np.linalg.norm(exact.gradient) <= _STATIONARY * terms:
        raise InputError("the exact gradient at this gain is zero, so no relative error exists")
    work = partial(_run, system, gain, exact.gradient)
    return run_tasks(work, tasks, jobs=jobs, scheduler=scheduler, progress=progress)


def simulator(
    system: System, steps: int, estimator: str, additive_noise: float | None = None
) -> NoisyNetworkVectorEnv:
    """The system's environment, with as many copies as leave each one enough steps."""
    sampled = estimator in ESTIMATORS and ESTIMATORS[estimator].sampled
    each = _STEPS_TO_SAMPLE if sampled else _STEPS_TO_FIT
    # A round number of copies divides a round number of steps.
    copies = max(
        count for count in (1, 2, 5, 10, 20, 50, 100, 200) if count <= max(steps // each, 1)
    )
    return NoisyNetworkVectorEnv(copies, system, horizon=None, additive_noise=additive_noise)


@dataclass(frozen=True)
class Task:
    estimator: str
    steps: int
    index: int
    seed: np.random.SeedSequence


def plan_trials(
    estimators: Sequence[str], steps: Sequence[int], seeds: int, seed: int
) -> list[Task]:
    """Every combination, once the arguments are checked. All estimators get the same seeds."""
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    for name in names:
        if name not in ESTIMATORS:
            raise unknown_name("estimator", name, ESTIMATORS)
    budgets = sorted({as_count("steps", each, positive=True) for each in np.ravel(steps).tolist()})
    count = as_count("seeds", seeds, positive=True)
    children = np.random.SeedSequence(as_count("seed", seed)).spawn(count)
    return [
        Task(name, budget, index, children[index])
        for name, budget, index in product(names, budgets, range(count))
    ]


def _run(system: System, K: Array, exact: Array, task: Task) -> GradientTrial:
    # A single gradient needs few rounds. Whole rollouts need about four times those of a fit.
    env = simulator(system, task.steps // (4 if ESTIMATORS[task.estimator].sampled else 1), "auto")
    agent = ModelFreeAgent(env, task.steps, task.estimator, task.seed)
    error, cosine, failure, estimate = math.nan, math.nan, "", None
    started = time.process_time()
    try:
        estimate = agent.gradient(K, check=False)
    except (InfeasibleError, InputError) as refusal:
        failure = str(refusal)
    else:
        size = np.linalg.norm(exact)
        error = float(np.linalg.norm(estimate - exact) / size)
        cosine = float(np.vdot(estimate, exact) / size / (np.linalg.norm(estimate) or 1.0))
    used, seconds = agent.steps_used, time.process_time() - started
    return GradientTrial(
        task.estimator, task.steps, task.index, error, cosine, used, failure, seconds, estimate
    )
