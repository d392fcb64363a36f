"""The value of a MATLAB expression that is plain arithmetic. NaN stands for an unknown number."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparsegain.arrays import Indices
from sparsegain.envs.readers.grids.matlab_syntax import Node, NotPlain

Matrix: TypeAlias = NDArray[Any]

_LARGEST = 10_000_000  # entries of one value: above the branch table of the largest network read
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "eps": 2.0**-52}
_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "mod": np.mod,
}
_LOGIC: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def _known(matrix: Matrix) -> Matrix:
    """Refuse NaN, which may pass through arithmetic but must not decide a test or an index."""
    if np.isnan(matrix).any():
        raise NotPlain
    return matrix


def _bounded_shape(shape: Sequence[float]) -> tuple[int, ...]:
    if not all(0 <= side <= _LARGEST for side in (*shape, math.prod(shape))):
        raise NotPlain
    return tuple(map(int, shape))


def _filled(value: float, *sizes: Matrix) -> Matrix:
    shape = np.concatenate([size.ravel() for size in sizes]).tolist()
    rows, columns = _bounded_shape(shape * 2 if len(shape) == 1 else shape)
    return np.full((rows, columns), value)


def _reduced(function: Any, matrix: Matrix, dimension: Matrix | None = None) -> Matrix:
    axis = int(len(matrix) == 1) if dimension is None else (1, 2).index(dimension.item())
    return function(_known(matrix), axis=axis, keepdims=True)


def _found(matrix: Matrix) -> Matrix:
    positions = np.flatnonzero(_known(matrix).T) + 1.0
    return positions[None] if len(matrix) == 1 else positions[:, None]


def _size(matrix: Matrix, dimension: Matrix | None = None) -> Any:
    return matrix.shape if dimension is None else matrix.shape[(1, 2).index(dimension.item())]


def _entrywise(function: Any, matrix: Matrix) -> Matrix:
    return function(matrix.astype(float))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: partial(_entrywise, getattr(np, name))
        for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "acos", "floor", "ceil")
    },
    **{
        name: partial(_reduced, getattr(np, name))
        for name in ("sum", "mean", "median", "max", "min", "any", "all")
    },
    "ones": partial(_filled, 1.0),
    "zeros": partial(_filled, 0.0),
    "find": _found,
    "size": _size,
    "numel": lambda matrix: matrix.size,
    "length": lambda matrix: max(matrix.shape) if matrix.size else 0,
    "isempty": lambda matrix: not matrix.size,
    "isinf": lambda matrix: np.isinf(_known(matrix)),
    "ismember": lambda matrix, members: np.isin(_known(matrix), _known(members)),
}


@contextmanager
def _errors_as_not_plain() -> Iterator[None]:
    """Shapes that do not fit, or a wrong number of arguments, would stop MATLAB too."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        raise NotPlain from None


