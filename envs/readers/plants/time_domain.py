"""Whether a plant is continuous-time or discrete-time, and the sampling of the first kind."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from sparsegain.arrays import as_array, as_number
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.errors import InputError
from sparsegain.plant.noise import DenseNoise
from sparsegain.plant.system import System

STEP_KEYS = ("dt", "Ts")
TIME_KEYS = (*STEP_KEYS, "continuous", "discrete")
_LARGEST_RATE = 1e30  # past this, expm's scaling and squaring is slow and overflows anyway


def sampling_time(
    times: Mapping[str, Any],
    options: Options,
    notes: list[str],
    *,
    discrete_unless_said: bool,
    stray: tuple[str, ...],
) -> float | None:
    """The step at which to sample the plant, or None if it is discrete-time already.

    A positive step under one of the keys ``stray`` may be the one at which the user means to
    sample the plant, so it makes the plant discrete-time only if --dt is not given.
    """
    arrays = {key: as_array(key, value) for key, value in times.items()}
    if any(value.size != 1 for value in arrays.values()):
        raise InputError(f"{listed(list(arrays))} must each be one number, or true or false")
    said = {key: value.item() for key, value in arrays.items()}
    steps = {key: said.pop(key) for key in STEP_KEYS if key in said}
    stated = listed([f"{key} = {step:g}" for key, step in steps.items()])
    continuous = {bool(value) == (key == "continuous") for key, value in said.items()}
    if 0 in steps.values():
        continuous.add(True)
    elif steps and not continuous and all(key in stray and steps[key] > 0 for key in steps):
        continuous.add(options.dt is not None and not options.discrete)
        if continuous == {True}:
            notes.append(f"Took A and B as continuous-time, as --dt is given; ignored {stated}.")
        elif not options.discrete:
            notes.append(
                f"Took A and B as discrete-time, since the file has {stated}. If they are "
                "continuous-time, give --dt, the step to sample them at."
            )
    elif steps and not continuous:
        continuous.add(False)
    if len(continuous) > 1:
        raise InputError(f"{listed(list(arrays))} disagree on whether the plant is continuous-time")
    if continuous == {True}:
        options.refuse(["discrete"], "a plant that says it is continuous-time")
        step = next(filter(None, steps.values()), None) if options.dt is None else options.dt
        if step is None:
            raise InputError("the plant is continuous-time; give --dt, the step to sample it at")
        if len(steps) > 1:
            notes.append(f"Took A and B as continuous-time: the file has {stated}.")
        return as_number("--dt", step, positive=True)
    if continuous:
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


def stated_step(times: Mapping[str, Any]) -> float | None:
    """A discrete-time plant's step. MATLAB's Ts = −1 and python-control's True leave it open."""
    given = (times[key] for key in STEP_KEYS if key in times)
    steps = {as_array("dt", x).item() for x in given if np.asarray(x).dtype != bool}
    return steps.pop() if len(steps) == 1 and min(steps) > 0 else None


def sampled(system: System, dt: float) -> System:
    """Take A and B as continuous-time, and sample them with a zero-order hold.

    Each noise is held over a step, and its direction is carried through to first order.
    """
    n = system.states
    held = np.eye(n) if len(system.input_noise) else system.B
    generator = np.zeros((n + held.shape[1],) * 2)
    with np.errstate(all="ignore"):
        generator[:n] = dt * np.hstack([system.A, held])
        if (
            np.abs(generator).max() > _LARGEST_RATE
            or not np.isfinite(step := linalg.expm(generator)).all()
        ):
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
    return system.replace(**changes, dt=dt, notes=notes)
