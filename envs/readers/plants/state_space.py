"""Plants from .npz, .mat and .json files or state-space objects, sampled if continuous-time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, as_array, is_definite
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.plants.matlab import MatFile
from sparsegain.envs.readers.plants.sparse_plants import joined, sparse_plant, stays_sparse
from sparsegain.envs.readers.plants.time_domain import (
    STEP_KEYS,
    TIME_KEYS,
    sampled,
    sampling_time,
    stated_step,
)
from sparsegain.envs.readers.text.decoding import JsonFile, without_repeats
from sparsegain.errors import InputError
from sparsegain.plant.sparse_plant import SparsePlant, as_sparse
from sparsegain.plant.system import System
from sparsegain.plant.system_file import (
    KEYS,
    likely_key,
    read_plant_arrays,
    require_format,
    require_shapes,
    system_from_arrays,
    unknown_key,
)
from sparsegain.runtime.archive import FilePath, npz_shapes, read_npz, require_array_bytes

_H2_KEYS = ("B1", "B2", "C1", "D12")
_OUTPUT_KEYS = ("D", "C2", "D11", "D21", "D22")
_DESCRIPTIVE_KEYS = (
    "notes",
    "format",
    "state_names",
    "input_names",
    "output_names",
    "sampling_time",
    "origin",
)
PLANT_KEYS = (*KEYS, *_H2_KEYS, *TIME_KEYS, *_OUTPUT_KEYS)


def plant_system(
    arrays: Mapping[str, Any],
    options: Options,
    notes: Iterable[str] = (),
    *,
    discrete_unless_said: bool = False,
    workspace: bool = False,
) -> Any:
    """The system of a plant's named arrays. Those that are not used are listed in its notes.

    It is a ``SparsePlant`` where A is sparse and the sparse solver is to take it.

    A ``workspace`` holds whatever variables its user had, so its ``dt`` need not be the plant's.
    """
    notes = list(notes)
    require_format(arrays)
    if not has_A(arrays):
        held = listed(list(arrays)) or "nothing"
        raise InputError(f"it is not a plant, as it has no matrix A; it holds: {held}")
    unread = _with_known_case(arrays, notes)
    discrete_unless_said = "format" in unread or (discrete_unless_said and "B2" not in unread)
    system = (sparse_plant if stays_sparse(unread, options) else _dense_plant)(
        unread, options, notes
    )
    _refuse_descriptor(unread.get("E"), system.states)
    times = {key: unread.pop(key) for key in TIME_KEYS if key in unread}
    if unread:
        notes.append(f"Did not use {listed(list(unread), most=20)}.")
    stray = STEP_KEYS if workspace else ("Ts",)
    dt = sampling_time(
        times, options, notes, discrete_unless_said=discrete_unless_said, stray=stray
    )
    step = system.dt or stated_step(times)
    if notes or step != system.dt:
        system = system.replace(notes=[*system.notes, *notes], dt=step)
    if dt is None:
        return system
    if isinstance(system, SparsePlant):
        raise InputError(
            "the sparse solver takes a plant only in discrete time, since sampling fills its "
            "matrices in; discretize it with a sparse rule, or use --solver dense"
        )
    return sampled(system, dt)


def _dense_plant(unread: dict[str, Any], options: Options, notes: list[str]) -> System:
    """The system of these named arrays, which are taken out of ``unread``."""
    require_shapes({key: _shape(value) for key, value in unread.items()}, options.dense_limit)
    for key in unread.keys() & PLANT_KEYS:
        parts = unread[key] if isinstance(unread[key], list) else [unread[key]]
        if any(map(sparse.issparse, parts)):
            require_array_bytes(8 * math.prod(_shape(unread[key])), options.dense_limit)
            if isinstance(unread[key], list):
                unread[key] = [as_array(key, part) for part in parts]
    stored = "format" in unread
    outputs = {} if stored else _measured_outputs(unread, notes)
    only_stored = () if stored else ("C", "output_names", "sampling_time", "origin")
    keywords = {key: unread.pop(key) for key in KEYS if key in unread and key not in only_stored}
    keywords |= outputs
    if "B2" in unread:
        with np.errstate(over="ignore", invalid="ignore"):  # System refuses what is not finite
            notes.append(_map_h2(unread, keywords, replaced_R=options.R is not None))
    if options.R is not None and "R" in keywords and not _is_sound_R(keywords["R"]):
        keywords = {key: value for key, value in keywords.items() if key not in ("R", "N")}
        notes.append("Dropped the plant's own R, which is not positive definite, and any N.")
    return system_from_arrays(keywords)


def has_A(arrays: Mapping[str, Any]) -> bool:
    return "A" in arrays or "a" in arrays


def from_state_space(plant: Any, options: Options) -> System:
    """A state-space object of python-control or SciPy."""
    arrays = {"A": plant.A, "B": plant.B}
    if np.size(getattr(plant, "C", ())):
        arrays |= {"C": plant.C, "D": getattr(plant, "D", 0)}
        arrays |= {"output_names": plant.output_labels} if hasattr(plant, "output_labels") else {}
    if hasattr(plant, "state_labels"):
        arrays |= {"state_names": plant.state_labels, "input_names": plant.input_labels}
        # python-control writes 0 for continuous time, and None where it is left open.
        arrays |= {} if plant.dt is None else {"dt": plant.dt}
    else:
        arrays["dt"] = plant.dt or 0
    return plant_system(arrays, options)


def _measured_outputs(unread: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Take C and its names out of ``unread``, unless it cannot be the matrix of y = Cx + Du.

    In the H2 convention C1 is the cost's output, and the measured one is C2 or C.
    """
    key = "C2" if "B2" in unread and "C2" in unread else "C"
    if key not in unread:
        return {}
    try:
        C = _with_columns(key, as_array(key, unread[key]), max(_shape(unread["A"]), default=1))
    except InputError as error:
        notes.append(f"Did not take {key} as the measured outputs: {error}.")
        return {}
    if not C.size:
        return {}
    del unread[key]
    if "B2" in unread:
        notes.append(f"Took {key}, not C1, as the measured outputs, which output feedback uses.")
    for direct in unread.keys() & {"D22" if "B2" in unread else "D"}:
        with suppress(InputError):
            if as_array(direct, unread[direct]).any():
                notes.append(
                    f"{direct} is not zero. Output feedback acts on {key}·x, so subtract "
                    f"{direct}·u from the measurements before the gain is applied."
                )
            del unread[direct]
    return {"C": C} | {name: unread.pop(name) for name in unread.keys() & {"output_names"}}


