"""Runs a controller over links that are late and lose packets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import Array, as_array, as_count, as_matrix
from sparsegain.envs.loading.laws import law_for
from sparsegain.errors import InputError
from sparsegain.laws import Controller
from sparsegain.laws.memory import closed_by
from sparsegain.plant.system import System


class LinkedController:
    """Steps a controller as it acts over a system's links, with their delays and losses.

    A lost packet counts as zero, each link draws for itself, and the links start empty. That is
    the model behind the costs of a design for such links. Sensor noise is the environment's part.

    Parameters
    ----------
    system
        It gives the names and the sites.
    controller
        A ``Controller``, a gain, or a policy without memory: a function from a batch of
        observations to a batch of actions, or anything with ``predict``. Each actuator then takes
        its action from the policy at the readings that reach it.
    feedback
        Whether a gain or a policy reads the "state" or the "output". A ``Controller`` says itself.
    sites, delay, packet_loss, links, decimal, encoding
        As for ``ModelBasedAgent``.
    seed
        For the losses.

    Raises
    ------
    InputError
        If an option is bad, or the controller does not fit the system.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.envs import LinkedController
    >>> late = LinkedController(System(0.5, 1), [[-0.25]], delay=1)
    >>> first, state = late.step([4])
    >>> first, late.step([8], state)[0]
    (array([0.]), array([-1.]))
    """

    def __init__(
        self,
        system: System,
        controller: Any,
        feedback: str = "state",
        *,
        sites: Any = None,
        delay: int | None = None,
        packet_loss: float | None = None,
        links: Any = None,
        seed: int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        feedback = controller.feedback if isinstance(controller, Controller) else feedback
        wires = {"sites": sites, "delay": delay, "packet_loss": packet_loss, "links": links}
        law = law_for(system, feedback, **wires, decimal=decimal, encoding=encoding)
        self._shape = m, p = law.shape
        self._y0: Array = np.zeros(p)
        self._u0: Array = np.zeros(m)
        self._policy: Any = None
        # One step is (u, s') = M (y, s), in which each entry of M takes its own link's packet.
        if isinstance(controller, Controller):
            self._y0 = _in_order(controller.y0, controller.sensor_names, law.sensor_names)
            self._u0 = _in_order(controller.u0, controller.actuator_names, law.actuator_names)
            law, M = closed_by(system, controller, law)
        elif callable(controller) or hasattr(controller, "predict"):
            self._policy, M = controller, np.ones((m, p))
        else:
            M = controller if sparse.issparse(controller) else as_matrix("K", controller, (m, p))
        entries = sparse.coo_array(M)
        if entries.shape != law.shape:
            raise InputError(f"the gain has shape {entries.shape}, but must have {law.shape}")
        rows, self._columns = entries.coords
        self._delay, loss, draw = (part[rows, self._columns] for part in law.entry_wires())
        _, self._link = np.unique(draw, return_inverse=True)
        self._loss, self._rng = loss, np.random.default_rng(seed and as_count("seed", seed))
        places = np.arange(entries.nnz), rows
        self._sums = sparse.csr_array((entries.data, places), (entries.nnz, law.shape[0]))
        self._past = int(self._delay.max(initial=0)) + 1, law.shape[1]

    def step(self, y: ArrayLike, state: ArrayLike | None = None) -> tuple[Array, Array]:
        """Compute one step's action.

        Parameters
        ----------
        y
            The system's readings in its own order, or a batch with one set a row.
        state
            What the last call returned. None starts at rest, with empty links.

        Returns
        -------
        action, state : ndarray
            The state holds the controller's own, and what is still under way.
        """
        (m, p), readings = self._shape, np.atleast_1d(as_array("the observation", y))
        if readings.shape[-1] != p:
            raise InputError(f"the observation has shape {readings.shape}, but needs {p} readings")
        shape = (*readings.shape[:-1], *self._past)
        past = np.zeros(shape) if state is None else np.array(state, float)
        if past.shape != shape:
            raise InputError(f"the state has shape {past.shape}, but must have {shape}")
        past = past.reshape(-1, *self._past)
        past[:, 0, :p] = (readings - self._y0).reshape(-1, p)
        packets = past[:, self._delay, self._columns]
        if self._loss.any():
            draws = self._rng.random((len(past), self._link.max() + 1))
            packets *= draws[:, self._link] >= self._loss
        result = packets @ self._sums if self._policy is None else self._ask_policy(packets)
        past = np.roll(past, 1, axis=1)
        past[:, 0, p:] = result[:, m:]
        return self._u0 + result[:, :m].reshape(*shape[:-2], m), past.reshape(shape)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Array]:
        """``step``, as Stable-Baselines3 calls a recurrent policy. An episode starts at rest."""
        if state is not None and episode_start is not None:
            fresh = np.reshape(episode_start, (-1, 1, 1))
            state = np.where(fresh, 0.0, state).reshape(np.shape(state))
        return self.step(observation, state)

    def _ask_policy(self, packets: Array) -> Array:
        (m, p), policy = self._shape, self._policy
        views = packets.reshape(-1, p)
        has_predict = hasattr(policy, "predict")
        actions = policy.predict(views, deterministic=True)[0] if has_predict else policy(views)
        actions = as_matrix("the policy's actions", actions, (len(views), m))
        return actions.reshape(-1, m, m).diagonal(axis1=1, axis2=2)


def _in_order(values: Array, names: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
    """By name where the names match, and else by position, as ``closed_by`` connects them."""
    if len(names) == len(wanted) and set(names) != set(wanted):
        return values
    known = dict(zip(names, values.tolist(), strict=True))
    return np.array([known.get(name, 0.0) for name in wanted])
