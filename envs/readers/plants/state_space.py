"""Plants: a file's arrays or a state-space object, sampled if they are continuous-time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from sparsegain.arrays import Array, as_array, as_number
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.errors import InputError
from sparsegain.plant.noise import DenseNoise
from sparsegain.plant.system import System
from sparsegain.plant.system_file import (
    KEYS,
    likely_key,
    require_format,
    require_shapes,
    system_from_arrays,
    unknown_key,
)

_H2_KEYS = ("B1", "B2", "C1", "D12")
_TIME_KEYS = ("dt", "Ts", "continuous", "discrete")
# State feedback has no use for measured outputs, nor for the disturbance's direct effect.
_OUTPUT_KEYS = ("C", "D", "C2", "D11", "D21", "D22")
_DESCRIPTIVE_KEYS = ("notes", "format", "state_names", "input_names")
PLANT_KEYS = (*KEYS, *_H2_KEYS, *_TIME_KEYS, *_OUTPUT_KEYS)


def plant_system(
    arrays: Mapping[str, Any],
    options: Options,
    notes: Iterable[str] = (),
    *,
    discrete_unless_said: bool = False,
) -> System:
    """The system of a plant's named arrays. Those that are not used are listed in its notes."""
    notes = list(notes)
    require_format(arrays)
    if not has_A(arrays):
        held = listed(list(arrays)) or "nothing"
        raise InputError(f"it is not a plant, as it has no matrix A; it holds: {held}")
    unread = _respelt(arrays, notes)
    require_shapes({key: _shape(value) for key, value in unread.items()}, options.dense_limit)
    _refuse_descriptor(unread)
    discrete_unless_said = "format" in unread or (discrete_unless_said and "B2" not in unread)
    keywords = {key: unread.pop(key) for key in KEYS if key in unread}
    if "B2" in unread:
        with np.errstate(over="ignore", invalid="ignore"):  # System refuses what is not finite
            notes.append(_map_h2(unread, keywords))
    system = system_from_arrays(keywords)
    times = {key: unread.pop(key) for key in _TIME_KEYS if key in unread}
    if unread:
        notes.append(f"Did not use {listed(list(unread), most=20)}.")
    if notes:
        system = system.replace(notes=[*system.notes, *notes])
    dt = _sampling_time(times, options, discrete_unless_said)
    return system if dt is None else _sampled(system, dt)


def has_A(arrays: Mapping[str, Any]) -> bool:
    return "A" in arrays or "a" in arrays


def from_state_space(plant: Any, options: Options) -> System:
    """A state-space object of python-control or SciPy."""
    arrays = {"A": plant.A, "B": plant.B}
    if hasattr(plant, "state_labels"):
        arrays |= {"state_names": plant.state_labels, "input_names": plant.input_labels}
        # python-control writes 0 for continuous time, and None where it is left open.
        arrays |= {} if plant.dt is None else {"dt": plant.dt}
    else:
        arrays["dt"] = plant.dt or 0
    return plant_system(arrays, options)


def _sampled(system: System, dt: float) -> System:
    """Take A and B as continuous-time, and sample them with a zero-order hold.

    Each noise is held over a step, and its direction is carried through to first order.
    """
    n = system.states
    held = np.eye(n) if len(system.input_noise) else system.B
    generator = np.zeros((n + held.shape[1],) * 2)
    with np.errstate(all="ignore"):
        generator[:n] = dt * np.hstack([system.A, held])
        if np.abs(generator).max() > 1e30 or not np.isfinite(step := linalg.expm(generator)).all():
            raise InputError(f"the plant overflows within one step of {dt:g}; take a smaller --dt")
        A, integral = step[:n, :n], step[:n, n:]
        changes: dict[str, Any] = {"A": A, "B": integral}
        if len(system.input_noise):
            noise = DenseNoise(integral @ system.B_noise, system.B_variance)
            changes |= {"B": integral @ system.B, "B_noise": noise}
        if len(system.state_noise):
            slopes = [
                linalg.expm_frechet(dt * system.A, M, check_finite=False)[1] for M in system.A_noise
            ]
            changes["A_noise"] = DenseNoise(dt * np.array(slopes), system.A_variance)
    notes = [*system.notes, f"Sampled with a zero-order hold at dt = {dt:g}."]
    if len(system.state_noise) or len(system.input_noise):
        notes.append("Took each noise as acting on the continuous plant, held over one step.")
    return system.replace(**changes, notes=notes)


