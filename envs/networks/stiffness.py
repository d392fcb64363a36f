"""Whether Tustin's rule is true to a network, in time linear in its edges.

The rule distorts fast modes in two ways. One that decays at the rate λ, with z = λ·dt/2 above 1,
gets the negative eigenvalue a = (1 − z)/(1 + z), and rings on where in truth it dies within the
step. One that oscillates at the frequency ω is slowed, and loses damping, by about (ω·dt/2)².
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sparsegain.arrays import Array, Mask
from sparsegain.errors import unknown_name
from sparsegain.plant.sparse_system import SAMPLINGS, SparseSystem

# Up to these, a 5% design by Tustin's rule lost at most about a point more under exact sampling.
MOST_RINGING = 0.5
MOST_WARPING = 0.1
# Up to this, in radians, the model's best gain lost under 1% on the network with noisy weights.
_MOST_JITTER = 0.1
# Up to here all the eigenvalues take 8 MB and a tenth of a second.
_EXACT_NODES = 1000
# With these the estimate was within 0.001 of the ringing near its limit, on grids and hubs.
_LANCZOS_STEPS = 80
_PROBED_ENTRIES = 50_000


@dataclass(frozen=True)
class Stiffness:
    """How far Tustin's rule is from a network's dynamics.

    Attributes
    ----------
    ringing
        Σ a²/(1 − a²) over the negative eigenvalues a, for each state.
    warping
        The mean of (ω·dt/2)² over the undamped modes, each weighted by ω² as the cost weights it.
        It is None where no node has inertia.
    """

    ringing: float
    warping: float | None

    @property
    def stiff(self) -> bool:
        return self.ringing > MOST_RINGING or (self.warping or 0) > MOST_WARPING

    def __str__(self) -> str:
        figures = []
        if self.ringing or self.warping is None:
            figures.append(("ringing", self.ringing, MOST_RINGING))
        if self.warping is not None:
            figures.append(("warping", self.warping, MOST_WARPING))
        return "; ".join(
            f"{name} {round(value, 4):.3g}, {'above' if value > most else 'not above'} {most}"
            for name, value, most in figures
        )


def choose_sampling(measured: Stiffness, asked: str | None, default: str) -> tuple[str, str]:
    """The sampling to use, and a note that says why. ``default`` is "auto" or "tustin"."""
    sampling = default if asked is None else asked
    if sampling == "auto":
        if measured.stiff:
            return "exact", f"Sampled exactly, as the network is stiff ({measured})."
        return "tustin", f"Sampled by Tustin's rule, as the network is mild ({measured})."
    if sampling not in SAMPLINGS:
        raise unknown_name("sampling", sampling, ("auto", *SAMPLINGS))
    if sampling == "exact":
        return sampling, "Sampled exactly, as asked."
    note = f"Sampled by Tustin's rule, as {'asked' if asked else 'built-in systems are'}."
    if measured.stiff:
        note += f" It distorts the fast modes ({measured}); --sampling exact does not."
    return sampling, note


def stiffness(system: SparseSystem) -> Stiffness:
    """Measure the nodes with inertia and those without, each with the others held at zero."""
    L, dt = sparse.csr_array(system.continuous.laplacian), system.dt
    massive = system.inertia > 0
    decay = dt / 2 * _per_unit(L, ~massive, system.damping)
    friction = dt / 2 * system.damping[massive] / system.inertia[massive]
    ringing = (_total_ringing(decay) + _ringing(friction).sum()) / system.states
    if not massive.any():
        return Stiffness(float(ringing), None)
    squares = _per_unit(L, massive, system.inertia)  # its eigenvalues are the ω²
    return Stiffness(float(ringing), float((dt / 2) ** 2 * (squares**2).sum() / squares.trace()))


def jitter_notes(system: SparseSystem) -> list[str]:
    """A warning if an edge's noise shifts its own oscillation too far for a first-order model.

    Alone, an edge oscillates at ω² = w·(1/m + 1/m'), less what damping takes. A relative change δ
    of its weight turns that oscillation by δ·ω·dt/2 within a step.
    """
    massive, ends = system.inertia > 0, abs(system.continuous.incidence)
    inverse_inertia = np.divide(1, system.inertia, out=np.zeros(len(massive)), where=massive)
    decay = ends @ (system.damping * inverse_inertia / 2) / np.maximum(ends @ massive, 1)
    frequency = np.sqrt(np.maximum(system.network.weights * (ends @ inverse_inertia) - decay**2, 0))
    jitter = np.sqrt(system.edge_variance) * frequency * system.dt / 2
    if jitter.max() <= _MOST_JITTER:
        return []
    source, target = (system.network.nodes[i] for i in system.network.edges[jitter.argmax()])
    step = system.dt * _MOST_JITTER / jitter.max()
    unit = 10 ** (np.floor(np.log10(step)) - 1)
    others = np.count_nonzero(jitter > _MOST_JITTER) - 1
    return [
        f"Costs and stability may be far from the network's: the noise of the edge from {source!r} "
        f"to {target!r}{f' (and of {others:,} more)' if others else ''} shifts its oscillation by "
        f"{jitter.max():.3g} rad a step, and the model of noise holds up to {_MOST_JITTER}. "
        f"Take --dt {step // unit * unit:.2g} or less, or give such edges less noise with --edges."
    ]


def _per_unit(L: sparse.csr_array, nodes: Mask, units: Array) -> sparse.csr_array:
    """A symmetric matrix that is similar to diag(units)⁻¹·L on these nodes."""
    root = sparse.diags_array(units[nodes] ** -0.5)
    scaled = sparse.csr_array(root @ L[nodes][:, nodes] @ root)
    if not np.isfinite(scaled.data).all():
        raise FloatingPointError  # sparse products do not report an overflow themselves
    return scaled


def _ringing(z: Array) -> Array:
    """a²/(1 − a²) of the modes with these z, or 0 where a is positive."""
    z = np.maximum(z, 1)
    return (z - 1) / 4 * (1 - 1 / z)


def _total_ringing(Z: sparse.csr_array) -> float:
    size = Z.shape[0]
    if size <= _EXACT_NODES:
        return _ringing(np.linalg.eigvalsh(Z.toarray())).sum()
    # A mode's ringing is z/4, less a remainder below 1/2.
    # The sum of z/4 is a trace, so only the remainder needs Hutchinson's random probes.
    rng = np.random.default_rng(0)
    remainders = []
    for _ in range(1 + _PROBED_ENTRIES // size):
        z, shares = _lanczos_quadrature(Z, rng.choice([-1.0, 1.0], size))
        remainders.append(size * shares @ (z / 4 - _ringing(z)))
    # The ringing is convex in z, so the diagonal gives a lower bound (Peierls's inequality).
    return max(Z.trace() / 4 - np.mean(remainders), _ringing(Z.diagonal()).sum())


def _lanczos_quadrature(Z: sparse.csr_array, probe: Array) -> tuple[Array, Array]:
    """The points and weights of Lanczos quadrature for probe'·f(Z)·probe / probe'·probe."""
    previous, vector = np.zeros(len(probe)), probe / np.linalg.norm(probe)
    diagonal, off_diagonal = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = Z @ vector - off_diagonal[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        off_diagonal.append(float(np.linalg.norm(image)))
        if (
            off_diagonal[-1] <= np.finfo(float).eps * diagonal[0]
        ):  # Z has no more distinct eigenvalues
            break
        previous, vector = vector, image / off_diagonal[-1]
    points, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal[1:-1])
    return points, vectors[0] ** 2
