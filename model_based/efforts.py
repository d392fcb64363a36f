"""How large each action is in the long run, under a white disturbance of covariance Σ_0."""

from __future__ import annotations

from collections.abc import Callable, Sized
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array

from sparsegain.arrays import Array
from sparsegain.laws import Controller, Law
from sparsegain.model_based.intact import definite_diagonal, intact_loop, posed
from sparsegain.model_based.laws import Loop
from sparsegain.model_based.laws.wired import WiredLoop
from sparsegain.plant.system import System
from sparsegain.results import Efforts

if TYPE_CHECKING:
    from sparsegain.model_based.solver import DenseSolver

# A peak is passed in this share of the steps. A Gaussian signal's is this many times its rms.
_SHARE, _GAUSSIAN = 1e-3, 3.290527
# The copies of the loop that are simulated, and their steps, by its number of states.
_STATES, _COPIES, _STEPS = (50, 300), (256, 64), (80, 40)


def actuator_efforts(
    system: System, K: ArrayLike | Controller, feedback: str | Law = "state"
) -> Efforts:
    """Find the rms and the peak of each action, to compare with the actuators' limits.

    Parameters
    ----------
    system
        The plant.
    K
        A mean-square stabilizing gain, or a ``Controller``.
    feedback
        "state" for u = Kx, or "output" for u = KCx; or a ``Law`` with its wires and sites, such as
        ``design.law``.

    Returns
    -------
    Efforts
        One figure of each kind for each input of the system.

    Raises
    ------
    UnstableGainError
        If K is not stabilizing.
    InputError
        If K has the wrong shape, or the system is held for the sparse solver.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.efforts import actuator_efforts
    >>> efforts = actuator_efforts(System(0.5, 1), -0.5)
    >>> efforts.rms, efforts.peak.round(3)
    (array([0.5]), array([1.645]))
    """
    return efforts_of(*posed(system, K, feedback))


def efforts_of(solver: DenseSolver, K: Array) -> Efforts:
    """``actuator_efforts`` under the solver's law."""
    with solver.loop.model.threads():
        loop, moments = intact_loop(solver, K)
        rms = np.sqrt(np.maximum(loop.action_covariance(K, moments.Sigma).diagonal(), 0))
        peak = _GAUSSIAN * rms
        if simulated := bool(rms.any() and loop.closed_loop(K).noises):
            sizes = np.abs(_simulated_inputs(loop, K, moments.Sigma)[:, : len(rms)])
            # Given the multiplicative noises an action is Gaussian, so its tails are no lighter.
            peak = np.maximum(peak, np.quantile(sizes, 1 - _SHARE, axis=0))
    return Efforts(rms, peak, simulated)


def _simulated_inputs(loop: Loop, K: Array, Sigma: Array) -> Array:
    """The model's inputs, a row a sample. The start is stationary but for its tails."""
    rng, model, noise = np.random.default_rng(0), loop.model, loop.model.noise
    copies, steps = (int(np.interp(len(Sigma), _STATES, sizes)) for sizes in (_COPIES, _STEPS))

    def draws(like: Sized) -> Array:
        return rng.standard_normal((copies, len(like)))

    act = _over_wires(loop, K, rng) if isinstance(loop, WiredLoop) else None
    gain, disturbance = loop.state_gain(K), _root(model.initial_covariance)
    x, inputs = draws(start := _root(Sigma)) @ start, []
    for _ in range(steps):
        w, following = act(x) if act else (x @ gain.T, 0.0)
        following = following + x @ model.A.T + w @ model.B.T + draws(disturbance) @ disturbance
        for part, on in (
            (noise.on_state, x),
            (noise.on_input, w),
            (noise.on_both, np.hstack([x, w])),
        ):
            if part:
                following += part.act(np.sqrt(part.variance) * draws(part), on)
        x = following
        inputs.append(w)
    return np.concatenate(inputs[steps // 5 :])


def _over_wires(
    loop: WiredLoop, K: Array, rng: np.random.Generator
) -> Callable[[Array], tuple[Array, Array]]:
    """From a batch of states: the inputs that arrive, and what sensor noise adds to the state."""
    _, loss, link = loop.law.entry_wires()
    lossy, G = (loss > 0) & (K != 0), loop.mean_gain(K)
    links, link_of = np.unique(link[lossy], return_inverse=True)
    places = np.arange(len(link_of)), loop.layout.rows[lossy]
    to_inputs = csr_array((K[lossy], places), (len(link_of), len(G)))
    root = np.zeros((0, loop.D.shape[1])) if loop.V is None else _root(loop.V)

    def act(x: Array) -> tuple[Array, Array]:
        v = rng.standard_normal((len(x), len(root))) @ root
        z = x @ loop.C.T + v @ loop.D.T
        lost = rng.random((len(x), len(links)))[:, link_of] < loss[lossy]
        beyond_mean = (loss[lossy] - lost) * z[:, loop.layout.columns[lossy]]
        return z @ G.T + beyond_mean @ to_inputs, v @ loop.E.T

    return act


def _root(covariance: Array) -> Array:
    """S with S'S = covariance, which may be singular and of mixed units."""
    unit = np.sqrt(definite_diagonal(covariance).diagonal())
    factor, pivots, rank, _ = dpstrf(covariance / unit / unit[:, None])
    return np.triu(factor)[:rank, np.argsort(pivots)] * unit
