"""Laws with a fixed linear filter before the gain. Any given controller is one."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sparsegain.arrays import Array, Indices
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.laws.controller import Controller
from sparsegain.laws.law import Law
from sparsegain.plant.noise import Noise
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.wiring import Gain, Wiring


@dataclass(frozen=True, eq=False)
class Filter:
    """s' = A s + B y + B_u u, and z = C s + D y, which the gain multiplies in place of y."""

    A: Array
    B: Array
    B_u: Array
    C: Array
    D: Array


@dataclass(frozen=True, eq=False)
class Filtered(Law):
    """u = Kz, where z is a filter's output and y is what the ``inner`` law's gain would multiply.

    On the plant with the filter's states added, this is static output feedback.
    """

    inner: Law = field(kw_only=True)
    filter: Filter = field(kw_only=True)

    @classmethod
    def on(cls, inner: Law, filter: Filter, wiring: Wiring) -> Filtered:
        """``wiring`` is that of a gain on z."""
        C = np.hstack([filter.D if inner.C is None else filter.D @ inner.C, filter.C])
        shared = {name: getattr(inner, name) for name in Law.__dataclass_fields__}
        shared.update(wiring=wiring, C=C)
        return cls(**shared, inner=inner, filter=filter)

    @property
    def equation(self) -> str:
        return f"u = Kz, with z from the {self.feedback}s through a filter"

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.inner.needs, "a controller with memory")

    def plant(self, system: System) -> System:
        plant, f = self.inner.plant(system), self.filter
        reads = f.B if self.inner.C is None else f.B @ self.inner.C
        return with_states(plant, np.hstack([reads, f.A]), f.B_u, self.C)

    def connected(self, last: Controller) -> Controller:
        f = self.filter
        # The filter's states come first. The actions that it stores are those of the whole.
        C, D = np.hstack([last.D @ f.C, last.C]), last.D @ f.D
        A = block_diag(f.A, last.A)
        A[len(f.A) :, : len(f.A)] = last.B @ f.C
        A[: len(f.A)] += f.B_u @ C
        B = np.vstack([f.B + f.B_u @ D, last.B @ f.D])
        return self.inner.connected(Controller(D, A, B, C))


def with_states(system: System, A_rows: Array, B_rows: Array, C: Array | None) -> System:
    """The system with more states, s' = A_rows [x; s] + B_rows u, and with the outputs C.

    The new states have no noise and no weight, and start at zero.
    """
    n, added = system.states, len(A_rows)
    select, zeros = np.eye(n, n + added), np.zeros((added, added))

    def taller(noise: Noise) -> Noise:
        return noise.transposed().times(select).transposed()

    return system.replace(
        A=np.vstack([system.A @ select, A_rows]),
        B=np.vstack([system.B, B_rows]),
        Q=block_diag(system.Q, zeros),
        N=select.T @ system.N,
        initial_covariance=block_diag(system.initial_covariance, zeros),
        A_noise=taller(system.state_noise.times(select)),
        B_noise=taller(system.input_noise),
        C=C,
        output_names=None,
        state_names=(*system.state_names, *_memory_names(added)),
        network=None,
    )


def closed_by(system: Plant, controller: Controller) -> tuple[Law, Gain]:
    """The law and the gain with which a controller closes the loop on a system.

    Readings and actions go by name, or by position where one side has only default names. The
    gain is D, followed by C if the controller has states.
    """
    offered = {"state": system.state_names, "output": system.output_names}
    kinds = sorted(offered, key=lambda kind: kind != controller.feedback)
    found = [(kind, _places(controller.sensor_names, offered[kind])) for kind in kinds]
    feedback, columns = next((pair for pair in found if pair[1] is not None), found[0])
    rows = _places(controller.actuator_names, system.input_names)
    if columns is None:
        raise _mismatch("reads", controller.sensor_names, f"{feedback}s", offered[feedback])
    if rows is None:
        raise _mismatch("drives", controller.actuator_names, "inputs", system.input_names)
    law, step = Law.of(system, feedback), system.dt
    if step and not np.isclose(controller.dt, step, rtol=1e-3, atol=0):
        warnings.warn(
            f"the controller was made for a step of {controller.dt:g}, but is run here at the "
            f"system's step of {step:g}",
            SparsegainWarning,
            stacklevel=3,
        )
    to_inputs, from_readings = _selection(rows, law.shape[0]).T, _selection(columns, law.shape[1])
    D = to_inputs @ controller.D @ from_readings
    if not (k := controller.states):
        return law, D
    (m, p), own = law.shape, law.wiring
    memory = Filter(
        controller.A,
        controller.B @ from_readings,
        np.zeros((k, m)),
        np.eye(p + k, k, -p),
        np.eye(p + k, p),
    )
    wiring = replace(
        own,
        sensor_of_column=np.append(own.sensor_of_column, own.total("sensors") + np.arange(k)),
        sensor_names=(*own.sensor_names, *_memory_names(k)),
    )
    D = D.toarray() if sparse.issparse(D) else D
    return Filtered.on(law, memory, wiring), np.hstack([D, to_inputs @ controller.C])


def _memory_names(count: int) -> list[str]:
    return [f"controller state {i}" for i in range(count)]


def _places(wanted: tuple[str, ...], offered: tuple[str, ...]) -> Indices | None:
    """Where each wanted signal is among those offered, or None if they do not match."""
    same_size = len(wanted) == len(offered)
    if wanted == offered or (same_size and (_unnamed(wanted) or _unnamed(offered))):
        return np.arange(len(offered))
    numbers = {name: i for i, name in enumerate(offered)}
    distinct = len(numbers) == len(offered) and len(set(wanted)) == len(wanted)
    if distinct and not _unnamed(wanted) and numbers.keys() >= set(wanted):
        return np.array([numbers[name] for name in wanted])
    return None


def _unnamed(names: Sequence[str]) -> bool:
    return any(all(name == f"{letter}{i}" for i, name in enumerate(names)) for letter in "xyu")


def _selection(places: Indices, size: int) -> sparse.csr_array:
    count = len(places)
    return sparse.csr_array((np.ones(count), (np.arange(count), places)), (count, size))


def _mismatch(verb: str, wanted: Sequence[str], kind: str, offered: Sequence[str]) -> InputError:
    missing = [] if _unnamed(wanted) else [name for name in wanted if name not in set(offered)]
    if missing and not _unnamed(offered):
        return InputError(
            f"the controller {verb} {missing[0]!r}, which is not among the system's {kind}: "
            f"{', '.join(offered[:8])}{', …' if len(offered) > 8 else ''}"
        )
    return InputError(
        f"the controller {verb} {len(wanted):,} signals, but the system has {len(offered):,} "
        f"{kind}, and their names do not say which they are"
    )
