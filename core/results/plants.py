"""How a controller fares on one plant among several, and the oscillations of a loop."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparsegain.arrays import Array


@dataclass(frozen=True, eq=False)
class Oscillations:
    """The oscillating modes of a loop, the least damped first.

    Each is a pair of complex eigenvalues z with |z| above 0.3: the others are gone within steps.

    Attributes
    ----------
    frequency
        In cycles for each unit of the system's time, or for each step if it has no dt.
    damping
        The damping ratio −Re s/|s|, with s = ln z. It is negative if the oscillation grows.
    states
        For the first few modes, the names of the states that take most part.
    alternating
        The least damping ratio of a negative real eigenvalue, or 1. Such a mode changes sign
        every step, and does not count as an oscillation.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.plants import oscillations
    >>> found = oscillations(System([[0, 0.9], [-0.9, 0]], [0, 1], dt=0.5))
    >>> found.frequency.tolist(), round(found.least_damping, 3), found.states
    ([0.5], 0.067, (('x0', 'x1'),))
    """

    frequency: Array
    damping: Array
    states: tuple[tuple[str, ...], ...] = ()
    alternating: float = 1.0

    @property
    def least_damping(self) -> float:
        """The least damping ratio, or 1 if nothing oscillates."""
        return float(self.damping.min(initial=1.0))


@dataclass(frozen=True, eq=False)
class OnPlant:
    """One plant's row in an assessment of several.

    Attributes
    ----------
    name, outage
        The plant, and whether it is the first one with some edges taken out.
    cost, open_cost
        Under the controller and without control. Infinite unless mean-square stable.
    modes, open_modes
        The oscillations of the same two loops.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.plants import across_plants
    >>> from sparsegain.model_based.solver import solver_for
    >>> plants = {"light": System(0.5, 1), "heavy": System(1.6, 1)}
    >>> found = across_plants(solver_for(plants["light"]), plants).assess([[-0.5]])
    >>> [(row.name, row.stable) for row in found.plants]
    [('light', True), ('heavy', False)]
    """

    name: str
    outage: bool
    cost: float
    open_cost: float
    modes: Oscillations
    open_modes: Oscillations

    @property
    def stable(self) -> bool:
        """Whether the controller is mean-square stabilizing here."""
        return math.isfinite(self.cost)
