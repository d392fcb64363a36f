"""The Gauss–Newton Hessian of a large network, kept within small clusters of actuators.

Its entry for the links (i, j) and (k, l) is 2·R_K[i, k]·Σ[j, l]. The diagonal alone makes near
links look independent: a search then drops all the links of a tightly coupled region at once, or
adds ten where one would do, and ends worse than a diagonal gain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.curvature import Curvature, cholesky, inverse
from sparsegain.model_based.sparse.blocks.closed_loop import AdjointLoop, ClosedLoop
from sparsegain.model_based.sparse.blocks.factored import FactoredPlant
from sparsegain.model_based.sparse.blocks.kernels import WIDTH, compiled, each
from sparsegain.model_based.sparse.blocks.operators import Product, Solve, Solver, zero_block
from sparsegain.model_based.sparse.blocks.response import (
    AdiStep,
    Recording,
    StageWeights,
    Sums,
    adi_steps,
)
from sparsegain.model_based.sparse.neighbourhoods import Clusters
from sparsegain.model_based.sparse.noise import Noise
from sparsegain.model_based.sparse.probes import Probes
from sparsegain.plant.sparse_sampling import symmetric_lu
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.wiring import Packing

# Entries in a cluster. The work for each grows with the square of this.
_CLUSTER = 128
# A response's steps are summed into this many blocks, with random signs against cross terms.
# An oscillation spreads over many steps. From too few columns, the least eigenvalues of a cluster
# come out several times too small, and every step overshoots.
_SKETCH_BLOCKS, _OSCILLATING_BLOCKS = 4, 24
# The sketch shows the coupling of this many actuators; and the steps that one response may keep.
_ACTUATORS, _KEPT_STEPS = 12, 20
# Up to this many sensed states, a plant with few actuators has their part of Σ summed in full.
_GRAM_COLUMNS = 768
# Right-hand sides for ``stiffness_shares``: a small part of an evaluation. More actuators share.
_COLUMNS = 32 * WIDTH


class ClusteredCurvature(Curvature):
    """R_K and Σ are each a diagonal plus a factor's square, from one more block of probes.

    Most evaluations are never asked for their curvature, so nothing is computed before.
    """

    def __init__(
        self,
        plant: FactoredPlant,
        packing: Packing,
        probes: tuple[Probes, Probes, Probes],
        clusters: Clusters,
        K: Array,
        noise: Noise,
    ) -> None:
        """The ``probes`` are one block for the states, one for the noise, and the oracle's own."""
        self._plant, self._packing, self._probes = plant, packing, probes
        self._clusters, self._K, self._s, self._adjoints = clusters, K, noise.s, noise.adjoints

    def _start(self) -> tuple[Array, Array]:
        """A block for Σ_0, and one for the noise."""
        plant, directions = self._plant, self._plant.directions
        start = next(self._probes[0].blocks(np.sqrt(plant.system.initial_covariance), plant.dtype))
        signs = next(self._probes[1].blocks(np.ones(directions.terms), plant.dtype))
        return start, plant.disturb(Product(directions.root(self._s), plant.dtype)(signs))

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array]:
        plant, system, directions = self._plant, self._plant.system, self._plant.directions
        loop, first = ClosedLoop(plant, self._packing.unpack(self._K)), plant.commands.shape[0]
        noise = np.maximum(directions.variances * self._adjoints, 0)[: directions.terms]
        blocks = _OSCILLATING_BLOCKS if plant.oscillates else _SKETCH_BLOCKS

        def of_states() -> Array:
            # The first step's part of Σ is known exactly.
            start, disturbed = self._start()
            columns = np.unique(self._packing.columns)
            if system.inputs <= WIDTH and len(columns) <= _GRAM_COLUMNS:
                starts = self._probes[2].blocks(np.sqrt(system.initial_covariance), plant.dtype)
                return _gram_root(loop, [disturbed, *map(loop.step, starts)], columns)
            disturbed += loop.step(start)
            return _sketch(adi_steps(loop, disturbed), lambda V: V, system.states, blocks)

        def of_inputs() -> Array:
            weights = system.Q + (loop.K * loop.K).T @ system.R
            end = next(self._probes[0].blocks(np.sqrt(weights), plant.dtype))
            readings = next(self._probes[1].blocks(np.sqrt(noise), plant.dtype))
            if len(readings) > first:
                plant.sense.T.add_to(end, readings[first:])
            steps = adi_steps(AdjointLoop(loop), end)
            return _sketch(steps, lambda V: loop.open_step_back(V)[1], system.inputs, blocks)

        states, inputs = each(lambda sketch: sketch(), (of_states, of_inputs), system.states)
        # The adjoint of an idle actuator is not known, so this takes d'Pd to be that of B's column.
        variances = plant.commands.power(2).T @ directions.variances[:first]
        own = isinstance(system, SparseSystem)
        R = system.R + (
            variances * _squares(inputs) if own else plant.commands.power(2).T @ noise[:first]
        )
        # A state that only the noise excites has a gradient, and must not seem to lack curvature.
        starts = system.initial_covariance
        floor = 1e-6 * _squares(states) + 1e-3 * starts[starts > 0].min() * (starts == 0)
        return R, inputs, starts + floor, states

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        R, inputs, Sigma, states = self._factors
        rows, columns = self._packing.rows, self._packing.columns
        return 2 * ((R + _squares(inputs))[rows] * (Sigma + _squares(states))[columns])[None]

    def still_to_gain(self) -> float:
        """About what the cost would fall by if every entry of the gain were free.

        That is tr(R_K⁻¹·EΣE'), with the gradient 2EΣ on all entries. The backward pass holds E
        times each state of a response, so the gradient itself is never formed.
        """
        plant, (R, inputs, *_) = self._plant, self._factors
        groups = self._clusters.split(np.arange(len(R)), _ACTUATORS)
        blocks = sparse.block_diag([inverse(_submatrix(R, inputs, rows)) for rows in groups], "csr")
        order = np.argsort(np.concatenate(groups))
        metric, terms = Product(blocks[order][:, order], plant.dtype), []
        loop = ClosedLoop(plant, self._packing.unpack(self._K))
        start, disturbed = self._start()
        start += disturbed
        Recording(loop, start, Sums(loop), room=_KEPT_STEPS).backward(
            StageWeights(plant, self._adjoints),
            watch=lambda share, U: terms.append(float(np.vdot(U, metric(U))) / share),
        )
        return sum(terms)

    def _by_cluster(self, pattern: Mask, use: Callable[[Indices, Array], object]) -> None:
        """Call ``use`` with each cluster of the pattern's entries, and their dense Hessian."""
        R, inputs, Sigma, states = self._factors
        rows, columns = self._packing.rows, self._packing.columns
        entries = np.flatnonzero(pattern)

        def run(members: Indices) -> None:
            chosen = entries[members]
            hessian = _submatrix(R, inputs, rows[chosen])
            hessian *= _submatrix(Sigma, states, columns[chosen])
            use(chosen, 2 * hessian)

        each(run, self._clusters.split(rows[entries], _CLUSTER), len(Sigma))

    def __call__(self, D: Array) -> Array:
        image = np.zeros(D.shape)
        self._by_cluster(np.ones(D.shape, dtype=bool), lambda at, H: image.put(at, H @ D[0, at]))
        return image

    def inverse_on(self, pattern: Mask) -> Callable[[Array], Array]:
        inverses: list[tuple[Indices, Array]] = []
        self._by_cluster(
            pattern, lambda at, H: inverses.append((at, inverse(H).astype(np.float32)))
        )

        def solve(G: Array) -> Array:
            D = np.zeros(G.shape)
            for entries, matrix in inverses:
                D[0, entries] = matrix @ G[0, entries]
            return D

        return solve

    def projected(self, gain: Array, pattern: Mask) -> Array:
        K = gain * pattern

        def project(entries: Indices, H: Array) -> None:
            if (kept := pattern[0, entries]).any() and not kept.all():
                shift = H[kept][:, ~kept] @ gain[0, entries[~kept]]
                K[0, entries[kept]] += cho_solve(
                    cholesky(H[kept][:, kept]), shift, check_finite=False
                )

        self._by_cluster(pattern | (gain != 0), project)
        return K

    def drop_costs(self, gain: Array, pattern: Mask, labels: Indices) -> Array:
        costs = np.zeros(gain.shape)

        def score(entries: Indices, H: Array) -> None:
            costs[0, entries] = _greedy_scores(
                inverse(H), gain[0, entries], labels[0, entries], 1.0
            )

        self._by_cluster(pattern, score)
        used = np.flatnonzero(pattern)
        shares = stiffness_shares(self._plant, self._packing, gain)[used]
        groups = labels[0, used]
        costs[0, used] /= np.clip(1 - np.bincount(groups, shares), 1e-9, 1)[groups]
        return costs

    def add_savings(self, gradient: Array, pattern: Mask, offered: Mask, labels: Indices) -> Array:
        savings = np.zeros(gradient.shape)

        def score(entries: Indices, H: Array) -> None:
            if not (new := offered[0, entries]).any():
                return
            complement, slopes = H[new][:, new], gradient[0, entries[new]]
            if not new.all():
                lower = cholesky(H[~new][:, ~new])[0]
                sides = np.column_stack([H[~new][:, new], gradient[0, entries[~new]]])
                solved = solve_triangular(lower, sides, lower=True, check_finite=False)
                coupled = solved[:, :-1].T @ solved
                complement, slopes = complement - coupled[:, :-1], slopes - coupled[:, -1]
            savings[0, entries[new]] = _greedy_scores(
                complement, slopes, labels[0, entries[new]], -1.0
            )

        self._by_cluster(pattern | offered, score)
        return savings


