"""MATLAB 7.3 files, which are HDF5, read by h5py into the same values as the older ones."""

from __future__ import annotations

import math
import re
from typing import IO, Any

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.text.decoding import MAX_DEPTH
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.system_file import require_shapes
from sparsegain.runtime.archive import checked_sparse, extra_module, require_array_bytes

MAX_ARRAYS = 100_000  # far more than a plant's workspace has; each costs a step in Python
_NUMERIC = ("double", "single", "logical", "canonical empty")


class _Object(Exception):
    """A value is a MATLAB object or function, which only MATLAB can read."""


def read_hdf5_variables(file: IO[bytes], max_states: int) -> tuple[dict[str, Any], int]:
    """The variables that hold only numbers and text, and how many others there are."""
    h5py = extra_module("h5py", "MATLAB 7.3 files (or write it with save(name, '-v7'))")
    variables, objects = {}, 0
    try:
        root = h5py.File(file, "r")
    except OSError:
        raise InputError(
            "it is a damaged MATLAB 7.3 file; write it again, or with save(name, '-v7')"
        ) from None
    with root:
        reader = _Reader(h5py, root, max_states)
        members = {name: item for name, item in reader.members(root) if not name.startswith("#")}
        shapes = {name: getattr(item, "shape", ())[::-1] for name, item in members.items()}
        require_shapes(shapes, max_states)
        for name, item in members.items():
            try:
                variables[name] = reader.value(item, depth=0)
            except _Object:
                objects += 1
    return variables, objects


class _Reader:
    """Counts what it reads, and follows nothing that leads out of the file."""

    def __init__(self, h5py: Any, root: Any, max_states: int) -> None:
        self.h5py, self.root, self.max_states = h5py, root, max_states
        self.arrays = self.size = 0

    def members(self, group: Any) -> list[tuple[str, Any]]:
        for name in group:
            if not isinstance(group.get(name, getlink=True), self.h5py.HardLink):
                raise InputError(f"{name!r} is a link, which MATLAB does not write")
        return list(group.items())

    def value(self, item: Any, depth: int) -> Any:
        self.arrays += 1
        if self.arrays > MAX_ARRAYS:
            raise TooLargeError(f"it holds more than {MAX_ARRAYS:,} arrays")
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        kind = item.attrs.get("MATLAB_class", "cell")  # the fields of an array of structs have none
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind not in (*_NUMERIC, "char", "cell", "struct") and not re.fullmatch(
            r"u?int\d+", kind
        ):
            raise _Object
        if "MATLAB_sparse" in item.attrs:
            return self._sparse(item)
        if isinstance(item, self.h5py.Group):
            return {name: self.value(field, depth + 1) for name, field in self.members(item)}
        if item.attrs.get("MATLAB_empty"):
            return {"char": "", "cell": []}.get(kind, np.zeros((0, 0)))
        array = self._array(item)
        if array.dtype.kind == "O":
            return [self.value(self.root[reference], depth + 1) for reference in array.ravel("F")]
        if kind != "char":
            return array
        rows = np.atleast_2d(array).astype("<u2")
        texts = [row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows]
        return texts if len(texts) > 1 else "".join(texts)

    def _array(self, dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name!r} is stored in another file")
        self.size += math.prod(dataset.shape) * max(dataset.dtype.itemsize, 8)
        require_array_bytes(self.size, self.max_states)
        array = np.asarray(dataset[()]).T  # MATLAB stores by columns
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _sparse(self, group: Any) -> Any:
        parts = {name: self._array(part).ravel() for name, part in self.members(group)}
        rows, starts = parts.get("ir", np.zeros(0)).astype(np.int64), parts["jc"].astype(np.int64)
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        return checked_sparse(sparse.csc_array((parts.get("data", []), rows, starts), shape=shape))
