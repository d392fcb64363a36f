"""The static law u = Ky, on which the other laws build."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sparsegain.arrays import Array, Indices, symmetrized
from sparsegain.errors import InputError, unknown_name
from sparsegain.laws.controller import FEEDBACKS, Controller
from sparsegain.laws.layout import Layout
from sparsegain.laws.wires import Wires
from sparsegain.oracle import Evaluation
from sparsegain.plant.plant import Plant
from sparsegain.wiring import Gain, Wiring


@dataclass(frozen=True, eq=False)
class Law:
    """How the matrix K that is searched acts on a plant: u = u0 + K (y − y0).

    A law says which plant K closes the loop on, which state feedback K amounts to there, how a
    gradient comes back to K, and which ``Controller`` K makes. A subclass changes any of those.

    Attributes
    ----------
    wiring
        Which entries of K form one link, one actuator and one sensor.
    sensor_names, actuator_names
        Of the controller's readings and actions. By default x0, x1, … and u0, u1, …
    C
        K multiplies Cx, where x is the state of ``plant``. None stands for the identity.
    feedback
        Whether the controller reads the system's "state" or its "output".
    dt, y0, u0
        The controller's step and operating point.
    wires
        The delay and the loss of each link, and the sensors' noise. None stands for ideal ones.

    Examples
    --------
    >>> from sparsegain import Law, System
    >>> law = Law.of(System([[0.9, 0.1], [0, 0.5]], [1, 0], C=[1, 2]), "output")
    >>> law.equation, law.state_gain([[-0.5]]).tolist()
    ('u = KCx', [[-0.5, -1.0]])
    """

    wiring: Wiring
    sensor_names: tuple[str, ...] = ()
    actuator_names: tuple[str, ...] = ()
    C: Array | None = None
    feedback: str = "state"
    dt: float = 1.0
    y0: Array | None = None
    u0: Array | None = None
    wires: Wires | None = None

    @staticmethod
    def of(system: Plant, feedback: str = "state") -> Law:
        """State feedback, u = Kx, or output feedback, u = KCx, with the system's names and step."""
        if feedback not in FEEDBACKS:
            raise unknown_name("feedback", feedback, FEEDBACKS)
        dt = system.dt or 1.0
        if feedback == "state":
            return Law(system.wiring, system.state_names, system.input_names, dt=dt)
        wiring, C = system.output_wiring, np.asarray(system.C)
        if (graph := system.network) is not None:
            # An output that is made of one node's states is at that node.
            nodes = [np.unique(graph.state_nodes[row != 0]) for row in C]
            sites = np.array([at[0] if len(at) == 1 else -1 for at in nodes])
            wiring = replace(wiring, sites=system.wiring.sites and (system.wiring.sites[0], sites))
        return Law(wiring, system.output_names, system.input_names, C, feedback, dt)

    @staticmethod
    def named_by(wiring: Wiring, y0: Array | None = None, u0: Array | None = None) -> Law:
        """State feedback on no known system, with the wiring's names if each is one signal."""
        sensors, actuators = (
            tuple(names[i] for i in owners) if len(names) == len(owners) else ()
            for names, owners in (
                (wiring.sensor_names, wiring.sensor_of_column),
                (wiring.actuator_names, wiring.actuator_of_row),
            )
        )
        return Law(wiring, sensors, actuators, y0=y0, u0=u0)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of K."""
        return self.wiring.shape

    @property
    def equation(self) -> str:
        """The law, as reports write it."""
        return "u = Kx" if self.C is None else "u = KCx"

    @property
    def needs(self) -> tuple[str, ...]:
        """What a solver must support to take this law."""
        wires = self.wires.needs if self.wires else ()
        return ("output feedback", *wires) if self.feedback == "output" else wires

    @property
    def notes(self) -> tuple[str, ...]:
        """What the ``equation`` leaves out, in sentences."""
        return self.wires.notes(self.wiring) if self.wires else ()

    @property
    def plain(self) -> bool:
        """Whether the closed loop is just ``plant`` under ``state_gain``."""
        return self.wires is None

    @property
    def penalized(self) -> bool:
        """Whether ``plant`` weighs or disturbs the law's own states, to steer the search."""
        return False

    def reading(self, C: Array | None) -> Self:
        """The same law on another system, whose readings are y = Cx."""
        return replace(self, C=C)

    def layout(self) -> Layout:
        """Where K acts on ideal wires, from what it multiplies to the inputs of ``plant``."""
        return Layout.static(self.shape)

    def entry_wires(self) -> tuple[Indices, Array, Indices]:
        """For each entry of K: its delay, its loss, and a number that those with one draw share."""
        return (self.wires or Wires.ideal(self.wiring)).of_entries(self.wiring)

    def noise_paths(self) -> tuple[Array, Array]:
        """How noise on the readings enters the states that ``plant`` adds, and K's inputs."""
        return np.zeros((0, self.shape[1])), np.eye(self.shape[1])

    def plant(self, system: Any) -> Any:
        """The system with any states that the law adds, which come after its own."""
        return system

    def state_gain(self, K: Gain) -> Gain:
        """The state feedback on ``plant`` that K amounts to."""
        if not self.plain:
            raise InputError("with real wires or memory, a gain amounts to no state feedback")
        return K if self.C is None else K @ self.C

    def pull_back(self, K: Array, at: Evaluation) -> Evaluation:
        """The evaluation at K, by the chain rule from that at ``state_gain(K)``."""
        if (C := self.C) is None:
            return at
        covariance = symmetrized(C @ at.Sigma_K @ C.T)
        return replace(at, gain=K, gradient=at.gradient @ C.T, Sigma_K=covariance)

    def controller(self, K: Gain) -> Controller:
        """The controller that K makes."""
        return self.connected(Controller(K))

    def connected(self, last: Controller) -> Controller:
        """The whole controller, if ``last`` stands in the place of K."""
        names = {"sensor_names": self.sensor_names, "actuator_names": self.actuator_names}
        point = {"y0": self.y0, "u0": self.u0}
        return replace(last, **names, **point, dt=self.dt, feedback=self.feedback)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Outer(Law):
    """A law that is built on an ``inner`` one, and by default does as that does."""

    inner: Law = field(kw_only=True)

    @classmethod
    def around(cls, inner: Law, **fields: Any) -> Self:
        """With the inner law's names, step and wires. The outermost law's wires are in force."""
        shared = {name: getattr(inner, name) for name in Law.__dataclass_fields__}
        return cls(**shared | fields, inner=replace(inner, wires=None))

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.inner.needs, *super().needs)

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, *self.inner.notes)

    @property
    def penalized(self) -> bool:
        return self.inner.penalized

    def reading(self, C: Array | None) -> Self:
        return replace(self, inner=(inner := self.inner.reading(C)), C=inner.C)

    def plant(self, system: Any) -> Any:
        return self.inner.plant(system)

    def noise_paths(self) -> tuple[Array, Array]:
        return self.inner.noise_paths()
