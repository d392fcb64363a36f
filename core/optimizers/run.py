"""One descent from start to finish, and its record."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.errors import OutOfStepsError
from sparsegain.optimizers.descents import descent_for
from sparsegain.optimizers.methods.method import Iterate, Method
from sparsegain.oracle import Evaluation
from sparsegain.results import Status


@dataclass(frozen=True, eq=False)
class History:
    """One entry for the start and one for each iteration, to the accuracy that the descent used.

    Attributes
    ----------
    cost, objective, stationarity
        As in ``Run``.
    seconds
        Since the descent began.

    Examples
    --------
    >>> from sparsegain import System, minimize
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> objectives = minimize(oracle, "l1", 2).history.objective
    >>> bool(objectives[-1] < objectives[0])
    True
    """

    cost: Array
    objective: Array
    stationarity: Array
    seconds: Array


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Where a descent ended: the stationary gain if it converged, and else the best that it met.

    Attributes
    ----------
    evaluation
        The oracle's answer at ``gain``, which is stabilizing whatever the status.
    gamma, objective
        γ, and J(K) + γ g(K).
    stationarity
        The size of the proximal gradient mapping as a share of the cost's gradient. It is zero at
        a local minimum, and at most the tolerance if the status is ``CONVERGED``.
    status
        Why the descent stopped.
    evaluations
        Calls of the oracle.
    history
        The figures of each iteration.

    Examples
    --------
    >>> from sparsegain import System, minimize
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> run = minimize(oracle, "l1", 2)
    >>> round(run.objective - run.cost - 2 * float(abs(run.gain).sum()), 9) == 0
    True
    """

    evaluation: Evaluation
    gamma: float
    objective: float
    stationarity: float
    status: Status
    evaluations: int
    history: History

    @property
    def gain(self) -> Array:
        """K."""
        return self.evaluation.gain

    @property
    def cost(self) -> float:
        """J(K), without the penalty."""
        return self.evaluation.cost

    @property
    def iterations(self) -> int:
        """How many steps were taken."""
        return len(self.history.cost) - 1

    @property
    def converged(self) -> bool:
        """Whether the gain was checked to be stationary."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"Run({self.status} after {self.iterations} iterations, cost {self.cost:.6g}, "
            f"objective {self.objective:.6g}, stationarity {self.stationarity:.1e})"
        )


class LeftStableSet(Exception):
    """Ends a descent whose step may not be shortened."""


def follow(
    method: Method,
    start: Iterate,
    iterates: Iterator[Iterate],
    tolerance: float,
    limit: int,
    progress: Callable[[Array], object] | None,
) -> Run:
    """Take ``iterates`` until one is checked to be stationary, or until they must stop."""
    descent = descent_for(method.problem.oracle)
    began = time.perf_counter()
    rows: list[tuple[float, float, float, float]] = []
    best = point = start
    status = Status.STALLED
    try:
        while True:
            measure = method.stationarity(point)
            checked = descent.checked(method, point, tolerance) if measure <= tolerance else None
            if checked:
                point, measure = checked, method.stationarity(checked)
            seconds = time.perf_counter() - began
            rows.append((point.evaluation.cost, point.objective, measure, seconds))
            if progress:
                progress(point.gain)
            if checked and measure <= tolerance:
                best, status = point, Status.CONVERGED
                break
            if point.objective <= best.objective:
                best = point
            if len(rows) > limit:
                status = Status.ITERATION_LIMIT
                break
            point = next(iterates)
    except StopIteration:
        pass
    except LeftStableSet:
        status = Status.LEFT_STABLE_SET
    except OutOfStepsError:
        status = Status.OUT_OF_STEPS
    if status is not Status.OUT_OF_STEPS and (checked := descent.checked(method, best, tolerance)):
        best = checked
        if method.stationarity(best) <= tolerance:
            status = Status.CONVERGED
    problem = method.problem
    history = History(*np.array(rows).reshape(-1, 4).T)
    return Run(
        best.evaluation,
        problem.gamma,
        best.objective,
        method.stationarity(best),
        status,
        problem.oracle.evaluations,
        history,
    )
