"""The .npz file of a plant, dense or sparse: the constructor's keywords, and the graph."""

from __future__ import annotations

import difflib
import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import as_array
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from sparsegain.plant.noise import RankOneNoise, as_variance
from sparsegain.plant.plant import Plant
from sparsegain.plant.provenance import stored_origin, with_origin
from sparsegain.plant.sparse_plant import MOST_RANK, SparseNoise, SparsePlant
from sparsegain.plant.sparse_system import LargePlant, SparseSystem
from sparsegain.plant.system import System
from sparsegain.runtime.archive import FilePath, Shapes, about, atomic_write, npz_shapes, read_npz
from sparsegain.runtime.limits import MAX_STATES, require_room

# Format 2 adds C, the outputs' names and the correlation, and 4 the step and a network's origin;
# 3 is a sparse system, and 5 one with its origin, or a plant of sparse matrices.
# A system is written in the lowest format that holds it, which older releases may then read.
FORMATS, SPARSE_FORMAT, SPARSE_PLANT_FORMAT = (1, 2, 4), 3, 5

_MATRICES = ("A", "B", "Q", "R", "N", "initial_covariance")
_TEXTS = ("state_names", "input_names", "notes")
_NOISE = tuple(
    f"{matrix}_{part}"
    for matrix in "AB"
    for part in ("noise", "variance", "noise_left", "noise_right")
)
_NETWORK = {
    f"network_{field}": field
    for field in ("nodes", "edges", "weights", "state_nodes", "input_nodes")
}
# A large correlation matrix is stored as the (i, j) above its diagonal that are not zero.
_PAIRS = ["noise_correlation_pairs", "noise_correlation_values"]
# Not "dt", which in a user's file may ask for the plant to be sampled.
_STEP = "sampling_time"
_SINCE_FORMAT_2 = ("C", "output_names", "noise_correlation", *_PAIRS)
KEYS = (*_MATRICES, *_NOISE, *_TEXTS, *_NETWORK, *_SINCE_FORMAT_2, _STEP, "origin", "format")
# Up to this many noises the whole correlation matrix is stored, in at most 80 kB.
_FEW_NOISES = 100
_KIND, _PLANT_KIND = "sparse system", "sparse plant"

_SPARSE_KEYS = tuple(field.name for field in fields(SparseSystem) if field.name != "network")
_DIAGONALS = ("Q", "R", "initial_covariance")
# Each sparse matrix M is stored as M_shape, M_places (a row and a column an entry) and M_values.
_SPARSE_MATRICES = ("A", "B", "A_noise_left", "A_noise_right", "B_noise_left", "B_noise_right")
_PLANT_KEYS = (
    *(f"{name}_{part}" for name in _SPARSE_MATRICES for part in ("shape", "places", "values")),
    *(f"{matrix}_{part}" for matrix in "AB" for part in ("variance", "noise_ranks")),
    *_DIAGONALS,
    *_TEXTS,
)


def save_system(system: System, path: FilePath) -> None:
    """Write a system atomically, in the form that ``load_system_file`` reads."""
    arrays: dict[str, Any] = _arrays_of(system, _MATRICES)
    for matrix, noise in (("A", system.state_noise), ("B", system.input_noise)):
        arrays[f"{matrix}_variance"] = noise.variance
        if isinstance(noise, RankOneNoise):
            arrays |= {f"{matrix}_noise_left": noise.left, f"{matrix}_noise_right": noise.right}
        else:
            arrays[f"{matrix}_noise"] = noise.directions()
    if system.C is not None:
        arrays |= {"C": system.C, "output_names": np.array(system.output_names, dtype=str)}
    if system.dt is not None:
        arrays[_STEP] = system.dt
    if system.recipe is not None:
        arrays["origin"] = stored_origin(system)
    if system.correlation is not None:
        above = sparse.triu(system.correlation.matrix, 1, format="coo")
        if above.shape[0] <= _FEW_NOISES:
            arrays["noise_correlation"] = system.noise_correlation
        else:
            arrays |= zip(_PAIRS, (np.column_stack(above.coords), above.data), strict=True)
    arrays["format"] = 4 if _STEP in arrays else 2 if arrays.keys() & _SINCE_FORMAT_2 else 1
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def load_system_file(path: FilePath, *, max_states: int = MAX_STATES) -> System:
    """Read a system. A key that is not one of ``KEYS`` is an error."""
    with about(path):
        return system_from_arrays(read_plant_arrays(path, KEYS, max_states))


