"""Users' files: read with no pickle and with sizes checked first, and written atomically."""

from __future__ import annotations

import gc
import importlib
import math
import os
import re
import stat
import traceback
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias

from numpy.lib import format as npy
from numpy.typing import NDArray

from sparsegain.errors import InputError, SparsegainError, TooLargeError
from sparsegain.runtime.limits import MAX_STATES, require_memory

FilePath: TypeAlias = str | os.PathLike[str]
Shapes: TypeAlias = dict[str, tuple[int, ...]]

# Forty times the sparse solver's limit. Even an empty sparse matrix needs a number for each row.
LONGEST_SPARSE_SIDE = 10_000_000
_NO_MEMORY = re.compile(r"(?i)out of memory|insufficient memory|memory allocation failed|bad_alloc")
_MAX_ARRAYS = 1000  # our own files hold a few dozen, and each costs a read of its header


@contextmanager
def about(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of any of our errors, once."""
    try:
        yield
    except SparsegainError as error:
        if not str(error).startswith(f"{path}: "):
            error.args = (f"{path}: {error}",)
        raise
    except MemoryError as error:
        # The tracebacks still hold what was read, which would leave no room to report this.
        cause: BaseException | None = error
        while cause is not None:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        gc.collect()
        raise TooLargeError(f"{path}: there is not enough memory to read it") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Guard a call to a library's parser, which may raise anything on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (SparsegainError, MemoryError):  # a lack of memory is no fault of the file
        raise
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except Exception as error:
        # Compiled parsers report it in their own words, and others wrap whatever they catch.
        if isinstance(error.__context__, MemoryError) or _NO_MEMORY.search(str(error)[:200]):
            raise MemoryError from None
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, KeyError):
            reason = f"{reason} is missing or unknown"
        raise InputError(f"not a readable {kind} file ({reason})") from error


def extra_module(name: str, needed_for: str) -> Any:
    """Import a library of the extra ``formats``, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading {needed_for} needs {name}: pip install 'sparsegain[formats]'"
        ) from None


def open_file(path: FilePath) -> IO[bytes]:
    """Open a regular file that is not empty. A pipe or a device could block for ever."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise OSError("it is a folder" if Path(path).is_dir() else "it is not a regular file")
        if not status.st_size:
            raise OSError("it is empty")
        return Path(path).open("rb")
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from None


def require_array_bytes(size: int, max_states: int) -> None:
    """Refuse arrays that take more room than twenty matrices of the largest system allowed."""
    limit = 20 * 8 * max(max_states, MAX_STATES) ** 2
    if size > limit:
        raise TooLargeError(
            f"its arrays would need {size / 1e9:.1f} GB once unpacked, and the limit is "
            f"{limit / 1e9:.1f} GB; it rises with --max-states"
        )
    require_memory(3 * size, "reading its arrays")  # each is copied when it is checked


def checked_sparse(matrix: Any) -> Any:
    """A sparse matrix from a file, once its indices are checked: compiled code trusts them."""
    if max(matrix.shape) > LONGEST_SPARSE_SIDE:
        raise ValueError(f"a sparse matrix claims the shape {matrix.shape}")
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise ValueError("a sparse matrix is damaged")
    return matrix


def npz_shapes(path: FilePath, max_states: int = MAX_STATES) -> Shapes:
    """The shape of each array of an .npz file, from the headers alone."""
    with about(path), open_file(path) as file, parsing(".npz"), zipfile.ZipFile(file) as archive:
        return _member_shapes(archive, max_states)


def read_npz(path: FilePath, max_states: int = MAX_STATES) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file, by name."""
    with about(path), open_file(path) as file, parsing(".npz"), zipfile.ZipFile(file) as archive:
        arrays = {}
        for name in _member_shapes(archive, max_states):
            with archive.open(f"{name}.npy") as member:
                arrays[name] = npy.read_array(member, allow_pickle=False)
                if member.read(1):  # reading to the end also verifies the checksum
                    raise InputError(f"{name} is longer than its header says; the file is damaged")
        return arrays


def read_npy(path: FilePath, max_states: int = MAX_STATES) -> NDArray[Any]:
    """The array of an .npy file."""
    with about(path), open_file(path) as file, parsing(".npy"):
        size = os.fstat(file.fileno()).st_size
        require_array_bytes(size, max_states)
        _checked_shape("the array", file, size)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _member_shapes(archive: zipfile.ZipFile, max_states: int) -> Shapes:
    members = archive.infolist()
    if len(members) > _MAX_ARRAYS:
        raise TooLargeError(f"it holds {len(members):,} arrays, and the limit is {_MAX_ARRAYS:,}")
    require_array_bytes(sum(member.file_size for member in members), max_states)
    shapes: Shapes = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            raise InputError(f"it holds {name!r}, which is not a NumPy array")
        if name in shapes:
            raise InputError(f"it holds {name!r} twice")
        # zipfile bounds each read only for the two methods that NumPy writes.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is not compressed as numpy.savez_compressed does it")
        with archive.open(member) as file:
            shapes[name] = _checked_shape(name, file, member.file_size)
    return shapes


def _checked_shape(name: str, file: IO[bytes], size: int) -> tuple[int, ...]:
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, which would need pickle; save arrays of numbers or "
            f"text, and a sparse matrix as {name}_data, {name}_row, {name}_col and {name}_shape"
        )
    # An empty array may claim any other side, and is then measured as if it were not empty.
    if math.prod(max(length, 1) for length in shape) > 2**40 or (
        math.prod(shape) * max(dtype.itemsize, 1) > size
    ):
        raise InputError(f"{name} claims the shape {shape}, but the file is too short for that")
    return shape


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` only once it is complete."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()
