"""Gains in .npy, .csv and .mat files. The sign is u = Kx, in and out."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.plants.matlab import read_mat
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, Row, format_suffix, read_text
from sparsegain.envs.readers.text.pairs import folded
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table, to_numbers
from sparsegain.errors import InputError, unknown_name
from sparsegain.runtime.archive import FilePath, about, read_npy, read_npz
from sparsegain.runtime.atomic import atomic_write
from sparsegain.runtime.limits import MAX_STATES

BINARY_SUFFIXES = (".npy", ".npz", ".mat")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def load_gain(path: FilePath) -> Array:
    """The matrix in an .npy or .csv file, or the one called K in a .mat or .npz file.

    A table may have names above and to the left of its numbers. The result is as it was stored:
    ``System.as_gain`` checks its shape.
    """
    with about(path):
        suffix = format_suffix(path)
        if suffix in _TEXT_SUFFIXES:
            return table_matrix(read_table(read_text(path, Options(), MATRIX_BYTES)))
        if suffix not in BINARY_SUFFIXES:
            raise unknown_name("kind of gain file", suffix, (*BINARY_SUFFIXES, *_TEXT_SUFFIXES))
        if suffix == ".npy":
            stored = read_npy(path)
        else:
            stored = _pick(
                read_npz(path) if suffix == ".npz" else read_mat(path, MAX_STATES).variables
            )
        gain = as_array("the gain", stored)
        if gain.ndim > 2 or not gain.size:
            raise InputError(
                f"it holds an array of shape {gain.shape}, where one matrix was expected"
            )
        return gain


def save_gain(path: FilePath, K: ArrayLike) -> None:
    """Write a gain atomically and at full precision, as .npy, .csv or .mat (variable K)."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", ".csv", ".mat"):
        raise unknown_name("kind of gain file", suffix, (".npy", ".csv", ".mat"))
    gain = np.atleast_2d(as_array("the gain K", K))
    if gain.ndim != 2:
        raise InputError(f"the gain K must be a matrix, but has shape {gain.shape}")
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, gain, allow_pickle=False)
        elif suffix == ".mat":
            scipy.io.savemat(file, {"K": gain})
        else:
            file.writelines(",".join(map(repr, row)).encode() + b"\n" for row in gain.tolist())


def table_matrix(table: Table) -> Array:
    """The numbers of a table, without a title, a header or a first column of names."""
    rows, header = table.rows, []
    while rows and _is_heading(rows[0], rows[-1]):
        header, rows = rows[0].cells, rows[1:]
    if {"actuator", "sensor"} <= {folded(cell) for cell in header}:
        raise InputError("it is a list of links, not a matrix; the gain itself is in gain.npy")
    if not rows:
        raise InputError("it holds no row of numbers")
    if header[:1] == [""] or not any(is_numeric(row.cells[0]) for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width or not width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} numbers, but line {rows[0].line} has {width}"
            )
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    return np.reshape(to_numbers(cells, "each entry", table.delimiter, None), (-1, width))


def _is_heading(row: Row, last: Row) -> bool:
    """Whether a row has no number, an empty corner before names, or is a title above numbers."""
    numeric = [is_numeric(cell) for cell in row.cells]
    if not any(numeric):
        return True
    if not row.cells[0] and row is not last:
        # Whole numbers may be names. Fractions are entries, of which the first is missing.
        labelled = not is_numeric(last.cells[0])
        return labelled or all(cell.isdecimal() or not is_numeric(cell) for cell in row.cells)
    return len(numeric) != len(last.cells) and not numeric[0] and is_numeric(last.cells[0])


def _pick(variables: dict[str, Any]) -> Any:
    for name in ("K", "gain"):
        if name in variables:
            return variables[name]
    if len(variables) != 1:
        raise InputError(f"it has no variable K; it holds: {listed(list(variables)) or 'nothing'}")
    return next(iter(variables.values()))