def _with_known_case(arrays: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """The arrays under their proper letter case. Any other near miss of a name is an error."""
    wanted = (*KEYS, *_H2_KEYS, *TIME_KEYS)
    absent = [key for key in wanted if key not in arrays and key not in _DESCRIPTIVE_KEYS]
    absent += ["D"] if "a" in arrays and "D" not in arrays else []  # as in MATLAB's own structs
    renamed = {}
    for key, value in arrays.items():
        # Beside a capital A, a lone number called n, q, r or c is likely to be no matrix.
        count = math.prod(_shape(value)) == 1 and (
            key == "n" or (key in ("q", "r", "c") and "A" in arrays)
        )
        likely = None if key in PLANT_KEYS or count else likely_key(key, absent)
        if likely and (likely.casefold() != key.casefold() or likely in renamed):
            raise unknown_key(key, absent)
        if likely:
            notes.append(f"Read {key!r} as {likely}.")
        renamed[likely or key] = value
    return renamed


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first items, without converting them."""
    if isinstance(value, list):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _refuse_descriptor(E: Any, states: int) -> None:
    if _shape(E) == (states, states) and (as_sparse("E", E) != sparse.eye_array(states)).nnz:
        raise InputError("it has a descriptor matrix E; give E⁻¹A and E⁻¹B as A and B")


def _map_h2(unread: dict[str, Any], keywords: dict[str, Any], *, replaced_R: bool) -> str:
    """Move the H2 convention's matrices from ``unread`` into ``keywords``, and say how."""
    if "B" in keywords:
        raise InputError("it has both B and B2, so which is the input matrix? Keep one of the two")
    plant = System(keywords["A"], unread.pop("B2"))
    keywords["B"], rules = plant.B, ["B = B2"]
    if "B1" in unread and "initial_covariance" not in keywords:
        B1 = _with_columns("B1'", as_array("B1", unread.pop("B1")).T, plant.states).T
        keywords["initial_covariance"] = B1 @ B1.T
        rules.append("initial covariance = B1·B1'")
    if "C1" in unread and "Q" not in keywords:
        C1 = _with_columns("C1", as_array("C1", unread.pop("C1")), plant.states)
        keywords["Q"] = C1.T @ C1
        rules.append("Q = C1'C1")
        if "D12" in unread and "R" not in keywords and "N" not in keywords:
            D12 = _with_columns("D12", as_array("D12", unread.pop("D12")), plant.inputs)
            if len(D12) != len(C1):
                raise InputError(f"D12 has shape {D12.shape}, but C1 has {len(C1)} rows")
            if not (D12.any(axis=0).all() or replaced_R):
                raise InputError("D12 has a zero column, so R = D12'D12 is singular; give --R")
            keywords |= {"R": D12.T @ D12, "N": C1.T @ D12}
            rules += ["R = D12'D12", "N = C1'D12"]
    return f"Read in the H2 convention: {', '.join(rules)}."


def _is_sound_R(value: Any) -> bool:
    R = as_array("R", value)
    return is_definite(R if R.ndim == 2 and len(R) == len(R.T) else np.diag(R.ravel()))


def _with_columns(name: str, matrix: Array, columns: int) -> Array:
    if matrix.ndim < 2 and (columns == 1 or matrix.size == columns):
        return matrix.reshape(-1, columns)
    if matrix.ndim != 2 or matrix.shape[1] != columns:
        raise InputError(f"{name} has shape {matrix.shape}, but needs {columns} columns")
    return matrix


def read_npz_plant(path: FilePath, options: Options) -> Any:
    notes: list[str] = []
    if "A_shape" in npz_shapes(path, options.dense_limit):
        arrays = joined(read_npz(path, options.dense_limit), notes)
        for key in sorted(arrays.keys() - {*PLANT_KEYS}):
            raise unknown_key(key, PLANT_KEYS)
    else:
        arrays = read_plant_arrays(path, PLANT_KEYS, options.dense_limit)
    return plant_system(arrays, options, notes, discrete_unless_said=True)


def json_plant(file: JsonFile, options: Options) -> System:
    """An object whose keys name the matrices, each a list of rows."""
    notes = list(file.notes)
    return plant_system(_unwrapped(file.document, notes), options, notes)


def mat_plant(file: MatFile, options: Options) -> Any:
    notes = list(file.notes)
    arrays = _unwrapped(file.variables, notes)
    for matrix in "AB":
        noise, shape = arrays.get(f"{matrix}_noise"), getattr(arrays.get(matrix), "shape", None)
        if isinstance(noise, np.ndarray) and noise.ndim == 3 and noise.shape[:2] == shape:
            if noise.shape[1:] == shape:
                notes.append(
                    f"Took direction i of {matrix}_noise as (i, :, :); if it is (:, :, i), "
                    "save the directions as a cell array."
                )
            else:  # MATLAB's habit is to stack matrices along the last axis
                arrays[f"{matrix}_noise"] = np.moveaxis(noise, 2, 0)
    return plant_system(arrays, options, notes, workspace=True)


def _unwrapped(variables: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The variables that are not empty, with the fields of a struct that holds A among them."""
    plants = [key for key, value in variables.items() if isinstance(value, dict) and has_A(value)]
    if plants and not has_A(variables):
        if len(plants) > 1:
            raise InputError(f"it holds several plants ({listed(plants)}); save one to a file")
        fields = variables[plants[0]]
        rest = [item for item in variables.items() if item[0] != plants[0]]
        variables = without_repeats([*fields.items(), *rest])
        notes.append(f"Took the plant from {plants[0]!r}.")
    return {
        key: value
        for key, value in variables.items()
        if value is not None and 0 not in getattr(value, "shape", ())
    }