class Calculator:
    """Evaluates trees over named matrices, of which None is an unknown one. Raises ``NotPlain``."""

    def __init__(self, variables: Mapping[str, Matrix | None]) -> None:
        self.variables = variables

    def value(self, tree: Node, end: int | None = None) -> Matrix:
        """A two-dimensional array of floats or of truth values."""
        with _errors_as_not_plain():
            value = np.atleast_2d(self._value(tree, end))
        return value if value.dtype == bool else value.astype(float, copy=False)

    def holds(self, tree: Node) -> bool:
        condition = _known(self.value(tree))
        return bool(condition.size and condition.all())

    def positions(self, subscript: Node, length: int) -> Indices:
        """The positions, from 0, that one subscript picks along a side of this length."""
        if subscript.kind == ":":
            return np.arange(length)
        index = _known(self.value(subscript, length)).ravel(order="F")
        if index.dtype == bool:
            return np.flatnonzero(index)
        if ((index < 1) | (index > _LARGEST) | (index != np.floor(index))).any():
            raise NotPlain
        return index.astype(np.intp) - 1

    def assigned(self, matrix: Matrix, subscripts: Sequence[Node], value: Matrix | None) -> Matrix:
        """A copy of the matrix with a part set to the value, or deleted if that is None."""
        with _errors_as_not_plain():
            if len(subscripts) == 1:
                return self._assigned_by_one(matrix, subscripts[0], value)
            rows, columns = self._block(matrix, subscripts)
            return _with_part(matrix, rows, columns, value)

    def _block(self, matrix: Matrix, subscripts: Sequence[Node]) -> list[Indices]:
        return [self.positions(*side) for side in zip(subscripts, matrix.shape, strict=True)]

    def _assigned_by_one(self, matrix: Matrix, subscript: Node, value: Matrix | None) -> Matrix:
        places = self.positions(subscript, matrix.size)
        flat = _with_part(matrix.reshape(-1, 1, order="F"), places, np.arange(1), value)
        if flat.size == matrix.size:
            return flat.reshape(matrix.shape, order="F")
        if min(matrix.shape) > 1:
            raise NotPlain
        return flat if len(matrix) > 1 else flat.T

    def _value(self, tree: Node, end: int | None) -> Any:
        kind, parts = tree
        if kind == "number":
            return parts[0]
        if kind in ("name", "call"):
            return self._named(parts[0], parts[1:], end)
        if kind == "matrix":
            rows = [[self.value(entry, end) for entry in row] for row in parts]
            _bounded_shape([sum(entry.size for row in rows for entry in row)])
            rows = [[entry for entry in row if entry.size] for row in rows]
            return np.vstack([np.hstack(row) for row in rows if row] or [np.zeros((0, 0))])
        operands = [self.value(part, end) for part in parts]
        if kind == "range":
            first, last = operands[0].item(), operands[-1].item()
            step = operands[1].item() if len(operands) == 3 else 1
            count = max(math.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
            return first + step * np.arange(*_bounded_shape([count]))
        if len(operands) == 2:
            return _combined(kind, *operands)
        (operand,) = operands
        if kind in "~!":
            return _known(operand) == 0
        return operand.T if kind == "'" else operand * float(kind + "1")

    def _named(self, name: str, arguments: Sequence[Node], end: int | None) -> Any:
        if name in self.variables:
            if (matrix := self.variables[name]) is None:
                raise NotPlain
            return self._part(matrix, arguments) if arguments else matrix
        if not arguments:
            if name == "end" and end is None:
                raise NotPlain
            return (_CONSTANTS | {"true": True, "false": False, "end": end})[name]
        operands = [self.value(argument, end) for argument in arguments]
        if name in _ARITHMETIC and len(operands) == 2:
            return _combined(name, *operands)
        return _FUNCTIONS[name](*operands)

    def _part(self, matrix: Matrix, subscripts: Sequence[Node]) -> Matrix:
        if len(subscripts) > 1:
            rows, columns = self._block(matrix, subscripts)
            _bounded_shape([len(rows), len(columns)])
            return matrix[np.ix_(rows, columns)]
        part = matrix.ravel(order="F")[self.positions(subscripts[0], matrix.size)][:, None]
        if subscripts[0].kind == ":":
            return part
        # A vector keeps its direction; a part of anything else is shaped like its subscript.
        index = self.value(subscripts[0], matrix.size)
        if min(matrix.shape) == 1 < matrix.size and min(index.shape) <= 1:
            return part.T if len(matrix) == 1 else part
        if index.dtype == bool:
            return part.T if len(index) == 1 else part
        return part.reshape(index.shape, order="F")


def _combined(sign: str, left: Matrix, right: Matrix) -> Matrix:
    if sign == "*" and left.size != 1 and right.size != 1:
        _bounded_shape([*left.shape, right.shape[1]])
        return left.astype(float) @ right
    if (sign in ("/", "^") and right.size != 1) or (sign == "^" and left.size != 1):
        raise NotPlain
    _bounded_shape(np.broadcast_shapes(left.shape, right.shape))
    if sign in _LOGIC:
        return _LOGIC[sign](_known(left), _known(right))
    return _ARITHMETIC[sign](left.astype(float), right)


def _with_part(matrix: Matrix, rows: Indices, columns: Indices, value: Matrix | None) -> Matrix:
    if value is None:
        if len(set(columns.tolist())) == matrix.shape[1]:
            return np.delete(matrix, rows, axis=0)
        if len(set(rows.tolist())) == len(matrix):
            return np.delete(matrix, columns, axis=1)
        raise NotPlain
    part = _bounded_shape([len(rows), len(columns)])
    if value.size != 1 and value.shape != part and not (1 in value.shape and 1 in part):
        raise NotPlain
    # A part past the end makes the matrix grow, with zeros.
    reach = rows.max(initial=-1) + 1, columns.max(initial=-1) + 1
    grown = np.zeros(
        _bounded_shape(np.maximum(matrix.shape, reach).tolist()), np.result_type(matrix, value)
    )
    grown[: len(matrix), : matrix.shape[1]] = matrix
    grown[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(part)
    return grown