def _sketch(
    response: Iterator[AdiStep], read: Callable[[Array], Array], rows: int, blocks: int
) -> Array:
    """A factor F of few columns with FF' ≈ Σ (1 − μ²)·read(V)·read(V)'."""
    factor, rng = np.zeros((rows, blocks * WIDTH), np.float32), np.random.default_rng(0)
    for count, step in enumerate(response):
        signs = np.sqrt(1 - step.shift**2) * rng.choice([-1, 1], WIDTH)
        first = count % blocks * WIDTH
        factor[:, first : first + WIDTH] += signs.astype(np.float32) * read(step.V)
    return factor


def _gram_root(loop: ClosedLoop, blocks: list[Array], columns: Indices) -> Array:
    """A factor of the responses' whole sum, among the states in ``columns``.

    Few actuators leave slow modes whose variance is thousands of times the others'. A sketch would
    correlate them with the fast ones by chance, and its steps would be unstable.
    """
    gram = np.zeros((len(columns), len(columns)))
    for block in blocks:
        steps = (np.sqrt(1 - shift**2) * V[columns] for shift, V, _ in adi_steps(loop, block))
        while some := list(islice(steps, WIDTH)):
            part = np.hstack(some, dtype=float)
            gram += part @ part.T
    values, vectors = np.linalg.eigh(gram)
    factor = np.zeros((loop.states, len(columns)), np.float32)
    factor[columns] = vectors * np.sqrt(np.maximum(values, 0))
    return factor


