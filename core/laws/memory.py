"""Laws whose own dynamics are searched too. Any given controller with states is one."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.laws.controller import Controller
from sparsegain.laws.law import Law, Outer
from sparsegain.laws.layout import Filter, Layout
from sparsegain.plant.plant import Plant
from sparsegain.wiring import INTERNAL, SHARED, Gain


@dataclass(frozen=True, eq=False)
class Memory(Outer):
    """K = [[D, C], [B, A]] holds a whole controller, which acts on what ``inner`` would multiply.

    That is a static gain on the plant with ``order`` more states, inputs and outputs.
    """

    order: int = field(kw_only=True)

    @classmethod
    def shared(cls, inner: Law, order: int) -> Self:
        """One filter for all actuators."""
        owners = np.full(order, SHARED)
        return cls.around(inner, wiring=inner.wiring.with_memory(owners, owners), order=order)

    @property
    def plain(self) -> bool:
        return False

    @property
    def equation(self) -> str:
        return f"u = Cs + Dy, s' = As + By, with y the {self.feedback}s"

    @property
    def needs(self) -> tuple[str, ...]:
        return (*super().needs, "a controller with memory")

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.wiring.shared:
            return super().notes
        return (*super().notes, f"Memory: all actuators share a filter of order {self.order}.")

    def layout(self) -> Layout:
        (m, p), k = self.inner.shape, self.order
        stored = np.eye(k, m + k, m)
        store = Filter(np.zeros((k, k)), np.zeros((k, p)), stored, *_beside(p, k))
        return replace(Layout.static(self.shape), filter=store)

    def controller(self, K: Gain) -> Controller:
        layout, m = self.layout(), self.inner.shape[0]
        f, G = layout.filter, layout.fixed + layout.placed(K)
        C, D = G @ f.C, G @ f.D
        return self.inner.connected(Controller(D[:m], f.A + f.B_u @ C, f.B_u @ D, C[:m]))

    def simpler(self) -> Law:
        """The law with less memory, whose gains are ``widened`` into gains of this one."""
        return replace(self.inner, wires=self.wires)

    def widened(self, K: Array, pole: float = 0.0) -> Array:
        """The gain that acts as K does under ``simpler``. What it adds has this hidden pole."""
        wide = np.pad(K, (0, self.order))
        wide[-self.order :, -self.order :] = pole * np.eye(self.order)
        return wide


@dataclass(frozen=True, eq=False)
class OwnMemory(Memory):
    """Each input has a filter of its own, with ``order`` states, in observer canonical form::

        u = s_1 + D y,    s_k' = s_(k+1) + B_k y + a_k s_1

    Every filter of that order with one output has this form, in one way only. With its output
    fixed, zero is no saddle of the cost. K stacks D, B_1, B_2, …, and its last column holds 0, a_1,
    a_2, … So a link carries one entry into each state of its actuator's filter.
    """

    @classmethod
    def on(cls, inner: Law, order: int) -> Self:
        own = inner.wiring
        wiring = own.with_memory(np.tile(own.actuator_of_row, order), np.array([INTERNAL]))
        return cls.around(inner, wiring=wiring, order=order)

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, f"Memory: each actuator has a filter of order {self.order}.")

    def layout(self) -> Layout:
        m, p = self.inner.shape
        k = m * self.order
        # z is y, each filter's s_1, and a zero for the entries of K that are not used.
        C, D = (np.pad(part, ((0, 1), (0, 0))) for part in _beside(p, m))
        shift = Filter(np.eye(k, k=m), np.zeros((k, p)), np.eye(k, m + k, m), C @ np.eye(m, k), D)
        rows, columns = np.indices(self.shape)
        columns[:, p] = np.concatenate([np.full(m, p + m), np.tile(p + np.arange(m), self.order)])
        fixed = np.zeros((m + k, p + m + 1))
        fixed[:m, p:-1] = np.eye(m)
        return Layout(shift, fixed, rows, columns)

    def simpler(self) -> Law:
        static = super().simpler()
        return self.on(static, self.order - 1) if self.order > 1 else static

    def widened(self, K: Array, pole: float = 0.0) -> Array:
        """Each filter's numerator and denominator are multiplied by 1 − pole/z."""
        m, p = self.inner.shape
        same = np.zeros(self.shape)
        same[: len(K), : K.shape[1]] = K
        same[:m, p] = 0
        before = np.vstack([np.zeros((m, p + 1)), same[:-m]])
        before[m : 2 * m] = np.append(np.zeros(p), -1.0)
        return same - pole * before


