"""A wrapper that shows only those observations which are the plant's state."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from sparsegain.arrays import Array, as_count
from sparsegain.errors import InputError


class PickObservations(gymnasium.ObservationWrapper[Array, Any, Array], RecordConstructorArgs):
    """Shows only some entries of an observation, such as an angle's sine without its cosine.

    Parameters
    ----------
    env
        An environment whose observations are a flat ``Box``.
    columns
        The entries to keep, counted from 0, in the order in which they are shown.

    Raises
    ------
    InputError
        If there is no such entry, or one is given twice.

    Examples
    --------
    >>> import gymnasium
    >>> from sparsegain.envs import PickObservations
    >>> PickObservations(gymnasium.make("Pendulum-v1"), [1, 2]).observation_space.high
    array([1., 8.], dtype=float32)
    """

    def __init__(self, env: gymnasium.Env[Array, Any], columns: Iterable[int]) -> None:
        self.columns = kept = [as_count("each of the columns", column) for column in columns]
        RecordConstructorArgs.__init__(self, columns=kept)
        super().__init__(env)
        space = env.observation_space
        if not isinstance(space, Box) or len(space.shape) != 1:
            raise InputError(f"observations can be picked only from a flat Box, not from {space}")
        if not kept or len(set(kept)) < len(kept) or max(kept) >= space.shape[0]:
            raise InputError(f"columns must be different numbers from 0 to {space.shape[0] - 1}")
        self.observation_space = Box(space.low[kept], space.high[kept], dtype=space.dtype.type)

    def observation(self, observation: Array) -> Array:
        """The entries that are kept."""
        return np.asarray(observation)[self.columns]
