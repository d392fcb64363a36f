"""Multiplicative noise Σ δ_i M_i with independent zero-mean δ_i, as dense or factored terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sparsegain.arrays import (
    Array,
    as_array,
    congruence,
    converted,
    frozen,
    quadratic_forms,
    symmetric_product,
)
from sparsegain.errors import InputError
from sparsegain.runtime.limits import require_memory


class Noise(ABC):
    """Directions M_i of one ``shape``, with the ``variance`` α_i of each."""

    variance: Array
    shape: tuple[int, int]

    def __len__(self) -> int:
        return len(self.variance)

    @abstractmethod
    def directions(self) -> Array:
        """The M_i as one dense (count, rows, columns) array. Large for rank-one noise."""

    @abstractmethod
    def sizes(self) -> Array:
        """The squared Frobenius norm of each M_i."""

    @abstractmethod
    def entry_variances(self) -> Array:
        """Σ α_i M_i ∘ M_i: the variance of each entry of the noisy matrix."""

    def total_variance(self) -> float:
        """The sum of ``entry_variances``."""
        return float(self.variance @ self.sizes())

    def standardized(self) -> Array:
        """The dense directions √α_i M_i, whose noises have variance 1."""
        return np.sqrt(self.variance)[:, None, None] * self.directions()

    def forward(self, X: Array) -> Array:
        """Σ α_i M_i X M_i', for a symmetric X: it carries a second moment one step on."""
        return self.transposed().adjoint(X)

    @abstractmethod
    def adjoint(self, P: Array) -> Array:
        """Σ α_i M_i' P M_i, for a symmetric P: it carries a cost one step back."""

    @abstractmethod
    def act(self, draws: Array, vectors: Array) -> Array:
        """Row b is Σ_i draws[b, i] M_i vectors[b]. The draws must already have the variances."""

    @abstractmethod
    def times(self, K: Array) -> Self:
        """The noise with directions M_i K. Directions that vanish may be left out."""

    @abstractmethod
    def transposed(self) -> Self:
        """The noise with directions M_i'."""

    @abstractmethod
    def rescaled(self, rows: Array, columns: Array) -> Self:
        """The noise with directions diag(rows) M_i diag(columns)."""

    def with_variance(self, variance: Array) -> Self:
        """The same directions with these variances, which are not checked."""
        return self._replace(variance=variance)

    def scaled(self, factor: float) -> Self:
        """The noise with all variances times ``factor``."""
        return self._replace(variance=factor * self.variance)

    def astype(self, dtype: DTypeLike) -> Self:
        """The noise in another floating-point precision."""
        state = self.__getstate__()
        del state["shape"]
        return self._replace(**{name: converted(value, dtype) for name, value in state.items()})

    def _replace(self, **changes: Any) -> Self:
        # Skips the checks: solvers derive a new noise from a checked one at every evaluation.
        new = object.__new__(type(self))
        new.__setstate__(self.__getstate__() | changes)
        return new

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stacks"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value) if isinstance(value, np.ndarray) else value

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("noise is immutable")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} directions of shape {self.shape})"


class DenseNoise(Noise):
    """Noise given by a (count, rows, columns) array of directions and their variances."""

    _directions: Array

    def __init__(self, directions: ArrayLike, variance: ArrayLike) -> None:
        stack = as_array("the array of directions", directions)
        if stack.ndim != 3:
            raise InputError(f"noise directions need 3 dimensions, but have shape {stack.shape}")
        variance = as_variance("the noise variance", variance, len(stack))
        self.__setstate__({"_directions": stack, "variance": variance, "shape": stack.shape[1:]})

    def directions(self) -> Array:
        return self._directions

    def sizes(self) -> Array:
        return np.einsum("kij,kij->k", self._directions, self._directions)

    def entry_variances(self) -> Array:
        return np.tensordot(self.variance, self._directions**2, 1)

    def adjoint(self, P: Array) -> Array:
        beside, weighted = self._stacks
        return weighted.dot(P.dot(beside).reshape(-1, self.shape[1]))

    @cached_property
    def _stacks(self) -> tuple[Array, Array]:
        """The directions laid out so that the whole sum takes two matrix products."""
        beside = self._directions.transpose(1, 0, 2).copy()
        weighted = (self.variance[:, None] * beside).reshape(-1, self.shape[1]).T.copy()
        return beside.reshape(self.shape[0], -1), weighted

    def act(self, draws: Array, vectors: Array) -> Array:
        images = vectors @ self._directions.reshape(-1, self.shape[1]).T
        return (draws[:, None, :] @ images.reshape(len(vectors), len(self), self.shape[0]))[:, 0]

    def times(self, K: Array) -> Self:
        directions = self._directions @ K
        live = directions.any(axis=(1, 2))
        return self._replace(
            _directions=directions[live],
            variance=self.variance[live],
            shape=(self.shape[0], K.shape[1]),
        )

    def transposed(self) -> Self:
        return self._replace(_directions=self._directions.mT.copy(), shape=self.shape[::-1])

    def rescaled(self, rows: Array, columns: Array) -> Self:
        return self._replace(_directions=rows[:, None] * self._directions * columns)


