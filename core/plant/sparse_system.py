"""A network too large for dense matrices, held as its graph and a few numbers a node."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import Array, Indices, as_array, as_matrix, as_number, frozen
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.network import Network
from sparsegain.plant.noise import as_variance
from sparsegain.plant.plant import Plant, as_names
from sparsegain.plant.provenance import Recipe
from sparsegain.plant.sparse_sampling import Continuous, Sampled

SAMPLINGS = ("exact", "tustin")
# Below the rounding of the single-precision states that an environment returns.
_STEP_TOLERANCE = 1e-7


class Layout(NamedTuple):
    """Where things are. ``coupling`` is symmetric, with the weight between each two nodes.

    ``node_of_direction`` places each input, and then each noise that is not an input's own.
    """

    coupling: sparse.csr_array
    node_of_state: Indices
    node_of_input: Indices
    node_of_direction: Indices

    @property
    def nodes(self) -> int:
        return int(self.coupling.shape[0])


@dataclass(frozen=True, eq=False, repr=False, init=False)
class LargePlant(Plant):
    """A plant for the sparse solver: gains are sparse, and Q, R and Σ_0 are held as diagonals."""

    solver = "sparse"
    Q: Array
    R: Array

    @cached_property
    def layout(self) -> Layout:
        """Which states, inputs and noises are near one another."""
        raise NotImplementedError

    @cached_property
    def energy_weights(self) -> Array:
        """The weights w of the energy Σ w_i·x_i², which does not depend on the states' units.

        A state counts by its share of the initial cost, and by its own initial variance.
        """
        start, Q = self.initial_covariance, self.Q
        weights = Q / (np.mean(Q * start) or Q.max() or 1) + 1 / np.where(start, start, start.max())
        return weights / 2

    def _check_weights(self) -> None:
        if not self.R.all():
            raise InputError("R must be positive definite, but has a 0 on its diagonal")
        if not self.initial_covariance.any():
            raise InputError("initial_covariance is zero, so every gain would cost nothing")

    def stage_costs(self, x: Array, u: Array) -> Array:
        return x**2 @ self.Q + u**2 @ self.R

    def as_covariance(self, name: str, value: ArrayLike) -> Array:
        if sparse.issparse(value) or np.ndim(value) > 1:
            raise InputError(f"on a sparse system, {name} is a number or a diagonal")
        return as_variance(name, value, self.states)

    def zero_gain(self) -> sparse.csr_array:
        return sparse.csr_array((self.inputs, self.states))

    def as_gain(self, K: Any) -> sparse.csr_array:
        """K, dense or sparse, as a finite sparse (inputs, states) matrix with no stored zeros."""
        shape = (self.inputs, self.states)
        if not sparse.issparse(K):
            return sparse.csr_array(as_matrix("the gain K", K, shape))
        if K.shape != shape:
            raise InputError(f"the gain K has shape {K.shape}, but this system needs {shape}")
        gain = sparse.csr_array(K, copy=True)
        gain.sum_duplicates()
        gain.data = as_array("the gain K, among its stored entries,", gain.data)
        gain.eliminate_zeros()
        return gain

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""
        return replace(self, **changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system atomically to an .npz file that needs no pickle."""
        from sparsegain.plant.system_file import save_sparse_system

        save_sparse_system(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Any:
        """Read a file that ``save`` wrote: a ``SparseSystem`` or a ``SparsePlant``."""
        from sparsegain.plant.system_file import load_sparse_system

        return load_sparse_system(path)

    def __getstate__(self) -> dict[str, Any]:
        # Factorizations cannot be pickled, and a worker makes its own faster than it reads them.
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SparseSystem(LargePlant):
    """A sampled network with noisy edges and actuators, which holds no n × n matrix.

    ::

        m·θ'' + d·θ' + Lθ = u,    with u held over each step of length dt

    L is the Laplacian without the grounds. The states are the θ of all free nodes, then the θ' of
    those with inertia. Diffusion is the case m = 0, d = 1. The noise and the cost are those of a
    ``System`` made from the same network, with diagonal weights. ``load_system`` makes one from a
    file or a graph, and ``replace`` a changed copy.

    Parameters
    ----------
    network
        The graph, with the node of each state and of each input.
    dt, sampling
        The length of a step, and "exact" for a zero-order hold or "tustin" for Tustin's rule.
    inertia, damping
        m and d: a number, or one for each free node.
    Q, R, initial_covariance
        A number or a diagonal. Each is stored as its diagonal.
    edge_variance, actuator_variance
        The variance of the relative change of each edge's weight and each actuator's strength.
    state_names, input_names
        Names for reports. By default they come from the nodes.
    notes
        What was merged, dropped or assumed in making the system.

    Raises
    ------
    InputError
        If a figure is negative or has the wrong length, or the states do not match the inertias.

    Examples
    --------
    >>> from sparsegain import Network
    >>> from sparsegain.plant.sparse_system import SparseSystem
    >>> line = Network(("ground", "a", "b"), [[0, 1], [1, 2]], [1, 2], [1, 2], [2])
    >>> SparseSystem(line, edge_variance=0.09)
    SparseSystem(2 states, 1 inputs, 2 edges, exact sampling)
    """

    network: Network
    dt: float
    sampling: str
    inertia: Array
    damping: Array
    Q: Array
    R: Array
    initial_covariance: Array
    edge_variance: Array
    actuator_variance: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    notes: tuple[str, ...]

    def __init__(
        self,
        network: Network,
        *,
        dt: float = 1.0,
        sampling: str = "exact",
        inertia: ArrayLike = 0.0,
        damping: ArrayLike = 1.0,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        initial_covariance: ArrayLike = 1.0,
        edge_variance: ArrayLike = 0.0,
        actuator_variance: ArrayLike = 0.0,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        if sampling not in SAMPLINGS:
            raise unknown_name("sampling", sampling, SAMPLINGS)
        states, inputs = network.state_nodes, network.input_nodes
        free = states[: len(np.unique(states))]
        vars(self).update(
            network=network,
            dt=as_number("dt", dt, positive=True),
            sampling=sampling,
            inertia=as_diagonal("inertia", inertia, len(free)),
            damping=as_diagonal("damping", damping, len(free)),
            Q=as_diagonal("Q", Q, len(states)),
            R=as_diagonal("R", R, len(inputs)),
            initial_covariance=as_diagonal("initial_covariance", initial_covariance, len(states)),
            edge_variance=as_diagonal("edge_variance", edge_variance, len(network.edges)),
            actuator_variance=as_diagonal("actuator_variance", actuator_variance, len(inputs)),
            notes=tuple(str(note) for note in notes),
        )
        self._check(free)
        parts = [" angle"] * len(free) + [" frequency"] * (len(states) - len(free))
        parts = parts if self.inertia.any() else [""] * len(free)
        usual = (network.nodes[node] + part for node, part in zip(states, parts, strict=True))
        vars(self).update(
            state_names=as_names("state_names", state_names, usual),
            input_names=as_names("input_names", input_names, (network.nodes[i] for i in inputs)),
        )

    def _check(self, free: Any) -> None:
        network = self.network
        if not np.array_equal(network.state_nodes, np.concatenate([free, free[self.inertia > 0]])):
            raise InputError(
                "the network's states must be each free node once, then again those with inertia"
            )
        inputs = network.input_nodes
        if not len(inputs) or len(np.intersect1d(inputs, free)) != len(inputs):
            raise InputError("the network needs inputs, each at a free node of its own")
        if not len(network.weights) or (network.weights <= 0).any():
            raise InputError("the network needs edges, each of positive weight")
        if (still := (self.inertia == 0) & (self.damping == 0)).any():
            name = network.nodes[free[still.argmax()]]
            raise InputError(f"node {name!r} has neither inertia nor damping; give it one of them")
        self._check_weights()

    @property
    def recipe(self) -> Recipe:
        """How A, B and the noise follow from the graph."""
        variances = self.edge_variance, self.actuator_variance
        return Recipe(self.sampling, self.inertia, self.damping, *variances)

    @cached_property
    def continuous(self) -> Continuous:
        """The network before it is sampled, as sparse operators."""
        return Continuous(self.network, self.inertia, self.damping)

    @cached_property
    def layout(self) -> Layout:
        model = self.continuous
        # An edge counts as being at its end with fewer edges, which keeps a hub's edges apart.
        ends = abs(model.incidence[np.flatnonzero(self.edge_variance)]).tocoo()
        order = np.lexsort((np.bincount(ends.col)[ends.col], ends.row))
        at = np.zeros(ends.shape[0], dtype=np.intp)
        at[ends.row[order[::-1]]] = ends.col[order[::-1]]
        above = -sparse.triu(model.laplacian, 1, format="csr")
        places = model.node_of_state, model.node_of_input
        return Layout(above + above.T, *places, np.concatenate([model.node_of_input, at]))

    def sampled(self, tolerance: float) -> Sampled:
        """A and B as sparse factorizations, with an error in A of at most ``tolerance``."""
        return Sampled(self.continuous, self.dt, self.sampling, tolerance)

    @cached_property
    def _stepper(self) -> Sampled:
        return self.sampled(_STEP_TOLERANCE)

    def step(
        self,
        states: Array,
        actions: Array,
        edge_draws: Array | None = None,
        actuator_draws: Array | None = None,
    ) -> Array:
        """The next states of a batch.

        Parameters
        ----------
        states, actions
            (batch, states) and (batch, inputs).
        edge_draws, actuator_draws
            (batch, edges) and (batch, inputs): the relative changes of the weights and of the
            actuators' strengths in this step. None means no change.

        Returns
        -------
        ndarray
            (batch, states).
        """
        model, x = self.continuous, np.asarray(states, dtype=float).T
        applied = actions if actuator_draws is None else actions * (1 + actuator_draws)
        forces = model.actuators @ np.asarray(applied, dtype=float).T
        if edge_draws is not None:
            differences = model.incidence @ self._stepper.mean_angles(x)
            forces -= model.incidence.T @ (differences * (edge_draws * model.weights).T)
        return self._stepper.advance(x, forces).T

    @property
    def noises(self) -> int:
        return len(self.edge_variance) + len(self.actuator_variance)

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(np.concatenate([self.edge_variance, self.actuator_variance]))

    def next_states(self, x: Array, u: Array, draws: Array) -> Array:
        return self.step(x, u, *np.hsplit(self._deviations * draws, [len(self.edge_variance)]))

    def __repr__(self) -> str:
        return (
            f"SparseSystem({self.states} states, {self.inputs} inputs, "
            f"{len(self.network.edges)} edges, {self.sampling} sampling)"
        )


def as_diagonal(name: str, value: Any, size: int) -> Array:
    """``size`` numbers that are not negative, from one for all, a vector or a diagonal matrix."""
    if sparse.issparse(value) or np.shape(value) == (size, size):
        matrix = sparse.csr_array(value)
        if matrix.shape != (size, size) or sparse.triu(abs(matrix) + abs(matrix.T), 1).sum():
            raise InputError(f"the sparse solver needs {name} to be diagonal, with {size} entries")
        value = matrix.diagonal()
    numbers = as_array(name, value)
    if numbers.size != 1 and numbers.shape not in ((size,), (1, size), (size, 1)):
        raise InputError(f"{name} has shape {numbers.shape}, but this system needs {(size,)}")
    if (numbers < 0).any():
        raise InputError(f"{name} must not be negative, but has {numbers.min():g}")
    return frozen(np.broadcast_to(numbers.ravel(), size).copy())
