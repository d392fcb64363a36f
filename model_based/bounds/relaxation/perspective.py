"""The least of a quadratic over all sparse gains, bounded by the perspective relaxation's dual.

In units where R ⪰ I and S ⪰ I, split the Hessian as R ⊗ S = I + H. Replacing the part in H by its
tangent at any E leaves a sum over links, so with Λ = H(E) every gain within the limits has::

    quadratic(K) ≥ least − ⟨E + Λ, Λ⟩ + Σ over the dropped entries of (centre − Λ)²

An ascent looks for a good E. Where it stops changes how tight the bound is, never its truth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigvalsh, solve_triangular

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.budget.limits import PRICE_SLACK, Limits
from sparsegain.curvature import inverse
from sparsegain.model_based.bounds.relaxation.optimum import Quadratic, square_root

# Past this condition number, rounding would spoil the tangent by more than _ROUNDING.
_CONDITION = 1e9
_ROUNDING = 1e-6
# The barrier's weight, and its fall at each step: to a hundredth within ten.
_FIRST_BARRIER, _BARRIER_FALL = 0.3, 0.7


@dataclass(frozen=True, eq=False)
class Separable:
    """A bound that is ``base`` plus the ``worth`` of each link that a gain does without."""

    base: float
    worth: Array

    def within(self, limits: Limits) -> float:
        """The bound for all gains within the limits."""
        return self.base + float(np.vdot(1 - _best_shares(limits, self.worth), self.worth))

    def by_count(self, offered: Mask, structure: str) -> Array:
        """The bounds for at most 0, 1, 2, … of the links, actuators or sensors on offer."""
        worth = self.worth * offered
        if structure != "links":
            worth = worth.sum(axis=1 if structure == "actuators" else 0)
        dropped = np.append(np.cumsum(np.sort(worth, axis=None))[::-1], 0.0)
        return self.base + float(self.worth[~offered].sum()) + dropped


@dataclass(frozen=True, eq=False)
class _Factor:
    """M = L·whitened·L' with whitened ⪰ I and a block-diagonal L. None stands for the identity."""

    L: Array
    whitened: Array | None = None
    inverse: Array | None = None

    @classmethod
    def of(cls, M: Array, blocks: Indices, steps: int) -> Self:
        if not blocks.any() or not M.any():
            return cls(square_root(M))
        live = np.flatnonzero(M.diagonal() > 0)
        sizes = np.sqrt(M.diagonal()[live])
        inside, L = np.ix_(live, live), np.zeros_like(M)
        scaled, same = M[inside] / np.outer(sizes, sizes), blocks[live, None] == blocks[live]
        try:
            np.linalg.cholesky(scaled - np.eye(len(live)) / _CONDITION)
        except np.linalg.LinAlgError:
            return cls(L)  # no block-diagonal matrix but zero lies below a singular one
        # Each block takes the shape of what is left of it when all others are known.
        precision = inverse(scaled)
        if same.sum() == len(live):
            root = np.diag(precision.diagonal() ** -0.5)
            scaled = scaled * np.outer(1 / root.diagonal(), 1 / root.diagonal())
        else:
            root = np.linalg.cholesky(inverse(precision * same))
            scaled = solve_triangular(
                root, solve_triangular(root, scaled, lower=True).T, lower=True
            )
        shape = np.sqrt(_largest_diagonal(scaled, steps))
        root, scaled = root * shape, scaled / np.outer(shape, shape)
        whitened, inverted = np.eye(len(M)), np.eye(len(M))
        L[inside], whitened[inside], inverted[inside] = (
            sizes[:, None] * root,
            scaled,
            inverse(scaled),
        )
        return cls(L, whitened, inverted)


class Relaxation:
    """The relaxation of one quadratic, for choosing links, whole actuators or whole sensors.

    ``shaping`` is the number of steps spent on moving more of the Hessian into its separable part.
    """

    def __init__(self, quadratic: Quadratic, limits: Limits, unit: str, shaping: int = 0) -> None:
        self._quadratic, wiring = quadratic, limits.wiring
        self._shape, self._links = limits.offered.shape, wiring.groups("links")
        rows = _blocks(wiring.actuator_of_row * (unit != "sensors"), limits.allowed)
        columns = _blocks(wiring.sensor_of_column * (unit != "actuators"), limits.allowed.T)
        self._left = _Factor.of(quadratic.R, rows, shaping)
        self._right = _Factor.of(quadratic.S, columns, shaping)
        self._centre = self._left.L.T @ quadratic.centre @ self._right.L
        self._allowed = limits.allowed
        self._E, self._slope = np.zeros_like(self._centre), np.zeros_like(self._centre)

    def ascend(self, limits: Limits, steps: int) -> Separable:
        """The best bound met in some steps, which go on from where the last call stopped."""
        left, right, centre = self._left, self._right, self._centre
        best, best_E, shares = -np.inf, self._E, np.zeros(self._shape)
        for step in range(steps + 1):
            bound = self._separable(self._E, self._slope)
            choice = _best_shares(limits, bound.worth)
            if (value := bound.base + np.vdot(1 - choice, bound.worth)) > best:
                best, best_E = value, self._E
            if step == steps or (left.inverse is None and right.inverse is None):
                break
            # The running mean settles on the fractional pattern that solves the relaxation.
            shares += 2 / (step + 2) * (choice - shares)
            kept = shares.take(self._links) * self._allowed
            residual = kept * (centre - self._slope) - centre - self._E
            change = _sandwich(left.inverse, residual, right.inverse)
            self._E, self._slope = self._E + change, self._slope + residual - change
        # The running slope has gathered the error of the inverses, so the bound takes a fresh one.
        return self._separable(best_E, _sandwich(left.whitened, best_E, right.whitened) - best_E)

    def at_centre(self) -> Separable:
        """The bound for E = 0, which is the best one where next to nothing is dropped."""
        return self._separable(*np.zeros((2, *self._centre.shape)))

    def gain(self) -> Array:
        """A dense gain near the least of the relaxation."""
        change = _right_divided(_right_divided(self._E, self._right.L).T, self._left.L).T
        return self._quadratic.centre + change

    def _separable(self, E: Array, slope: Array) -> Separable:
        squares = (1 - _ROUNDING) * (self._centre - slope) ** 2
        base = self._quadratic.least - (1 + _ROUNDING) * np.vdot(E + slope, slope)
        base += np.vdot(squares, ~self._allowed)
        worth = np.bincount(self._links.ravel(), (squares * self._allowed).ravel())
        return Separable(float(base), worth.reshape(self._shape).astype(float, copy=False))