def _respelt(arrays: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """The arrays under their proper letter case. Any other near miss of a name is an error."""
    wanted = (*KEYS, *_H2_KEYS, *_TIME_KEYS)
    absent = [key for key in wanted if key not in arrays and key not in _DESCRIPTIVE_KEYS]
    respelt = {}
    for key, value in arrays.items():
        # Beside a capital A, a lone number called n, q or r is more likely a count than a weight.
        count = math.prod(_shape(value)) == 1 and (
            key == "n" or (key in ("q", "r") and "A" in arrays)
        )
        likely = None if key in PLANT_KEYS or count else likely_key(key, absent)
        if likely and (likely.casefold() != key.casefold() or likely in respelt):
            raise unknown_key(key, absent)
        if likely:
            notes.append(f"Read {key!r} as {likely}.")
        respelt[likely or key] = value
    return respelt


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first items, without converting them."""
    if isinstance(value, list):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _refuse_descriptor(arrays: Mapping[str, Any]) -> None:
    states = max(_shape(arrays["A"]), default=1)
    if _shape(arrays.get("E")) == (states, states) and not np.array_equal(
        as_array("E", arrays["E"]), np.eye(states)
    ):
        raise InputError("it has a descriptor matrix E; give E⁻¹A and E⁻¹B as A and B")


def _map_h2(unread: dict[str, Any], keywords: dict[str, Any]) -> str:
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
            if not D12.any(axis=0).all():
                raise InputError("D12 has a zero column, so R = D12'D12 is singular; add an R")
            keywords |= {"R": D12.T @ D12, "N": C1.T @ D12}
            rules += ["R = D12'D12", "N = C1'D12"]
    return f"Read in the H2 convention: {', '.join(rules)}."


def _with_columns(name: str, matrix: Array, columns: int) -> Array:
    if matrix.ndim < 2 and (columns == 1 or matrix.size == columns):
        return matrix.reshape(-1, columns)
    if matrix.ndim != 2 or matrix.shape[1] != columns:
        raise InputError(f"{name} has shape {matrix.shape}, but needs {columns} columns")
    return matrix


def _sampling_time(
    times: Mapping[str, Any], options: Options, discrete_unless_said: bool
) -> float | None:
    """The step at which to sample the plant, or None if it is discrete-time already."""
    said = {key: as_array(key, value) for key, value in times.items()}
    if any(value.size != 1 for value in said.values()):
        raise InputError(f"{listed(list(said))} must each be one number, or true or false")
    step = next((said[key].item() for key in ("dt", "Ts") if key in said), None)
    verdicts = {
        bool(said[key].item()) == (key == "continuous") for key in said.keys() & _TIME_KEYS[2:]
    }
    if step == 0 or (step is not None and not verdicts):
        verdicts.add(step == 0)
    if len(verdicts) > 1:
        raise InputError(f"{listed(list(said))} disagree on whether the plant is continuous-time")
    if verdicts == {True}:
        options.refuse(["discrete"], "a plant that says it is continuous-time")
        if options.dt is None and not step:
            raise InputError("the plant is continuous-time; give --dt, the step to sample it at")
        return as_number("--dt", step if options.dt is None else options.dt, positive=True)
    if verdicts:
        options.refuse(["dt"], "a plant that says it is discrete-time")
    elif discrete_unless_said:
        options.refuse(["dt"], "this file, which is discrete-time unless it holds continuous=True")
    elif options.discrete:
        options.refuse(["dt"], "a plant that is --discrete")
    elif options.dt is None:
        raise InputError(
            "the plant does not say whether it is continuous-time or discrete-time; "
            "give --dt STEP to sample it, or --discrete"
        )
    return None if options.dt is None else as_number("--dt", options.dt, positive=True)
