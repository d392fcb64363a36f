"""What the environments remember for ``render``. Matplotlib loads with the first frame."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from sparsegain.arrays import Array, Indices
from sparsegain.errors import unknown_name
from sparsegain.plant.plant import Plant

if TYPE_CHECKING:
    from sparsegain.envs.painting import Painter

Frame: TypeAlias = NDArray[np.uint8]

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}
# Two default episodes, at three pixels a step.
_TRACE_STEPS = 200


class Renderer:
    """The latest states of every copy. Without a render mode it keeps nothing."""

    def __init__(self, system: Plant, render_mode: str | None) -> None:
        if render_mode is not None and render_mode not in RENDER_METADATA["render_modes"]:
            raise unknown_name("render mode", render_mode, RENDER_METADATA["render_modes"])
        self._system = system
        self._recording = render_mode is not None
        self._history: deque[Array] = deque(maxlen=_TRACE_STEPS if system.network is None else 1)
        self._elapsed: Indices = np.zeros(0, np.intp)
        self._painter: Painter | None = None

    def record(self, states: Array, elapsed: Indices) -> None:
        if self._recording:
            self._history.append(states.copy())
            self._elapsed = elapsed.copy()

    def drop_latest(self) -> None:
        if self._history:
            self._history.pop()

    def frames(self) -> tuple[Frame, ...] | None:
        """A picture of each copy's current episode."""
        if not self._recording:
            gymnasium.logger.warn("render() needs an environment made with render_mode='rgb_array'")
            return None
        if not self._history:
            raise ResetNeeded("call reset() before render()")
        if self._painter is None:
            from sparsegain.envs.painting import make_painter

            self._painter = make_painter(self._system)
        history = np.array(self._history)
        return tuple(
            self._painter.paint(history[-1 - step :, copy], step)
            for copy, step in enumerate(self._elapsed.tolist())
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_painter": None}