def read_plant_arrays(path: FilePath, known: Iterable[str], max_states: int) -> dict[str, Any]:
    """The arrays of a plant's .npz file, once their names and sizes have passed."""
    shapes = npz_shapes(path, max_states)
    if is_sparse_file(shapes):
        raise InputError(
            "it holds a sparse system, which has no matrix A; open it with "
            "sparsegain.envs.load_system"
        )
    known = list(known)
    for key in shapes:
        # A later format may well have new keys; its version is then the better complaint.
        if key not in known and "format" not in shapes:
            raise unknown_key(key, known)
    require_shapes(shapes, max_states)
    arrays = read_npz(path, max_states)
    version = require_format(arrays)
    for key in arrays:
        if key not in known:
            error = unknown_key(key, known)
            raise error if version == 1 else InputError(f"its format is {version}; {error}")
    return arrays


def require_format(arrays: Mapping[str, Any], formats: tuple[int, ...] = FORMATS) -> int:
    """The version of a plant's file, if it is one that this release reads."""
    version = as_array("format", arrays.get("format", 1)).ravel().tolist()
    if len(version) != 1 or version[0] not in formats:
        raise InputError(
            f"its format is {', '.join(f'{number:g}' for number in version[:3])}, and this "
            f"release reads {', '.join(map(str, formats))}; a later release may read it"
        )
    return int(version[0])


def system_from_arrays(arrays: Mapping[str, Any]) -> System:
    """The system that a file's ``KEYS`` describe."""
    for key in "AB":
        if key not in arrays:
            raise InputError(f"it has no matrix {key}; a plant needs at least A and B")
    keywords = {key: arrays[key] for key in (*_MATRICES, "C", "noise_correlation") if key in arrays}
    keywords |= {k: _texts(k, arrays[k]) for k in (*_TEXTS, "output_names") if k in arrays}
    for matrix in "AB":
        keywords[f"{matrix}_noise"] = _directions(matrix, arrays)
        keywords[f"{matrix}_variance"] = arrays.get(f"{matrix}_variance")
    network = _network(arrays) if _has_all(arrays, list(_NETWORK)) else None
    system = System(**keywords, network=network, dt=arrays.get(_STEP))
    if _has_all(arrays, _PAIRS):
        if "noise_correlation" in arrays:
            raise InputError("it has both noise_correlation and its pairs; keep one of the two")
        system = system.replace(noise_correlation=_correlation_from_pairs(arrays, system.noises))
    return with_origin(system, arrays.get("origin"))


def is_sparse_file(keys: Container[str]) -> bool:
    """Whether an .npz file with these keys holds a ``SparseSystem`` or a ``SparsePlant``."""
    return "kind" in keys and "A" not in keys


def save_sparse_system(system: LargePlant, path: FilePath) -> None:
    """Write a system atomically, in the form that ``load_sparse_system`` reads."""
    arrays: dict[str, Any]
    if isinstance(system, SparsePlant):
        arrays = _sparse_plant_arrays(system) | {"format": SPARSE_PLANT_FORMAT, "kind": _PLANT_KIND}
    else:
        arrays = _arrays_of(system, _SPARSE_KEYS) | {"kind": _KIND}
        arrays |= {"format": SPARSE_PLANT_FORMAT, "origin": stored_origin(system)}
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