def _squares(factor: Array) -> Array:
    return np.einsum("ij,ij->i", factor, factor).astype(float)


def _submatrix(diagonal: Array, factor: Array, indices: Indices) -> Array:
    """(diag(diagonal) + factor·factor')[indices, indices], where indices may repeat."""
    distinct, places = np.unique(indices, return_inverse=True)
    part = factor[distinct].astype(float)
    matrix = part @ part.T
    matrix.flat[:: len(distinct) + 1] += diagonal[distinct]
    return matrix[places].take(places, axis=1)


def _greedy_scores(matrix: Array, values: Array, labels: Indices, sign: float) -> Array:
    """Each entry's share of ½·v'(M_gg)⁻¹v for its group g, at the time g is eliminated.

    The groups go by greedy elimination, the least first if ``sign`` is 1, and else the most. The
    scores are made monotone, so that sorting them keeps this order.
    """
    names, groups = np.unique(labels, return_inverse=True)
    scores = np.zeros(len(names))
    _eliminate(np.ascontiguousarray(matrix), values, groups, sign, scores)
    return (scores / np.bincount(groups))[groups]


@compiled
def _eliminate(matrix: Any, values: Any, groups: Any, sign: float, scores: Any) -> None:
    size, last = len(values), -np.inf
    gone, guesses = np.zeros(len(scores), np.bool_), np.zeros(len(scores))
    for _ in range(len(scores)):
        guesses[:] = 0
        for i in range(size):
            if matrix[i, i] > 0:
                guesses[groups[i]] += sign * values[i] ** 2 / matrix[i, i]
        best = -1
        for group in range(len(scores)):
            if not gone[group] and (best < 0 or guesses[group] < guesses[best]):
                best = group
        gone[best], score = True, 0.0
        for i in range(size):
            if groups[i] == best and matrix[i, i] > 0:
                score += values[i] ** 2 / matrix[i, i] / 2
                pivot = matrix[i].copy()
                for k in range(size):
                    if k != i and (not gone[groups[k]] or (groups[k] == best and k > i)):
                        factor = pivot[k] / pivot[i]
                        values[k] -= factor * values[i]
                        row = matrix[k]
                        for j in range(size):
                            row[j] -= factor * pivot[j]
        last = max(last, sign * score)
        scores[best] = sign * last


