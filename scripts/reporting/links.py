"""A gain's links by name and strength, and the cost if a link, an actuator or a sensor fails."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from sparsegain.arrays import Array, Indices
from sparsegain.results import relative_loss
from sparsegain.results.failures import Failure, Failures
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import csv_bytes
from sparsegain.scripts.reporting.page import Fact, Formatted, Table
from sparsegain.scripts.terminal.formatting import percent
from sparsegain.wiring import Wiring

_FAILURE_COLUMNS = [
    f"{part}_failure_{figure}"
    for part in ("link", "actuator", "sensor")
    for figure in ("rank", "cost", "destabilizes", "exact")
]
# The page shows the worst; links.csv has them all.
_SHOWN = 100
_VERDICTS = {True: "stable", False: "UNSTABLE", None: "not checked"}


def write_links(
    folder: ResultsFolder,
    wiring: Wiring,
    K: Array,
    failures: Failures | None = None,
    states: int = 0,
) -> None:
    """``states`` are the controller's own."""
    table = link_table(wiring, K, failures=failures)
    header, rows = table.header, table.rows
    if states:  # so that the list is not taken for a static gain
        header, rows = [*header, "controller_states"], [[*row, states] for row in rows]
    folder.write("links.csv", csv_bytes(header, rows))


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
    rows, risks = [], _failure_cells(failures) if failures else {}
    for actuator, sensor in zip(links.row[order].tolist(), links.col[order].tolist(), strict=True):
        cells: list[Any] = [wiring.actuator_names[actuator], wiring.sensor_names[sensor]]
        for i in rows_of[actuator]:
            for j in columns_of[sensor]:
                cells += [values.get((i, j), 0.0), i, j]
        cells += [None] * (len(header) - len(cells))
        for lost in ((actuator, sensor), (actuator, None), (None, sensor)) if failures else ():
            cells += risks.get(lost, [None] * 4)
        rows.append(cells)
    caption = "Strongest first. Each gain is K[row, column], counted from 0."
    if len(rows) < links.nnz:
        caption += f" These are {len(rows):,} of {links.nnz:,} links."
    return Table("Links", header + _FAILURE_COLUMNS if failures else header, rows, caption)


def _members(owners: Indices) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(owners.max() + 1)]
    for member, owner in enumerate(owners.tolist()):
        if owner >= 0:  # else it is a state of the controller that no link carries
            members[owner].append(member)
    return members


def _failure_cells(failures: Failures) -> dict[tuple[int | None, int | None], list[Any]]:
    """A third of ``_FAILURE_COLUMNS`` for each loss, by its (actuator, sensor)."""
    return {
        (f.actuator, f.sensor): [rank, f.cost, None if f.stable is None else not f.stable, f.exact]
        for ranking in (failures.links, failures.actuators, failures.sensors)
        for rank, f in enumerate(ranking, 1)
    }


def failure_summary(failures: Failures) -> dict[str, Any]:
    """How many single failures destabilize the loop; None if only some were checked."""
    rankings = {"critical_links": failures.links, "critical_actuators": failures.actuators}
    if failures.sensors or not failures.actuators:  # a solver may not rank the sensors
        rankings["critical_sensors"] = failures.sensors
    return {
        key: None if any(f.stable is None for f in ranking) else _critical(ranking)
        for key, ranking in rankings.items()
    }


def failure_fact(wiring: Wiring, failures: Failures) -> Fact:
    """On the links, or on the sensors where one filter serves all actuators."""
    part, ranking = ("link", failures.links) if failures.links else ("sensor", failures.sensors)
    label, worst = f"If one {part} fails", ranking[0]
    if critical := _critical(ranking):
        return Fact(label, "unstable", f"for {critical:,} of {len(ranking):,} {part}s", "bad")
    rise = f"{'' if worst.exact else 'about '}+{percent(relative_loss(worst.cost, failures.cost))}"
    return Fact(label, rise, f"at worst, from {' to '.join(_names(wiring, worst)[::-1])}")


def failure_tables(wiring: Wiring, failures: Failures) -> list[Table]:
    tables = []
    for title, ranking, parts in (
        ("If a link fails", failures.links, ["actuator", "sensor"]),
        ("If an actuator fails", failures.actuators, ["actuator"]),
        ("If a sensor fails", failures.sensors, ["sensor"]),
    ):
        rows = [
            [
                *_names(wiring, failure),
                failure.cost,
                Formatted(percent(failure.cost / failures.cost - 1 if failures.cost else math.nan)),
                "exact" if failure.exact else "estimate",
                _VERDICTS[failure.stable],
            ]
            for failure in ranking[:_SHOWN]
        ]
        caption = (
            "The cost after losing that one, with the rest of the gain unchanged. Worst first."
        )
        if len(rows) < len(ranking):
            caption += f" These are {len(rows):,} of {len(ranking):,}."
        tables.append(Table(title, [*parts, "cost", "rise", "figure", "verdict"], rows, caption))
    return tables


def _critical(ranking: Sequence[Failure]) -> int:
    return sum(failure.stable is False for failure in ranking)


def _names(wiring: Wiring, failure: Failure) -> list[str]:
    ends = (wiring.actuator_names, failure.actuator), (wiring.sensor_names, failure.sensor)
    return [names[end] for names, end in ends if end is not None]
