"""What every kind of plant offers, however it holds its dynamics."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from sparsegain.plant.provenance import describe
from sparsegain.wiring import Wiring


class Plant(ABC):
    """A discrete-time linear plant with multiplicative noise and a quadratic cost.

    ``System`` holds dense matrices, ``SparsePlant`` sparse ones, and ``SparseSystem`` a sampled
    network. A plant is immutable.

    Attributes
    ----------
    solver
        "dense" or "sparse": the solver that takes this kind of plant.
    dt
        The length of a step, or None if it is not known.
    C, output_names
        The matrix of the measurements y = Cx, or None, and the names of its rows.
    initial_covariance
        Σ_0, in the form of ``as_covariance``.
    state_names, input_names
        Names for reports.
    network
        The graph that the plant comes from, or None.
    notes
        What was merged, dropped or assumed in making the plant.
    provenance
        The equation and the values in force, defaults included, in types that JSON takes.

    Examples
    --------
    >>> from sparsegain import System
    >>> plant = System(0.5, 1, dt=0.1)
    >>> plant.solver, plant.dt, plant.zero_gain()
    ('dense', 0.1, array([[0.]]))
    """

    solver: ClassVar[str]
    dt: float | None = None
    C: Array | None = None
    output_names: tuple[str, ...] = ()
    initial_covariance: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    network: Network | None
    notes: tuple[str, ...]

    @property
    def provenance(self) -> dict[str, Any]:
        return describe(self)

    @property
    def states(self) -> int:
        """The number of states, n."""
        return len(self.state_names)

    @property
    def inputs(self) -> int:
        """The number of inputs, m."""
        return len(self.input_names)

    @property
    def outputs(self) -> int:
        """The number of rows of C: 0 without one."""
        return len(self.output_names)

    @property
    def wiring(self) -> Wiring:
        """What counts as a link, an actuator and a sensor. On a network, each node is one."""
        if self.network is None:
            return Wiring.named(self.input_names, self.state_names)
        return self.network.wiring

    @property
    def output_wiring(self) -> Wiring:
        """The wiring of a gain for u = KCx, in which each row of C is a sensor."""
        if self.C is None:
            raise InputError(
                "output feedback needs the matrix C of the measurements y = Cx, and this system "
                "has none; put C in the plant's file, or use system.replace(C=...)"
                if self.solver == "dense"
                else "output feedback needs a plant with C, which the sparse solver cannot take"
            )
        own = self.wiring
        sensors = np.arange(self.outputs)
        return Wiring(own.actuator_of_row, sensors, own.actuator_names, self.output_names)

    @abstractmethod
    def as_gain(self, K: Any) -> Any:
        """A checked copy of a state-feedback gain, dense or sparse as the solver holds it."""

    @abstractmethod
    def zero_gain(self) -> Any:
        """The gain of the open loop, in the form of ``as_gain``."""

    @property
    @abstractmethod
    def noises(self) -> int:
        """The number of multiplicative noises: the draws that one step takes."""

    @abstractmethod
    def next_states(self, x: Array, u: Array, draws: Array) -> Array:
        """One step of a batch, with a row for each copy of the plant.

        ``draws`` is (batch, noises), independent and of variance 1. The plant gives them its own
        variances and correlation.
        """

    @abstractmethod
    def stage_costs(self, x: Array, u: Array) -> Array:
        """x'Qx + 2x'Nu + u'Ru for each row of x and u."""

    @abstractmethod
    def as_covariance(self, name: str, value: ArrayLike) -> Array:
        """A checked covariance of the states: a matrix if dense, and its diagonal if sparse."""

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""

    @abstractmethod
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plant atomically to an .npz file that needs no pickle."""

    def __deepcopy__(self, memo: object) -> Self:
        # Immutable, so a copy may share. Gymnasium deep-copies its keywords for every wrapper.
        return self


def as_names(keyword: str, given: Iterable[str] | None, usual: Iterable[str]) -> tuple[str, ...]:
    """The ``given`` names, which must be as many as the ``usual`` ones that stand in for None."""
    usual = tuple(usual)
    names = usual if given is None else tuple(str(name) for name in given)
    if len(names) != len(usual):
        raise InputError(f"{keyword} has {len(names)} names, but the system needs {len(usual)}")
    return names