def _beside(readings: int, states: int) -> tuple[Array, Array]:
    """The C and D of a filter whose output is the readings and then its states."""
    return np.eye(readings + states, states, -readings), np.eye(readings + states, readings)


def closed_by(system: Plant, controller: Controller, wired: Law | None = None) -> tuple[Law, Gain]:
    """The law and the gain with which a controller closes the loop on a system.

    Readings and actions go by name, or by position where one side has only default names. The
    gain is D, or [[D, C], [B, A]] if the controller has states. The law has the sites and the
    wires of ``wired``.
    """
    offered = {"state": system.state_names, "output": system.output_names}
    kinds = sorted(offered, key=lambda kind: kind != controller.feedback)
    found = [(kind, places(controller.sensor_names, offered[kind])) for kind in kinds]
    feedback, columns = next((pair for pair in found if pair[1] is not None), found[0])
    rows = places(controller.actuator_names, system.input_names)
    if columns is None:
        raise _mismatch("reads", controller.sensor_names, f"{feedback}s", offered[feedback])
    if rows is None:
        raise _mismatch("drives", controller.actuator_names, "inputs", system.input_names)
    law, step = _wired_like(Law.of(system, feedback), wired), system.dt
    if step and not np.isclose(controller.dt, step, rtol=1e-3, atol=0):
        warnings.warn(
            f"the controller was made for a step of {controller.dt:g}, but is run here at the "
            f"system's step of {step:g}",
            SparsegainWarning,
            stacklevel=3,
        )
    to_inputs, from_readings = _selection(rows, law.shape[0]).T, _selection(columns, law.shape[1])
    D: Any = to_inputs @ controller.D @ from_readings
    if not controller.states:
        return law, D
    A, B, C = controller.A, controller.B @ from_readings, to_inputs @ controller.C
    wiring = law.wiring.with_memory(*_owners(law, A, B, C, controller.sensor_states))
    K = np.block([[D.toarray() if sparse.issparse(D) else D, C], [B, A]])
    return Memory.around(law, wiring=wiring, order=len(A)), K


def _wired_like(law: Law, wired: Law | None) -> Law:
    if wired is None:
        return law
    if wired.feedback != law.feedback:
        if wired.wires is None:
            return law
        raise InputError(
            f"the controller reads the {law.feedback}s, but the wires were given for "
            f"{wired.feedback} feedback; ask for {law.feedback} feedback"
        )
    return replace(law, wiring=replace(law.wiring, sites=wired.wiring.sites), wires=wired.wires)


def _owners(law: Law, A: Array, B: Array, C: Array, at_sensors: int) -> tuple[Indices, Indices]:
    """Where each state of a controller runs, as the owners of its row and of its column in K.

    A state that follows one sensor runs at that sensor, if it is among the first ``at_sensors``
    or serves several actuators. Else one that serves one actuator runs there, and any other is
    shared.
    """
    wiring = law.wiring
    depends: Mask = np.isfinite(shortest_path(sparse.csr_array(A != 0), unweighted=True))
    of_sensor = wiring.sensor_of_column[:, None] == np.arange(wiring.total("sensors"))
    of_actuator = wiring.actuator_of_row[:, None] == np.arange(wiring.total("actuators"))
    follows = (1.0 * depends) @ (B != 0) @ of_sensor > 0
    serves = (1.0 * depends.T) @ (C.T != 0) @ of_actuator > 0
    several = serves.sum(axis=1) > 1
    before = (follows.sum(axis=1) == 1) & (several | (np.arange(len(A)) < at_sensors))
    columns = np.where(before, follows.argmax(axis=1), INTERNAL)
    if (several & ~before & follows.any(axis=1)).any():
        return np.where(before, INTERNAL, SHARED), np.where(before, columns, SHARED)
    own = ~before & serves.any(axis=1) & follows.any(axis=1)
    return np.where(own, serves.argmax(axis=1), INTERNAL), columns


def places(wanted: tuple[str, ...], offered: tuple[str, ...]) -> Indices | None:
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
