"""MATLAB files, read by SciPy once their structure has been checked, or by h5py for version 7.3.

SciPy's compiled reader trusts the sizes and type codes in a file: a damaged one can crash it or
make it allocate without bound. The layout is that of MathWorks' "MAT-File Format", level 5.
"""

from __future__ import annotations

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.text.decoding import MAX_DEPTH
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.system_file import require_shapes
from sparsegain.runtime.archive import (
    FilePath,
    checked_sparse,
    extra_module,
    open_file,
    parsing,
    require_array_bytes,
)

# The sizes and codes below are those of that document.
_HEADER = 128
_VERSION_2 = (b"\x00\x02IM", b"\x02\x00MI")  # HDF5; the text before it does not always say 7.3
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE = 1, 2, 4, 5
_NUMERIC = range(6, 16)
_COMPLEX = 0x800
_MAX_ARRAYS = 100_000  # far more than a plant's workspace has; each costs a step in Python
_NUMERIC_NAMES = ("double", "single", "logical", "canonical empty")


@dataclass(frozen=True)
class MatFile:
    """Variables as arrays, texts, lists (cells) and dictionaries (structs), with notes."""

    variables: dict[str, Any]
    notes: tuple[str, ...] = ()


def read_mat(path: FilePath, max_states: int) -> MatFile:
    with open_file(path) as file, parsing("MATLAB"):
        require_array_bytes(file.seek(0, io.SEEK_END), max_states)
        file.seek(0)
        read = _read_hdf5 if file.read(_HEADER)[-4:] in _VERSION_2 else _read_variables
        file.seek(0)
        variables, objects = read(file, max_states)
    if objects and not variables:
        raise InputError(
            "it holds only MATLAB objects, such as an ss model; "
            "save plain matrices, as from [A, B] = ssdata(sys)"
        )
    return MatFile(variables, ("Skipped the MATLAB objects in the file.",) if objects else ())


def _read_variables(file: IO[bytes], max_states: int) -> tuple[dict[str, Any], int]:
    import scipy.io  # slow to import

    raw, objects = file.read(), 0
    if 0 not in raw[:4]:  # level 4, which SciPy reads in plain Python, starts with a zero
        raw, objects = _checked_level_5(raw, max_states)
    loaded = scipy.io.loadmat(io.BytesIO(raw), spmatrix=False)
    return {name: _plain(x) for name, x in loaded.items() if not name.startswith("__")}, objects


