"""Any plant in discrete time whose matrices and noise are sparse."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import Array, Indices, as_array, as_number, frozen
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from sparsegain.plant.noise import Noise, RankOneNoise, as_variance
from sparsegain.plant.plant import as_names
from sparsegain.plant.sparse_system import LargePlant, Layout, as_diagonal
from sparsegain.plant.system import System
from sparsegain.runtime.limits import require_memory

# A direction of rank r has r² second moments, which a solver must find.
MOST_RANK = 16
# Singular values under this share of a direction's largest are its rounding.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SparseNoise:
    """Noise Σ δ_i M_i, where each direction M_i is a sum of outer products of sparse vectors.

    It may stand for ``A_noise`` or ``B_noise`` of a ``SparsePlant``.

    Parameters
    ----------
    left, right
        The factors, (terms, rows) and (terms, columns). Term k is outer(left[k], right[k]).
    variance
        One variance for each direction, or one for all.
    ranks
        How many terms each direction has, in their order. By default each term is a direction.

    Raises
    ------
    InputError
        If the shapes do not fit, an entry is not finite, or a variance is negative.

    Examples
    --------
    >>> from sparsegain.plant.sparse_plant import SparseNoise
    >>> SparseNoise(left=[[1, -1, 0]], right=[[1, -1, 0]], variance=0.01)
    SparseNoise(1 directions of shape (3, 3))
    """

    left: sparse.csr_array
    right: sparse.csr_array
    variance: Array
    ranks: Indices

    def __init__(
        self, left: Any, right: Any, variance: ArrayLike, ranks: ArrayLike | None = None
    ) -> None:
        left, right = as_sparse("the left factor", left), as_sparse("the right factor", right)
        terms = left.shape[0]
        if right.shape[0] != terms:
            raise InputError(
                "sparse noise needs one row of each factor for every term, "
                f"but the factors have shapes {left.shape} and {right.shape}"
            )
        counts = np.ones(terms) if ranks is None else as_array("ranks", ranks).ravel()
        if counts.sum() != terms or not np.isin(counts, range(1, MOST_RANK + 1)).all():
            raise InputError(f"ranks must be counts from 1 to {MOST_RANK} that sum to {terms}")
        vars(self).update(
            left=left,
            right=right,
            variance=frozen(as_variance("the noise variance", variance, len(counts))),
            ranks=frozen(counts.astype(np.intp)),
        )

    @classmethod
    def entrywise(cls, variances: Any) -> SparseNoise:
        """Independent noise on each entry of a matrix.

        Parameters
        ----------
        variances
            A sparse matrix of the same shape, with the variance of each entry.

        Returns
        -------
        SparseNoise
        """
        entries = as_sparse("the variances", variances).tocoo()
        left, right = (
            sparse.eye_array(size, format="csr")[places]
            for size, places in zip(entries.shape, entries.coords, strict=True)
        )
        return cls(left, right, entries.data)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of each direction."""
        return self.left.shape[1], self.right.shape[1]

    def __len__(self) -> int:
        return len(self.variance)

    def __repr__(self) -> str:
        return f"SparseNoise({len(self)} directions of shape {self.shape})"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SparsePlant(LargePlant):
    """A ``System`` whose matrices stay sparse, for the sparse solver.

    ::

        x' = (A + Σ δ_i A_i) x + (B + Σ γ_j B_j) u,    var δ_i = α_i,  var γ_j = β_j

    Discretized fields, buildings and learned models come in this form.

    Parameters
    ----------
    A, B
        (n, n) and (n, m), in discrete time, as SciPy sparse matrices or arrays.
    Q, R, initial_covariance
        A number or a diagonal. Each is stored as its diagonal.
    A_noise, A_variance, B_noise, B_variance
        A list of sparse directions, each of rank 16 at most, with their variances. A
        ``SparseNoise`` or a ``RankOneNoise`` may stand for the list, and brings its own variances.
        Each is stored as a ``SparseNoise``.
    dt
        The length of a step, if it is known.
    state_names, input_names
        Names for reports: x0, x1, … and u0, u1, … by default.
    network
        The graph that the plant comes from. Links then join its nodes.
    notes
        What was merged, dropped or assumed in making the plant.

    Raises
    ------
    InputError
        If shapes do not fit, an entry is not finite, or a weight is not diagonal.

    Examples
    --------
    >>> from scipy import sparse
    >>> from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant
    >>> A = sparse.diags_array([0.3, 0.5, 0.1], offsets=[-1, 0, 1], shape=(1000, 1000))
    >>> SparsePlant(A, sparse.eye_array(1000, 10), A_noise=SparseNoise.entrywise(0.01 * A**2))
    SparsePlant(1000 states, 10 inputs, 2998 noises on A, 0 on B)
    """

    A: sparse.csr_array
    B: sparse.csr_array
    Q: Array
    R: Array
    initial_covariance: Array
    A_noise: SparseNoise
    B_noise: SparseNoise
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    network: Network | None
    notes: tuple[str, ...]

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any = 1.0,
        R: Any = 1.0,
        initial_covariance: Any = 1.0,
        *,
        A_noise: Any = None,
        A_variance: ArrayLike | None = None,
        B_noise: Any = None,
        B_variance: ArrayLike | None = None,
        dt: float | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        network: Network | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        A, B = as_sparse("A", A), as_sparse("B", B)
        n, m = B.shape
        if A.shape != (n, n) or not n or not m:
            raise InputError(
                f"A has shape {A.shape} and B {B.shape}, but they must be (n, n) and (n, m)"
            )
        if network is not None and (len(network.state_nodes), len(network.input_nodes)) != (n, m):
            raise InputError(f"the network must place each of the {n} states and {m} inputs")
        vars(self).update(
            A=A,
            B=B,
            Q=as_diagonal("Q", Q, n),
            R=as_diagonal("R", R, m),
            initial_covariance=as_diagonal("initial_covariance", initial_covariance, n),
            A_noise=_as_noise("A", A_noise, A_variance, (n, n)),
            B_noise=_as_noise("B", B_noise, B_variance, (n, m)),
            dt=None if dt is None else as_number("dt", dt, positive=True),
            state_names=as_names("state_names", state_names, (f"x{i}" for i in range(n))),
            input_names=as_names("input_names", input_names, (f"u{j}" for j in range(m))),
            network=network,
            notes=tuple(str(note) for note in notes),
        )
        self._check_weights()

    @classmethod
    def of(cls, system: System) -> SparsePlant:
        """The same plant as a dense ``System``.

        Parameters
        ----------
        system
            Its weights must be diagonal, and its noises independent. Its C is left out.

        Returns
        -------
        SparsePlant
        """
        for found, what in ((system.N.any(), "a cross term N"), (system.correlated, "correlation")):
            if found:
                raise InputError(f"the sparse solver cannot take {what}; use the dense solver")
        kept = ("A", "B", "Q", "R", "initial_covariance", *_LABELS)
        noise: dict[str, Any] = {"A_noise": system.state_noise, "B_noise": system.input_noise}
        return cls(**{name: getattr(system, name) for name in kept}, **noise)

    def dense(self) -> System:
        """The same plant with dense matrices, for the dense solver."""
        require_memory(48 * self.states**2, f"dense matrices of {self.states:,} states")
        kept = ("A", "B", "Q", "R", "initial_covariance", *_LABELS)
        keywords = {name: getattr(self, name) for name in kept}
        for matrix, noise in (("A", self.A_noise), ("B", self.B_noise)):
            require_memory(16 * noise.left.shape[0] * self.states, "the dense noise factors")
            terms: Any = RankOneNoise(noise.left.toarray(), noise.right.toarray(), 0)
            if noise.ranks.max(initial=1) > 1:
                terms = np.add.reduceat(terms.directions(), np.cumsum(noise.ranks) - noise.ranks)
            if len(noise):
                keywords |= {f"{matrix}_noise": terms, f"{matrix}_variance": noise.variance}
        return System(**keywords)

    def discounted(self, factor: float) -> SparsePlant:
        """The plant whose next state is ``factor`` times this one's, noise included."""
        changes = {"A": factor * self.A, "B": factor * self.B}
        for name, noise in (("A_noise", self.A_noise), ("B_noise", self.B_noise)):
            changes[name] = replace(noise, variance=factor**2 * noise.variance)
        return self.replace(**changes)

    @cached_property
    def noise(self) -> SparseNoise:
        """All the noise, as directions that act on the state and the input stacked: [x; u]."""
        both = self.A_noise, self.B_noise
        return SparseNoise(
            sparse.vstack([noise.left for noise in both]),
            sparse.block_diag([noise.right for noise in both]),
            np.concatenate([noise.variance for noise in both]),
            np.concatenate([noise.ranks for noise in both]),
        )

    @cached_property
    def layout(self) -> Layout:
        """Nodes are as near as A couples them. An input or a noise is where it acts most."""
        node, units = self.wiring.sensor_of_column, np.sqrt(self.energy_weights)
        gather = sparse.csr_array((np.ones(self.states), (node, np.arange(self.states))))
        coupling = gather @ (abs(self.A) * units[:, None] / units) @ gather.T
        above = sparse.triu(coupling + coupling.T, 1, format="csr")
        effects = sparse.vstack([self.B.T, self.B_noise.left, self.A_noise.left], format="csr")
        ranks = np.concatenate([[1] * self.inputs, self.B_noise.ranks, self.A_noise.ranks])
        places = node[(abs(effects) * units).tocsr().argmax(axis=1)][np.cumsum(ranks) - ranks]
        return Layout(above + above.T, node, places[: self.inputs], places)

    @property
    def noises(self) -> int:
        return len(self.noise)

    def next_states(self, x: Array, u: Array, draws: Array) -> Array:
        noise = self.noise
        changes = np.repeat(np.sqrt(noise.variance) * draws, noise.ranks, axis=1)
        readings = noise.right @ np.hstack([x, u]).T
        return (self.A @ x.T + self.B @ u.T + noise.left.T @ (changes.T * readings)).T

    def __repr__(self) -> str:
        return (
            f"SparsePlant({self.states} states, {self.inputs} inputs, "
            f"{len(self.A_noise)} noises on A, {len(self.B_noise)} on B)"
        )


