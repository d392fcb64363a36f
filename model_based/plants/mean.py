"""The mean of several oracles, which is an oracle."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from sparsegain.arrays import Array
from sparsegain.effort import usual_effort
from sparsegain.errors import InfeasibleError
from sparsegain.model_based.dense.oracle import ExactOracle
from sparsegain.model_based.laws.starts import best_of_starts
from sparsegain.model_based.output_feedback import OutputFeedbackOracle
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.runtime.threads import blas_threads

Item = TypeVar("Item")
Result = TypeVar("Result")


class MeanOracle(BaseOracle):
    """The mean cost of one gain on several plants, which is infinite unless it stabilizes them all.

    Parameters
    ----------
    oracles
        One for each plant, all for gains of one shape. The first gives the wiring and the law.
    shares
        The weight of each, equal by default.
    jobs
        The threads that share the plants.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.model_based import ExactOracle
    >>> from sparsegain.model_based.plants import MeanOracle
    >>> both = MeanOracle([ExactOracle(System(a, 1)) for a in (1.2, 0.8)])
    >>> meet_budget(both).gain.round(2)
    array([[-0.69]])
    """

    def __init__(
        self, oracles: Sequence[Any], shares: Sequence[float] | None = None, jobs: int = 1
    ) -> None:
        self.oracles, self.jobs, first = list(oracles), jobs, oracles[0]
        self.shares = [1 / len(oracles)] * len(oracles) if shares is None else list(shares)
        self.shape, self.wiring, self.law = first.shape, first.wiring, first.law
        self.effort = first.effort or usual_effort(self.shape[1])
        self._optimum: Array | None = None

    def optimal_gain(self) -> Array:
        """Descend from the first plant's optimum and from zero, or else from the others' optima.

        Returns
        -------
        ndarray
            The best dense gain found. The mean cost can have several local minima.

        Raises
        ------
        InfeasibleError
            If no gain was found that stabilizes every plant.
        """
        if self._optimum is not None:
            return self._optimum.copy()
        first, *others = self.oracles
        own = first.starting_gain()
        try:
            self._optimum = best_of_starts(self, [own, 0 * own]) if others else own
        except InfeasibleError:
            self._optimum = best_of_starts(self, (other.starting_gain() for other in others))
        return self._optimum.copy()

    starting_gain = optimal_gain

    def discounted(self, rate: float) -> MeanOracle:
        """The mean of the plants whose second moments grow 1/rate times as fast."""
        return MeanOracle([one.discounted(rate) for one in self._general], self.shares, self.jobs)

    @cached_property
    def _general(self) -> list[Any]:
        """The oracles in the form that can be discounted, which that of state feedback is not."""
        return [
            OutputFeedbackOracle(one.system, law=one.law) if isinstance(one, ExactOracle) else one
            for one in self.oracles
        ]

    def cost(self, K: Array) -> float:
        """The mean of J(K)."""
        return float(np.dot(self.shares, [*each(lambda o: o.cost(K), self.oracles, self.jobs)]))

    def evaluate(self, K: Array, **options: Any) -> Evaluation:
        """The mean cost and gradient, and the mean of each factor of the curvature."""
        answers = each(lambda oracle: oracle.evaluate(K, **options), self.oracles, self.jobs)
        return mean_of(answers, self.shares)

    def radius(self, K: Array) -> float:
        """The greatest mean-square radius."""
        return max(each(lambda oracle: oracle.radius(K), self.oracles, self.jobs))


def mean_of(answers: Iterable[Evaluation], shares: Iterable[float]) -> Evaluation:
    """It stops at the first that is unstable."""
    sums: dict[str, Any] = dict.fromkeys(("cost", "gradient", "R_K", "Sigma_K"), 0.0)
    own: Any = None
    for at, share in zip(answers, shares, strict=True):
        if not at.stable:
            return at
        sums = {name: total + share * getattr(at, name) for name, total in sums.items()}
        if (new := cast(Any, at.own_curvature)) is not None:
            own = new.averaged([own or new, new], [float(own is not None), share])
    return replace(at, **sums, own_curvature=own)


def each(function: Callable[[Item], Result], items: Sequence[Item], jobs: int) -> Iterator[Result]:
    """``map``, on several threads. They share the plants and their warm starts without copies."""
    if min(jobs, len(items)) <= 1:
        return map(function, items)
    pool = ThreadPoolExecutor(jobs)
    try:
        with blas_threads(0):
            return iter(list(pool.map(function, items)))
    finally:
        pool.shutdown(cancel_futures=True)