def stiffness_shares(plant: FactoredPlant, packing: Packing, gain: Array) -> Array:
    """Each entry's share h = ∂ log det S/∂ log K_ij of the loop's static stiffness.

    At rest the loop is S·x = f, with S = I − A − BK or L − BK. Removing a link, actuator or sensor
    changes S by rank one, and multiplies det S by 1 − Σh over its entries. A sum near 1 marks the
    only feedback on a slow mode, whose variance would grow by about 1/(1 − Σh). No quadratic model
    of the cost shows that.

    Entries that read a frequency have no share. The shares are exact for the 1,024 actuators with
    the largest, and estimates for any others.
    """
    rows, columns, values, shares = packing.rows, packing.columns, gain[0], np.zeros(gain.size)
    stiffness, inputs = plant.static
    chosen = np.flatnonzero((columns < (size := stiffness.shape[0])) & (values != 0))
    if not len(chosen):
        return shares
    try:
        factors = symmetric_lu(stiffness - inputs @ packing.unpack(gain)[:, :size])
    except RuntimeError:  # singular, so the gain itself is at the edge of stability
        return shares
    solve = Solver([factors], np.float64).between([sparse.eye_array(size)], [inputs])

    def measure(some: Indices) -> None:
        shares[some] = -values[some] * _static_gains(
            solve, packing.shape[0], rows[some], columns[some]
        )

    measure(chosen)
    if len(np.unique(rows[chosen])) > _COLUMNS:
        most = np.argsort(-np.bincount(rows, np.abs(shares)))[:_COLUMNS]
        measure(chosen[np.isin(rows[chosen], most)])
    return shares


def _static_gains(solve: Solve, inputs: int, rows: Indices, nodes: Indices) -> Array:
    """The steady offset of each node under a unit command of the actuator in ``rows``."""
    used, number = np.unique(rows, return_inverse=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(used))
    blocks, lanes = np.divmod(np.arange(len(used)) % _COLUMNS, WIDTH)
    found = np.empty(len(rows))
    for block in np.unique(blocks):
        commands, own, asked = zero_block(inputs, float), blocks == block, blocks[number] == block
        commands[used[own], lanes[own]] = signs[own]
        found[asked] = solve(commands)[nodes[asked], lanes[number[asked]]]
    return found * signs[number]
