"""The plant, its noise and its cost."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import (
    Array,
    as_array,
    as_matrix,
    as_number,
    as_weight,
    frozen,
    is_semidefinite,
)
from sparsegain.errors import InputError
from sparsegain.plant.joint_noise import Correlation, JointNoise, as_correlation
from sparsegain.plant.network import Network
from sparsegain.plant.noise import Noise, as_noise
from sparsegain.plant.plant import Plant, as_names
from sparsegain.plant.provenance import Recipe, describe, diagonal_of, figures
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.runtime.limits import MAX_STATES, require_memory

# The constructor's arguments that a system holds under their own names.
_KEPT = (
    *("A", "B", "Q", "R", "N", "initial_covariance", "C", "dt"),
    *("state_names", "input_names", "network", "notes"),
)
# A change to anything else makes the recipe untrue.
_BESIDE_RECIPE = {
    *("Q", "R", "N", "initial_covariance", "C"),
    *("state_names", "input_names", "output_names", "notes"),
}


class System(Plant):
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
    noise_correlation
        The (p + q, p + q) correlation matrix of the δ_i and then the γ_j, dense or sparse. The
        identity by default.
    C
        The (outputs, n) matrix of the measurements y = Cx, which only output feedback uses.
    dt
        The length of a step, if it is known. It is passed on to controllers, and changes no cost.
    state_names, input_names, output_names
        Names for reports: x0, x1, …, u0, u1, … and y0, y1, … by default.
    network
        The graph that the system comes from. Links then join its nodes.
    notes
        What was merged, dropped or assumed in making the system.
    recipe
        How A, B and the noise follow from ``network``. ``load_system`` gives it.

    Attributes
    ----------
    state_noise, input_noise
        The noise on A and on B, dense or factored, behind the interface of ``Noise``. They know
        nothing of ``noise_correlation``: moments come from ``noise``.

    Raises
    ------
    InputError
        If shapes do not fit, an entry is not finite, a variance is negative, or a weight or the
        correlation is not symmetric and semidefinite.

    Examples
    --------
    >>> from sparsegain import System
    >>> System([[0.8, 0.1], [0.1, 0.8]], [1, 0], A_noise=[[0, 1], [1, 0]], A_variance=0.1)
    System(2 states, 1 inputs, 1 noises on A, 0 on B)

    References
    ----------
    B. Gravell, Y. Guo and T. Summers, "Sparse optimal control of networks with multiplicative
    noise via policy gradient", 2019.
    """

    solver = "dense"
    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    initial_covariance: Array
    state_noise: Noise
    input_noise: Noise
    correlation: Correlation | None = None
    recipe: Recipe | None = None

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
        noise_correlation: ArrayLike | None = None,
        C: ArrayLike | None = None,
        dt: float | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        network: Network | None = None,
        notes: Iterable[str] = (),
        recipe: Recipe | None = None,
    ) -> None:
        A, B = _dynamics(A, B)
        n, m = B.shape
        Q, R = as_weight("Q", Q, n), as_weight("R", R, m, definite=True)
        covariance = as_weight("initial_covariance", initial_covariance, n)
        if not covariance.any():
            raise InputError("initial_covariance is zero, so every gain would cost nothing")
        if network is not None and (len(network.state_nodes), len(network.input_nodes)) != (n, m):
            raise InputError(f"the network must place each of the {n} states and {m} inputs")
        on_A = as_noise("A", A_noise, A_variance, (n, n))
        on_B = as_noise("B", B_noise, B_variance, (n, m))
        C, output_names = _outputs(C, output_names, n)
        self.__setstate__(
            {
                "A": A,
                "B": B,
                "Q": Q,
                "R": R,
                "N": _cross_term(N, Q, R),
                "initial_covariance": covariance,
                "state_noise": on_A,
                "input_noise": on_B,
                "correlation": as_correlation(noise_correlation, len(on_A), len(on_B)),
                "C": C,
                "dt": None if dt is None else as_number("dt", dt, positive=True),
                "output_names": output_names,
                "state_names": as_names("state_names", state_names, _numbered("x", n)),
                "input_names": as_names("input_names", input_names, _numbered("u", m)),
                "network": network,
                "notes": tuple(str(note) for note in notes),
                "recipe": None if network is None else recipe,
            }
        )

    @property
    def provenance(self) -> dict[str, Any]:
        """The equation and the values in force, defaults included, in types that JSON takes."""
        variances = {"A_variance": self.A_variance, "B_variance": self.B_variance}
        noise: dict[str, Any] = {key: figures(x) for key, x in variances.items() if x.size}
        if self.correlated:
            noise["noise"] = "white, of mean zero, with the correlation that is in system.npz"
        return describe(self, **noise)

    @cached_property
    def sparse_twin(self) -> SparseSystem | None:
        """The same network and cost for the sparse solver, or None if it cannot model them."""
        recipe = self.recipe
        if recipe is None or self.network is None or self.dt is None or self.N.any():
            return None
        weights: Any = {x: diagonal_of(getattr(self, x)) for x in ("Q", "R", "initial_covariance")}
        other_noise = recipe.edge_noise_on_inputs or recipe.open_loop_radius is not None
        if other_noise or any(weight is None for weight in weights.values()):
            return None
        return SparseSystem(
            self.network,
            dt=self.dt,
            sampling=recipe.sampling,
            inertia=recipe.inertia,
            damping=recipe.damping,
            edge_variance=recipe.edge_variance,
            actuator_variance=recipe.actuator_variance,
            **weights,
            state_names=self.state_names,
            input_names=self.input_names,
            notes=self.notes,
        )

    @property
    def A_noise(self) -> Array:
        """The directions A_i as a dense (p, n, n) array. ``state_noise`` keeps factors."""
        return self.state_noise.directions()

    @property
    def A_variance(self) -> Array:
        """The variances α_i."""
        return self.state_noise.variance

    @property
    def B_noise(self) -> Array:
        """The directions B_j as a dense (q, n, m) array. ``input_noise`` keeps factors."""
        return self.input_noise.directions()

    @property
    def B_variance(self) -> Array:
        """The variances β_j."""
        return self.input_noise.variance

    @property
    def correlated(self) -> bool:
        """Whether any two noises are correlated."""
        return self.correlation is not None

    @property
    def noise_correlation(self) -> Array:
        """The correlation matrix of the noises on A and then on B, as a dense array."""
        count = self.noises
        require_memory(8 * count**2, "the dense correlation matrix")
        return frozen(self.correlation.matrix.toarray() if self.correlation else np.eye(count))

    @cached_property
    def noise(self) -> JointNoise:
        """All the noise as independent terms, from which moments and costs follow."""
        if self.correlation is None:
            return JointNoise(self.state_noise, self.input_noise)
        return JointNoise.correlated(self.state_noise, self.input_noise, self.correlation.root)

    def as_gain(self, K: ArrayLike) -> Array:
        """Check a state-feedback gain.

        Parameters
        ----------
        K
            An array, nested lists or a SciPy sparse matrix.

        Returns
        -------
        ndarray
            A finite (inputs, states) copy.

        Raises
        ------
        InputError
            If K is not finite, or has another shape. The message gives both shapes.
        """
        return as_matrix("the gain K", K, (self.inputs, self.states))

    def zero_gain(self) -> Array:
        return np.zeros((self.inputs, self.states))

    def as_covariance(self, name: str, value: ArrayLike) -> Array:
        return as_weight(name, value, self.states)

    @property
    def noises(self) -> int:
        return len(self.state_noise) + len(self.input_noise)

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(np.concatenate([self.A_variance, self.B_variance]))

    @cached_property
    def _cross_weight(self) -> Array | None:
        return 2 * self.N if self.N.any() else None

    def next_states(self, x: Array, u: Array, draws: Array) -> Array:
        noise, split = self._deviations * self.correlate(draws), len(self.state_noise)
        following = x @ self.A.T + u @ self.B.T
        following += self.state_noise.act(noise[:, :split], x)
        following += self.input_noise.act(noise[:, split:], u)
        return following

    def stage_costs(self, x: Array, u: Array) -> Array:
        weighted = u @ self.R
        if self._cross_weight is not None:
            weighted += x @ self._cross_weight
        return np.vecdot(x @ self.Q, x) + np.vecdot(weighted, u)

    def correlate(self, draws: Array) -> Array:
        """Give independent draws the correlation of this system's noises.

        Parameters
        ----------
        draws
            (batch, p + q), each of mean 0 and variance 1.

        Returns
        -------
        ndarray
            Draws of the same shape and variance; ``draws`` itself if the noises are independent.
            Fully correlated noises are copies of one draw. Partly correlated ones are sums.

        Examples
        --------
        >>> from sparsegain import System
        >>> noises = {"A_noise": 1, "A_variance": 0.1, "B_noise": 1, "B_variance": 0.2}
        >>> System(0.5, 1, **noises, noise_correlation=[[1, -1], [-1, 1]]).correlate([[5.0, 2.0]])
        array([[-2.,  2.]])
        """
        if self.correlation is None:
            return draws
        return (self.correlation.root @ np.transpose(draws)).T

    def replace(self, **changes: Any) -> System:
        """Make a checked copy with some of the constructor's arguments changed.

        Parameters
        ----------
        **changes
            Keywords of ``System``. New directions keep the old variances and correlation unless
            those are given too, and noise that is removed takes its correlations with it.

        Returns
        -------
        System
            The copy.

        Raises
        ------
        InputError
            As the constructor does, or if correlated directions change in number and no new
            ``noise_correlation`` is given.

        Examples
        --------
        >>> from sparsegain import System
        >>> System(0.5, 1).replace(R=10).R
        array([[10.]])
        """
        arguments = {name: getattr(self, name) for name in _KEPT} | changes
        if changes.keys() - _BESIDE_RECIPE <= {"dt"} and arguments["dt"] == self.dt:
            arguments["recipe"] = self.recipe
        for matrix, old in (("A", self.state_noise), ("B", self.input_noise)):
            new = arguments.setdefault(f"{matrix}_noise", old)
            if len(old) and new is not None and not isinstance(new, Noise):
                arguments.setdefault(f"{matrix}_variance", old.variance)
        C = arguments["C"]
        if C is not None and self.C is not None and as_array("C", C).size == self.C.size:
            arguments.setdefault("output_names", self.output_names)
        copy = System(**arguments)
        if self.correlation is None or "noise_correlation" in changes:
            return copy
        before, after = ((len(s.state_noise), len(s.input_noise)) for s in (self, copy))
        return System(**arguments, noise_correlation=self.correlation.carried_over(before, after))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system atomically to an .npz file that needs no pickle.

        Parameters
        ----------
        path
            The file. Its format is 4 if the system has dt, 2 if it has C or a correlation, else 1.
        """
        from sparsegain.plant.system_file import save_system

        save_system(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str], *, max_states: int = MAX_STATES) -> System:
        """Read an .npz file whose keys are the constructor's keywords.

        Parameters
        ----------
        path
            A file from ``save``, or from ``numpy.savez``.
        max_states
            Larger systems are refused before their arrays are read.

        Returns
        -------
        System
            The checked system.

        Raises
        ------
        InputError
            If the file is damaged, has an unknown key or a later format, or holds a sparse system.
        TooLargeError
            If it is past ``max_states`` or the free memory.

        Examples
        --------
        >>> from sparsegain import System
        >>> System(0.5, 1, C=2).save("plant.npz")
        >>> System.load("plant.npz").C
        array([[2.]])
        """
        from sparsegain.plant.system_file import load_system_file

        return load_system_file(path, max_states=max_states)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value) if isinstance(value, np.ndarray) else value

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


def _outputs(
    C: ArrayLike | None, names: Iterable[str] | None, states: int
) -> tuple[Array | None, tuple[str, ...]]:
    if C is None:
        if names is not None and tuple(names):
            raise InputError("output_names is given without the outputs' matrix, C")
        return None, ()
    C = as_array("C", C)
    if C.ndim < 2 and (states == 1 or C.size == states):
        C = C.reshape(-1, states)
    if C.ndim != 2 or C.shape[1] != states or C.size == 0:
        raise InputError(
            f"C has shape {C.shape}, but A has {(states, states)}, so C needs (outputs, {states})"
        )
    return C, as_names("output_names", names, _numbered("y", len(C)))


def _cross_term(N: ArrayLike | None, Q: Array, R: Array) -> Array:
    if N is None or not as_array("N", N).any():
        return np.zeros((len(Q), len(R)))
    N = as_matrix("N", N, (len(Q), len(R)))
    if not is_semidefinite(np.block([[Q, N], [N.T, R]])):
        raise InputError("N is too large for Q and R: the weight [[Q, N], [N', R]] is indefinite")
    return N


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{i}" for i in range(count)]
