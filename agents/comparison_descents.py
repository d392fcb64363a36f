"""What a gradient's error costs: one regularized descent under each gradient."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.comparison import (
    COMPARED,
    EXACT,
    Estimators,
    OwnEstimator,
    Task,
    plan_trials,
    simulator,
)
from sparsegain.agents.estimators.zeroth_order import ZerothOrderOracle
from sparsegain.agents.model_free_agent import ModelFreeAgent
from sparsegain.arrays import Array, Mask, as_count, as_number
from sparsegain.errors import InfeasibleError, InputError, OutOfStepsError, SparsegainWarning
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers import minimize
from sparsegain.oracle import Oracle
from sparsegain.plant.system import System
from sparsegain.regularizers import Regularizer, get_regularizer
from sparsegain.runtime.parallel import run_tasks
from sparsegain.sweeps import sweep

# The default γ gives up about this share of what the optimum wins over the start: enough to drop
# links, and little enough that those that stay matter.
_GIVEN_UP = 0.1


@dataclass(frozen=True, eq=False)
class DescentTrial:
    """One descent on J(K) + γ·regularizer(K), judged on the model.

    Attributes
    ----------
    estimator, seed
        Whose gradients were followed; "exact" for the model's.
    objectives
        The true objective at the start and after each iteration; infinite at an unstable gain.
    gain, objective, links
        Where the descent ended, the true objective there, and the links in use.
    overlap
        The links that this gain and the exact descent's both use, as a share of those that either
        uses.
    failure
        Why there was no descent, if so. The figures are then NaN.

    Examples
    --------
    >>> from sparsegain.agents import compare_descents
    >>> from sparsegain.envs import load_system
    >>> system = load_system("two-state")
    >>> trials = compare_descents(system, [0, 0], 3000, ["identified"], 1, gamma=5)
    >>> [trial.estimator for trial in trials]
    ['exact', 'identified']
    """

    estimator: str
    seed: int
    gamma: float
    objectives: Array
    gain: Array | None = None
    objective: float = math.nan
    links: int | None = None
    overlap: float = math.nan
    failure: str = ""


def compare_descents(
    system: System,
    K: ArrayLike,
    steps: int = 100_000,
    estimators: Estimators = COMPARED,
    seeds: int = 3,
    *,
    regularizer: str | Regularizer = "l1",
    gamma: float | None = None,
    iterations: int = 50,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[DescentTrial], object] | None = None,
) -> list[DescentTrial]:
    """Run the same proximal descent from K under the exact gradient and under each estimator's.

    Parameters
    ----------
    system, K
        The model, and the stabilizing gain from which every descent starts.
    steps
        The environment steps of one whole descent.
    estimators, seeds, seed, jobs, scheduler, progress
        As for ``compare_gradients``. A function of your own takes the place of zeroth-order's
        gradients, with the same steps for each, the same line search and the same scaling.
    regularizer, gamma
        The penalty and its weight. By default γ gives up about a tenth of what the optimum wins
        over K.
    iterations
        The most iterations of a descent.

    Returns
    -------
    list of DescentTrial
        The exact descent first, then one for each estimator and seed.

    Raises
    ------
    UnstableGainError
        If K is not mean-square stabilizing.

    Examples
    --------
    >>> from sparsegain.agents import compare_descents
    >>> from sparsegain.envs import load_system
    >>> system = load_system("two-state")
    >>> exact, learned = compare_descents(system, [0, 0], 3000, ["identified"], 1, gamma=5)
    >>> learned.overlap
    1.0
    """
    tasks, penalty = plan_trials(estimators, [steps], seeds, seed), get_regularizer(regularizer)
    start = system.as_gain(K)
    weight = _usual_gamma(system, penalty, start) if gamma is None else as_number("gamma", gamma)
    descent = _Descent(system, start, penalty, weight, as_count("iterations", iterations))
    exact = descent.follow(ExactOracle(system), EXACT, 0, None)
    work = partial(_run, descent, exact.gain)
    return [exact, *run_tasks(work, tasks, jobs=jobs, scheduler=scheduler, progress=progress)]


def summarize_descents(descents: Sequence[DescentTrial]) -> list[dict[str, Any]]:
    """For each estimator, its failures, and the medians of where its other descents ended."""
    rows = []
    for estimator, group in groupby(descents, lambda descent: descent.estimator):
        every = list(group)
        good = [descent for descent in every if not descent.failure]
        row: dict[str, Any] = {"estimator": estimator, "failures": len(every) - len(good)}
        for name in ("objective", "links", "overlap"):
            row[name] = statistics.median([getattr(each, name) for each in good] or [math.nan])
        rows.append(row)
    return rows


@dataclass(frozen=True, eq=False)
class _Descent:
    system: System
    start: Array
    regularizer: Regularizer
    gamma: float
    iterations: int

    def follow(self, oracle: Oracle, name: str, seed: int, exact: Array | None) -> DescentTrial:
        gains: list[Array] = []
        K = minimize(
            oracle,
            self.regularizer,
            self.gamma,
            start=self.start,
            max_iterations=self.iterations,
            progress=gains.append,
        ).gain
        truth = ExactOracle(self.system)
        *objectives, last = (
            truth.cost(G) + self.gamma * self.regularizer.value(G) for G in [*gains, K]
        )
        own, other = (self.system.wiring.links(G) for G in (K, K if exact is None else exact))
        overlap = float((own & other).sum() / (own | other).sum()) if (own | other).any() else 1.0
        links = int(own.sum())
        return DescentTrial(name, seed, self.gamma, np.array(objectives), K, last, links, overlap)


class _OwnGradients(ZerothOrderOracle):
    """Zeroth-order's oracle, where each gradient's steps go to a user's function."""

    def __init__(self, inner: Oracle, own: OwnEstimator) -> None:
        vars(self).update(vars(inner))
        self._own = own

    def _gradient(
        self, K: Array, pattern: Mask, radius: float, discount: float
    ) -> tuple[float, Array]:
        self._require(self._part // self._sampler.copies)
        self._sampler.used += self._part
        try:
            return math.nan, self._own.gradient(K, self._part) * pattern
        except OutOfStepsError as overrun:
            # A descent would take this for its regular end.
            raise InputError(f"{overrun}: {self._part:,} for each gradient") from None


def _run(descent: _Descent, exact: Array | None, task: Task) -> DescentTrial:
    name = task.method if isinstance(task.method, str) else "zeroth-order"
    env = simulator(descent.system, task.steps, name)
    agent = ModelFreeAgent(env, task.steps, name, task.seed)
    try:
        with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
            oracle = agent.oracle()
            if not isinstance(task.method, str):
                oracle = _OwnGradients(oracle, OwnEstimator(descent.system, task.method, task.seed))
            return descent.follow(oracle, task.estimator, task.index, exact)
    except (InfeasibleError, InputError) as refusal:
        nothing = np.empty(0)
        return DescentTrial(
            task.estimator, task.index, descent.gamma, nothing, failure=str(refusal)
        )


def _usual_gamma(system: System, regularizer: Regularizer, start: Array) -> float:
    oracle = ExactOracle(system)
    best = oracle.cost(oracle.optimal_gain())
    target = _GIVEN_UP * (oracle.cost(start) - best)
    points = [point for point in sweep(oracle, regularizer) if point.gamma > 0]
    return min(points, key=lambda point: abs(point.cost - best - target)).gamma
