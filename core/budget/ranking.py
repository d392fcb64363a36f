"""Which groups of entries to drop or add next, by the Gauss–Newton model of the cost.

Dropping a group with values k and letting the others make up for it costs ½ k'([H⁻¹]_gg)⁻¹ k, the
"optimal brain surgeon" rule. Adding one with gradient g gains ½ g'(S_gg)⁻¹ g, where S is the Schur
complement of the kept entries in H. Each choice changes the next by one step of block elimination.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.budget.groups import Groups
from sparsegain.curvature import Curvature, cholesky, inverse
from sparsegain.oracle import Evaluation

# The diagonal preselects absent groups, and it takes several times as many as are wanted to be
# sure of the best. So many cost next to nothing to rank.
_LEAST_CANDIDATES = 150
# The key of a group that must not be dropped: after all others, and before those already chosen.
_LAST = np.finfo(float).max


@dataclass(frozen=True, eq=False)
class Ranking:
    """Groups in the order of choice, and the change of cost that is predicted for each."""

    groups: Indices
    changes: Array

    @classmethod
    def merged(cls, rankings: list[Ranking], keys: list[Array]) -> Ranking:
        """Several rankings as one, by their rising keys."""
        if not rankings:
            return cls(np.arange(0), np.zeros(0))
        groups = np.concatenate([ranking.groups for ranking in rankings])
        changes = np.concatenate([ranking.changes for ranking in rankings])
        return cls(groups, changes).only(np.argsort(np.concatenate(keys), kind="stable"))

    def only(self, chosen: Indices | Mask) -> Ranking:
        return Ranking(self.groups[chosen], self.changes[chosen])

    def shifted(self, offset: int) -> Ranking:
        return Ranking(self.groups + offset, self.changes)


@dataclass(frozen=True, eq=False)
class Ranker:
    """Ranks the groups at one gain. ``bias`` multiplies each group's score."""

    groups: Groups
    evaluation: Evaluation
    curvature: Curvature
    kept: Mask
    bias: Array

    def to_drop(self, most: int) -> Ranking:
        """Up to ``most`` kept groups, the cheapest to lose first."""
        pattern = self.groups.pattern(self.kept)
        if factors := self._line_factors():
            H, values, labels = self._lines(factors, self.evaluation.gain, of_gradient=False)
            used = (labels >= 0) & self.kept[labels]
            H, values, labels = H[np.ix_(used, used)], values[used], labels[used]
        elif self.curvature.affords(pattern.sum()):
            H = self.curvature.between(pattern)
            values, labels = self.evaluation.gain[pattern][:, None], self.groups.labels[pattern]
        else:
            costs = self.curvature.drop_costs(self.evaluation.gain, pattern, self.groups.labels)
            scores = self.groups.sums(costs)
            kept = np.flatnonzero(self.kept)
            order = kept[np.argsort(_keys(scores[kept], self.bias[kept]), kind="stable")[:most]]
            return Ranking(order, scores[order])
        # The groups that must stay may be large, and all others would be padded to their size.
        free = self.bias[labels] < np.inf
        H = inverse(H) if free.all() else inverse(H)[np.ix_(free, free)]
        return _eliminate(H, values[free], labels[free], self.bias, most, sign=1)

    def to_add(self, most: int) -> Ranking:
        """Up to ``most`` absent groups, the most useful first."""
        gradient = self.evaluation.gradient
        if factors := self._line_factors():
            H, values, labels = self._lines(
                factors, gradient * self.groups.allowed, of_gradient=True
            )
        else:
            scores: Array = self.groups.sums(gradient**2 / self.curvature.diagonal) / 2
            absent = np.flatnonzero(~self.kept & (scores > 0))
            absent = absent[np.argsort(-(scores * self.bias)[absent], kind="stable")]
            absent = absent[: max(_LEAST_CANDIDATES, 4 * most)]
            considered = self.kept.copy()
            considered[absent] = True
            used, pattern = self.groups.pattern(self.kept), self.groups.pattern(considered)
            if not self.curvature.affords(used.sum()):
                savings = self.curvature.add_savings(
                    gradient, used, pattern & ~used, self.groups.labels
                )
                scores = self.groups.sums(savings)
                best = absent[np.argsort(-(scores * self.bias)[absent], kind="stable")[:most]]
                return Ranking(best, -scores[best])
            H = self.curvature.between(pattern)
            values, labels = gradient[pattern][:, None], self.groups.labels[pattern]
        old, new = (labels >= 0) & self.kept[labels], (labels >= 0) & ~self.kept[labels]
        complement, remaining = H[np.ix_(new, new)], values[new]
        if old.any() and new.any():
            lower = cholesky(H[np.ix_(old, old)])[0]
            sides = np.hstack([H[np.ix_(old, new)], values[old]])
            solved = solve_triangular(lower, sides, lower=True, check_finite=False)
            coupling = solved[:, : new.sum()]
            remaining = remaining - coupling.T @ solved[:, new.sum() :]
            complement = complement - coupling.T @ coupling
        return _eliminate(complement, remaining, labels[new], self.bias, most, sign=-1)

    def _line_factors(self) -> tuple[Array, Array] | None:
        """Whole rows or columns need only one Kronecker factor. Under a mask that is a guess."""
        allowed, lines = self.groups.allowed, self.groups.structure != "links"
        whole = lines and (allowed.all() or not self.curvature.affords(allowed.sum()))
        return self.curvature.factors if whole else None

    def _lines(
        self, factors: tuple[Array, Array], matrix: Array, *, of_gradient: bool
    ) -> tuple[Array, Array, Indices]:
        (own, other), labels = factors, np.where(self.groups.allowed, self.groups.labels, -1)
        if self.groups.structure == "sensors":
            own, other, labels, matrix = other, own, labels.T, matrix.T
        root = np.tril(cholesky(other)[0])
        values = solve_triangular(root, matrix.T, lower=True).T if of_gradient else matrix @ root
        return 2 * own, values, labels.max(axis=1)


