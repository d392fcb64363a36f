"""The two moves of the search: drop some groups, or add some, and let the rest adjust."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.budget.groups import Groups
from sparsegain.budget.pattern_descent import ROUGH, descend_on_pattern
from sparsegain.budget.polishing import confine, projected
from sparsegain.budget.ranking import Ranker
from sparsegain.curvature import Curvature
from sparsegain.oracle import TOLERANCE, Evaluation, Oracle


class CountedOracle:
    """An oracle that counts its evaluations, so that effort is the same on every machine."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self.shape, self.sampled = oracle, oracle.shape, oracle.sampled
        self.stabilizing_gain, self.radius = oracle.stabilizing_gain, oracle.radius
        self.cost = oracle.cost
        self.evaluations = 0

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        self.evaluations += 1
        return self._oracle.evaluate(K, pattern=pattern, tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A stabilizing gain on the pattern of the groups that are ``kept``."""

    oracle: CountedOracle
    groups: Groups
    evaluation: Evaluation
    kept: Mask

    @property
    def cost(self) -> float:
        return self.evaluation.cost

    @cached_property
    def count(self) -> int:
        return int(self.kept.sum())

    @cached_property
    def pattern(self) -> Mask:
        return self.groups.pattern(self.kept)

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.evaluation)

    def ranker(self, bias: Array | None = None) -> Ranker:
        bias = np.ones(self.groups.total) if bias is None else bias
        return Ranker(self.groups, self.evaluation, self._curvature, self.kept, bias)

    def settled(self, target: float, steps: int) -> Candidate:
        """After a short descent on the pattern."""
        polished = descend_on_pattern(self.oracle, self.evaluation, self.pattern, target, steps)
        return self._with(polished.evaluation, self.kept)

    def without(self, dropped: Indices) -> Candidate | None:
        """With these groups dropped and the others making up for them; None if that is unstable."""
        kept = self._switched(dropped, False)
        pattern = self.groups.pattern(kept)
        K = projected(self.evaluation, self._curvature, pattern)
        evaluation = self.oracle.evaluate(K, pattern=pattern, tolerance=ROUGH)
        return self._with(evaluation, kept) if evaluation.stable else None

    def faded(self, dropped: Indices) -> Candidate | None:
        """Like ``without``, but by degrees, which finds stable gains that one step jumps over."""
        kept = self._switched(dropped, False)
        evaluation = confine(self.oracle, self.evaluation, self.groups.pattern(kept), tries=8)
        return self._with(evaluation, kept) if evaluation else None

    def including(self, added: Indices) -> Candidate:
        """With these groups free to move. The gain is unchanged until it is settled."""
        return self._with(self.evaluation, self._switched(added, True))

    def _switched(self, groups: Indices, on: bool) -> Mask:
        kept = self.kept.copy()
        kept[groups] = on
        return kept

    def _with(self, evaluation: Evaluation, kept: Mask) -> Candidate:
        return Candidate(self.oracle, self.groups, evaluation, kept)
