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

_LEAST_CANDIDATES = 150


@dataclass(frozen=True, eq=False)
class Ranking:
    """Groups in the order of choice, and the predicted change of cost after each, summed."""

    groups: Indices
    change: Array


@dataclass(frozen=True, eq=False)
class Ranker:
    """Ranks the groups at one gain. ``bias`` multiplies each group's score, to vary the choice."""

    groups: Groups
    evaluation: Evaluation
    curvature: Curvature
    kept: Mask
    bias: Array

    def to_drop(self, most: int) -> Ranking:
        """Up to ``most`` kept groups, the cheapest to lose first."""
        pattern = self.groups.pattern(self.kept)
        if self._by_lines():
            H, values, labels = self._lines(self.evaluation.gain, of_gradient=False)
            used = (labels >= 0) & self.kept[labels]
            H, values, labels = H[np.ix_(used, used)], values[used], labels[used]
        elif pattern.sum() <= self.curvature.dense_limit:
            H = self.curvature.between(*np.nonzero(pattern))
            values, labels = self.evaluation.gain[pattern][:, None], self.groups.labels[pattern]
        else:
            return self._roughly_to_drop(pattern, most)
        return _eliminate(inverse(H), values, labels, self.bias, most, sign=1)

    def to_add(self, most: int) -> Ranking:
        """Up to ``most`` absent groups, the most useful first."""
        gradient = self.evaluation.gradient
        if self._by_lines():
            H, values, labels = self._lines(gradient * self.groups.allowed, of_gradient=True)
        else:
            diagonal = np.outer(2 * self.curvature.R.diagonal(), self.curvature.Sigma.diagonal())
            scores = self.groups.sums(gradient**2 / diagonal) / 2
            absent = np.flatnonzero(~self.kept & (scores > 0))
            absent = absent[np.argsort(-(scores * self.bias)[absent], kind="stable")]
            if self.groups.pattern(self.kept).sum() > self.curvature.dense_limit:
                return Ranking(absent[:most], -np.cumsum(scores[absent[:most]]))
            considered = self.kept.copy()
            considered[absent[: max(_LEAST_CANDIDATES, 4 * most)]] = True
            pattern = self.groups.pattern(considered)
            H = self.curvature.between(*np.nonzero(pattern))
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

    def _by_lines(self) -> bool:
        """Whole rows or columns need only one Kronecker factor. Under a mask that is a guess."""
        allowed = self.groups.allowed
        if self.groups.structure == "links":
            return False
        return bool(allowed.all() or allowed.sum() > self.curvature.dense_limit)

    def _lines(self, matrix: Array, *, of_gradient: bool) -> tuple[Array, Array, Indices]:
        own, other, labels = self.curvature.R, self.curvature.Sigma, self.groups.labels
        if self.groups.structure == "sensors":
            own, other, labels, matrix = other, own, labels.T, matrix.T
        root = np.tril(cholesky(other)[0])
        values = solve_triangular(root, matrix.T, lower=True).T if of_gradient else matrix @ root
        return 2 * own, values, labels.max(axis=1)

    def _roughly_to_drop(self, pattern: Mask, most: int) -> Ranking:
        """One ranking for all, where the pattern's Hessian is too large to invert.

        An entry's stiffness lies between its value with all others free to move and with none.
        """
        R, Sigma = self.curvature.R, self.curvature.Sigma
        free = 1 / np.outer(inverse(R).diagonal(), inverse(Sigma).diagonal())
        fixed = np.outer(R.diagonal(), Sigma.diagonal())
        density = pattern.mean()
        scores = self.groups.sums(self.evaluation.gain**2 * free**density * fixed ** (1 - density))
        kept = np.flatnonzero(self.kept)
        order = kept[np.argsort((scores * self.bias)[kept], kind="stable")[:most]]
        return Ranking(order, np.cumsum(scores[order]))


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
    ridge = 1e-10 * np.eye(width)

    updates = np.empty((most * width, slots.size))
    chosen, changes = np.empty(most, dtype=np.intp), np.empty(most)
    for step in range(most):
        grouped = V.reshape(len(names), width, -1)
        if width == 1:
            solved = grouped / (np.abs(blocks) + ridge)
        else:
            solved = np.linalg.solve(blocks + ridge, grouped).astype(float, copy=False)
        scores = np.abs(np.einsum("gwc,gwc->g", grouped, solved)) / 2
        keys = sign * scores * bias[names]
        keys[chosen[:step]] = np.inf
        chosen[step] = best = keys.argmin()
        changes[step] = sign * scores[best]
        for done, slot in enumerate(slots[best], start=step * width):
            row = matrix[source[slot], source] * factor * factor[slot]
            row -= updates[:done, slot] @ updates[:done]
            row *= (pivot := 1 / np.sqrt(row[slot]) if row[slot] > 1e-12 else 0.0)
            updates[done] = row
            V -= np.outer(row, V[slot] * pivot)
            blocks -= row.reshape(-1, width, 1) * row.reshape(-1, 1, width)
    return Ranking(names[chosen], np.cumsum(changes))
