"""A gain's links, by name and by strength."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsegain.arrays import Array
from sparsegain.scripts.reporting.page import Table
from sparsegain.wiring import Wiring


def link_table(wiring: Wiring, K: Array, most: int | None = None) -> Table:
    """One row for each of the ``most`` strongest links: its names, and its entries of K."""
    strengths = wiring.strengths(K)
    used = np.argwhere(strengths)
    order = np.argsort(-strengths[strengths > 0], kind="stable")[:most]
    rows_of, columns_of = _members(wiring.actuator_of_row), _members(wiring.sensor_of_column)
    entries = max(map(len, rows_of)) * max(map(len, columns_of))
    header = ["actuator", "sensor", "gain", "row", "column"]
    header += [f"{name}_{k}" for k in range(2, entries + 1) for name in header[2:]]
    rows = []
    for actuator, sensor in used[order].tolist():
        cells: list[Any] = [wiring.actuator_names[actuator], wiring.sensor_names[sensor]]
        for i in rows_of[actuator]:
            for j in columns_of[sensor]:
                cells += [K.item(i, j), i, j]
        rows.append(cells + [None] * (len(header) - len(cells)))
    caption = "Strongest first. Each gain is K[row, column] for u = Kx, counted from 0."
    if len(rows) < len(used):
        caption += f" These are {len(rows):,} of {len(used):,} links."
    return Table("Links", header, rows, caption)


def _members(owners: np.ndarray) -> list[list[int]]:
    return [np.flatnonzero(owners == owner).tolist() for owner in range(owners.max() + 1)]