_LABELS = ("dt", "state_names", "input_names", "network", "notes")


def as_sparse(name: str, value: Any) -> sparse.csr_array:
    """A finite real copy in CSR form, with no stored zeros."""
    value = value if sparse.issparse(value) else as_array(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {value.shape}")
    matrix = sparse.csr_array(value, copy=True)
    matrix.data = as_array(f"{name}, among its stored entries,", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _as_noise(matrix: str, given: Any, variance: Any, shape: tuple[int, int]) -> SparseNoise:
    """The noise on ``matrix`` ("A" or "B") from the two keywords that give it."""
    name, variance_name = f"{matrix}_noise", f"{matrix}_variance"
    if isinstance(given, SparseNoise | Noise) and variance is None:
        variance = given.variance
    if isinstance(given, RankOneNoise):
        given = SparseNoise(given.left, given.right, 0)
    if not isinstance(given, SparseNoise):
        if not sparse.issparse(given) and not isinstance(given, list | tuple | Noise | None):
            given = as_array(name, given)
        given = given.directions() if isinstance(given, Noise) else [] if given is None else given
        given = _factored(name, [given] if getattr(given, "ndim", 3) == 2 else given, shape)
    if given.shape != shape:
        raise InputError(f"{name} has shape {given.shape}, but {matrix} has {shape}")
    if variance is None and len(given):
        raise InputError(f"{name} is given without its variances, {variance_name}")
    if not len(given) and variance is not None and as_array(variance_name, variance).any():
        raise InputError(f"{variance_name} is given without its directions, {name}")
    variance = as_variance(variance_name, variance if len(given) else [], len(given))
    return SparseNoise(given.left, given.right, variance, given.ranks)


def _factored(name: str, directions: Sequence[Any], shape: tuple[int, int]) -> SparseNoise:
    """Each direction by the singular value decomposition of its nonzero rows and columns."""
    factors: tuple[list[Any], list[Any]] = [], []
    for index, direction in enumerate(directions):
        entries = as_sparse(f"{name}[{index}]", direction).tocoo()
        if entries.shape != shape:
            raise InputError(f"{name}[{index}] has shape {entries.shape}, but it needs {shape}")
        (rows, i), (columns, j) = (np.unique(at, return_inverse=True) for at in entries.coords)
        rank = min(len(rows), len(columns))
        # Past this size a block with so few entries has a high rank, and is slow to decompose.
        if rank**2 <= MOST_RANK * entries.nnz:
            block = np.zeros((len(rows), len(columns)))
            block[i, j] = entries.data
            U, sizes, V = np.linalg.svd(block, full_matrices=False)
            rank = int((sizes > _NEGLIGIBLE * sizes.max(initial=0)).sum())
        if rank > MOST_RANK:
            raise InputError(
                f"{name}[{index}] changes {len(rows):,} rows with one random number, and the "
                f"sparse solver takes directions of rank {MOST_RANK} at most; split it if its "
                "parts vary independently, or use the dense solver"
            )
        factors[0].append(((U * sizes).T[:rank] if rank else np.zeros((1, 0)), rows))
        factors[1].append((V[:rank] if rank else np.zeros((1, 0)), columns))
    left, right = (_stacked(parts, size) for parts, size in zip(factors, shape, strict=True))
    return SparseNoise(left, right, 0, [len(values) for values, _ in factors[0]])


def _stacked(parts: list[tuple[Array, Indices]], size: int) -> sparse.csr_array:
    """Dense rows one under the other, where each group of them lies in its own columns."""
    rows = [(row, places) for values, places in parts for row in values]
    data, columns = (np.concatenate([[], *(row[k] for row in rows)]) for k in (0, 1))
    starts = np.cumsum([0, *(len(row) for row, _ in rows)])
    return sparse.csr_array((data, columns.astype(np.intp), starts), shape=(len(rows), size))
