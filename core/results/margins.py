"""What faults of the wires a stable loop stands, and how hard its actuators work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegain.arrays import Array


@dataclass(frozen=True)
class Margins:
    """How far each fault can go, one at a time, with the loop still mean-square stable.

    Attributes
    ----------
    delay_margin
        The most further steps on all remote links up to which every delay is stable. It is
        infinite if no delay can destabilize.
    packet_loss_margin
        The share of its packets that every remote link can lose: 1 if it may lose them all.
    gain_margin
        The least and the greatest lasting factor on all actions. The least is 0 if the loop is
        stable all the way down to no control.
    capped
        The margins whose search ended before it found the edge, so that the loop stands at least
        that much: any of "delay", "packet_loss", "gain_low" and "gain_high".
    remote_links
        How many of the links in use are remote. Delay and packet loss touch only those.

    Examples
    --------
    >>> from sparsegain.results import Margins
    >>> Margins.worst([Margins(3, 0.5, (0, 4)), Margins(1, 1, (0.2, 6))]).gain_margin
    (0.2, 4)
    """

    delay_margin: float
    packet_loss_margin: float
    gain_margin: tuple[float, float]
    capped: tuple[str, ...] = ()
    remote_links: int = 0

    @classmethod
    def worst(cls, margins: Sequence[Any]) -> Margins | None:
        """The margins that hold on every one of several plants; None if any plant's are."""
        if None in margins:
            return None
        values, capped = [], []
        for name in ("delay", "packet_loss", "gain_low", "gain_high"):
            sign = -1 if name == "gain_low" else 1
            value, is_capped = min((sign * m._ends()[name], name in m.capped) for m in margins)
            values.append(sign * value)
            capped += [name] * is_capped
        delay, loss, low, high = values
        return cls(delay, loss, (low, high), tuple(capped), margins[0].remote_links)

    def _ends(self) -> dict[str, float]:
        low, high = self.gain_margin
        wires = {"delay": self.delay_margin, "packet_loss": self.packet_loss_margin}
        return wires | {"gain_low": low, "gain_high": high}


@dataclass(frozen=True, eq=False)
class Efforts:
    """The size of each input in the long run, under a white disturbance of covariance Σ_0.

    Attributes
    ----------
    rms
        √E u², for each input. It is exact.
    peak
        The size that |u| passes in one step of a thousand, for Gaussian noises. Without
        multiplicative noise or packet loss that is 3.29 times the rms.
    simulated
        Whether the peaks are estimates from a simulation, as they are with either of those.

    Examples
    --------
    >>> from sparsegain.results import Efforts
    >>> Efforts.worst([Efforts([1, 2], [4, 7]), Efforts([3, 1], [9, 4])]).rms
    array([3, 2])
    """

    rms: Array
    peak: Array
    simulated: bool = False

    @classmethod
    def worst(cls, efforts: Sequence[Any]) -> Efforts | None:
        """The greatest of each figure over several plants; None if any plant's are."""
        if None in efforts:
            return None
        rms, peak = np.max([(e.rms, e.peak) for e in efforts], axis=0)
        return cls(rms, peak, any(e.simulated for e in efforts))
