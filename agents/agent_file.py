"""The .npz file of a model-free agent: its steps, its options and its last gain.

The fits are not stored. They follow from the steps and the seed, and a later release can then
fit them better.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from sparsegain.agents.agent import Agent
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.transitions import Transitions, trace_runs
from sparsegain.agents.pipeline import Pipeline
from sparsegain.arrays import Array, as_count, as_matrix
from sparsegain.errors import InputError
from sparsegain.plant.noise import RankOneNoise
from sparsegain.runtime.archive import FilePath, about, atomic_write, parsing, read_npz
from sparsegain.wiring import Wiring

FORMAT = 1
_KIND = "model-free agent"
_PRIORS = ("Q", "R", "N", "initial_covariance", "set_point")
_NOISES = ("A_noise", "B_noise")
_SITES = ("actuator_sites", "sensor_sites")
_SPARSE = ("gain", "graph")

AnyAgent = TypeVar("AnyAgent", bound=Agent)


def save_agent(
    path: FilePath, pipeline: Pipeline, gain: Array | None, wiring: Wiring | None
) -> None:
    log, options, priors = pipeline.log, pipeline.options, pipeline.priors
    settings: dict[str, Any] = {
        "estimator": options["estimator"],
        "history": pipeline.history.length,
        "max_resets": pipeline.max_resets,
        "state_names": options["state_names"],
        "input_names": options["input_names"],
        "seed": [np.asarray(options["seed"].entropy, object).tolist(), options["seed"].spawn_key],
        "log": [log.steps, log.lost, log.warnings],
        "wiring": wiring and [wiring.actuator_names, wiring.sensor_names],
    }
    settings |= pipeline.wires
    if "links" in settings:
        settings["links"] = list(settings["links"].items())
    arrays = {field.name: getattr(log.transitions, field.name) for field in fields(Transitions)}
    arrays |= {name: getattr(priors, name) for name in _PRIORS} | {"bounds": log.bounds}
    arrays["dt"] = pipeline.dt
    if gain is not None:
        arrays["gain"] = pipeline.as_gain("agent.gain", gain)
    arrays["graph"] = options["graph"]
    for name in _SPARSE:
        if sparse.issparse(arrays.get(name)):
            entries = arrays.pop(name).tocoo()
            arrays |= {f"{name}_values": entries.data, f"{name}_places": entries.coords}
    if wiring is not None:
        arrays |= {
            "actuator_of_row": wiring.actuator_of_row,
            "sensor_of_column": wiring.sensor_of_column,
        }
        arrays |= dict(zip(_SITES, wiring.sites or (), strict=False))
    for name, noise in zip(_NOISES, priors.directions or (), strict=False):
        if isinstance(noise, RankOneNoise):
            arrays |= {f"{name}_left": noise.left, f"{name}_right": noise.right}
        else:
            arrays[name] = noise.directions()
    arrays |= {"kind": _KIND, "format": FORMAT, "settings": json.dumps(settings, default=int)}
    with atomic_write(path) as file:
        np.savez(file, **{name: value for name, value in arrays.items() if value is not None})


def load_agent(path: FilePath, make: Callable[..., AnyAgent]) -> AnyAgent:
    """``make`` takes the log and the keywords of ``ModelFreeAgent``."""
    arrays = read_npz(path)
    with about(path), parsing("saved agent"):
        if str(arrays.get("kind")) != _KIND:
            hint = "; for a log of transitions, use from_log" if "next_states" in arrays else ""
            raise InputError(f"it was not written by ModelFreeAgent.save{hint}")
        if (version := arrays["format"].tolist()) != FORMAT:
            raise InputError(f"it has format {version}, but this version reads only {FORMAT}")
        options = json.loads(str(arrays["settings"]))
        (steps, lost, warnings), (entropy, key) = options.pop("log"), options["seed"]
        options["seed"] = np.random.SeedSequence(entropy, spawn_key=key)
        options |= {name: arrays.get(name) for name in (*_PRIORS, *_NOISES)}
        for name in _NOISES:
            if f"{name}_left" in arrays:
                options[name] = RankOneNoise(arrays[f"{name}_left"], arrays[f"{name}_right"], 1.0)
        if names := options["wiring"]:
            owners = arrays["actuator_of_row"], arrays["sensor_of_column"]
            sites = (arrays[_SITES[0]], arrays[_SITES[1]]) if _SITES[0] in arrays else None
            options["wiring"] = Wiring(*owners, tuple(names[0]), tuple(names[1]), sites)
        if "links" in options:
            options["links"] = {tuple(link): figures for link, figures in options["links"]}
        data = _checked(Transitions(*(arrays[field.name] for field in fields(Transitions))))
        bounds = arrays["bounds"].reshape(2, data.shape[0]) if "bounds" in arrays else None
        counts = as_count("steps", steps), as_count("lost", lost)
        log = Log(data, *counts, bounds, tuple(map(str, warnings)))
        for name, shape in zip(_SPARSE, (data.shape, data.shape[1:] * 2), strict=True):
            if f"{name}_values" in arrays:
                entries = arrays[f"{name}_values"], tuple(arrays[f"{name}_places"])
                arrays[name] = sparse.csr_array(entries, shape)
        options["graph"] = arrays.get("graph")
        agent = make(log, **options, dt=arrays["dt"].item() if "dt" in arrays else None)
        if sparse.issparse(arrays.get("gain")):
            agent.gain = arrays["gain"]
        elif "gain" in arrays:
            agent.gain = as_matrix("the gain", arrays["gain"], agent._solver().law.shape)
        return agent


def _checked(data: Transitions) -> Transitions:
    (m, n), rows = data.shape, len(data)
    tables = (data.states, data.next_states, data.actions, data.initial_states)
    columns = (data.rewards, data.terminated, data.previous)
    sound = (
        [table.shape for table in tables] == [(rows, n), (rows, n), (rows, m), (len(tables[3]), n)]
        and all(table.dtype == float and np.isfinite(table).all() for table in tables)
        and [(column.shape, column.dtype.kind) for column in columns]
        == [((rows,), k) for k in "fbi"]
        and -1 <= data.previous.min() <= data.previous.max() < rows
        and (data.previous[trace_runs(data.previous)[0]] < 0).all()
    )
    if not sound:
        raise InputError("its steps do not fit together; the file is damaged")
    return data
