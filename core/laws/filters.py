"""Laws with a fixed linear filter before the gain."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from sparsegain.arrays import Array, Indices
from sparsegain.laws.controller import Controller
from sparsegain.laws.law import Law, Outer
from sparsegain.laws.layout import Filter
from sparsegain.plant.noise import Noise
from sparsegain.plant.system import System
from sparsegain.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Filtered(Outer):
    """u = Kz, where z is a filter's output and y is what the ``inner`` law's gain would multiply.

    On the plant with the filter's states added, this is static output feedback. For the search
    alone, those states may have ``weights`` in the cost, and white disturbances of the variances
    ``drifts``. ``note`` says what the filter is.
    """

    filter: Filter = field(kw_only=True)
    weights: Array | float = field(default=0.0, kw_only=True)
    drifts: Array | float = field(default=0.0, kw_only=True)
    note: str = field(default="", kw_only=True)

    @classmethod
    def on(cls, inner: Law, filter: Filter, wiring: Wiring) -> Self:
        """``wiring`` is that of a gain on z."""
        return cls.around(inner, wiring=wiring, C=_filtered(filter, inner.C), filter=filter)

    @property
    def equation(self) -> str:
        return f"u = Kz, with z from the {self.feedback}s through a filter"

    @property
    def needs(self) -> tuple[str, ...]:
        return (*super().needs, "a controller with memory")

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, self.note) if self.note else super().notes

    @property
    def penalized(self) -> bool:
        return bool(np.any(self.weights + self.drifts)) or self.inner.penalized

    def reading(self, C: Array | None) -> Self:
        inner = self.inner.reading(C)
        return replace(self, inner=inner, C=_filtered(self.filter, inner.C))

    def plant(self, system: System) -> System:
        plant, f = self.inner.plant(system), self.filter
        reads = f.B if self.inner.C is None else f.B @ self.inner.C
        longer = with_states(plant, np.hstack([reads, f.A]), f.B_u, self.C)
        if not np.any(self.weights + self.drifts):
            return longer
        own = np.eye(len(f.A))
        start = block_diag(plant.initial_covariance, self.drifts * own)
        return longer.replace(Q=block_diag(plant.Q, self.weights * own), initial_covariance=start)

    def noise_paths(self) -> tuple[Array, Array]:
        E, D = self.inner.noise_paths()
        return np.vstack([E, self.filter.B @ D]), self.filter.D @ D

    def connected(self, last: Controller) -> Controller:
        f = self.filter
        # The filter's states come first. The actions that it stores are those of the whole.
        C, D = np.hstack([last.D @ f.C, last.C]), last.D @ f.D
        A = block_diag(f.A, last.A)
        A[len(f.A) :, : len(f.A)] = last.B @ f.C
        A[: len(f.A)] += f.B_u @ C
        B = np.vstack([f.B + f.B_u @ D, last.B @ f.D])
        # Those before the first that stores an action can run at the sensors.
        ahead = int(np.argmax(np.append(f.B_u.any(axis=1), True)))
        ahead += last.sensor_states if ahead == len(f.A) else 0
        return self.inner.connected(Controller(D, A, B, C, sensor_states=ahead))


def at_sensors(inner: Law, washout: float | None, integrated: Indices) -> Filtered:
    """The readings y, high-passed if there is a ``washout`` time, and the sums of some of them.

    The high-pass gives y − s, with s' = s + (1 − exp(−dt/washout))(y − s). Each of the columns
    ``integrated`` adds a state s' = s + y to its sensor, after those.
    """
    (m, p), own = inner.shape, inner.wiring
    pole = math.exp(-inner.dt / washout) if washout else 0.0
    passed = np.eye(p) if washout else np.zeros((0, p))
    A = np.diag([*[pole] * len(passed), *[1.0] * len(integrated)])
    B = np.vstack([(1 - pole) * passed, np.eye(p)[integrated]])
    C = block_diag(-passed.T, np.eye(len(integrated)))
    filter = Filter(A, B, np.zeros((len(A), m)), C, np.eye(len(C), p))
    wiring = own.with_memory(np.arange(0), own.sensor_of_column[integrated])
    return Filtered.on(inner, filter, wiring)


def _filtered(filter: Filter, C: Array | None) -> Array:
    """The filter's output from the states of the plant and its own, if its input is Cx."""
    return np.hstack([filter.D if C is None else filter.D @ C, filter.C])


def with_states(system: System, A_rows: Array, B_rows: Array, C: Array | None) -> System:
    """The system with more states, s' = A_rows [x; s] + B_rows u, and with the outputs C.

    The new states have no noise and no weight, and start at zero.
    """
    n, added = system.states, len(A_rows)
    select, zeros = np.eye(n, n + added), np.zeros((added, added))
    return system.replace(
        A=np.vstack([system.A @ select, A_rows]),
        B=np.vstack([system.B, B_rows]),
        Q=block_diag(system.Q, zeros),
        N=select.T @ system.N,
        initial_covariance=block_diag(system.initial_covariance, zeros),
        A_noise=taller(system.state_noise.times(select), added),
        B_noise=taller(system.input_noise, added),
        C=C,
        output_names=None,
        state_names=(*system.state_names, *(f"controller state {i}" for i in range(added))),
        network=None,
    )


def taller(noise: Noise, added: int) -> Noise:
    """The noise with so many more rows, which are zero."""
    rows = noise.shape[0]
    return noise.transposed().times(np.eye(rows, rows + added)).transposed()