def load_sparse_system(path: FilePath) -> SparseSystem | SparsePlant:
    """Read either kind of sparse system. A key that is missing or unknown is an error."""
    with about(path):
        arrays: dict[str, Any] = read_npz(path)
        if str(arrays.get("kind")) == _PLANT_KIND:
            _require_keys(arrays, (SPARSE_PLANT_FORMAT,), _PLANT_KEYS, (*_NETWORK, _STEP))
            return _sparse_plant(arrays)
        if str(arrays.get("kind")) != _KIND:
            raise InputError("it holds no sparse system; load_system reads every kind")
        versions = SPARSE_FORMAT, SPARSE_PLANT_FORMAT
        _require_keys(arrays, versions, (*_SPARSE_KEYS, *_NETWORK), ["origin"])
        arrays["sampling"] = " ".join(arrays["sampling"])
        system = SparseSystem(_network(arrays), **{key: arrays[key] for key in _SPARSE_KEYS})
        return with_origin(system, arrays.get("origin"))


def _require_keys(
    arrays: dict[str, Any],
    versions: tuple[int, ...],
    needed: Iterable[str],
    optional: Iterable[str],
) -> None:
    """Check a sparse file's version and keys, and turn its texts into lists."""
    require_format({"format": 0} | arrays, versions)
    for key in sorted((arrays.keys() - {*optional}) ^ {*needed, "kind", "format"}):
        raise InputError(f"unknown key {key!r}" if key in arrays else f"it has no {key!r}")
    for key in sorted(arrays.keys() & {*_TEXTS, "sampling", "network_nodes"}):
        if arrays[key].dtype.kind != "U":
            raise InputError(f"{key} must be text")
        arrays[key] = _texts(key, arrays[key])


def _sparse_plant_arrays(plant: SparsePlant) -> dict[str, Any]:
    arrays, matrices = _arrays_of(plant, _DIAGONALS), [plant.A, plant.B]
    for matrix, noise in (("A", plant.A_noise), ("B", plant.B_noise)):
        arrays |= {f"{matrix}_variance": noise.variance, f"{matrix}_noise_ranks": noise.ranks}
        matrices += [noise.left, noise.right]
    for name, entries in zip(_SPARSE_MATRICES, map(sparse.coo_array, matrices), strict=True):
        arrays[f"{name}_shape"], arrays[f"{name}_values"] = entries.shape, entries.data
        arrays[f"{name}_places"] = np.column_stack(entries.coords)
    return arrays | ({} if plant.dt is None else {_STEP: plant.dt})


def _sparse_plant(arrays: Mapping[str, Any]) -> SparsePlant:
    # Every row and column has a name or a variance, which keeps a false shape from taking memory.
    sizes = [len(arrays[key]) for key in ("state_names", "input_names")]
    most = max(*sizes, *(arrays[f"{matrix}_variance"].size * MOST_RANK for matrix in "AB"))
    found = {name: _sparse_matrix(name, arrays, most) for name in _SPARSE_MATRICES}
    keywords = {key: arrays[key] for key in (*_DIAGONALS, *_TEXTS)}
    for name in ("A_noise", "B_noise"):
        factors = found[f"{name}_left"], found[f"{name}_right"]
        keywords[name] = SparseNoise(
            *factors, arrays[f"{name[0]}_variance"], arrays[f"{name}_ranks"]
        )
    network = _network(arrays) if _has_all(arrays, list(_NETWORK)) else None
    return SparsePlant(found["A"], found["B"], **keywords, dt=arrays.get(_STEP), network=network)


def _sparse_matrix(name: str, arrays: Mapping[str, Any], most: int) -> sparse.coo_array:
    shape, places = arrays[f"{name}_shape"], arrays[f"{name}_places"]
    values = as_array(f"{name}_values", arrays[f"{name}_values"])
    if (
        {shape.dtype.kind, places.dtype.kind} - {"i", "u"}
        or (shape.shape, places.shape) != ((2,), (values.size, 2))
        or not ((shape >= 0) & (shape <= most)).all()
        or not ((places >= 0) & (places < shape)).all()
    ):
        raise InputError(f"{name}_places needs a row and a column of {name}_shape for each value")
    return sparse.coo_array((values.ravel(), places.T), shape=tuple(shape))


