"""Gains in files: matrices, sparse matrices and lists of links. The sign is u = Kx, in and out."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import as_array
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.plants.matlab import read_mat
from sparsegain.envs.readers.plants.signals import Named, by_name, gain_matrix, wiring_of
from sparsegain.envs.readers.plants.sparse_gains import (
    is_entry_header,
    listed_gain,
    sparse_from_arrays,
)
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, format_suffix, read_text
from sparsegain.envs.readers.text.table import read_table
from sparsegain.errors import InputError, unknown_name
from sparsegain.laws import Controller
from sparsegain.laws.controller import holds_controller
from sparsegain.runtime.archive import (
    FilePath,
    about,
    atomic_write,
    npz_shapes,
    parsing,
    read_npy,
    read_npz,
)
from sparsegain.runtime.limits import MAX_STATES, require_memory

BINARY_SUFFIXES = (".npy", ".npz", ".mat")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_NAME_KEYS = ("actuator_names", "sensor_names")


def load_gain(
    path: FilePath,
    shape: tuple[int, int] | None = None,
    *,
    names: Named | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a gain K, for u = Kx.

    Parameters
    ----------
    path
        An .npy file; a .mat or .npz file with the variable K, or with only one; a file of
        ``scipy.sparse.save_npz``; a table of numbers, which may have names above and to the left;
        or a list of links with the columns ``row``, ``column`` and ``gain``, such as links.csv.
    shape
        The gain's (inputs, states), which a list of links does not hold. Without it, that gain
        ends at its last row and column that have an entry. Other files keep their own shape.
    names
        The system, law or wiring that the gain is for. If the file names its actuators and
        sensors, the entries are then placed by those names. It gives the ``shape`` too.
    decimal, encoding
        The decimal mark and the encoding, for a table that leaves them in doubt.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        Sparse for a file of ``save_npz``, and for a list of links or a sparse MATLAB matrix that
        is past 5,000 rows or columns. ``System.as_gain`` takes either, and checks the shape.

    Raises
    ------
    InputError
        If the file does not hold one matrix of finite numbers, or its names are not the system's.
    TooLargeError
        If the file is past the size limit.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sparsegain.envs import load_gain
    >>> _ = Path("links.csv").write_text("row,column,gain\\n0,1,-0.5\\n")
    >>> load_gain("links.csv", shape=(1, 3)).tolist()
    [[0.0, -0.5, 0.0]]
    """
    with about(path):
        suffix = format_suffix(path)
        labels: list[list[str]] = []
        if suffix in BINARY_SUFFIXES:
            variables = _variables(path)
            gain = _matrix_among(variables, "K", "gain")
            labels = [_stored_labels(variables.get(key)) for key in _NAME_KEYS]
        elif suffix in _TEXT_SUFFIXES:
            options = Options(decimal=decimal, encoding=encoding)
            text = read_text(path, options, MATRIX_BYTES, is_entry_header)
            table = read_table(text, is_entry_header)
            if names is not None:
                shape = wiring_of(names).shape
            if (gain := listed_gain(table, shape, names, decimal)) is None:
                gain, *labels = gain_matrix(table, names, decimal)
        else:
            raise unknown_name("kind of gain file", suffix, (*BINARY_SUFFIXES, *_TEXT_SUFFIXES))
        if gain.ndim > 2 or 0 in gain.shape:
            raise InputError(
                f"it holds an array of shape {gain.shape}, where one matrix was expected"
            )
        if names is not None and any(labels) and gain.ndim == 2:
            fitting = [
                x if len(x) == size else [] for x, size in zip(labels, gain.shape, strict=True)
            ]
            gain = by_name(gain, fitting, names)
        stays_sparse = suffix == ".npz" or max(gain.shape, default=0) > MAX_STATES
        return gain.toarray() if sparse.issparse(gain) and not stays_sparse else gain


