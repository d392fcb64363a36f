"""What if a link or an actuator fails: for the page, the summary and links.csv."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from sparsegain.results import relative_loss
from sparsegain.results.failures import Failure, Failures
from sparsegain.scripts.reporting.page import Fact, Formatted, Table
from sparsegain.scripts.terminal.formatting import percent
from sparsegain.wiring import Wiring

FAILURE_COLUMNS = [
    f"{part}_failure_{figure}"
    for part in ("link", "actuator")
    for figure in ("rank", "cost", "destabilizes", "exact")
]
# The page shows the worst; links.csv has them all.
_SHOWN = 100
_VERDICTS = {True: "stable", False: "UNSTABLE", None: "not checked"}


def failure_cells(failures: Failures) -> dict[tuple[int, int | None], list[Any]]:
    """Half of ``FAILURE_COLUMNS`` for each (actuator, sensor), and each (actuator, None)."""
    return {
        (f.actuator, f.sensor): [rank, f.cost, None if f.stable is None else not f.stable, f.exact]
        for ranking in (failures.links, failures.actuators)
        for rank, f in enumerate(ranking, 1)
    }


def failure_summary(failures: Failures) -> dict[str, Any]:
    """How many losses destabilize: null if that was checked for only some."""
    rankings = {"critical_links": failures.links, "critical_actuators": failures.actuators}
    return {
        key: None if any(f.stable is None for f in ranking) else _critical(ranking)
        for key, ranking in rankings.items()
    }


def failure_fact(wiring: Wiring, failures: Failures) -> Fact:
    if links := _critical(failures.links):
        return Fact(
            "If one link fails",
            "unstable",
            f"for {links:,} of {len(failures.links):,} links",
            "bad",
        )
    worst = failures.links[0]
    actuator, sensor = _names(wiring, worst)
    rise = f"{'' if worst.exact else 'about '}+{percent(relative_loss(worst.cost, failures.cost))}"
    return Fact("If one link fails", rise, f"at worst, from {sensor} to {actuator}")


def failure_tables(wiring: Wiring, failures: Failures) -> list[Table]:
    tables = []
    for title, ranking, parts in (
        ("If a link fails", failures.links, ["actuator", "sensor"]),
        ("If an actuator fails", failures.actuators, ["actuator"]),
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
    sensor = [] if failure.sensor is None else [wiring.sensor_names[failure.sensor]]
    return [wiring.actuator_names[failure.actuator], *sensor]
