"""The cost after losing each link, each actuator and each sensor."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsegain.arrays import Array, Indices, Mask


class Failure(NamedTuple):
    """The loss of one link, or of one actuator or one sensor with all its links.

    Attributes
    ----------
    actuator, sensor
        Their numbers in the system's wiring. For the loss of one of them, the other is None.
    cost
        The cost of what is left of the gain. Infinite if that is not mean-square stabilizing.
    stable
        Whether it is stabilizing, or None if that was not checked.
    exact
        False if the cost is an estimate from the quadratic model at the intact gain.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import rank_failures
    >>> failures = rank_failures(System([[1.2, 0], [0, 0.5]], [[1, 0], [0, 1]]), [[-1, 0], [0, -1]])
    >>> failures.links[0]
    Failure(actuator=0, sensor=0, cost=inf, stable=False, exact=True)
    """

    actuator: int | None
    sensor: int | None
    cost: float
    stable: bool | None
    exact: bool


@dataclass(frozen=True, eq=False)
class Ranking(Sequence[Failure]):
    """Failures held as arrays, since a dense gain can have millions. An end of −1 is none."""

    actuator: Indices
    sensor: Indices
    cost: Array
    checked: Mask
    exact: Mask

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return _failure(*(column[index].item() for column in vars(self).values()))
        return Ranking(*(column[index] for column in vars(self).values()))

    def __iter__(self) -> Iterator[Failure]:
        return map(_failure, *(column.tolist() for column in vars(self).values()))

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self[:3]))}{', ...' if len(self) > 3 else ''}]"


@dataclass(frozen=True)
class Failures:
    """The links, actuators and sensors of a gain, ranked by the cost after losing each.

    Attributes
    ----------
    cost
        The cost with nothing lost.
    links, actuators, sensors
        A ``Failure`` for each one in use, the worst first.
    notes
        How many costs are estimates, and for how many stability was not checked.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import rank_failures
    >>> failures = rank_failures(System([[1.2, 0], [0, 0.5]], [[1, 0], [0, 1]]), [[-1, 0], [0, -1]])
    >>> [actuator.stable for actuator in failures.actuators], failures.exact
    ([False, True], True)
    """

    cost: float
    links: Sequence[Failure]
    actuators: Sequence[Failure]
    notes: tuple[str, ...] = ()
    sensors: Sequence[Failure] = ()

    @property
    def exact(self) -> bool:
        """Whether every cost is exact, and so every stability checked."""
        return not self.notes


def _failure(actuator: int, sensor: int, cost: float, checked: bool, exact: bool) -> Failure:
    stable = cost < math.inf if checked else None
    return Failure(
        None if actuator < 0 else actuator, None if sensor < 0 else sensor, cost, stable, exact
    )
