"""Sparse A and B from transitions, with each state's neighbours found from the data.

Every state is fitted to the same steps, so the steps needed grow only as the logarithm of the
plant's size. A state's candidates are the signals that its residual is most correlated with, which
must pass a test that allows for the whole search, and its neighbours' neighbours, which are few
and need much less evidence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.local.stepwise import (
    Candidates,
    most_correlated,
    most_entries,
    select,
)
from sparsegain.agents.statistics.resampling import subsample
from sparsegain.arrays import Array, Indices
from sparsegain.results import OperatingPoint

# Whether each round searches all the signals, which is the one part whose time grows as n².
# And its precision: single is twice as fast, and good enough to find the candidates.
_ROUNDS = ((True, np.float32), (False, np.float32), (True, np.float32), (False, np.float64))
# The last two are repeated up to so many times, while the fit misses this share of the changes.
_MORE, _ENOUGH = 2, 0.004
# A search takes at least so many steps, and otherwise as many as these products allow.
_SEARCH_STEPS, _SEARCH_PRODUCTS = 1200, 3e10
# A round's new candidates for each state: from the search, and from so many neighbours' own.
_FOUND, _NEAR, _NEIGHBOURS = 16, 40, 12
# The t statistics that a near signal must pass, and a constant where the data has no offset.
_NEAR_T, _CONSTANT_T = 2.3, 7.0
# No step's noise counts as less than this share of what is usual for its size. Late steps of an
# episode can have almost none, and a few of them would otherwise decide the fit.
_LEAST_NOISE = 0.003
# A step is loud for a state if its signals hold this many times their usual energy.
_LOUD = 8.0
# Data has an offset if a signal's mean is past this share of its root mean square.
_OFFSET = 0.5
# A point of rest within this share of the signals' sizes is the origin. A few rows in thousands
# take a tiny constant in place of a slow mode that lies far away.
_NO_OFFSET = 0.1
# The states, and the inputs, on which the fit is checked.
_CHECKED = 256


class LocalFit:
    """x' − x = Θ·(x, u, 1), in deviations from ``centre`` and in units of ``scale``.

    ``graph`` is a sparse (n, n) matrix whose entries mark the states that are likely neighbours.

    Attributes
    ----------
    Z, Y, residuals
        The signals, the changes of the states, and what the fit leaves of those. Each has one
        column a step, which is weighted by the inverse of the size of that step's noise.
    """

    def __init__(self, data: Transitions, graph: Any = None) -> None:
        self.data, (m, n) = data, data.shape
        self._tabulate()
        self.theta, self._t = sparse.eye_array(n, n + m + 1, format="csr"), np.full(n, np.inf)
        self.residuals, self._even = self.Y, 1 / _sizes(self.Z[:-1])
        self._reweight(self._even)
        links = sparse.csr_array((n, n)) if graph is None else graph
        for done, (searches, dtype) in enumerate(_ROUNDS + _ROUNDS[2:] * _MORE):
            if done >= len(_ROUNDS) and searches and self.missed_share(lag=False) < _ENOUGH:
                break
            candidates = self._candidates(links, searches)
            self.theta, self._t, self.residuals = select(self.Z, self.Y, candidates, dtype)
            self._reweight(self._noise_weights())

    def _tabulate(self) -> None:
        data, n = self.data, self.data.shape[1]
        tables = data.states, data.actions
        mean = np.concatenate([table.mean(axis=0) for table in tables])
        square = np.concatenate([np.einsum("ti,ti->i", table, table) for table in tables])
        square /= len(data)
        self.centre = mean * (mean**2 > _OFFSET**2 * square).any()
        # A quantile, since the states of an unstable plant are huge in a few steps.
        sample = data.joint(subsample(np.arange(len(data)), 2 * _CHECKED))
        self.scale = np.quantile(np.abs(sample - self.centre), 0.7, axis=0)
        spread = np.sqrt(np.maximum(square - self.centre**2, 1e-14 * square))
        self.scale = np.where(self.scale > 1e-3 * spread, self.scale, spread + (spread == 0))
        self.Z = np.ones((len(mean) + 1, len(data)), np.float32)
        self.Y = np.empty((n, len(data)), np.float32)
        for first in range(0, len(data), _CHECKED):
            steps = slice(first, first + _CHECKED)
            self.Z[:-1, steps] = ((data.joint(steps) - self.centre) / self.scale).T
            self.Y[:, steps] = ((data.next_states[steps] - data.states[steps]) / self.scale[:n]).T

    def _reweight(self, factors: Array) -> None:
        for table in (self.Z, self.Y, self.residuals)[: 2 + (self.residuals is not self.Y)]:
            table *= factors

    def _noise_weights(self) -> Array:
        """With many states, a step's own residuals tell the size of its noise."""
        noise, size = _sizes(self.residuals) ** 2, _sizes(self.Z[:-1]) ** 2
        least = max(_LEAST_NOISE, 10 / len(self.Y) * (len(self.Y) < 100))
        weights = (noise / (np.mean(noise / size) + 1e-12) + least * size) ** -0.5
        return weights.astype(np.float32)

    def _evenly(self, table: Array, steps: Indices) -> Array:
        """These steps of a table, weighted so that all steps' signals have the same size."""
        return table[:, steps] * (self._even / self.Z[-1])[steps]

    def _candidates(self, links: Any, searches: bool) -> Iterator[Candidates]:
        n, signals = self.theta.shape
        found: Any = [np.empty(0, np.intp)] * n
        if searches:
            most = max(_SEARCH_STEPS, int(_SEARCH_PRODUCTS / n / signals))
            # States that hardly change are smooth, and hide which of two neighbours acts.
            change = _sizes(self.Y) / _sizes(self.Z[:-1])
            steps = np.sort(np.argsort(-change)[: min(most, len(change) // 3)])
            Z, residuals = (self._evenly(table, steps) for table in (self.Z, self.residuals))
            found = most_correlated(Z, residuals, _FOUND)
        # Less than one false entry in all the rows: each would be a shortcut across the network,
        # and a few thousand of them fill the solver's sparse factors.
        far_t = math.sqrt(2 * math.log(n * signals))
        constant_t = 0.0 if self.centre.any() else _CONSTANT_T
        sure = self.theta.copy()
        sure.data = np.abs(sure.data) * (self._t > far_t)
        sure, used = sure[:, :-1], self.theta[:, :-1] != 0
        # States that one input moves are neighbours too.
        couplings, inputs = sure[:, :n], strongest(sure[:, n:].T, _NEIGHBOURS)
        neighbours = strongest(couplings + couplings.T + inputs.T @ inputs + links, _NEIGHBOURS)
        near = neighbours @ (sure + sparse.eye_array(n, signals - 1))
        near = strongest(near - near * used, _NEAR) + near * used
        for state, (own, close, far) in enumerate(
            zip(_rows(used), _rows(near), found, strict=True)
        ):
            close = np.union1d(close, [state])
            far = np.setdiff1d(np.append(own, far[far < signals - 1]), close)
            thresholds = np.repeat([_NEAR_T, far_t, constant_t], [len(close), len(far), 1])
            thresholds[np.searchsorted(close, state)] = 0
            rows = np.concatenate([close, far, [signals - 1]])
            yield Candidates(rows, thresholds, self._own_weights(state))

    def _own_weights(self, state: int) -> Array:
        """One over the deviation of this state's noise, whose variance is taken as a + b·load.

        A mode that lives on a few nodes makes their noise far larger than a step's usual.
        """
        entries = slice(*self.theta.indptr[state : state + 2])
        slopes, rows = self.theta.data[entries], self.theta.indices[entries]
        largest = np.argsort(-np.abs(slopes))[:_NEIGHBOURS]
        load = slopes[largest].astype(np.float32) ** 2 @ self.Z[rows[largest]] ** 2
        load += self.Z[state] ** 2
        squares, loud = self.residuals[state] ** 2, load > _LOUD * np.median(load[::7])
        if loud.all() or not (loud.any() and (usual := squares[~loud].mean())):
            return np.ones_like(load)
        return (1 + squares[loud].sum() / load[loud].sum() / usual * load) ** -0.5

    @cached_property
    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A and B, in the units of the data."""
        n = len(self.Y)
        both = sparse.csr_array(self.theta[:, :-1] * self.scale[:n, None] / self.scale)
        return both[:, :n] + sparse.eye_array(n), both[:, n:]

    def equilibrium(self, set_point: Array | None) -> OperatingPoint:
        """The fit's point of rest that is nearest to the set point, or else to the ``centre``."""
        n, target = len(self.Y), np.zeros(len(self.scale))
        freedom = np.ones(len(target))
        if set_point is not None:
            target[:n], freedom[n:] = (set_point - self.centre[:n]) / self.scale[:n], 1e3
        if (drift := self.theta @ np.append(target, 1)).any():
            moves = self.theta[:, :-1] * freedom
            target -= freedom * lsqr(moves, drift, atol=1e-10, btol=1e-10, iter_lim=5000)[0]
        if set_point is None and not self.centre.any() and np.abs(target).max() < _NO_OFFSET:
            target[:] = 0
        return OperatingPoint(*np.split(self.centre + self.scale * target, [n]))

    def missed_share(self, lag: bool) -> float:
        """The share of the states' changes that is linear in signals which the fit lacks.

        Those are the step's own, or with ``lag`` those of the step before. If the residual r is
        noise, then Σ_j (r·z_j)² has the mean Σ_t r_t²|z_t|², and the excess is what was missed.
        """
        steps = np.flatnonzero(self.data.previous >= 0) if lag else np.arange(len(self.data))
        steps, states = (
            subsample(steps, 2 * _SEARCH_STEPS),
            subsample(np.arange(len(self.Y)), _CHECKED),
        )
        Z = self._evenly(self.Z[:-1], self.data.previous[steps] if lag else steps)
        r, y = (self._evenly(table[states], steps) for table in (self.residuals, self.Y))
        excess = np.sum((r @ Z.T) ** 2) - np.sum(r**2 @ np.vecdot(Z.T, Z.T))
        whole = np.sum((y @ self._evenly(self.Z[:-1], steps).T) ** 2)
        return float(excess / whole) if whole else 0.0

    @property
    def full_share(self) -> float:
        """The share of the rows that have about as many entries as they may."""
        return float(np.mean(np.diff(self.theta.indptr) > 0.9 * most_entries(len(self.data))))

    def predictable_inputs(self, share: float) -> Indices:
        """Of a sample of the inputs, those that the states explain but for this share."""
        m, n = self.data.shape
        inputs = subsample(np.arange(m), _CHECKED)
        steps = subsample(np.arange(len(self.data)), _SEARCH_STEPS)
        X, U = self._evenly(self.Z[:n], steps), self._evenly(self.Z[n + inputs], steps)
        gain, left = sparse.csr_array((len(U), n)), U
        for _ in _ROUNDS:
            rows = map(np.union1d, _rows(gain), most_correlated(X, left, _FOUND))
            gain, _, left = select(
                X, U, [Candidates(each, np.full(len(each), 4.0)) for each in rows]
            )
        return inputs[np.vecdot(left, left) < share * np.vecdot(U, U)]


def strongest(matrix: Any, count: int) -> sparse.csr_array:
    """The ``count`` largest entries in each row of a nonnegative matrix."""
    entries = sparse.csr_array(matrix).tocoo()
    order = np.argsort(entries.row - entries.data / (2 * entries.data.max(initial=1)))
    rows = entries.row[order]
    kept = order[(np.arange(len(rows)) - np.searchsorted(rows, rows) < count)]
    kept = kept[entries.data[kept] > 0]
    places = entries.row[kept], entries.col[kept]
    return sparse.csr_array((entries.data[kept], places), shape=entries.shape)


def _rows(matrix: sparse.csr_array) -> list[Indices]:
    return np.split(matrix.indices.astype(np.intp), matrix.indptr[1:-1])


def _sizes(table: Array) -> Array:
    """The root mean square of each step, kept away from zero."""
    squares = np.einsum("it,it->t", table, table) / len(table)
    return np.sqrt(squares + 1e-6 * squares.mean() + 1e-30)