def require_shapes(shapes: Shapes, max_states: int) -> None:
    """``require_room`` for a plant of which only the shapes of the arrays are known yet."""
    entries = {key: math.prod(shape) for key, shape in shapes.items()}
    states = max(shapes.get("A", ()), default=1)
    inputs = max(entries.get("B", 0), entries.get("B2", 0)) // max(states, 1)
    noise = sum(entries.get(key, 0) for key in _NOISE)
    require_room(states, inputs, noise, max_states)
    for key in _MATRICES:
        # Small misfits are left to System, whose message gives both shapes.
        if entries.get(key, 0) > max(states, inputs, 1000) ** 2:
            raise InputError(f"{key} has shape {shapes[key]}, but A has {shapes.get('A')}")


def likely_key(key: str, known: Iterable[str]) -> str | None:
    """The known key of which ``key`` looks like a misspelling."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(key.casefold().strip()[:100], folded, n=1, cutoff=0.75)
    return folded[close[0]] if close else None


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    if likely := likely_key(key, known):
        return InputError(f"unknown key {key!r}; did you mean {likely!r}?")
    usual = ", ".join((*_MATRICES, "A_noise", "A_variance", "B_noise", "B_variance"))
    return InputError(f"unknown key {key!r}; a plant's arrays are named {usual}")


def _arrays_of(plant: Plant, keys: Iterable[str]) -> dict[str, Any]:
    """These attributes, and what every plant's file holds: the names, the notes and the graph."""
    arrays = {key: getattr(plant, key) for key in keys}
    arrays |= {key: np.array(getattr(plant, key), dtype=str) for key in _TEXTS}
    if plant.network is not None:
        arrays |= {key: getattr(plant.network, field) for key, field in _NETWORK.items()}
    return arrays


def _network(arrays: Mapping[str, Any]) -> Network:
    graph = {field: arrays[key] for key, field in _NETWORK.items()}
    graph["nodes"] = _texts("network_nodes", graph["nodes"])
    return Network(**graph)


def _directions(matrix: str, arrays: Mapping[str, Any]) -> Any:
    dense, variance = f"{matrix}_noise", f"{matrix}_variance"
    factors = [f"{dense}_left", f"{dense}_right"]
    if not _has_all(arrays, factors):
        return arrays.get(dense)
    if dense in arrays:
        raise InputError(f"it has both {dense} and its factors; keep one of the two")
    _has_all(arrays, [*factors, variance])
    noise = RankOneNoise(arrays[factors[0]], arrays[factors[1]], 0)
    return noise.with_variance(as_variance(variance, arrays[variance], len(noise)))


def _correlation_from_pairs(arrays: Mapping[str, Any], count: int) -> sparse.coo_array:
    pairs, values = (as_array(key, arrays[key]) for key in _PAIRS)
    if (
        pairs.shape != (values.size, 2)
        or not np.isin(pairs, range(count)).all()
        or len(np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)) < len(pairs)
    ):
        raise InputError(
            f"{_PAIRS[0]} needs one row (i, j) for each of the {values.size} values, "
            f"with 0 ≤ i < j < {count}, and no row twice"
        )
    above = sparse.coo_array((values.ravel(), pairs.T.astype(np.intp)), shape=(count, count))
    return above + above.T + sparse.eye_array(count)


def _has_all(arrays: Mapping[str, Any], keys: list[str]) -> bool:
    """Whether keys that belong together are there. Some without the others is an error."""
    present = [key for key in keys if key in arrays]
    missing = [key for key in keys if key not in arrays]
    if present and missing:
        raise InputError(f"it has {present[0]} without {', '.join(missing)}")
    return not missing


def _texts(key: str, value: Any) -> list[str]:
    items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
    items = items if isinstance(items, list) else [items]
    if not all(isinstance(item, str | bytes | int | float) for item in items):
        raise InputError(f"{key} must be a list of texts")
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]
