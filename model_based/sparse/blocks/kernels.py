"""The compiled loops in which nearly all the time goes, on blocks of ``WIDTH`` columns.

One row of a block is one machine vector, so a sum of rows stays in registers. Numba's vectorizer
does not find that form, and its loops were 2 to 2.7 times as slow. So the two row operations are
written for LLVM directly, through Numba's extension API; no other module does so.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic as _intrinsic
from numpy.typing import DTypeLike

from sparsegain.arrays import Array
from sparsegain.runtime.threads import blas_threads

# Two rows of this many single-precision numbers fill half of AVX2's sixteen registers.
WIDTH = 32
_CACHE_LINE = 64
# On fewer states a kernel is too short for threads to gain. An evaluation has only a few blocks.
_SHARED_FROM, _MOST_THREADS = 2000, 8
T = TypeVar("T")
U = TypeVar("U")
_FUSED = ("contract",)
_INDEX = ir.IntType(32)
# Numba's annotations take the first parameter, which it supplies itself, for one of the caller's.
intrinsic: Any = _intrinsic


class _Cache(FunctionCache):
    """Numba's cache on disk. A file that cannot be read or written only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a cut-off file fails in whatever way its decoding does
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Dispatcher(CPUDispatcher):
    """``NUMBA_DISABLE_JIT`` is for debugging one's own code, and is set aside while ours compiles.

    The row operations exist only in compiled form.
    """

    def compile(self, sig: Any) -> Any:
        config: Any = numba.config
        with global_compiler_lock:
            disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
            try:
                return super().compile(sig)
            finally:
                config.DISABLE_JIT = disabled


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled at its first call, and kept on disk if there is a place to write to."""
    dispatcher: Any = _Dispatcher(function, targetoptions={"nopython": True, "nogil": True})
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return cast(Callable[..., Any], dispatcher)


def each(function: Callable[[T], U], items: Iterable[T], states: int) -> list[U]:
    """The function of each item, in order. On a large plant, threads share the items."""
    # A task's own items stay in its thread, since the other cores are busy already.
    shared = states >= _SHARED_FROM and not threading.current_thread().name.startswith(__name__)
    threads = _threads() if shared else 1
    if threads == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads, __name__)
    try:
        # The context carries NumPy's error state.
        with blas_threads(0):
            tasks = [pool.submit(copy_context().run, function, item) for item in items]
            return [task.result() for task in tasks]
    finally:
        pool.shutdown(cancel_futures=True)


def _threads() -> int:
    """The cores that this process may use, or fewer if ``OMP_NUM_THREADS`` says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    most = int(asked) if asked.isdecimal() and int(asked) else _MOST_THREADS
    return min(most, int(numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


def empty_block(rows: int, dtype: DTypeLike) -> Array:
    """A (rows, WIDTH) array whose rows do not straddle cache lines."""
    size = rows * WIDTH * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, dtype=np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(rows, WIDTH)


class _Rows:
    """Emits the code that reaches the rows of a block."""

    def __init__(self, context: Any, builder: Any, kind: Any, block: Any) -> None:
        self.builder = builder
        self.vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
        data = context.make_array(kind)(context, builder, block).data
        self.first = builder.bitcast(data, self.vector.as_pointer())

    def load(self, row: Any) -> Any:
        return self.builder.load(self.builder.gep(self.first, [row]), align=4)

    def store(self, row: Any, value: Any) -> None:
        self.builder.store(value, self.builder.gep(self.first, [row]), align=4)

    def repeated(self, number: Any) -> Any:
        one = self.builder.insert_element(self.vector(None), number, _INDEX(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(_INDEX, WIDTH)(None))


@intrinsic
def _combine_row(typing, Y, i, X, indices, data, start, stop, add):  # type: ignore[no-untyped-def]
    """Y[i] = Σ data[k]·X[indices[k]] over start ≤ k < stop, plus Y[i] itself if ``add``.

    With complex data, rows 2i and 2i + 1 are the real and the imaginary part of row i.
    """
    parts = 2 if isinstance(data.dtype, numba.types.Complex) else 1

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, source = (_Rows(context, builder, signature.args[k], arguments[k]) for k in (0, 2))
        columns, values = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (3, 4)
        )

        def rows_of(index: Any) -> list[Any]:
            first = builder.mul(index, index.type(parts))
            return [builder.add(first, index.type(part)) for part in range(parts)]

        sums = [cgutils.alloca_once_value(builder, target.vector(None)) for _ in range(parts)]

        def accumulate(part: int, sign: Any, factor: Any, row: Any) -> None:
            product = builder.fmul(source.repeated(factor), row, flags=_FUSED)
            builder.store(sign(builder.load(sums[part]), product, flags=_FUSED), sums[part])

        with builder.if_then(arguments[7]):
            for total, row in zip(sums, rows_of(arguments[1]), strict=True):
                builder.store(target.load(row), total)
        first, end = arguments[5:7]
        with cgutils.for_range_slice(builder, first, end, first.type(1)) as (k, _):
            value = builder.load(builder.gep(values, [k]))
            x = [source.load(row) for row in rows_of(builder.load(builder.gep(columns, [k])))]
            if parts == 1:
                accumulate(0, builder.fadd, value, x[0])
            else:
                real, imaginary = builder.extract_value(value, 0), builder.extract_value(value, 1)
                accumulate(0, builder.fadd, real, x[0])
                accumulate(1, builder.fadd, real, x[1])
                accumulate(0, builder.fsub, imaginary, x[1])
                accumulate(1, builder.fadd, imaginary, x[0])
        for total, row in zip(sums, rows_of(arguments[1]), strict=True):
            target.store(row, builder.load(total))

    return numba.void(Y, i, X, indices, data, start, stop, add), emit


@intrinsic
def _dot_rows(typing, X, i, Y, j):  # type: ignore[no-untyped-def]
    """X[i]·Y[j]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_Rows(context, builder, signature.args[k], arguments[k]) for k in (0, 2))
        terms, size = builder.fmul(left.load(arguments[1]), right.load(arguments[3])), WIDTH
        while size := size // 2:
            lanes = (ir.VectorType(_INDEX, size)([*range(at, at + size)]) for at in (0, size))
            terms = builder.fadd(*(builder.shuffle_vector(terms, terms, half) for half in lanes))
        return builder.extract_element(terms, _INDEX(0))

    return X.dtype(X, i, Y, j), emit


@compiled
def combine(indptr: Any, indices: Any, data: Any, X: Any, Y: Any, add: bool, upward: bool) -> None:
    """Y = MX, or Y += MX, for a CSR matrix M, row after row.

    Where Y is X and M is strictly triangular, adding solves (I − M)Y = X in place.
    """
    rows = len(indptr) - 1
    for count in range(rows):
        i = rows - 1 - count if upward else count
        _combine_row(Y, i, X, indices, data, indptr[i], indptr[i + 1], add)


@compiled
def add_products(total: Any, scale: float, X: Any, rows: Any, Y: Any, columns: Any) -> None:
    """total[k] += scale·(XY')[rows[k], columns[k]]."""
    for k in range(len(total)):
        total[k] += scale * _dot_rows(X, rows[k], Y, columns[k])


@compiled
def add_squares(total: Any, scale: float, X: Any) -> None:
    """total += scale·X², entry by entry, in the rows that X has."""
    flat, values = total.reshape(-1), X.reshape(-1)
    for k in range(len(values)):
        flat[k] += scale * values[k] * values[k]
