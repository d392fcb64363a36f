"""Array types, the checks of a user's input, and operations on symmetric matrices."""

from __future__ import annotations

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sparsegain.errors import InputError

Array: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

# What a matrix loses when it is printed with nine digits, as other programs export it.
ROUNDING = 1e-8
# A diagonal entry this far below the largest may itself be rounding, so it sets no scale.
_SMALLEST_SCALE = 1e-7
# The product of two such shares is still a normal number in single precision.
_NEGLIGIBLE = 1e-16
# Columns at a time in a symmetric product. Fewer would skip more, but slow BLAS down.
_PANEL = 192


def as_array(name: str, value: Any) -> Array:
    """A finite float64 copy of an array, nested lists, a number or a SciPy sparse matrix."""
    # The usual case comes first: on a small system the checks below cost as much as a solve.
    if type(value) is np.ndarray and value.dtype == np.float64:
        copy = value.copy()
        if np.count_nonzero(np.isfinite(copy)) == copy.size:
            return copy
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "biufcO":
            raise TypeError
        imaginary = raw.dtype.kind == "c" and bool(raw.imag.any())
        with np.errstate(over="ignore"):
            array = np.array(raw.real, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of numbers with rows of equal length") from None
    if imaginary:
        raise InputError(f"{name} has complex entries; it must be real")
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        what = "NaN" if np.isnan(np.atleast_1d(array)[tuple(where)]) else "an infinite value"
        raise InputError(f"{name} has {what} at {where}; every entry must be finite")
    return array


def as_matrix(name: str, value: Any, shape: tuple[int, int]) -> Array:
    """A matrix of the given shape. A number or a flat list may stand for one row or column."""
    matrix = as_array(name, value)
    if matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]:
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}, but this system needs {shape}")
    return matrix


def as_mask(name: str, value: Any, shape: tuple[int, int]) -> Mask:
    """True where a matrix of the given shape is nonzero."""
    return as_matrix(name, value, shape) != 0


def as_weight(name: str, value: Any, size: int, *, definite: bool = False) -> Array:
    """A symmetric positive semidefinite matrix. A number or a vector means that diagonal."""
    if value is None:
        return np.eye(size)
    matrix = as_array(name, value)
    if matrix.size == 1 or matrix.shape in ((size,), (1, size), (size, 1)):
        matrix = np.diag(np.broadcast_to(matrix.ravel(), size))
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {matrix.shape}, but this system needs {(size, size)}")
    asymmetry = np.abs(_unit_free(matrix - matrix.T, matrix))
    if asymmetry.max() > ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"{name} is not symmetric: {name}[{i}, {j}] = {matrix[i, j]:.9g}, "
            f"but {name}[{j}, {i}] = {matrix[j, i]:.9g}"
        )
    matrix = symmetrized(matrix)
    if not (is_definite(matrix) if definite else is_semidefinite(matrix)):
        kind = "definite" if definite else "semidefinite"
        least = np.linalg.eigvalsh(matrix)[0]
        raise InputError(f"{name} must be positive {kind}, but has the eigenvalue {least:.6g}")
    return matrix


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is at least zero, or above zero if ``positive``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number < 0 or (positive and number == 0):
        rule = "be positive" if positive else "not be negative"
        raise InputError(f"{name} must {rule}, but is {number:g}")
    return number


def as_count(name: str, value: Any, *, positive: bool = False) -> int:
    """A whole number that is at least zero, or at least one if ``positive``. 1e5 counts as one."""
    number = as_number(name, value, positive=positive)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number:g}")
    return int(value)


def symmetrized(matrix: Array) -> Array:
    return matrix / 2 + matrix.T / 2


def is_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive definite. Cholesky's verdict is free of units."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix).diagonal()).all())
    except np.linalg.LinAlgError:
        return False


def is_semidefinite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, up to rounding."""
    return is_definite(_unit_free(matrix, matrix) + ROUNDING * np.eye(len(matrix)))


def converted(array: Array, dtype: DTypeLike) -> Array:
    """A copy in another precision, without entries so small that products would be subnormal."""
    copy = array.astype(dtype)
    if copy.dtype == np.float32 and copy.size:
        size = np.abs(copy)
        copy[size < _NEGLIGIBLE * size.max()] = 0
    return copy


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def _unit_free(matrix: Array, reference: Array) -> Array:
    floor = _SMALLEST_SCALE * (np.abs(reference).max() or 1.0)
    scale = np.sqrt(np.maximum(np.abs(reference.diagonal()), floor))
    return matrix / scale / scale[:, None]


def symmetric_product(left: Array, right: Array) -> Array:
    """left' right, where that is known to be symmetric, which saves up to half of the work."""
    n = left.shape[1]
    if n < 2 * _PANEL:
        return left.T.dot(right)
    product = np.empty((n, n), dtype=right.dtype)
    for start in range(0, n, _PANEL):
        stop = start + _PANEL
        np.matmul(left[:, start:stop].T, right[:, start:], out=product[start:stop, start:])
        product[stop:, start:stop] = product[start:stop, stop:].T
    return product


def congruence(M: Array, X: Array) -> Array:
    """M'XM for a symmetric X."""
    return symmetric_product(M, X.dot(M))


def quadratic_forms(vectors: Array, X: Array) -> Array:
    """v'Xv for each row v, and a symmetric X."""
    n = len(X)
    if n < 2 * _PANEL:
        return np.vecdot(vectors @ X, vectors)
    forms = np.zeros(len(vectors), dtype=X.dtype)
    for start in range(0, n, _PANEL):
        panel = X[start:, start : start + _PANEL].copy()
        panel[_PANEL:] *= 2
        forms += np.vecdot(vectors[:, start:] @ panel, vectors[:, start : start + _PANEL])
    return forms
