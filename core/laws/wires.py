"""What goes wrong between a sensor and an actuator: noise, delay and lost packets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.wiring import SHARED, Wiring


@dataclass(frozen=True, eq=False)
class Wires:
    """The faults of each link, and of the sensors.

    Attributes
    ----------
    delay, loss
        (actuators, sensors): the whole steps by which a link is late, and the probability that it
        loses a packet. Each link draws for itself at every step, and a lost packet counts as zero.
    sensor_covariance
        Of the white noise on the readings, or None.
    """

    delay: Indices
    loss: Array
    sensor_covariance: Array | None = None

    @classmethod
    def ideal(cls, wiring: Wiring) -> Self:
        shape = wiring.total("actuators"), wiring.total("sensors")
        return cls(np.zeros(shape, dtype=np.intp), np.zeros(shape))

    @property
    def needs(self) -> tuple[str, ...]:
        """What a solver must support to take these wires."""
        faults = {
            "late or lossy links": self.delay.any() or self.loss.any(),
            "sensor noise": self.sensor_covariance is not None,
        }
        return tuple(name for name, present in faults.items() if present)

    def worsened(self, links: Mask, delay: int, loss: float) -> Self:
        """With these links later by ``delay`` steps, and losing that share of what they deliver."""
        lost = self.loss + links * loss * (1 - self.loss)
        return replace(self, delay=self.delay + links * delay, loss=lost)

    def only(self, links: Mask) -> Self:
        """With all other links ideal. To a gain that does not use those, that is the same."""
        return replace(self, delay=self.delay * links, loss=self.loss * links)

    def of_entries(self, wiring: Wiring) -> tuple[Indices, Array, Indices]:
        """For each entry of K: its delay, its loss, and a number that those with one draw share.

        A filter that the actuators share gets each reading once, as late and as lossy as the
        worst link from that sensor.
        """
        rows, columns = wiring.actuator_of_row[:, None], wiring.sensor_of_column
        carried = ((rows >= 0) | (rows == SHARED)) & (columns >= 0)
        delay, loss = self.delay, self.loss
        if wiring.shared:
            delay, loss, rows = delay.max(axis=0)[None], loss.max(axis=0)[None], 0 * rows
        link = np.where(carried, rows * delay.shape[1] + columns, 0)
        return delay.take(link) * carried, loss.take(link) * carried, link

    def notes(self, wiring: Wiring) -> tuple[str, ...]:
        """The faults in words."""
        found, total = [], wiring.total("links")
        if late := np.count_nonzero(self.delay):
            steps = f"{_span(self.delay)} step{'s' * bool(self.delay.max() > 1)}"
            found.append(f"Delay: {steps}, on {late:,} of the {total:,} possible links.")
        if lossy := np.count_nonzero(self.loss):
            share = f"{_span(100 * self.loss)}%"
            found.append(f"Packet loss: {share}, on {lossy:,} of the {total:,} possible links.")
        if local := np.count_nonzero((self.delay + self.loss) * ~wiring.remote):
            found.append(f"Those include {local:,} of the local links.")
        if (late or lossy) and wiring.shared:
            found.append(
                "The shared filter gets each reading as late and as lossy as the worst link "
                "from that sensor."
            )
        if self.sensor_covariance is not None:
            found.append(f"Sensor noise: variance {_span(self.sensor_covariance.diagonal())}.")
        return tuple(found)


def _span(values: Array | Indices) -> str:
    least, most = values[values > 0].min(), values.max()
    return f"{least:.4g}" if least == most else f"{least:.4g} to {most:.4g}"
