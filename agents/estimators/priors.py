"""What the user knows of the plant. The rest is learned."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array, as_matrix, as_weight
from sparsegain.errors import InputError
from sparsegain.plant.noise import Noise, as_noise


@dataclass(frozen=True, eq=False)
class Priors:
    """``directions`` are those of the noise on A and on B, whose variances are not known."""

    Q: Array | None = None
    R: Array | None = None
    N: Array | None = None
    initial_covariance: Array | None = None
    directions: tuple[Noise, Noise] | None = None


def check_priors(
    Q: ArrayLike | None,
    R: ArrayLike | None,
    N: ArrayLike | None,
    initial_covariance: ArrayLike | None,
    A_noise: ArrayLike | Noise | None,
    B_noise: ArrayLike | Noise | None,
    shape: tuple[int, int],
) -> Priors:
    (m, n), start = shape, None
    if initial_covariance is not None:
        start = as_weight("initial_covariance", initial_covariance, n)
        if not start.any():
            raise InputError("initial_covariance is zero, so every gain would cost nothing")
    directions = None
    if A_noise is not None or B_noise is not None:
        directions = _directions("A", A_noise, (n, n)), _directions("B", B_noise, (n, m))
    return Priors(
        None if Q is None else as_weight("Q", Q, n),
        None if R is None else as_weight("R", R, m, definite=True),
        None if N is None else as_matrix("N", N, (n, m)),
        start,
        directions,
    )


def _directions(matrix: str, given: ArrayLike | Noise | None, shape: tuple[int, int]) -> Noise:
    if not isinstance(given, Noise) and (
        given is None or not as_array(f"{matrix}_noise", given).size
    ):
        return as_noise(matrix, None, None, shape)
    return as_noise(matrix, given, 1.0, shape)
