"""What a user takes away: a linear system from readings to actions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import Array, as_array, as_count, as_number
from sparsegain.errors import InputError, unknown_name
from sparsegain.laws.export import c_header
from sparsegain.runtime.archive import (
    FilePath,
    about,
    atomic_write,
    checked_sparse,
    parsing,
    read_npz,
)

FEEDBACKS = ("state", "output")
FORMAT = 1
_SCALARS = ("dt", "feedback", "sensor_states")
_FIELDS = ("A", "B", "C", "D", "y0", "u0", "sensor_names", "actuator_names", *_SCALARS)
# A sparse D of more entries than this is stored by its nonzero ones.
_MOST_DENSE_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A discrete-time linear controller, with its names, step and operating point.

    ::

        s' = A s + B (y − y0),    u = u0 + C s + D (y − y0)

    Without memory, A, B and C are empty and D is the gain K of u = Ky. python-control and MATLAB
    mean u = −Ky.

    Parameters
    ----------
    D
        (actuators, readings), dense or SciPy sparse.
    A, B, C
        The controller's own dynamics. Leave all three out for a static gain.
    y0, u0
        The operating point, zero by default.
    dt
        The time between two steps. It is 1 where time is counted in steps.
    sensor_names, actuator_names
        One for each reading and each action.
    feedback
        "state" if the readings are the plant's state, or "output" if they are its outputs Cx.
    sensor_states
        How many of the first states are filters that run at their sensor, before the links. It
        matters only under delay or packet loss.

    Raises
    ------
    InputError
        If shapes do not fit, or an entry is not finite.

    Examples
    --------
    >>> from sparsegain import Controller
    >>> integral = Controller(D=[[-0.5]], A=[[1]], B=[[1]], C=[[-0.1]], y0=[20])
    >>> u, state = integral.step([22])
    >>> u, integral.step([22], state)[0]
    (array([-1.]), array([-1.2]))
    """

    D: Any
    A: Any = None
    B: Any = None
    C: Any = None
    y0: Any = None
    u0: Any = None
    dt: float = 1.0
    sensor_names: tuple[str, ...] = ()
    actuator_names: tuple[str, ...] = ()
    feedback: str = "state"
    sensor_states: int = 0

    def __post_init__(self) -> None:
        if self.feedback not in FEEDBACKS:
            raise unknown_name("feedback", self.feedback, FEEDBACKS)
        if sparse.issparse(D := self.D):
            D = sparse.csr_array(D, copy=True)
            D.data = as_array("the controller's D", D.data)
        else:
            D = np.atleast_2d(as_array("the controller's D", D))
        if D.ndim != 2 or 0 in D.shape:
            raise InputError(f"the controller's D must be a matrix, but has shape {D.shape}")
        (m, p), k = D.shape, 0 if self.A is None else round(np.size(self.A) ** 0.5)
        shapes = {"A": (k, k), "B": (k, p), "C": (m, k), "y0": (p,), "u0": (m,)}
        if (at_sensors := as_count("sensor_states", self.sensor_states)) > k:
            raise InputError(f"sensor_states is {at_sensors}, but the controller has {k} states")
        prefix = "x" if self.feedback == "state" else "y"
        vars(self).update(
            {name: _shaped(name, getattr(self, name), shape) for name, shape in shapes.items()},
            D=D,
            sensor_states=at_sensors,
            dt=as_number("dt", self.dt, positive=True),
            sensor_names=_named("sensor_names", self.sensor_names, prefix, p),
            actuator_names=_named("actuator_names", self.actuator_names, "u", m),
        )

    @property
    def states(self) -> int:
        """How many states of its own the controller has: 0 for a static gain."""
        return len(self.A)

    def step(self, y: ArrayLike, state: ArrayLike | None = None) -> tuple[Array, Array]:
        """Compute one step's action.

        Parameters
        ----------
        y
            The readings, or a batch with one set of readings a row.
        state
            What the last call returned. None starts from rest at the operating point.

        Returns
        -------
        action, state : ndarray
            u, and the state for the next call.

        Raises
        ------
        InputError
            If the readings or the state have another size, or are not finite.
        """
        readings = np.atleast_1d(as_array("the observation", y))
        if readings.shape[-1] != len(self.y0):
            raise InputError(
                f"the observation has shape {readings.shape}, but the gain has shape {self.D.shape}"
            )
        error, shape = readings - self.y0, (*readings.shape[:-1], self.states)
        s = _shaped("state", state, shape)
        return self.u0 + s @ self.C.T + error @ self.D.T, s @ self.A.T + error @ self.B.T

    def to_statespace(self) -> Any:
        """Make the same controller in python-control, from y − y0 to u − u0.

        Returns
        -------
        control.StateSpace
            Close the loop with positive feedback: ``control.feedback(plant, it, sign=1)``.

        Raises
        ------
        InputError
            If python-control is not installed.
        """
        try:
            import control
        except ImportError:
            raise InputError("to_statespace needs python-control: pip install control") from None
        D = self.D.toarray() if sparse.issparse(self.D) else self.D
        # python-control reserves the dot, and merges signals of one name.
        names = {"inputs": self.sensor_names, "outputs": self.actuator_names}
        labels = {key: [name.replace(".", "_") for name in given] for key, given in names.items()}
        labels = {key: given for key, given in labels.items() if len(set(given)) == len(given)}
        return control.ss(self.A, self.B, self.C, D, self.dt, **labels)

    def to_c(self) -> str:
        """Write the same controller as a C99 header, which allocates nothing.

        Returns
        -------
        str
            It defines ``CONTROLLER_STATES`` and ``controller_step(state, y, u)``, whose time is
            linear in the nonzero entries. Save it as UTF-8, since its comments hold the names.
        """
        return c_header(self)

    def save(self, path: FilePath) -> None:
        """Write the controller atomically to an .npz file that needs no pickle.

        Parameters
        ----------
        path
            The file. A sparse D of over four million entries is stored as ``D_values``,
            ``D_rows`` and ``D_columns``.
        """
        arrays = {name: getattr(self, name) for name in _FIELDS}
        if sparse.issparse(D := self.D):
            if D.shape[0] * D.shape[1] <= _MOST_DENSE_ENTRIES:
                arrays["D"] = D.toarray()
            else:
                D = arrays.pop("D").tocoo()
                arrays |= {"D_values": D.data, "D_rows": D.row, "D_columns": D.col}
        with atomic_write(path) as file:
            np.savez_compressed(file, format=FORMAT, **arrays)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a controller.npz.

        Parameters
        ----------
        path
            A file from ``save``, or from ``numpy.savez`` with the constructor's keywords.

        Returns
        -------
        Controller

        Raises
        ------
        InputError
            If the file holds no controller, is damaged, or has a later format.
        """
        arrays = read_npz(path)
        with about(path), parsing("controller"):
            if (version := arrays.get("format", np.array(FORMAT)).item()) != FORMAT:
                raise InputError(
                    f"it has format {version}, and this release reads controllers of format "
                    f"{FORMAT}; upgrade sparsegain"
                )
            if not holds_controller(arrays):
                raise InputError("it holds no controller: that needs the matrix D")
            fields: dict[str, Any] = {name: arrays[name] for name in _FIELDS if name in arrays}
            fields |= {name: fields[name].item() for name in _SCALARS if name in fields}
            if "D" not in fields:
                places = arrays["D_rows"], arrays["D_columns"]
                shape = len(arrays["u0"]), len(arrays["y0"])
                fields["D"] = checked_sparse(sparse.coo_array((arrays["D_values"], places), shape))
            return cls(**fields)

    def __repr__(self) -> str:
        sizes = f"{len(self.y0)} readings, {len(self.u0)} actions, {self.states} states"
        return f"Controller({sizes}, dt {self.dt:g})"


def holds_controller(arrays: Mapping[str, Any]) -> bool:
    """Whether these, the arrays of an .npz file by name, are those of a controller."""
    return ("D" in arrays or "D_values" in arrays) and "K" not in arrays


def _shaped(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if value is None and (0 in shape or name not in "ABC"):
        return np.zeros(shape)
    array = as_array(f"the controller's {name}", value)
    # A number or a flat list may stand for one row or column.
    if array.shape != shape and not (array.ndim < 2 and array.size == np.prod(shape)):
        raise InputError(f"the controller's {name} has shape {array.shape}, but must have {shape}")
    return array.reshape(shape)


def _named(keyword: str, names: Any, prefix: str, count: int) -> tuple[str, ...]:
    given = tuple(map(str, [names] if isinstance(names, str) else names))
    if given and len(given) != count:
        raise InputError(f"{keyword} has {len(given)} names, but the controller needs {count}")
    return given or tuple(f"{prefix}{i}" for i in range(count))
