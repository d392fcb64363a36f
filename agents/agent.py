"""What the model-based and the model-free agent have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array, as_matrix
from sparsegain.budget import meet_budget
from sparsegain.errors import InputError, UnstableGainError
from sparsegain.oracle import Oracle
from sparsegain.prices import PricesLike
from sparsegain.regularizers import Regularizer
from sparsegain.results import Design, FrontierPoint
from sparsegain.sweeps import Sweep, sweep
from sparsegain.wiring import Wiring


class Agent(ABC):
    """Designs gains for u = Kx through an oracle, and acts with the last one.

    Attributes
    ----------
    gain
        The gain that ``predict`` uses: that of the last ``design``. It may be assigned.
    wiring
        Which entries of a gain form one link. None means that each entry is one.
    """

    gain: Array | None = None
    wiring: Wiring | None = None

    @abstractmethod
    def oracle(self) -> Oracle:
        """The oracle for one call of ``design``, ``sweep`` or ``gradient``."""

    def design(
        self,
        keep: int | None = None,
        max_loss: float | None = None,
        structure: str = "links",
        allow: ArrayLike | None = None,
        progress: Callable[[FrontierPoint], object] | None = None,
        *,
        max_actuators: int | None = None,
        max_sensors: int | None = None,
        links_per_actuator: int | None = None,
        prices: PricesLike | None = None,
        max_price: float | None = None,
        effort: float = 1.0,
    ) -> Design:
        """The best gain found with at most ``keep`` links, or within ``max_loss`` of the optimum.

        With neither, it is the dense optimum, or the best gain on the mask ``allow``. See
        ``sparsegain.meet_budget`` for the arguments and the errors.
        """
        design = meet_budget(
            self.oracle(),
            keep=keep,
            max_loss=max_loss,
            structure=structure,
            allow=allow,
            max_actuators=max_actuators,
            max_sensors=max_sensors,
            links_per_actuator=links_per_actuator,
            prices=prices,
            max_price=max_price,
            wiring=self.wiring,
            effort=effort,
            progress=progress,
        )
        self.gain = design.gain
        return design

    def sweep(
        self, regularizer: str | Regularizer, gammas: Sequence[float] | None = None, **options: Any
    ) -> Sweep:
        """Minimize J(K) + γ·regularizer(K) for each γ. ``sparsegain.sweep`` has the options."""
        options.setdefault("wiring", self.wiring)
        return sweep(self.oracle(), regularizer, gammas, **options)

    def gradient(self, K: ArrayLike) -> Array:
        """∇J(K), for a mean-square stabilizing K."""
        oracle = self.oracle()
        evaluation = oracle.evaluate(as_matrix("the gain K", K, oracle.shape))
        if not evaluation.stable:
            raise UnstableGainError(
                "the gain is not mean-square stabilizing, so it has no gradient; "
                "mind that u = Kx, or start from design().gain"
            )
        return evaluation.gradient

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for a state or a batch of states, as Stable-Baselines3 calls for it.

        Before any ``design`` this designs the dense gain. The second result is ``state``, unused.
        """
        gain = self.design().gain if self.gain is None else np.asarray(self.gain)
        states = np.atleast_1d(as_array("the observation", observation))
        if states.shape[-1] != gain.shape[1]:
            raise InputError(
                f"the observation has shape {states.shape}, but the gain has shape {gain.shape}"
            )
        return states @ gain.T, state
