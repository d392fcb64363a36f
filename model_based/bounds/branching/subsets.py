"""Branch and bound over sets of actuators, or of sensors.

The best gain with a set of actuators solves a Riccati equation, and its cost bounds every subset.
A set of sensors has no such equation, so its bound is only the relaxed one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsegain.arrays import Array, Mask, symmetrized
from sparsegain.budget.limits import Limits
from sparsegain.curvature import inverse
from sparsegain.errors import InputError, NotStabilizableError
from sparsegain.model_based.bounds.branching.incumbent import Incumbent
from sparsegain.model_based.bounds.relaxation.excess import least_covariance
from sparsegain.model_based.bounds.relaxation.optimum import COST_ERROR, Optimum
from sparsegain.model_based.bounds.relaxation.relaxed import RelaxedBound
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.riccati import greedy, solve_riccati

# Value iteration runs this long to dismiss a set, which is less than a search for a start takes.
_HORIZON = 50
# A set that costs this many times the optimum is at the edge of what double precision can solve.
DIVERGED = 1e12
# Terms of the noise's series. They only spare solves, so a few will do.
_SERIES_TERMS = 4


@dataclass(frozen=True, eq=False)
class _Node:
    """All sets that hold the ``chosen`` lines and lie within the ``available`` ones."""

    bound: float
    available: Mask
    chosen: Mask
    start: Array


def has_exact_leaves(limits: Limits, C: Array | None) -> bool:
    """Whether each set of actuators that fits may use every entry of its rows."""
    whole_rows = (limits.allowed.all(axis=1) == limits.allowed.any(axis=1)).all()
    return C is None and bool(whole_rows) and (limits.unit == "actuators" or not limits.binding)


class SubsetSearch:
    """One search over the lines, which are the "actuators" or the "sensors".

    ``start`` is a stabilizing gain, from which the gains on a set are sought under u = KCx.
    """

    def __init__(
        self,
        optimum: Optimum,
        C: Array | None,
        limits: Limits,
        unit: str,
        incumbent: Incumbent,
        start: Array,
    ) -> None:
        self._start = start
        self._optimum, self._C, self._limits, self._incumbent = optimum, C, limits, incumbent
        self._by_actuator, self._line_limits = unit == "actuators", limits.only(unit)
        self._exact = self._by_actuator and has_exact_leaves(limits, C)
        self._S = least_covariance(optimum.model, None, _SERIES_TERMS)[0]
        self._settled = math.inf  # the least bound of the sets that branching cannot raise

    def run(self, bound: float, nodes: int) -> float:
        """A lower bound of at least ``bound``, from so many nodes. Infinite if no set will do."""
        offered = self._limits.offered.any(axis=1 if self._by_actuator else 0)
        none = np.zeros_like(offered)
        waiting = [_Node(bound, offered & self._affordable(none), none, self._optimum.K)]
        for _ in range(nodes):
            live = [node for node in waiting if node.bound < self._incumbent.cutoff]
            if not live:
                break
            # With no gain in hand, the smallest sets come first, to find one soon.
            diving = self._incumbent.cost == math.inf
            node = min(live, key=lambda node: (diving and node.available.sum(), node.bound))
            waiting.remove(node)
            waiting += self._expand(node)
        return min([self._settled, *(node.bound for node in waiting)])

    def _expand(self, node: _Node) -> Iterator[_Node]:
        pattern = self._limits.entries(self._links(node.available))
        limits, rows = replace(self._limits, allowed=pattern), np.asarray(pattern.any(axis=1))
        solved = self._solve(rows, node.start) if self._by_actuator else self._optimum
        if not isinstance(solved, Optimum):
            self._settled = min(self._settled, max(node.bound, solved))
            return
        bound, K = max(node.bound, solved.floor), solved.padded(solved.K)
        if not self._exact and bound < self._incumbent.cutoff:
            relaxed = RelaxedBound(solved, self._C, limits)
            bound = max(bound, relaxed.value)
        if bound >= self._incumbent.cutoff:
            self._settled = min(self._settled, bound)
        elif self._line_limits.admit(self._links(node.available)):
            if self._limits.admit(limits.offered):
                self._incumbent.offer(K if self._C is None else self._start, pattern)
            self._settled = min(self._settled, bound)
        elif self._by_actuator:
            yield from self._fewer_actuators(replace(node, bound=bound), solved)
        else:
            for available, chosen in self._splits(node, relaxed.separable.worth.sum(axis=0)):
                yield _Node(bound, available, chosen, K)

    def _fewer_actuators(self, node: _Node, solved: Optimum) -> Iterator[_Node]:
        K, V = solved.K, inverse(solved.R)
        owners = self._limits.wiring.actuator_of_row[solved.rows]
        missed = np.vecdot(K @ solved.Sigma, K) / V.diagonal()
        worth = np.bincount(owners, missed, len(node.chosen)).astype(float)
        for available, chosen in self._splits(node, worth):
            # The other rows make up for the lost ones as far as they can, in the metric R*.
            lost = ~available[owners]
            multipliers = np.linalg.solve(V[np.ix_(lost, lost)], K[lost])
            bound = solved.floor + float(np.vdot(multipliers, K[lost] @ self._S))
            start = solved.padded(K - V[:, lost] @ multipliers)
            yield _Node(max(node.bound, bound), available, chosen, start)

    def _splits(self, node: _Node, worth: Array) -> Iterator[tuple[Mask, Mask]]:
        """The sets without the best line, those with it but without the second best, and so on."""
        chosen, lines = node.chosen, np.arange(len(worth))
        for line in np.argsort(-worth, kind="stable"):
            if node.available[line] and not chosen[line]:
                yield node.available & (lines != line), chosen
                chosen = chosen | (lines == line)
                if (node.available & ~(affordable := self._affordable(chosen))).any():
                    yield node.available & affordable, chosen
                    return

    def _affordable(self, chosen: Mask) -> Mask:
        """The lines that fit, each on its own, beside the chosen ones."""
        return self._line_limits.admit(self._links(chosen | np.eye(len(chosen), dtype=bool)))

    def _links(self, lines: Mask) -> Mask:
        lines = lines[..., :, None] if self._by_actuator else lines[..., None, :]
        return lines & self._limits.offered

    def _solve(self, rows: Mask, start: Array) -> Optimum | float:
        """The optimum on these inputs, or else a lower bound on its cost."""
        whole = self._optimum.model
        if rows.all():
            return self._optimum
        if not rows.any():
            self._incumbent.offer(np.zeros_like(self._start), np.zeros_like(self._limits.allowed))
            return open_loop_cost(whole)
        model, K, bound = whole.with_inputs(rows), start[rows], 0.0
        if model.solve(K, 1e-3, with_covariance=False) is None:
            enough = min(self._incumbent.cutoff, DIVERGED * self._optimum.floor)
            bound, K = _value_iteration(model, self._optimum.P, enough)
            if bound > enough:
                return bound
        try:
            return Optimum.at(model, rows, solve_riccati(model, K)[0]) or bound
        except NotStabilizableError:
            return math.inf
        except InputError:  # the least cost lies at the edge of stability, or cannot be computed
            return bound


def open_loop_cost(model: Model) -> float:
    """A lower bound on the cost of the zero gain, which is infinite unless that stabilizes."""
    moments = model.solve(np.zeros_like(model.B.T), 1e-9)
    return math.inf if moments is None else (1 - COST_ERROR) * moments.cost


def _value_iteration(model: Model, P: Array, enough: float) -> tuple[float, Array]:
    """From a P below the optimal one, each step gives another: a bound, and its greedy gain."""
    for _ in range(_HORIZON):
        R_K, cross, on_states = model.joint_terms(P)
        K = greedy(R_K, cross)
        P = symmetrized(on_states + cross.T @ K)
        # Half of it is claimed at most: rounding grows along with a diverging P.
        bound = float(np.vdot(P, model.initial_covariance)) / 2
        if bound > enough or not np.abs(P).max() < 1e100:
            break
    return bound, K
