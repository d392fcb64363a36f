"""Gradients from data beside the exact one: trials by estimator and seed, and their errors."""

from __future__ import annotations

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtri

from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.agents.model_free_agent import ModelFreeAgent
from sparsegain.arrays import Array, as_count
from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv
from sparsegain.errors import (
    InfeasibleError,
    InputError,
    OutOfStepsError,
    UnstableGainError,
    unknown_name,
)
from sparsegain.model_based import ExactOracle
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.runtime.parallel import run_tasks

GradientFunction: TypeAlias = Callable[[Any, Array, int, int], ArrayLike]
Estimators: TypeAlias = Sequence[str | GradientFunction] | Mapping[str, str | GradientFunction]

COMPARED = ("zeroth-order", "temporal-difference", "identified")
EXACT = "exact"
# Below this share of the size of its terms, a gradient is zero but for rounding.
_STATIONARY = 1e-7
# The steps that each copy of the environment should get: a pilot and many short episodes for a
# fit, and many whole rollouts for each of a descent's gradients.
_STEPS_TO_FIT, _STEPS_TO_SAMPLE = 200, 20_000
# A large plant gains nothing from more copies than this, and its slow modes need long episodes.
_LOCAL_COPIES = 10
# A detuned gain that costs more than this many optima is close to instability.
_COSTLIEST_START = 3
# The usual level of a test.
_CONFIDENCE = 0.95
# Two seeds that happen to agree would pass for a tiny spread.
_FEWEST_SEEDS = 3
# Errors this small are rounding, and so equal.
_ROUNDING = 1e-6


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
    estimators: Estimators = COMPARED,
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
        Names that ``ModelFreeAgent`` knows, and functions of your own; or a mapping from labels
        to either. A function takes ``(env, K, steps, seed)`` and returns an estimate of ∇J(K).
        ``env`` is a new ``NoisyNetworkEnv``, which refuses to take more than ``steps`` steps.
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


def default_gain(system: System) -> tuple[Array, str]:
    """A stabilizing gain far from the optimum, at which to compare gradients; and it in words."""
    zero, oracle = np.zeros((system.inputs, system.states)), ExactOracle(system)
    if math.isfinite(oracle.cost(zero)):
        return zero, "the zero gain"
    best = oracle.optimal_gain()
    limit, change = _COSTLIEST_START * oracle.cost(best), 0.5
    while not oracle.cost((1 - change) * best) <= limit:
        change /= 2
    return (1 - change) * best, f"{1 - change:.6g} times the optimal gain"


