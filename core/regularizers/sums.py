"""Weighted sums of regularizers, among them the sparse group lasso."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_number
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.regularizers.base import Regularizer
from sparsegain.regularizers.group_lasso import GroupLasso
from sparsegain.regularizers.groups import GroupNorm
from sparsegain.regularizers.l1 import L1
from sparsegain.wiring import Packing

# Dykstra's algorithm converges only linearly, and slowly where the steps differ by decades.
_PASSES = 20_000
# Changes as a share of the gain: rounding error, and what a descent's tolerance would notice.
_SETTLED, _DOUBTFUL = 1e-13, 1e-6

_Term = tuple[float, Regularizer]


class WeightedSum(Regularizer):
    """Σ_k w_k g_k(K), which is also what ``+`` and ``*`` make of regularizers.

    The Huber form is the weighted sum of the terms' Huber forms.

    Parameters
    ----------
    terms
        The regularizers g_k.
    weights
        One for each; 1 by default.

    Raises
    ------
    InputError
        If there is no term, or the weights do not match the terms.

    Examples
    --------
    >>> from sparsegain.regularizers import L1, MaxNorm, WeightedSum
    >>> WeightedSum([L1(), MaxNorm("columns")], [1, 2])
    1 * L1() + 2 * MaxNorm('columns')
    """

    def __init__(self, terms: Iterable[Regularizer], weights: Iterable[float] | None = None):
        terms = list(terms)
        factors = [1.0] * len(terms) if weights is None else list(weights)
        if not terms or not all(isinstance(term, Regularizer) for term in terms):
            raise InputError("a weighted sum needs one or more Regularizer objects")
        if len(factors) != len(terms):
            raise InputError(f"there are {len(factors)} weights for {len(terms)} regularizers")
        self._terms: list[_Term] = []
        for factor, term in zip(factors, terms, strict=True):
            outer = as_number("the weight of a regularizer", factor)
            inner = term._terms if isinstance(term, WeightedSum) else [(1.0, term)]
            self._terms += [(outer * weight, part) for weight, part in inner]

        structures = {term.structure for weight, term in self._terms if weight > 0}
        self.structure = structures.pop() if len(structures) == 1 else "links"
        self.takes_step_arrays = all(term.takes_step_arrays for _, term in self._terms)
        # The prox of a group norm keeps signs and zeros, so soft thresholding may simply go first.
        ours = all(isinstance(term, L1 | GroupNorm) for _, term in self._terms)
        used = [(weight, term) for weight, term in self._terms if weight > 0]
        self._first = [(weight, term) for weight, term in used if ours and isinstance(term, L1)]
        self._rest = [pair for pair in used if pair not in self._first]

    def value(self, K: Array) -> float:
        return sum(weight * term.value(K) for weight, term in self._terms)

    def subgradient(self, K: Array) -> Array:
        return np.sum([weight * term.subgradient(K) for weight, term in self._terms], axis=0)

    def prox(self, K: Array, step: float | Array) -> Array:
        X = np.array(K, dtype=np.float64)
        if len(self._rest) > 1:
            return _dykstra(self._rest, _in_turn(self._first, X, step), step)
        return _in_turn([*self._first, *self._rest], X, step)

    def huber(self, K: Array, phi: float) -> float:
        return sum(weight * term.huber(K, phi) for weight, term in self._terms)

    def huber_gradient(self, K: Array, phi: float) -> Array:
        slopes = [weight * term.huber_gradient(K, phi) for weight, term in self._terms]
        return np.sum(slopes, axis=0)

    def stiffness(self, K: Array, phi: float) -> Array:
        return np.sum([weight * term.stiffness(K, phi) for weight, term in self._terms], axis=0)

    def reweighted(self, K: Array) -> WeightedSum:
        terms = [term.reweighted(K) for _, term in self._terms]
        return WeightedSum(terms, [weight for weight, _ in self._terms])

    def packed(self, packing: Packing) -> WeightedSum:
        terms = [term.packed(packing) for _, term in self._terms]
        return WeightedSum(terms, [weight for weight, _ in self._terms])

    def __repr__(self) -> str:
        return " + ".join(f"{weight:g} * {term!r}" for weight, term in self._terms)


class SparseGroupLasso(WeightedSum):
    """(1 − μ) · l1 + μ · group lasso.

    Parameters
    ----------
    groups
        As for ``GroupLasso``.
    mu
        μ, from 0 to 1.

    Raises
    ------
    InputError
        If μ is outside that range.

    References
    ----------
    Simon, Friedman, Hastie and Tibshirani, "A sparse-group lasso", 2013.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.regularizers import SparseGroupLasso
    >>> SparseGroupLasso("rows", mu=0.5).value(np.array([[3.0, -4.0]]))
    6.0
    """

    def __init__(self, groups: str | ArrayLike = "rows", mu: float = 0.5) -> None:
        mu = as_number("mu", mu)
        if mu > 1:
            raise InputError(f"mu must lie between 0 and 1, but is {mu:g}")
        super().__init__([L1(), GroupLasso(groups)], [1 - mu, mu])


def _in_turn(terms: Sequence[_Term], X: Array, step: float | Array) -> Array:
    for weight, term in terms:
        X = term.prox(X, weight * step)
    return X


def _dykstra(terms: Sequence[_Term], K: Array, step: float | Array) -> Array:
    """The prox of a sum, by Dykstra's algorithm: each term in turn revises its correction to K."""
    X, scale = K, np.abs(K).max()
    corrections = [np.zeros_like(K) for _ in terms]
    for _ in range(_PASSES):
        change, kept = 0.0, np.ones(K.shape, dtype=bool)
        for k, (weight, term) in enumerate(terms):
            released = X + corrections[k]
            revised = term.prox(released, weight * step)
            change = max(change, np.abs(revised - X).max())
            X, corrections[k] = revised, released - revised
            kept &= X != 0
        if change <= _SETTLED * scale:
            break
    if change > _DOUBTFUL * scale:
        message = f"the prox of a sum is accurate only to about {change / scale:.0e}"
        warnings.warn(message, SparsegainWarning, stacklevel=3)
    # The terms now agree to rounding, but each has made only its own zeros exact.
    return np.where(kept, X, 0.0)