class _FactoredNoise(Noise):
    """Noise that is built from the outer products of ``left[k]`` and ``right[k]``."""

    left: Array
    right: Array

    def transposed(self) -> Self:
        return self._replace(left=self.right, right=self.left, shape=self.shape[::-1])

    def rescaled(self, rows: Array, columns: Array) -> Self:
        return self._replace(left=self.left * rows, right=self.right * columns)


class RankOneNoise(_FactoredNoise):
    """Noise whose direction i is the outer product of ``left[i]`` and ``right[i]``.

    Edge and actuator noise has this form, which takes n² memory where dense directions would take
    n³. It may stand for ``A_noise`` or ``B_noise`` of a ``System``.

    Parameters
    ----------
    left, right
        The factors, (count, rows) and (count, columns).
    variance
        One variance for each direction, or one for all.

    Raises
    ------
    InputError
        If the shapes do not fit, an entry is not finite, or a variance is negative.

    Examples
    --------
    >>> from sparsegain import RankOneNoise
    >>> RankOneNoise(left=[[1, -1]], right=[[1, 2]], variance=0.01).directions()
    array([[[ 1.,  2.],
            [-1., -2.]]])
    """

    def __init__(self, left: ArrayLike, right: ArrayLike, variance: ArrayLike) -> None:
        U, V = as_array("the left factor", left), as_array("the right factor", right)
        if U.ndim != 2 or V.ndim != 2 or len(U) != len(V):
            raise InputError(
                "rank-one noise needs one row of each factor for every direction, "
                f"but the factors have shapes {U.shape} and {V.shape}"
            )
        variance = as_variance("the noise variance", variance, len(U))
        shape = (U.shape[1], V.shape[1])
        self.__setstate__({"left": U, "right": V, "variance": variance, "shape": shape})

    def directions(self) -> Array:
        require_memory(8 * len(self) * self.shape[0] * self.shape[1], "the dense noise directions")
        return self.left[:, :, None] * self.right[:, None, :]

    def sizes(self) -> Array:
        return np.vecdot(self.left, self.left) * np.vecdot(self.right, self.right)

    def entry_variances(self) -> Array:
        return (self.variance * self.left.T**2) @ self.right**2

    def adjoint(self, P: Array) -> Array:
        weights = self.variance * quadratic_forms(self.left, P)
        return symmetric_product(self.right, weights[:, None] * self.right)

    def act(self, draws: Array, vectors: Array) -> Array:
        return (draws * (vectors @ self.right.T)) @ self.left

    def times(self, K: Array) -> Self:
        right = self.right @ K
        # Under a sparse gain most actuators are idle, and their noise with them.
        live = right.any(axis=1)
        return self._replace(
            left=self.left[live],
            right=right[live],
            variance=self.variance[live],
            shape=(self.shape[0], K.shape[1]),
        )


