"""What the user knows of the plant. The rest is learned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.collection.history import History
from sparsegain.arrays import Array, as_array, as_matrix, as_weight, is_semidefinite
from sparsegain.errors import InputError
from sparsegain.plant.noise import Noise, as_noise


@dataclass(frozen=True, eq=False)
class Priors:
    """All but ``set_point`` are for the state with its history.

    Attributes
    ----------
    directions
        Those of the noise on A and on B, whose variances are not known.
    fewest_starts
        Fewer resets than this say too little of the initial covariance.
    """

    Q: Array | None = None
    R: Array | None = None
    N: Array | None = None
    initial_covariance: Array | None = None
    directions: tuple[Noise, Noise] | None = None
    set_point: Array | None = None
    fewest_starts: int = 1


def check_priors(given: Mapping[str, Any], history: History, fewest_starts: int) -> Priors:
    """From the agent's keywords. Matrices may be for the observation, or for the whole state."""
    (m, size), n = history.shape, history.observed
    Q, R, N, start, point = map(given.get, ("Q", "R", "N", "initial_covariance", "set_point"))

    def weight(name: str, value: ArrayLike, lift: Array) -> Array:
        if as_array(name, value).shape[:1] == (size,):
            return as_weight(name, value, size)
        return lift.T @ as_weight(name, value, n) @ lift

    if start is not None:
        start = weight("initial_covariance", start, history.at_rest(np.eye(n)))
        if not start.any():
            raise InputError("initial_covariance is zero, so every gain would cost nothing")
    if Q is not None:
        Q = weight("Q", Q, np.eye(n, size))
    if R is not None:
        R = as_weight("R", R, m, definite=True)
    if N is not None:
        rows = size if as_array("N", N).shape[:1] == (size,) else n
        N = np.eye(size, rows) @ as_matrix("N", N, (rows, m))
        if Q is not None and R is not None and not is_semidefinite(np.block([[Q, N], [N.T, R]])):
            raise InputError(
                "N is too large for Q and R: the weight [[Q, N], [N', R]] is indefinite"
            )
    if point is not None:
        point = as_array("set_point", point)
        point = as_matrix("set_point", np.full(n, point) if not point.ndim else point, (1, n))[0]
    directions = None
    on_A, on_B = given.get("A_noise"), given.get("B_noise")
    if on_A is not None or on_B is not None:
        directions = _directions("A", on_A, (size, size)), _directions("B", on_B, (size, m))
    return Priors(Q, R, N, start, directions, point, fewest_starts)


def _directions(matrix: str, given: ArrayLike | Noise | None, shape: tuple[int, int]) -> Noise:
    if not isinstance(given, Noise) and (
        given is None or not as_array(f"{matrix}_noise", given).size
    ):
        return as_noise(matrix, None, None, shape)
    return as_noise(matrix, given, 1.0, shape)
