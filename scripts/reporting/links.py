"""A gain's links, by name and by strength."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import coo_array

from sparsegain.arrays import Array, Indices
from sparsegain.results.failures import Failures
from sparsegain.scripts.reporting.failures import FAILURE_COLUMNS, failure_cells
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import csv_bytes
from sparsegain.scripts.reporting.page import Table
from sparsegain.wiring import Wiring


def write_links(
    folder: ResultsFolder, wiring: Wiring, K: Array, failures: Failures | None = None
) -> None:
    table = link_table(wiring, K, failures=failures)
    folder.write("links.csv", csv_bytes(table.header, table.rows))


def link_table(
    wiring: Wiring, K: Array, most: int | None = None, failures: Failures | None = None
) -> Table:
    """One row for each of the ``most`` strongest links: its names, and its entries of K."""
    links, entries = coo_array(wiring.strengths(K)), coo_array(K)
    values = dict(
        zip(
            zip(entries.row.tolist(), entries.col.tolist(), strict=True),
            entries.data.tolist(),
            strict=True,
        )
    )
    order = np.argsort(-links.data, kind="stable")[:most]
    rows_of, columns_of = _members(wiring.actuator_of_row), _members(wiring.sensor_of_column)
    width = max(map(len, rows_of)) * max(map(len, columns_of))
    header = ["actuator", "sensor", "gain", "row", "column"]
    header += [f"{name}_{k}" for k in range(2, width + 1) for name in header[2:]]
    rows, risks = [], failure_cells(failures) if failures else {}
    for actuator, sensor in zip(links.row[order].tolist(), links.col[order].tolist(), strict=True):
        cells: list[Any] = [wiring.actuator_names[actuator], wiring.sensor_names[sensor]]
        for i in rows_of[actuator]:
            for j in columns_of[sensor]:
                cells += [values.get((i, j), 0.0), i, j]
        cells += [None] * (len(header) - len(cells))
        rows.append(cells + risks.get((actuator, sensor), []) + risks.get((actuator, None), []))
    caption = "Strongest first. Each gain is K[row, column], counted from 0."
    if len(rows) < links.nnz:
        caption += f" These are {len(rows):,} of {links.nnz:,} links."
    return Table("Links", header + FAILURE_COLUMNS if failures else header, rows, caption)


def _members(owners: Indices) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(owners.max() + 1)]
    for member, owner in enumerate(owners.tolist()):
        members[owner].append(member)
    return members