class LowRankNoise(_FactoredNoise):
    """Noise whose direction r is Σ_k mixing[k, r] outer(left[k], right[k]).

    This is rank-one noise with a correlation. The terms' ``covariance`` is all that moments need.
    """

    mixing: Array
    covariance: Array

    def __init__(self, left: Array, right: Array, mixing: Array) -> None:
        factors = {"left": left, "right": right, "shape": (left.shape[1], right.shape[1])}
        moments = {"variance": np.ones(mixing.shape[1]), "covariance": mixing @ mixing.T}
        self.__setstate__(factors | moments | {"mixing": mixing})

    def directions(self) -> Array:
        return np.tensordot(self.mixing.T, self._terms().directions(), 1)

    def sizes(self) -> Array:
        return np.vecdot(self.mixing.T @ self._overlaps(), self.mixing.T)

    def entry_variances(self) -> Array:
        """As if the terms were independent, which gives each entry's order of size."""
        return self._terms().entry_variances()

    def total_variance(self) -> float:
        return float(np.vdot(self.covariance, self._overlaps()))

    def adjoint(self, P: Array) -> Array:
        weights = self.covariance * congruence(self.left.T, P)
        return congruence(self.right, weights)

    def act(self, draws: Array, vectors: Array) -> Array:
        return self._terms().act(draws @ self.mixing.T, vectors)

    def times(self, K: Array) -> Self:
        return self._replace(right=self.right @ K, shape=(self.shape[0], K.shape[1]))

    def with_variance(self, variance: Array) -> Self:
        return self._replace(variance=variance, covariance=self.mixing * variance @ self.mixing.T)

    def scaled(self, factor: float) -> Self:
        return self._replace(variance=factor * self.variance, covariance=factor * self.covariance)

    def _terms(self) -> RankOneNoise:
        return RankOneNoise(self.left, self.right, self.covariance.diagonal())

    def _overlaps(self) -> Array:
        return (self.left @ self.left.T) * (self.right @ self.right.T)


def combined(*noises: Noise) -> tuple[Noise, ...]:
    """The same total noise in as few terms as possible, since each term costs a call."""
    live = [noise for noise in noises if noise.variance.any()]
    dense = [noise for noise in live if isinstance(noise, DenseNoise)]
    if len(dense) < 2:
        return tuple(live)
    joined = dense[0]._replace(
        _directions=np.concatenate([noise.directions() for noise in dense]),
        variance=np.concatenate([noise.variance for noise in dense]),
    )
    return (joined, *(noise for noise in live if noise not in dense))


def as_variance(name: str, value: ArrayLike, count: int) -> Array:
    """One variance for each of ``count`` directions; a single number serves all."""
    variance = np.atleast_1d(as_array(name, value).squeeze())
    if variance.size == 1:
        variance = np.full(count, variance[0])
    if variance.size != count or (count and variance.ndim != 1):
        raise InputError(f"{name} has shape {variance.shape}, but there are {count} directions")
    if (variance < 0).any():
        raise InputError(f"{name} must not be negative, but holds {variance.min():g}")
    return variance.ravel()


def as_noise(matrix: str, directions: Any, variance: Any, shape: tuple[int, int]) -> Noise:
    """The noise on ``matrix`` ("A" or "B") from the two keywords of ``System`` that give it."""
    name, variance_name = f"{matrix}_noise", f"{matrix}_variance"
    if isinstance(directions, Noise):
        if directions.shape != shape:
            raise InputError(f"{name} has shape {directions.shape}, but {matrix} has {shape}")
        if variance is None:
            return directions
        return directions.with_variance(as_variance(variance_name, variance, len(directions)))
    if isinstance(directions, list | tuple):
        directions = [item.toarray() if hasattr(item, "toarray") else item for item in directions]
    stack = as_array(name, [] if directions is None else directions)
    if stack.size == 0:
        if variance is not None and as_array(variance_name, variance).any():
            raise InputError(f"{variance_name} is given without its directions, {name}")
        return DenseNoise(np.zeros((0, *shape)), [])
    if variance is None:
        raise InputError(f"{name} is given without its variances, {variance_name}")
    flat = 1 in shape and (shape == (1, 1) or stack.shape[-1:] == (max(shape),))
    if stack.shape == shape or (flat and stack.ndim < 3):
        stack = stack.reshape(-1, *shape)
    if stack.shape[1:] != shape:
        raise InputError(
            f"{name} has shape {stack.shape}, but {matrix} has {shape}, "
            f"so it needs (directions, {shape[0]}, {shape[1]})"
        )
    return DenseNoise(stack, as_variance(variance_name, variance, len(stack)))