def load_controller(path: FilePath) -> Controller | None:
    """The controller of a controller.npz, or of a gain.mat if it has states; else None."""
    if (suffix := format_suffix(path)) == ".npz" and holds_controller(npz_shapes(path)):
        return Controller.load(path)
    if suffix != ".mat":
        return None
    with about(path), parsing("controller"):
        stored = _variables(path)
        if "sensor_states" not in stored or not np.size(stored["A"]):
            return None
        fields = {key: stored[key] for key in ("A", "B", "C", "D", "feedback")}
        fields |= {key: np.squeeze(stored[key]) for key in ("y0", "u0", "dt")}
        fields |= {key: _stored_labels(stored[key]) for key in _NAME_KEYS}
        return Controller(**fields, sensor_states=int(stored["sensor_states"].item()))


def save_gain(path: FilePath, K: Any) -> None:
    """Write a gain, atomically and at full precision.

    Parameters
    ----------
    path
        The suffix tells the format: .npy; .npz, as ``scipy.sparse.save_npz`` writes it; .mat, with
        the variable K, which is sparse if the gain is; or .csv, with one line for each input.
    K
        An array, nested lists or a SciPy sparse matrix.

    Raises
    ------
    InputError
        If the suffix is another, or K is no matrix of finite numbers.
    TooLargeError
        If a sparse gain does not fit in memory as the full matrix that .npy and .csv hold.

    Examples
    --------
    >>> from sparsegain.envs import load_gain, save_gain
    >>> save_gain("gain.npz", [[-2.5, 0.0]])
    >>> load_gain("gain.npz").nnz
    1
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (*BINARY_SUFFIXES, ".csv"):
        raise unknown_name("kind of gain file", suffix, (*BINARY_SUFFIXES, ".csv"))
    gain = _checked("the gain K", K)
    gain = gain.reshape(1, -1) if gain.ndim < 2 else gain
    if gain.ndim != 2:
        raise InputError(f"the gain K must be a matrix, but has shape {gain.shape}")
    if sparse.issparse(gain) and suffix in (".npy", ".csv"):
        rows, columns = gain.shape
        require_memory(8 * rows * columns, f"the full gain of a {suffix} file (.npz is sparse)")
        gain = gain.toarray()
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, gain, allow_pickle=False)
        elif suffix == ".npz":
            sparse.save_npz(file, sparse.csr_array(gain))
        elif suffix == ".mat":
            import scipy.io  # slow to import

            scipy.io.savemat(file, {"K": gain})
        else:
            file.writelines(",".join(map(repr, row.tolist())).encode() + b"\n" for row in gain)


def stored_matrix(path: FilePath, *names: str) -> Any:
    """The array of a binary file, dense or sparse: that of one of these names, or the only one."""
    return _matrix_among(_variables(path), *names)


def _variables(path: FilePath) -> dict[str, Any]:
    suffix = format_suffix(path)
    if suffix == ".npy":
        return {"the matrix": read_npy(path)}
    return read_npz(path) if suffix == ".npz" else read_mat(path, MAX_STATES).variables


def _stored_labels(names: Any) -> list[str]:
    return [] if names is None else [str(name) for name in np.ravel(np.array(names, dtype=object))]


def _matrix_among(variables: dict[str, Any], *names: str) -> Any:
    if {"format", "shape", "data"} <= variables.keys():
        return _checked("the matrix", sparse_from_arrays(variables))
    name = next((name for name in names if name in variables), None)
    if name is None and len(variables) != 1:
        held = listed(list(variables)) or "nothing"
        raise InputError(f"it has no variable {names[0]}; it holds: {held}")
    name = name or next(iter(variables))
    return _checked(name, variables[name])


def _checked(name: str, matrix: Any) -> Any:
    """A copy of finite real numbers, which stays sparse if it is."""
    if not sparse.issparse(matrix):
        return as_array(name, matrix)
    copy = sparse.csr_array(matrix, copy=True)
    copy.data = as_array(f"the list of entries of {name}", copy.data)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy
