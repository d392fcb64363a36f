"""A path of regularized gains over γ, each started from the one before."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import Array, as_array, as_count, as_matrix, as_number
from sparsegain.budget import polishing
from sparsegain.errors import (
    BudgetError,
    InputError,
    Interrupted,
    OutOfStepsError,
    UnstableGainError,
    unknown_name,
)
from sparsegain.optimizers import METHODS, FixedSteps, History, Run, minimize
from sparsegain.optimizers.descents import descent_for
from sparsegain.optimizers.methods.method import Problem
from sparsegain.optimizers.methods.proximal import Proximal
from sparsegain.optimizers.regularized import EXACT_ZEROS
from sparsegain.oracle import Evaluation, Oracle, starting_gain, wiring_of
from sparsegain.regularizers import Regularizer, get_regularizer
from sparsegain.results import Estimate, Polished, Status
from sparsegain.sparsity import significant, sparsity
from sparsegain.sweeps.starts import gamma_range, predicted_start, sparse_start
from sparsegain.wiring import Packing, Wiring

_DIRECTIONS = ("up", "down")
# The gradient of the sparse solver is right to about a hundredth.
_PACKED_TOLERANCE = 3e-2


@dataclass(frozen=True, eq=False, repr=False)
class SweepPoint:
    """The gain for one γ. It is stabilizing, as far as the oracle can tell, whatever the status.

    Attributes
    ----------
    gamma, gain
        γ and K, which is a sparse array if it comes from the sparse solver.
    iterations, seconds
        What this point took, reweighting included.
    cost, objective
        J(K) and J(K) + γ g(K) at ``gain``, with g the regularizer as it was given.
    sparsity
        The paper's measure: the share of entries, rows or columns under 5% of the largest.
    links, actuators, sensors
        How many are not exactly zero.
    status, stationarity
        Of the last descent, or of the polishing if that did not converge.
    history
        Of the last descent, before any polishing.
    estimate
        None for a sweep on a model. Otherwise the costs are estimates, and this holds intervals.

    Examples
    --------
    >>> from sparsegain import System, sweep
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> (point,) = sweep(oracle, "l1", [2])
    >>> point.links, point.cost < point.objective
    (1, True)
    """

    gamma: float
    gain: Array
    cost: float
    objective: float
    sparsity: float
    links: int
    actuators: int
    sensors: int
    iterations: int
    seconds: float
    status: Status
    stationarity: float
    history: History
    estimate: Estimate | None = None

    def __repr__(self) -> str:
        cost = f"{'' if self.estimate is None else 'estimated '}cost {self.cost:.6g}"
        return f"SweepPoint(gamma {self.gamma:.6g}, {self.links} links, {cost}, {self.status})"


@dataclass(frozen=True, eq=False)
class Sweep:
    """The gains along a path of γ. Iterating over a sweep, or indexing it, gives its points.

    Attributes
    ----------
    points
        Those that were finished, by rising γ.
    structure
        What the regularizer removes.
    unfinished
        Each γ that was not reached, because of Ctrl-C or because the oracle ran out of steps.

    Examples
    --------
    >>> from sparsegain import System, sweep
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> path = sweep(oracle, "l1", [0, 100])
    >>> len(path), path.structure, path.unfinished
    (2, 'links', ())
    """

    points: tuple[SweepPoint, ...]
    structure: str
    unfinished: tuple[float, ...] = ()

    @property
    def gammas(self) -> Array:
        """The γ of each point."""
        return np.array([point.gamma for point in self.points])

    @property
    def costs(self) -> Array:
        """J(K) at each point."""
        return np.array([point.cost for point in self.points])

    @property
    def gains(self) -> Any:
        """The gains, stacked. Sparse ones stand one under the other, in one sparse matrix."""
        gains = [point.gain for point in self.points]
        return sparse.vstack(gains, "csr") if any(map(sparse.issparse, gains)) else np.array(gains)

    @property
    def converged(self) -> bool:
        """Whether every γ was reached, and checked to be stationary."""
        statuses = {point.status for point in self.points}
        return not self.unfinished and statuses == {Status.CONVERGED}

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[SweepPoint]:
        return iter(self.points)

    def __getitem__(self, index: int) -> SweepPoint:
        return self.points[index]


def sweep(
    oracle: Oracle,
    regularizer: str | Regularizer,
    gammas: ArrayLike | None = None,
    *,
    method: str = "proximal",
    direction: str = "up",
    points: int = 12,
    start: ArrayLike | None = None,
    reweight: int = 0,
    polish: bool = False,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    fixed_steps: FixedSteps | None = None,
    phi: float | None = None,
    shrink: float | None = None,
    wiring: Wiring | None = None,
    progress: Callable[[SweepPoint], object] | None = None,
) -> Sweep:
    """Minimize J(K) + γ g(K) for each γ, each from the one before.

    Parameters
    ----------
    oracle
        Supplies costs and gradients.
    regularizer
        g, by name or as a ``Regularizer``.
    gammas, points
        The values of γ, in any order. By default, ``points`` values from nearly dense to nearly
        as sparse as stability allows.
    direction, start
        "up" starts at the least γ, from the dense optimum. "down" starts at the greatest, from
        the zero gain, or from a heavily regularized one if the open loop is unstable. ``start``
        replaces either.
    reweight
        Further descents at each γ, each with weights inverse to the sizes in the one before.
    polish
        Minimize the cost alone on each pattern, which undoes the shrinking of what is kept.
    wiring
        What counts as a link. By default the oracle's wiring, or else each entry.
    progress
        Called with each point when it is finished.
    method, tolerance, max_iterations, fixed_steps, phi, shrink
        As for ``minimize``.

    Returns
    -------
    Sweep
        One point for each γ that was reached, by rising γ.

    Raises
    ------
    UnstableGainError
        If ``start`` is not mean-square stabilizing.
    Interrupted
        On Ctrl-C. Its ``partial`` is the sweep so far.

    References
    ----------
    Gravell, Guo and Summers, "Sparse optimal control of networks with multiplicative noise via
    policy gradient", 2019. Reweighting follows Candès, Wakin and Boyd, "Enhancing sparsity by
    reweighted ℓ1 minimization", 2008.

    Examples
    --------
    >>> from sparsegain import System, sweep
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> [point.links for point in sweep(oracle, "l1", [0, 2, 100])]
    [2, 1, 0]
    """
    penalty = get_regularizer(regularizer)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if direction not in _DIRECTIONS:
        raise unknown_name("direction", direction, _DIRECTIONS)
    rounds, count = as_count("reweight", reweight), as_count("points", points, positive=True)
    pending = [] if gammas is None else _as_gammas(gammas)
    wiring = wiring_of(oracle, wiring)
    structure, packing = penalty.structure, getattr(oracle, "packing", None)
    if packing is not None:
        if method != "proximal":
            raise InputError(f"the sparse solver sweeps by the method 'proximal', not {method!r}")
        penalty = penalty.packed(packing)
        tolerance = _PACKED_TOLERANCE if tolerance is None else tolerance
        start = None if start is None else _packed(packing, start)
    finished: list[SweepPoint] = []
    path: list[Run] = []

    def so_far() -> Sweep:
        rising = sorted(finished, key=lambda point: point.gamma)
        return Sweep(tuple(rising), structure, tuple(sorted(pending[len(finished) :])))

    try:
        began = time.perf_counter()
        if packing is not None:  # its starting gain is the best so far, and not yet the optimum
            effort, first = descent_for(oracle).effort, oracle.evaluate(starting_gain(oracle))
            until = effort.start_target, effort.start_steps
            polishing.finish(oracle, first, np.ones(oracle.shape, dtype=bool), until)
        pending = pending or gamma_range(oracle, penalty, count)
        pending.sort(reverse=direction == "down")
        least = min((gamma for gamma in pending if gamma > 0), default=1.0)
        origin: ArrayLike | Evaluation | None = start
        if start is None and direction == "down":
            origin = sparse_start(oracle, penalty, pending[0])
        for gamma in pending:
            solve = partial(
                minimize,
                oracle,
                gamma=gamma,
                method=method,
                tolerance=tolerance,
                max_iterations=max_iterations,
                fixed_steps=_scheduled(fixed_steps, max(gamma / least, 1.0)),
                phi=phi,
                shrink=shrink,
            )
            if path:
                origin = predicted_start(Problem(oracle, penalty, gamma), path)
            weighted, runs = penalty, [solve(penalty, start=origin)]
            # The paper's recipe starts from the last solution itself, and needs no more.
            path = [*path[-1:], runs[0]] if fixed_steps is None else runs[:1]
            while len(runs) <= rounds and runs[-1].status is not Status.OUT_OF_STEPS:
                weighted = penalty.reweighted(runs[-1].gain)
                runs.append(solve(weighted, start=runs[-1].evaluation))
            end = _polished(oracle, weighted, runs[-1], method) if polish else runs[-1]
            point = _point(
                oracle, penalty, structure, runs, end, wiring, time.perf_counter() - began
            )
            finished.append(point)
            if progress is not None:
                progress(point)
            if point.status is Status.OUT_OF_STEPS:
                break
            began = time.perf_counter()
    except OutOfStepsError:
        if not finished:
            raise
    except KeyboardInterrupt:
        raise Interrupted(so_far()) from None
    return so_far()


def _as_gammas(gammas: ArrayLike) -> list[float]:
    values = as_array("gammas", gammas).ravel()
    if values.size == 0:
        raise InputError("gammas is empty; give one or more, or None to have them chosen")
    return [as_number("gamma", value) for value in values]


def _packed(packing: Packing, start: Any) -> Array:
    gain = sparse.csr_array(
        start if sparse.issparse(start) else as_matrix("start", start, packing.shape)
    )
    if gain.shape != packing.shape:
        raise InputError(f"the start has shape {gain.shape}, but the gain has {packing.shape}")
    if np.count_nonzero(packed := packing.pack(gain)) < gain.count_nonzero():
        raise InputError("the start has links that are not among the sparse solver's candidates")
    return packed


def _sparsity(K: sparse.csr_array, structure: str) -> float:
    """``sparsity`` from the stored entries alone."""
    wiring, entries = Wiring.entrywise(K.shape), K.tocoo()
    groups = np.unique(wiring.numbers(entries.row, entries.col, structure), return_inverse=True)[1]
    norms = np.sqrt(np.bincount(groups, entries.data**2, 1))
    return 1 - int(significant(norms).sum()) / wiring.total(structure)


def _scheduled(fixed_steps: FixedSteps | None, growth: float) -> FixedSteps | None:
    return fixed_steps.scheduled(growth) if isinstance(fixed_steps, FixedSteps) else fixed_steps


def _point(
    oracle: Any,
    regularizer: Regularizer,
    structure: str,
    runs: list[Run],
    end: Run | Polished,
    wiring: Wiring,
    seconds: float,
) -> SweepPoint:
    run = runs[-1]
    K, cost, penalty = end.gain, end.cost, run.gamma * regularizer.value(end.gain)
    if (packing := getattr(oracle, "packing", None)) is not None:
        K = packing.unpack(K)
        cost = oracle.checked_cost(K) if getattr(oracle, "checked_cost", None) else cost
    objective = cost + penalty
    # Under integral action the oracle's cost has a weight on the integrals, and the user's has not.
    if getattr(getattr(oracle, "law", None), "penalized", False) and hasattr(oracle, "system_cost"):
        cost = oracle.system_cost(K)
    verdict = end if run.converged or end.status is Status.OUT_OF_STEPS else run
    return SweepPoint(
        gamma=run.gamma,
        gain=K,
        cost=cost,
        objective=objective,
        sparsity=sparsity(K, structure) if packing is None else _sparsity(K, structure),
        links=wiring.count(K, "links"),
        actuators=wiring.count(K, "actuators"),
        sensors=wiring.count(K, "sensors"),
        iterations=sum(run.iterations for run in runs),
        seconds=seconds,
        status=verdict.status if cost < np.inf else Status.STALLED,
        stationarity=verdict.stationarity,
        history=run.history,
    )


def _polished(oracle: Oracle, regularizer: Regularizer, run: Run, method: str) -> Polished:
    pattern = run.gain != 0
    if method not in EXACT_ZEROS:
        # These leave small entries where a proximal step leaves zeros.
        problem = Problem(oracle, regularizer, run.gamma)
        pattern &= Proximal(problem).propose(problem.first(run.evaluation), 1.0) != 0
    try:
        return polishing.polish(oracle, run.gain, pattern)
    except OutOfStepsError:
        return Polished(run.evaluation, Status.OUT_OF_STEPS, run.stationarity)
    except (BudgetError, UnstableGainError):
        return Polished(run.evaluation, Status.STALLED, run.stationarity)
