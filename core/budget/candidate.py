"""A gain on the way, and its two changes: drop parts or add some, and let the rest adjust."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.budget.constraints import Constraint
from sparsegain.budget.groups import Parts
from sparsegain.budget.polishing import confine
from sparsegain.budget.ranking import Ranker, Ranking
from sparsegain.curvature import Curvature
from sparsegain.effort import ROUGH
from sparsegain.optimizers.descents import Descent
from sparsegain.oracle import Evaluation

# A part that this many stages of continuation cannot remove counts as needed for stability.
_FADING_STAGES = 8


@dataclass(frozen=True, eq=False)
class Candidate:
    """A stabilizing gain on the pattern of the finest groups that are ``kept``.

    A ``bias`` holds a factor on the score of each part, to vary or to steer a choice.
    """

    descent: Descent
    parts: Parts
    evaluation: Evaluation
    kept: Mask

    @property
    def cost(self) -> float:
        return self.evaluation.cost

    @cached_property
    def count(self) -> int:
        return int(self.kept.sum())

    @cached_property
    def uses(self) -> Indices:
        return self.parts.uses(self.kept)

    @cached_property
    def pattern(self) -> Mask:
        return self.parts.finest.pattern(self.kept)

    def count_of(self, structure: str) -> int:
        return int(np.count_nonzero((self.uses * ~self.parts.spare)[self.parts.spans[structure]]))

    def to_drop(self, structure: str, most: int, bias: Array | float = 1.0) -> Ranking:
        """Up to ``most`` parts of one structure, the cheapest to lose first."""
        bias = np.where(self.parts.spare, np.inf, bias)
        ranker = self._ranker(structure, self.evaluation, self.pattern, bias)
        return ranker.to_drop(most).shifted(self.parts.spans[structure].start)

    def to_add(self, structure: str, most: int, bias: Array | float = 1.0) -> Indices:
        """Up to ``most`` absent parts of one structure, the most useful first."""
        parts = self.parts
        new = parts.within_reach(structure, self.uses) & (self.uses[parts.owners[structure]] == 0)
        ranker = self._ranker(
            structure, self._with_full_gradient, parts.finest.pattern(self.kept | new), bias
        )
        return ranker.to_add(most).groups + parts.spans[structure].start

    def per_saving(self, limit: Constraint) -> Array:
        """A bias for dropping: inverse to how much of the limit's excess each part would save."""
        savings = np.minimum(limit.savings(self.uses), limit.excess(self.uses))
        return np.divide(savings.max(), savings, np.full(len(savings), np.inf), where=savings > 0)

    def to_relieve(
        self,
        limit: Constraint,
        bias: Array | float = 1.0,
        share: float = 1.0,
        most: float = math.inf,
    ) -> Ranking:
        """Parts to drop until the limit holds, those that cost least for what they save first.

        Of each structure, no more are ranked than ``share`` of them, or than ``most``.
        """
        excess, rankings, rates = limit.excess(self.uses), [], []
        savings, weights = limit.savings(self.uses), bias * self.per_saving(limit)
        for structure in limit.structures:
            span = self.parts.spans[structure]
            if len(useful := savings[span][np.isfinite(weights[span])]):
                size = math.ceil(min(excess / useful.min(), share * len(useful), most))
                rankings.append(ranking := self.to_drop(structure, size, weights))
                rates.append(np.maximum.accumulate(ranking.changes * weights[ranking.groups]))
        merged = Ranking.merged(rankings, rates)
        return merged.only(limit.needed(self.uses, merged.groups))

    def descended(self, target: float, steps: int) -> Candidate:
        """After a short descent on the pattern."""
        polished = self.descent.on_pattern(self.evaluation, self.pattern, target, steps)
        return self._with(polished.evaluation, self.kept)

    def remaining(self, dropped: Indices) -> Mask:
        return self.kept & ~self.parts.members(dropped)

    def without(self, dropped: Indices) -> Candidate | None:
        """With these parts dropped and the others making up for them; None if that is unstable."""
        pattern = self.parts.finest.pattern(kept := self.remaining(dropped))
        K = self._curvature.projected(self.evaluation.gain, pattern)
        evaluation = self.descent.oracle.evaluate(K, pattern=pattern, tolerance=ROUGH)
        return self._with(evaluation, kept) if evaluation.stable else None

    def faded(self, dropped: Indices) -> Candidate | None:
        """Like ``without``, but by continuation: small steps that keep the loop stable."""
        pattern = self.parts.finest.pattern(kept := self.remaining(dropped))
        evaluation = confine(self.descent.oracle, self.evaluation, pattern, _FADING_STAGES)
        return self._with(evaluation, kept) if evaluation else None

    def including(self, structure: str, added: Indices) -> Candidate:
        """With these parts free to move. The gain is unchanged until the next descent."""
        new = self.parts.members(added) & self.parts.within_reach(structure, self.uses)
        return self._with(self._with_full_gradient, self.kept | new)

    @cached_property
    def _curvature(self) -> Curvature:
        return self.evaluation.curvature()

    @cached_property
    def _with_full_gradient(self) -> Evaluation:
        """The evaluation with a gradient off the pattern too, which an oracle may have left out."""
        at, allowed = self.evaluation, self.parts.finest.allowed
        if at.gradient[allowed & ~self.pattern].any():
            return at
        again = self.descent.oracle.evaluate(at.gain, pattern=allowed, tolerance=ROUGH)
        return again if again.stable else at

    def _ranker(self, structure: str, at: Evaluation, entries: Mask, bias: Array | float) -> Ranker:
        groups, span = self.parts.groups[structure], self.parts.spans[structure]
        groups = groups if groups is self.parts.finest else groups.within(entries)
        bias = np.broadcast_to(bias, self.parts.total)
        return Ranker(groups, at, self._curvature, self.uses[span] > 0, bias[span])

    def _with(self, evaluation: Evaluation, kept: Mask) -> Candidate:
        return Candidate(self.descent, self.parts, evaluation, kept)
