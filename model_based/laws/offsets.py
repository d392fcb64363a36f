"""What the search adds to the cost, so that it minds constant offsets.

White noise has no offset. Left to itself, the search would set an integral gain to zero, and would
use memory to undo a washout. Sizes come from the ideal optimum: its cost J, each reading's variance
Y, and the τ = tr(PΣ)/J steps for which a disturbance costs on average.
"""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array, Indices, quadratic_forms
from sparsegain.errors import InputError
from sparsegain.laws import Law
from sparsegain.model_based.dense.coordinates import balancing
from sparsegain.model_based.dense.oracle import ExactOracle
from sparsegain.plant.system import System

# An offset is to last this many times as long as a disturbance does under the ideal optimum.
_SLOWER = 10.0
# A smaller singular value of the scaled steady-state map counts as zero.
_SINGULAR = 1e-10


def integral_weights(system: System, law: Law, columns: Indices) -> Array:
    """A weight for the running sum of each of these readings.

    The sum over 10τ steps is weighed like the reading itself, if those readings bore all of J.
    """
    plant, C = _readings(system, law)
    _require_steady_inputs(plant, C[columns], [law.sensor_names[column] for column in columns])
    cost, variances, steps = _sizes(plant, C[columns])
    if not (cost > 0 and (variances > 0).all()):
        raise InputError(
            "integral action needs a cost, and a disturbance that reaches each integrated sensor; "
            "give the plant a definite Q and initial_covariance"
        )
    return cost / (len(columns) * variances * (_SLOWER * steps) ** 2)


def washout_drifts(system: System, law: Law, washout: float) -> Array:
    """The variance of each step of a random walk in each reading's offset.

    At 2τY (dt/washout)², the offset would outweigh the reading over times longer than ``washout``.
    A tenth of that lets memory pay its way, and stretch the washout only a few times.
    """
    _, variances, steps = _sizes(*_readings(system, law))
    return 0.2 * steps * variances * (law.dt / washout) ** 2


def _readings(system: System, law: Law) -> tuple[System, Array]:
    plant = law.plant(system)
    return plant, np.eye(plant.states) if law.C is None else law.C


def _sizes(plant: System, C: Array) -> tuple[float, Array, float]:
    """J, Y and τ."""
    oracle = ExactOracle(plant)
    ideal, P = oracle.evaluate(K := oracle.optimal_gain()), oracle.cost_matrix(K)
    steps = float(np.vdot(P, ideal.Sigma_K)) / ideal.cost if P is not None and ideal.cost else 1.0
    return ideal.cost, quadratic_forms(C, ideal.Sigma_K), max(steps, 1.0)


def _require_steady_inputs(plant: System, C: Array, names: list[str]) -> None:
    """Constant inputs can hold any constant readings if [[A − I, B], [C, 0]] has full row rank."""
    n, m = plant.B.shape
    if len(C) > m:
        raise InputError(
            f"integral action on {len(C)} sensors needs as many inputs, and the system has {m}"
        )
    unit = balancing(plant.A)
    steady = np.block([[plant.A - np.eye(n), plant.B], [C, np.zeros((len(C), m))]])
    steady[:n] /= unit[:, None]
    steady[:, :n] *= unit
    for axis in (1, 0, 1):
        sizes = np.linalg.norm(steady, axis=axis, keepdims=True)
        steady /= np.where(sizes > 0, sizes, 1.0)
    if np.linalg.svd(steady, compute_uv=False)[-1] < _SINGULAR:
        raise InputError(
            f"no constant action can set {', '.join(names)} at will, as with a speed whose "
            "position is held, so integral action would wind up; integrate other sensors, or fewer"
        )
