"""The closed loop and the starts of a static law, behind the interface that every law will have."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.polishing import descend_on_pattern, finish
from sparsegain.errors import InfeasibleError
from sparsegain.model_based.dense.oracle import dense_model


class Loop:
    def __init__(self, solver: Any) -> None:
        self.plant, self.law = solver.plant, solver.law

    def closed_loop(self, K: Array) -> Any:
        return dense_model(self.plant).closed_loop(self.law.state_gain(K))

    def pull_back(self, slope: Array) -> Array:
        slope = self.plant.B.T @ slope
        return slope if self.law.C is None else slope @ self.law.C.T


def reading(law: Any, C: Array) -> Any:
    if hasattr(law, "inner"):
        return law.on(reading(law.inner, C), law.filter, law.wiring)
    return replace(law, C=C)


def best_of_starts(oracle: Any, guesses: Iterable[Array]) -> Array:
    every = np.ones(oracle.shape, bool)
    starts = [at for at in map(oracle.evaluate, guesses) if math.isfinite(at.cost)]
    if not starts:
        raise InfeasibleError("no stabilizing gain was found")
    ends = [descend_on_pattern(oracle, at, every, 1e-3, 300) for at in starts]
    return finish(oracle, min(ends, key=lambda end: end.cost).evaluation, every).gain
