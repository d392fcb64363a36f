"""The .npz file of a sparse system: the constructor's keywords, and the graph's fields."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import fields
from typing import Any

import numpy as np

from sparsegain.arrays import as_array
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.runtime.archive import FilePath, about, read_npz
from sparsegain.runtime.atomic import atomic_write

# Numbered with the dense formats, so that an older release can say that this one is too new.
SPARSE_FORMAT = 3
_KIND = "sparse system"

_GRAPH = {
    f"network_{name}": name for name in ("nodes", "edges", "weights", "state_nodes", "input_nodes")
}
_OWN = tuple(field.name for field in fields(SparseSystem) if field.name != "network")
_TEXTS = ("sampling", "state_names", "input_names", "notes", "network_nodes")


def is_sparse_file(keys: Container[str]) -> bool:
    """Whether an .npz file with these keys holds a ``SparseSystem``."""
    return "kind" in keys and "A" not in keys


def save_sparse_system(system: SparseSystem, path: FilePath) -> None:
    """Write a system atomically, in the form that ``load_sparse_system`` reads."""
    arrays: dict[str, Any] = {key: getattr(system, key) for key in _OWN}
    arrays |= {key: getattr(system.network, name) for key, name in _GRAPH.items()}
    arrays |= {key: np.array(arrays[key], dtype=str) for key in _TEXTS}
    with atomic_write(path) as file:
        np.savez_compressed(file, format=SPARSE_FORMAT, kind=_KIND, **arrays)


def load_sparse_system(path: FilePath) -> SparseSystem:
    """Read a system. A key that is missing or unknown is an error."""
    with about(path):
        arrays: dict[str, Any] = read_npz(path)
        if str(arrays.pop("kind", None)) != _KIND:
            raise InputError("it holds no sparse system; load_system reads every kind")
        version = as_array("format", arrays.pop("format", 0)).ravel().tolist()
        if version != [SPARSE_FORMAT]:
            raise InputError(
                f"its format is {', '.join(f'{number:g}' for number in version[:3])}, and "
                f"this release reads {SPARSE_FORMAT}; a later release of sparsegain may read it"
            )
        for key in sorted(arrays.keys() ^ {*_OWN, *_GRAPH}):
            raise InputError(f"unknown key {key!r}" if key in arrays else f"it has no {key!r}")
        for key in _TEXTS:
            if arrays[key].dtype.kind != "U":
                raise InputError(f"{key} must be text")
            arrays[key] = arrays[key].ravel().tolist()
        arrays["sampling"] = " ".join(arrays["sampling"])
        network = Network(**{name: arrays.pop(key) for key, name in _GRAPH.items()})
        return SparseSystem(network, **arrays)
