"""The gains that one would otherwise use, which every report shows beside its own."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsegain.errors import SparsegainError
from sparsegain.model_based import noise_blind_gain, optimal_gain
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System

NO_CONTROL, NOISE_BLIND, OPTIMUM = "No control", "Noise-blind LQR", "Dense optimum"
STATE_OPTIMUM, OUTPUT_OPTIMUM = "State-feedback optimum", "Best dense output gain found"
STAND_IN, THIS_GAIN = "Stand-in for the optimum", "This gain"


def baseline_gains(system: System | SparseSystem) -> dict[str, Any]:
    """No control, and if they can be had, the LQR gain that ignores the noise and the optimum."""
    if isinstance(system, SparseSystem):
        return {NO_CONTROL: csr_array((system.inputs, system.states))}
    optimum = optimal_gain(system)
    gains = {NO_CONTROL: np.zeros_like(optimum)}
    with suppress(SparsegainError):
        gains[NOISE_BLIND] = noise_blind_gain(system)
    return gains | {OPTIMUM: optimum}