def simulator(
    system: Plant, steps: int, estimator: str, additive_noise: float | None = None, **options: Any
) -> NoisyNetworkVectorEnv:
    """The system's environment, with as many copies as leave each one enough steps."""
    sampled = estimator in ESTIMATORS and ESTIMATORS[estimator].sampled
    each = _STEPS_TO_SAMPLE if sampled else _STEPS_TO_FIT
    if estimator == "local":
        each = max(each, steps // _LOCAL_COPIES)
    # A round number of copies divides a round number of steps.
    copies = max(
        count for count in (1, 2, 5, 10, 20, 50, 100, 200) if count <= max(steps // each, 1)
    )
    return NoisyNetworkVectorEnv(
        copies, system, horizon=None, additive_noise=additive_noise, **options
    )


@dataclass(frozen=True)
class Task:
    estimator: str
    steps: int
    index: int
    seed: np.random.SeedSequence
    method: str | GradientFunction


def plan_trials(estimators: Estimators, steps: Sequence[int], seeds: int, seed: int) -> list[Task]:
    """Every combination, once the arguments are checked. All estimators get the same seeds."""
    if isinstance(estimators, Mapping):
        methods = [(str(name), method) for name, method in estimators.items()]
    else:
        given = [estimators] if isinstance(estimators, str) or callable(estimators) else estimators
        methods = [(getattr(method, "__name__", str(method)), method) for method in given]
    for name, method in methods:
        if not callable(method) and method not in list(ESTIMATORS):
            raise unknown_name("estimator", str(method), ESTIMATORS)
        if name == EXACT or dict(methods)[name] != method:
            raise InputError(f"the label {name!r} is taken; pass estimators={{'label': function}}")
    budgets = sorted({as_count("steps", each, positive=True) for each in np.ravel(steps).tolist()})
    count = as_count("seeds", seeds, positive=True)
    children = np.random.SeedSequence(as_count("seed", seed)).spawn(count)
    return [
        Task(name, budget, index, children[index], method)
        for (name, method), budget, index in product(methods, budgets, range(count))
    ]


class OwnEstimator:
    """A user's function, with an environment that counts its steps and holds it to its budget."""

    def __init__(
        self, system: System, function: GradientFunction, seed: np.random.SeedSequence
    ) -> None:
        self._env, self._function = _Metered(NoisyNetworkEnv(system)), function
        self._rng = np.random.default_rng(seed)

    @property
    def steps_used(self) -> int:
        return self._env.used

    def gradient(self, K: Array, steps: int) -> Array:
        of_env, seed = self._rng.integers(2**31, size=2).tolist()
        self._env.reset(seed=of_env)  # so that a function that never seeds it repeats too
        self._env.limit = self._env.used + steps
        found = np.array(self._function(self._env, K.copy(), steps, seed), dtype=float)
        if np.squeeze(found).shape != np.squeeze(K).shape:
            raise InputError(f"the function gave shape {found.shape}, but the gain has {K.shape}")
        if not np.isfinite(found).all():
            raise InfeasibleError("the function gave a gradient that is not finite")
        return found.reshape(K.shape)


class _Metered(gymnasium.Wrapper[Array, Array, Array, Array]):
    used = limit = 0

    def step(self, action: Array) -> Any:
        if self.used == self.limit:
            raise OutOfStepsError("the function asked for more steps than it was given")
        self.used += 1
        return super().step(action)


def _run(system: System, K: Array, exact: Array, task: Task) -> GradientTrial:
    learner: ModelFreeAgent | OwnEstimator
    if isinstance(task.method, str):
        # A single gradient needs few rounds. Whole rollouts need about four times those of a fit.
        env = simulator(system, task.steps // (4 if ESTIMATORS[task.method].sampled else 1), "auto")
        learner = ModelFreeAgent(env, task.steps, task.method, task.seed)
        gradient = partial(learner.gradient, K, check=False)
    else:
        learner = OwnEstimator(system, task.method, task.seed)
        gradient = partial(learner.gradient, K, task.steps)
    error, cosine, failure, estimate = math.nan, math.nan, "", None
    started = time.process_time()
    try:
        estimate = gradient()
    except (InfeasibleError, InputError) as refusal:
        failure = str(refusal)
    else:
        size = np.linalg.norm(exact)
        error = float(np.linalg.norm(estimate - exact) / size)
        cosine = float(np.vdot(estimate, exact) / size / (np.linalg.norm(estimate) or 1.0))
    used, seconds = learner.steps_used, time.process_time() - started
    return GradientTrial(
        task.estimator, task.steps, task.index, error, cosine, used, failure, seconds, estimate
    )


@dataclass(frozen=True)
class GradientErrors:
    """One estimator at one number of steps, over the seeds that gave an estimate.

    Attributes
    ----------
    relative_error, cosine, seconds
        Medians.
    mean_squared_error, squared_bias, variance
        As shares of ‖exact‖². The first is the sum of the others, which are NaN for one seed. The
        bias is corrected for what the variance adds to the error of a mean of few seeds.
    biased
        Whether the seeds show a bias, at 95% confidence.

    Examples
    --------
    >>> from sparsegain.agents import compare_gradients, summarize_errors
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based import gradient
    >>> system = load_system("two-state")
    >>> trials = compare_gradients(system, [0, 0], [3000], ["identified"], 3)
    >>> summarize_errors(trials, gradient(system, [0, 0]))[0].cosine > 0.99
    True
    """

    estimator: str
    steps: int
    failures: int
    relative_error: float
    cosine: float
    seconds: float
    mean_squared_error: float
    squared_bias: float
    variance: float
    biased: bool


def summarize_errors(trials: Sequence[GradientTrial], exact: Array) -> list[GradientErrors]:
    """Split the error of each estimator, at each number of steps, into bias and variance.

    Parameters
    ----------
    trials
        From ``compare_gradients``.
    exact
        The exact gradient at the same gain.

    Returns
    -------
    list of GradientErrors
        In the order of the trials.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.agents import GradientTrial, summarize_errors
    >>> found = [np.array([[1.5]]), np.array([[1.5]])]
    >>> trials = [GradientTrial("identified", 100, 0, 0.5, 1, 100, gradient=g) for g in found]
    >>> (errors,) = summarize_errors(trials, np.array([[1.0]]))
    >>> errors.squared_bias, errors.variance
    (0.25, 0.0)
    """
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.estimator, trial.steps].append(trial)
    rows = []
    for (estimator, steps), group in groups.items():
        good = [trial for trial in group if not trial.failure]
        error, cosine, seconds = (
            statistics.median([getattr(trial, name) for trial in good] or [math.nan])
            for name in ("relative_error", "cosine", "seconds")
        )
        estimates = np.reshape([trial.gradient for trial in good], (-1, exact.size))
        split = _split((estimates - exact.ravel()) / np.linalg.norm(exact))
        failures = len(group) - len(good)
        rows.append(GradientErrors(estimator, steps, failures, error, cosine, seconds, *split))
    return rows


def leading_estimators(trials: Sequence[GradientTrial]) -> list[str]:
    """Those that the seeds cannot tell from the best, at the most steps, by rising error.

    One alone among several is a winner. The test is Welch's, on the logarithms of the errors.

    Parameters
    ----------
    trials
        From ``compare_gradients``.

    Returns
    -------
    list of str
        Empty if no trial at the most steps gave an estimate.

    Examples
    --------
    >>> from sparsegain.agents import GradientTrial, leading_estimators
    >>> errors = {"identified": [0.1, 0.2, 0.15], "zeroth-order": [0.12, 0.3, 0.2]}
    >>> leading_estimators(
    ...     [GradientTrial(name, 9, 0, error, 1, 9) for name in errors for error in errors[name]]
    ... )
    ['identified', 'zeroth-order']
    """
    most = max(trial.steps for trial in trials)
    logs, failures = defaultdict(list), defaultdict[str, int](int)
    for trial in trials:
        if trial.steps == most and trial.failure:
            failures[trial.estimator] += 1
        elif trial.steps == most:
            logs[trial.estimator].append(math.log(max(trial.relative_error, _ROUNDING)))
    names = sorted(logs, key=lambda name: statistics.fmean(logs[name]))
    # The seeds on which an estimator failed were its hardest, so the rest flatter it.
    return names[:1] + [
        name
        for name in names[1:]
        if failures[name] < failures[names[0]] or not _beats(logs[names[0]], logs[name])
    ]


def _split(errors: Array) -> tuple[float, float, float, bool]:
    count = len(errors)
    total = float(np.sum(errors**2)) / count if count else math.nan
    if count < 2:
        return total, math.nan, math.nan, False
    of_mean, variance = float(np.sum(errors.mean(axis=0) ** 2)), errors.var(axis=0, ddof=1).sum()
    squared_bias = max(of_mean - float(variance) / count, 0.0)
    # As if all the noise lay along one direction, which is where it most easily passes for a bias.
    chance = fdtri(1, count - 1, _CONFIDENCE) * variance / count
    return total, squared_bias, max(total - squared_bias, 0.0), bool(of_mean > chance)


def _beats(first: list[float], second: list[float]) -> bool:
    """Whether Welch's test finds the mean of ``first`` below that of ``second``."""
    from scipy.stats import ttest_ind_from_stats  # slow to import

    if min(len(first), len(second)) < _FEWEST_SEEDS:
        return False
    one, other = ((statistics.fmean(x), statistics.stdev(x), len(x)) for x in (first, second))
    test = ttest_ind_from_stats(*one, *other, equal_var=False)
    return bool(test.statistic < 0 and test.pvalue < 1 - _CONFIDENCE)