def _checked_level_5(raw: bytes, max_states: int) -> tuple[bytes, int]:
    """The file unpacked and without its objects, and how many of those there were."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[126:_HEADER])
    if order is None:
        raise InputError("not a binary MATLAB file; write it with save(name, '-v7')")
    checker = _Checker(order)
    stored = list(checker.elements(memoryview(raw)[_HEADER:]))
    heads = [checker.unpacked(kind, data, 512) for kind, data in stored]
    sizes = [struct.unpack_from(order + "I", head, 4)[0] + 8 for head in heads]
    require_array_bytes(sum(sizes), max_states)
    shapes = dict(checker.name_and_shape(head) for head in heads)
    if shapes.get("A") != ():  # whether a sparse A is made dense is decided later
        require_shapes(shapes, max_states)
    kept = [raw[:_HEADER]]
    for (kind, data), size in zip(stored, sizes, strict=True):
        variable = checker.unpacked(kind, data, size + 8)
        ((kind, body),) = checker.elements(memoryview(variable))
        if checker.is_plain(kind, body, depth=0):
            kept.append(variable[:size])
    return b"".join(kept), len(stored) - (len(kept) - 1)


class _Checker:
    """Walks data elements, each a type code and its bytes. Raises ValueError on damage."""

    def __init__(self, order: str) -> None:
        self.order = order
        self.arrays = 0

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, position)
            if kind >> 16:  # the short form, with up to four bytes inside the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            else:
                start = position + 8
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(end, len(data)):
                raise ValueError("an array is cut short")
            self.arrays += kind in (_MATRIX, _COMPRESSED)
            if self.arrays > _MAX_ARRAYS:
                raise TooLargeError(f"it holds more than {_MAX_ARRAYS:,} arrays")
            if kind not in (*_DATA_TYPES, _MATRIX, _COMPRESSED):
                raise ValueError(f"unknown type code {kind}")
            yield kind, data[start : start + size]
            position = end

    def unpacked(self, kind: int, data: memoryview, most: int) -> bytes:
        """A variable with its tag, up to ``most`` bytes."""
        if kind != _COMPRESSED:
            return struct.pack(self.order + "II", kind, len(data)) + data[: most - 8]
        return zlib.decompressobj().decompress(data, most)

    def name_and_shape(self, head: bytes) -> tuple[str, tuple[int, ...]]:
        """The shape is that of a dense array of numbers, and () for a sparse one."""
        parts = self.elements(memoryview(head)[8:])
        if (kind := self._integers(next(parts)[1])[0] & 0xFF) not in (_SPARSE, *_NUMERIC):
            return "", ()
        shape = self._integers(next(parts)[1])
        return bytes(next(parts)[1]).decode("latin-1"), () if kind == _SPARSE else shape

    def is_plain(self, kind: int, body: memoryview, depth: int) -> bool:
        """Whether an array holds only numbers and text, rather than objects or functions."""
        if kind != _MATRIX:
            raise ValueError("an array was expected")
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        if not body:
            return True
        (_, flags), (_, dimensions), _, *content = self.elements(body)
        bits, _ = self._integers(flags)
        array_class, values = bits & 0xFF, 2 if bits & _COMPLEX else 1
        if array_class not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return False
        shape = self._integers(dimensions)
        spread = math.prod(max(length, 1) for length in shape)
        if (
            len(shape) < 2
            or min(shape) < 0
            or (array_class != _SPARSE and spread > len(body) + 10_000)
        ):
            raise ValueError(f"an array claims the shape {shape}")
        arrays, leading = (
            0,
            {_CELL: 0, _STRUCT: 2, _CHAR: 1, _SPARSE: 2 + values}.get(array_class, values),
        )
        if array_class == _CELL:
            arrays = math.prod(shape)
        elif array_class == _STRUCT:
            (name_length,) = self._integers(content[0][1])
            arrays = math.prod(shape) * (len(content[1][1]) // name_length)
        if len(content) != leading + arrays or any(
            kind not in _DATA_TYPES for kind, _ in content[:leading]
        ):
            raise ValueError("an array does not hold what its header says")
        return all(self.is_plain(*child, depth + 1) for child in content[leading:])

    def _integers(self, data: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)


def _plain(value: Any) -> Any:
    if sparse.issparse(value):
        return checked_sparse(value)
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        items = [{name: _plain(item[name]) for name in value.dtype.names} for item in value.ravel()]
        return items[0] if len(items) == 1 else items
    if value.dtype.kind == "O":
        return [_plain(item) for item in value.ravel(order="F")]
    if value.dtype.kind == "U":
        texts = [text.rstrip() for text in value.ravel().tolist()]
        return texts if len(texts) > 1 else "".join(texts)
    return value


class _Object(Exception):
    """A value is a MATLAB object or function, which only MATLAB can read."""


def _read_hdf5(file: IO[bytes], max_states: int) -> tuple[dict[str, Any], int]:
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
        reader = _Hdf5Reader(h5py, root, max_states)
        members = {name: item for name, item in reader.members(root) if not name.startswith("#")}
        shapes = {name: getattr(item, "shape", ())[::-1] for name, item in members.items()}
        if shapes.get("A") != ():
            require_shapes(shapes, max_states)
        for name, item in members.items():
            try:
                variables[name] = reader.value(item, depth=0)
            except _Object:
                objects += 1
    return variables, objects


class _Hdf5Reader:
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
        if self.arrays > _MAX_ARRAYS:
            raise TooLargeError(f"it holds more than {_MAX_ARRAYS:,} arrays")
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        kind = item.attrs.get("MATLAB_class", "cell")  # the fields of an array of structs have none
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind not in (*_NUMERIC_NAMES, "char", "cell", "struct") and not re.fullmatch(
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
