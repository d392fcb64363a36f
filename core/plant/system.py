"""The plant, its noise and its cost."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array, as_matrix, as_weight, frozen, is_semidefinite
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from sparsegain.plant.noise import Noise, as_noise
from sparsegain.runtime.limits import MAX_STATES
from sparsegain.wiring import Wiring


class System:
    """A discrete-time linear system with multiplicative noise and a quadratic cost.

    ::

        x' = (A + Σ δ_i A_i) x + (B + Σ γ_j B_j) u,    var δ_i = α_i,  var γ_j = β_j
        J(K) = E Σ_t x'Qx + 2x'Nu + u'Ru,              u = Kx,  E x_0 x_0' = Σ_0

    The sign is u = Kx, where python-control's is u = −Kx. A system is checked once and is
    immutable; ``replace`` makes a changed copy.

    Parameters
    ----------
    A, B
        (n, n) and (n, m). Numbers, nested lists and SciPy sparse matrices are accepted.
    Q, R, initial_covariance
        The identity by default. A number or a vector means that diagonal. R must be positive
        definite; the other two may be singular.
    N
        The (n, m) cross term, zero by default.
    A_noise, A_variance, B_noise, B_variance
        Directions, (p, n, n) and (q, n, m), with their variances, (p,) and (q,). A
        ``RankOneNoise`` may stand for the directions, and brings its own variances.
    state_names, input_names
        Names for reports: x0, x1, … and u0, u1, … by default.
    network
        The graph that the system comes from. Links then join its nodes.
    notes
        What was merged, dropped or assumed in making the system.

    Attributes
    ----------
    state_noise, input_noise
        The noise on A and on B, dense or factored, behind the interface of ``Noise``.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    initial_covariance: Array
    state_noise: Noise
    input_noise: Noise
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    network: Network | None
    notes: tuple[str, ...]

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        N: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        *,
        A_noise: ArrayLike | Noise | None = None,
        A_variance: ArrayLike | None = None,
        B_noise: ArrayLike | Noise | None = None,
        B_variance: ArrayLike | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        network: Network | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        A, B = _dynamics(A, B)
        n, m = B.shape
        Q, R = as_weight("Q", Q, n), as_weight("R", R, m, definite=True)
        covariance = as_weight("initial_covariance", initial_covariance, n)
        if not covariance.any():
            raise InputError("initial_covariance is zero, so every gain would cost nothing")
        if network is not None and (len(network.state_nodes), len(network.input_nodes)) != (n, m):
            raise InputError(f"the network must place each of the {n} states and {m} inputs")
        self.__setstate__(
            {
                "A": A,
                "B": B,
                "Q": Q,
                "R": R,
                "N": _cross_term(N, Q, R),
                "initial_covariance": covariance,
                "state_noise": as_noise("A", A_noise, A_variance, (n, n)),
                "input_noise": as_noise("B", B_noise, B_variance, (n, m)),
                "state_names": _names("state_names", state_names, "x", n),
                "input_names": _names("input_names", input_names, "u", m),
                "network": network,
                "notes": tuple(str(note) for note in notes),
            }
        )

    @property
    def states(self) -> int:
        return self.B.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def A_noise(self) -> Array:
        """The directions A_i as a dense (p, n, n) array. ``state_noise`` keeps factors."""
        return self.state_noise.directions()

    @property
    def A_variance(self) -> Array:
        return self.state_noise.variance

    @property
    def B_noise(self) -> Array:
        """The directions B_j as a dense (q, n, m) array. ``input_noise`` keeps factors."""
        return self.input_noise.directions()

    @property
    def B_variance(self) -> Array:
        return self.input_noise.variance

    @property
    def wiring(self) -> Wiring:
        """What counts as a link, an actuator and a sensor of this system."""
        if self.network is None:
            return Wiring.named(self.input_names, self.state_names)
        # Numbered by first appearance, so that they keep the order of K's rows and columns.
        places = [nodes.tolist() for nodes in (self.network.input_nodes, self.network.state_nodes)]
        numbers = [{node: i for i, node in enumerate(dict.fromkeys(nodes))} for nodes in places]
        rows, columns = (np.array([numbers[k][node] for node in places[k]]) for k in (0, 1))
        actuators, sensors = (tuple(self.network.nodes[i] for i in used) for used in numbers)
        return Wiring(rows, columns, actuators, sensors)

    def as_gain(self, K: ArrayLike) -> Array:
        """K as a finite (inputs, states) array, or an error that gives both shapes."""
        return as_matrix("the gain K", K, (self.inputs, self.states))

    def replace(self, **changes: Any) -> System:
        """A checked copy with some of the constructor's arguments changed."""
        arguments = dict(vars(self))
        for matrix, field in (("A", "state_noise"), ("B", "input_noise")):
            old = arguments[f"{matrix}_noise"] = arguments.pop(field)
            new = changes.get(f"{matrix}_noise")
            if len(old) and new is not None and not isinstance(new, Noise):
                arguments[f"{matrix}_variance"] = old.variance
        return System(**arguments | changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system atomically to an .npz file that needs no pickle."""
        from sparsegain.plant.system_file import save_system

        save_system(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str], *, max_states: int = MAX_STATES) -> System:
        """Read an .npz file whose keys are the constructor's keywords."""
        from sparsegain.plant.system_file import load_system_file

        return load_system_file(path, max_states=max_states)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value) if isinstance(value, np.ndarray) else value

    def __deepcopy__(self, memo: object) -> System:
        # Immutable, so a copy may share. Gymnasium deep-copies its keywords for every wrapper.
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a System is immutable; use system.replace(...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a System is immutable; use system.replace(...)")

    def __repr__(self) -> str:
        return (
            f"System({self.states} states, {self.inputs} inputs, "
            f"{len(self.state_noise)} noises on A, {len(self.input_noise)} on B)"
        )


def _dynamics(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    A, B = as_array("A", A), as_array("B", B)
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
        raise InputError(f"A must be a square matrix, but has shape {A.shape}")
    n = len(A)
    if B.ndim < 2 and (n == 1 or B.size == n):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n or B.size == 0:
        raise InputError(f"B has shape {B.shape}, but A has {A.shape}, so B needs ({n}, inputs)")
    return A, B


def _cross_term(N: ArrayLike | None, Q: Array, R: Array) -> Array:
    if N is None or not as_array("N", N).any():
        return np.zeros((len(Q), len(R)))
    N = as_matrix("N", N, (len(Q), len(R)))
    if not is_semidefinite(np.block([[Q, N], [N.T, R]])):
        raise InputError("N is too large for Q and R: the weight [[Q, N], [N', R]] is indefinite")
    return N


def _names(keyword: str, names: Iterable[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    names = tuple(str(name) for name in names)
    if len(names) != count:
        raise InputError(f"{keyword} has {len(names)} names, but the system needs {count}")
    return names
