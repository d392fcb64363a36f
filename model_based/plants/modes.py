"""The oscillations of a loop's mean dynamics, and the gradients of their damping ratios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import eig
from scipy.linalg.lapack import zgetrf, zgetrs

from sparsegain.arrays import Array, Mask, as_matrix
from sparsegain.laws import Law
from sparsegain.model_based.dense.oracle import dense_model
from sparsegain.model_based.dense.unseen import leading_states
from sparsegain.model_based.laws import Loop
from sparsegain.model_based.solver import solver_and_gain
from sparsegain.plant.system import System
from sparsegain.results.plants import Oscillations

# A mode with |z| below this is gone within steps. Rounding scatters the poles of delays there.
_FLEETING = 0.3
# Rounding can split a double real eigenvalue into a pair with up to this imaginary part.
_REAL = 1e-7
_LISTED = 5


def oscillations(system: System, K: Any = None, feedback: str | Law = "state") -> Oscillations:
    """Find the frequency and the damping ratio of each oscillation of a loop.

    They are those of the mean dynamics, A + BK: multiplicative noise does not enter.

    Parameters
    ----------
    system
        The plant.
    K
        A gain or a ``Controller``. None stands for the open loop.
    feedback
        What a gain multiplies: the "state", the "output", or what a ``Law`` says.

    Returns
    -------
    Oscillations
        The least damped first.

    Raises
    ------
    InputError
        If the system is not dense, or K does not fit it.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.plants import oscillations
    >>> swing = System([[1, 0.1], [-0.1, 0.98]], [0, 0.1], dt=0.1)
    >>> [round(oscillations(swing, K).least_damping, 2) for K in (None, [[0, -1]])]
    [0.05, 0.58]
    """
    with dense_model(system).threads():
        if K is None:
            return _of_matrix(system.A, system.state_names, system.dt)
        solver: Any
        solver, K = solver_and_gain(system, K, feedback)
        F = solver.loop.closed_loop(as_matrix("the gain K", K, solver.law.shape)).F
        own = solver.plant.state_names
        names = [*own, *(f"link state {i}" for i in range(len(F) - len(own)))]
        return _of_matrix(F, names, system.dt)


def least_damping(loop: Loop, K: Array) -> float:
    """The least damping ratio under K, or 1 if nothing oscillates."""
    z = _poles(loop.closed_loop(K).F)
    return float(_damping(z[_oscillating(z)]).min(initial=1.0))


def damping_below(aim: float, loop: Loop, K: Array) -> list[tuple[float, Array]]:
    """Each damping ratio under ``aim``, with its gradient with respect to K.

    With left and right eigenvectors scaled to w'v = 1, a pole of F moves by dz = w'·dF·v. Its
    ratio ζ = −σ/|s|, where s = σ + iω = ln z, then moves by −Re(iω·conj(s)·dz/z)/|s|³.
    """
    z, left, right = eig(loop.closed_loop(K).F, left=True, check_finite=False)
    low = np.flatnonzero(_oscillating(z))
    if not len(low := low[_damping(z[low]) < aim]):
        return []
    z, left, right = z[low], left[:, low].conj().T, right[:, low]
    # Solving, and not dividing, pairs the vectors of equal poles, as in a symmetric network.
    left = np.linalg.lstsq(left @ right, left, rcond=1e-15)[0]
    s = np.log(z)
    left *= (-1j * s.imag * s.conj() / np.abs(s) ** 3 / z)[:, None]
    slopes = (loop.pull_back(np.outer(w, v).real) for w, v in zip(left, right.T, strict=True))
    return list(zip(_damping(z).tolist(), slopes, strict=True))


def _of_matrix(F: Array, names: Sequence[str], dt: float | None) -> Oscillations:
    poles = _poles(F)
    z = poles[_oscillating(poles)]
    z = z[np.argsort(_damping(z), kind="stable")]
    states = tuple(leading_states(_participation(F, pole), names) for pole in z[:_LISTED])
    negative = poles[(np.abs(poles.imag) <= _REAL) & (poles.real < -_FLEETING)]
    alternating = float(_damping(negative).min(initial=1.0))
    return Oscillations(np.angle(z) / (2 * np.pi * (dt or 1.0)), _damping(z), states, alternating)


def _poles(F: Array) -> Any:
    if not np.isfinite(F).all():
        return np.zeros(0, complex)
    # A diffusion network is symmetric, which makes this several times as fast.
    symmetric = np.linalg.norm(F - F.T) <= _REAL
    return (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(F).astype(complex)


def _oscillating(z: Any) -> Mask:
    return (z.imag > _REAL) & (np.abs(z) > _FLEETING)


def _damping(z: Any) -> Array:
    s = np.log(z)
    return -s.real / np.abs(s)


def _participation(F: Array, z: complex) -> Array:
    """|w_k·v_k| for each state k, which is free of units.

    Inverse iteration finds the two eigenvectors of a few poles far sooner than ``eig`` finds all.
    """
    shifted = F.astype(complex, order="F")
    shifted[np.diag_indices(len(F))] -= z * (1 + 1e-10)
    lu, pivots, _ = zgetrf(shifted, overwrite_a=True)
    parts = np.ones(len(F))
    for transposed in (0, 1):
        vector = np.random.default_rng(0).standard_normal(len(F)).astype(complex)
        for _ in range(2):
            vector = zgetrs(lu, pivots, vector / np.abs(vector).max(), trans=transposed)[0]
        parts *= np.abs(vector) / np.abs(vector).max()
    return parts
