"""The static law u = Ky, on which the other laws build."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from sparsegain.arrays import Array, symmetrized
from sparsegain.errors import unknown_name
from sparsegain.laws.controller import FEEDBACKS, Controller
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

    @staticmethod
    def of(system: Plant, feedback: str = "state") -> Law:
        """State feedback, u = Kx, or output feedback, u = KCx, with the system's names and step."""
        if feedback not in FEEDBACKS:
            raise unknown_name("feedback", feedback, FEEDBACKS)
        dt = system.dt or 1.0
        if feedback == "state":
            return Law(system.wiring, system.state_names, system.input_names, dt=dt)
        wiring = system.output_wiring
        return Law(wiring, system.output_names, system.input_names, system.C, feedback, dt)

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
        return ("output feedback",) if self.feedback == "output" else ()

    def plant(self, system: Any) -> Any:
        """The system with any states that the law adds, which come after its own."""
        return system

    def state_gain(self, K: Gain) -> Gain:
        """The state feedback on ``plant`` that K amounts to."""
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