def _largest_diagonal(M: Array, steps: int) -> Array:
    """A d with diag(d) ⪯ M, whose product is raised by some steps of a barrier method."""

    def fitted(d: Array) -> Array:
        least = eigvalsh(M / np.sqrt(np.outer(d, d)), subset_by_index=(0, 0))[0]
        return (1 - _ROUNDING) * least * d

    d, barrier = fitted(np.ones(len(M))), _FIRST_BARRIER
    if not steps:
        return d
    d = d * (1 - barrier / 2)
    for _ in range(steps):
        # Newton's step for Σ log d + barrier·log det(M − diag(d)), in shares of d.
        slack = inverse(M / np.sqrt(np.outer(d, d)) - np.eye(len(d)))
        step = np.linalg.solve(np.eye(len(d)) + barrier * slack**2, 1 - barrier * slack.diagonal())
        # A step shorter than 1 in the barrier's own norm stays inside.
        length = np.sqrt(max(step @ slack**2 @ step, np.abs(step).max() ** 2))
        d, barrier = d * (1 + step / max(1.0, 1.1 * length)), barrier * _BARRIER_FALL
    return fitted(d)


def _blocks(owners: Indices, allowed: Mask) -> Indices:
    """Numbers the rows that a gain keeps or drops together: of one owner, and allowed alike."""
    numbers: dict[tuple[int, bytes], int] = {}
    keys = zip(owners.tolist(), map(bytes, np.packbits(allowed, axis=1)), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _sandwich(left: Array | None, X: Array, right: Array | None) -> Array:
    X = X if left is None else left @ X
    return X if right is None else X @ right


def _right_divided(X: Array, L: Array) -> Array:
    """Y with YL = X, or as near as a singular L allows."""
    diagonal = L.diagonal()
    if np.count_nonzero(L) == np.count_nonzero(diagonal):
        return X / np.where(diagonal != 0, diagonal, np.inf)
    try:
        return np.linalg.solve(L.T, X.T).T
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(L.T, X.T)[0].T


def _best_shares(limits: Limits, worth: Array) -> Array:
    """A share from 0 to 1 of each link, worth at least as much as any pattern that fits."""
    return min(_relaxed_choices(limits, worth), key=lambda shares: np.vdot(shares, worth))


def _relaxed_choices(limits: Limits, worth: Array) -> Iterator[Array]:
    """The best choice under a few of the limits at a time."""
    by_row = _largest(worth, min(limits.per_actuator, limits.sensors), 1) & limits.offered
    by_column = _largest(worth, limits.actuators, 0) & limits.offered
    for axis, kept, lines in ((1, by_row, limits.actuators), (0, by_column, limits.sensors)):
        if axis == 0 and min(limits.actuators, limits.sensors) == math.inf:
            break
        left = worth * kept
        yield 1.0 * (kept & _largest(left.sum(axis, keepdims=True), lines, 1 - axis))
        if limits.links < math.inf:
            yield 1.0 * (kept & _largest(left.ravel(), limits.links, 0).reshape(left.shape))
    if limits.prices is not None and limits.price < math.inf:
        links, actuators, sensors = limits.prices
        # No pattern pays less than this: each link bears a share of its two ends' prices.
        borne = links + actuators[:, None] * _shares(worth, 1) + sensors * _shares(worth, 0)
        yield _knapsack(worth, borne, limits.price * (1 + PRICE_SLACK)) * limits.offered


def _largest(values: Array, count: float, axis: int) -> Mask:
    """A mask of the ``count`` largest values along an axis."""
    dropped = values.shape[axis] - count
    mask = np.full(values.shape, count > 0)
    if count > 0 and dropped > 0:
        order = np.argpartition(values, int(dropped), axis)
        np.put_along_axis(mask, order.take(np.arange(int(dropped)), axis), False, axis)
    return mask


def _shares(worth: Array, axis: int) -> Array:
    return worth / np.maximum(worth.sum(axis, keepdims=True), np.finfo(float).tiny)


def _knapsack(worth: Array, price: Array, capacity: float) -> Array:
    """The best shares that ``capacity`` buys, when a part of an item costs that part."""
    shares, priced = np.ones(worth.shape), np.flatnonzero(price)
    order = priced[np.argsort(price.flat[priced] / np.maximum(worth.flat[priced], 1e-200))]
    prices = price.flat[order]
    left = capacity - (np.cumsum(prices) - prices)
    shares.flat[order] = np.clip(left, 0, prices) / prices
    return shares
