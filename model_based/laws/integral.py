"""The weights that make integral action worth its while to the search."""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array, Indices, quadratic_forms
from sparsegain.errors import InputError
from sparsegain.laws import Law
from sparsegain.model_based.dense.coordinates import balancing
from sparsegain.model_based.dense.oracle import ExactOracle
from sparsegain.plant.system import System

# An offset is to last this many times as long as a disturbance does under the ideal optimum.
_SLOWER = 3.0
# A smaller singular value of the scaled steady-state map counts as zero.
_SINGULAR = 1e-10


def integral_weights(system: System, law: Law, columns: Indices) -> Array:
    """A weight for the running sum of each of these readings.

    White noise has no offset to remove, so without a weight the best integral gain is zero. With
    J and Σ for the ideal optimum, a disturbance costs for τ = tr(PΣ)/J steps on average. The sum
    over 3τ steps is weighed like the reading itself, if those readings bore all of J.
    """
    plant = law.plant(system)
    C = (np.eye(plant.states) if law.C is None else law.C)[columns]
    _require_steady_inputs(plant, C, [law.sensor_names[column] for column in columns])
    oracle = ExactOracle(plant)
    ideal = oracle.evaluate(oracle.optimal_gain())
    P, variances = oracle.cost_matrix(ideal.gain), quadratic_forms(C, ideal.Sigma_K)
    if P is None or not (ideal.cost > 0 and (variances > 0).all()):
        raise InputError(
            "integral action needs a cost, and a disturbance that reaches each integrated sensor; "
            "give the plant a definite Q and initial_covariance"
        )
    steps = max(float(np.vdot(P, ideal.Sigma_K)) / ideal.cost, 1.0)
    return ideal.cost / (len(columns) * variances * (_SLOWER * steps) ** 2)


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
