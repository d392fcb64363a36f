"""The plants of one problem: their names, and their sensors and actuators matched by name."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsegain.arrays import Indices
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.laws import Law
from sparsegain.laws.memory import places
from sparsegain.model_based.dense.unseen import seen_part
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System


@dataclass(frozen=True, eq=False)
class Outages:
    """Variants of the first plant with the same states, which are built when they are needed.

    Attributes
    ----------
    plants
        For each outage's name, the function that builds its plant.
    split
        The outages that were left out, since they cut nodes off from every ground.
    notes
        What was assumed in reading them.
    """

    plants: Mapping[str, Callable[[], System]] = field(default_factory=dict)
    split: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def named_plants(systems: Any) -> dict[str, Any]:
    """One system, a list of them, or a mapping from names to them, as such a mapping."""
    if not isinstance(systems, Mapping):
        listed = systems if isinstance(systems, list | tuple) else [systems]
        systems = {f"plant {number}": system for number, system in enumerate(listed, 1)}
    if not systems:
        raise InputError("the list of systems is empty")
    for system in systems.values():
        if not isinstance(system, Plant):
            raise InputError(
                f"this needs a System, not a {type(system).__name__}; "
                "sparsegain.envs.load_system makes one from a name, a file or a graph"
            )
    return {str(name): system for name, system in systems.items()}


def matched(name: str, other: System, first: System, law: Law) -> tuple[System, Law]:
    """``other`` with the first plant's actuators, and the first plant's law on it.

    Sensors and actuators that only ``other`` has are not used.
    """
    if first.dt and other.dt and not np.isclose(first.dt, other.dt, rtol=1e-3, atol=0):
        raise InputError(
            f"{name} has a step of {other.dt:g}, and the first plant one of {first.dt:g}; "
            "one controller needs one step"
        )
    scales = [plant.network.weight_scale for plant in (other, first) if plant.network]
    if len(scales) == 2 and not np.isclose(scales[0], scales[1], rtol=1e-6, atol=0):
        warnings.warn(
            f"the weights of {name} were divided by {scales[0]:.6g}, and the first plant's by "
            f"{scales[1]:.6g}, so equal edges differ; load both with one weight_scale",
            SparsegainWarning,
            stacklevel=4,
        )
    rows = _found(name, "input", first.input_names, other.input_names)
    if not np.array_equal(rows, np.arange(other.inputs)):
        other = _with_inputs(other, rows)
    if law.feedback == "output":
        other = seen_part(other)
        columns = _found(name, "output", first.output_names, other.output_names)
        return other, law.reading(np.asarray(other.C)[columns])
    columns = _found(name, "state", first.state_names, other.state_names)
    same = np.array_equal(columns, np.arange(other.states))
    return other, law if same else law.reading(np.eye(other.states)[columns])


def _found(plant: str, kind: str, wanted: Sequence[str], offered: Sequence[str]) -> Indices:
    if (found := places(tuple(wanted), tuple(offered))) is not None:
        return found
    fault = f"has {len(offered):,} {kind}s where the first plant has {len(wanted):,}"
    if missing := [name for name in wanted if name not in offered]:
        fault = f"lacks the first plant's {kind} {missing[0]!r}"
    remedy = "; with --feedback output the states may differ" if kind == "state" else ""
    raise InputError(f"{plant} {fault}; sensors and actuators are matched by name{remedy}")


def _with_inputs(system: System, rows: Indices) -> System:
    return system.replace(
        B=system.B[:, rows],
        R=system.R[np.ix_(rows, rows)],
        N=system.N[:, rows],
        B_noise=system.input_noise.times(np.eye(system.inputs)[:, rows]),
        input_names=[system.input_names[row] for row in rows],
        network=None,
    )