def _keys(scores: Array, bias: Array) -> Array:
    return np.multiply(scores, bias, out=np.full(len(scores), _LAST), where=bias < np.inf)


def _eliminate(
    matrix: Array, values: Array, labels: Indices, bias: Array, most: int, sign: int
) -> Ranking:
    """Greedy block Cholesky on the score ½ v'(M_gg)⁻¹v: least first if ``sign`` is 1, else most."""
    names, members, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    most = min(most, len(names))
    if not most:
        return Ranking(names[:0], np.zeros(0))
    # Groups are padded to one width with coordinates that are coupled to nothing and hold 0.
    width = int(sizes.max())
    slots = np.arange(len(names) * width).reshape(-1, width)
    places = slots[np.arange(width) < sizes[:, None]]
    order = np.argsort(members, kind="stable")
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal()[order], 1e-300))
    source = np.zeros(slots.size, dtype=np.intp)
    factor = np.zeros(slots.size)
    source[places], factor[places] = order, scale
    V = values[source] * factor[:, None]
    index, weight = source[slots], factor[slots]
    blocks = matrix[index[:, :, None], index[:, None, :]] * weight[:, :, None] * weight[:, None, :]
    # On a unit diagonal, this ridge and the least pivot below only catch rounding.
    ridge, bias = 1e-10 * np.eye(width), bias[names]

    updates = np.empty((most * width, slots.size))
    chosen, changes = np.empty(most, dtype=np.intp), np.empty(most)
    for step in range(most):
        grouped = V.reshape(len(names), width, -1)
        if width == 1:
            solved = grouped / (np.abs(blocks) + ridge)
        else:
            solved = np.linalg.solve(blocks + ridge, grouped).astype(float, copy=False)
        scores = np.abs(np.einsum("gwc,gwc->g", grouped, solved)) / 2
        keys = _keys(sign * scores, bias)
        keys[chosen[:step]] = np.inf
        chosen[step] = best = keys.argmin()
        changes[step] = sign * scores[best]
        if step == most - 1:
            break
        for done, slot in enumerate(slots[best], start=step * width):
            row = matrix[source[slot], source] * factor * factor[slot]
            row -= updates[:done, slot] @ updates[:done]
            row *= (pivot := 1 / np.sqrt(row[slot]) if row[slot] > 1e-12 else 0.0)
            updates[done] = row
            V -= np.outer(row, V[slot] * pivot)
            blocks -= row.reshape(-1, width, 1) * row.reshape(-1, 1, width)
    return Ranking(names[chosen], changes)
