"""A report's part on each plant, and on the least damped oscillations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from sparsegain.scripts.reporting.page import Chart, Fact, Formatted, Report, Table
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.results import Assessment
    from sparsegain.results.plants import OnPlant, Oscillations

PLANT_FILES = ("modes.png",)
# A mode that is damped this much overshoots by 0.15%, so it is not worth a chart.
_NO_RINGING = 0.9
_AT_THE_EDGE = 1 - 1e-5
_ON_TERMINAL = 12


def with_plants(
    report: Report, summary: dict[str, Any], checked: Assessment
) -> tuple[Report, dict[str, Any]]:
    """Add the oscillations to the report on a dense system, and a row for each of its plants."""
    if checked.system is None or checked.system.solver != "dense":
        return report, summary
    plants = checked.plants or (_only_plant(checked),)
    weakest = min(plants, key=lambda plant: plant.modes.least_damping)
    unit = "Hz" if checked.system.dt else "cycles a step"
    summary = summary | {
        "least_damping": weakest.modes.least_damping,
        "open_loop_least_damping": min(plant.open_modes.least_damping for plant in plants),
        "modes": _listed(weakest.modes),
        "open_loop_modes": _listed(weakest.open_modes),
    }
    facts, charts, tables = [*report.facts], [*report.charts], [*report.tables]
    where = f" on {weakest.name}" if len(plants) > 1 else ""
    if weakest.modes.states or weakest.open_modes.states:
        tables.insert(1, _mode_table(weakest, unit, where))
    if (
        checked.min_damping
        or min(summary[f"{x}least_damping"] for x in ("", "open_loop_")) < _NO_RINGING
    ):
        from sparsegain.scripts.figures.modes import draw_modes

        facts.append(_damping_fact(weakest, unit, where, checked.min_damping))
        caption = (
            f"Each mark is an oscillation{' of one plant' * bool(where)}. The lowest ring longest."
        )
        draw = partial(draw_modes, plants, unit, checked.min_damping)
        charts.append(Chart(PLANT_FILES[0], "Oscillations", caption, draw, (11, 3.8)))
    answer = report.answer
    if len(plants) > 1:
        tables = _with_plant_tables(tables, plants)
        answer += f" {_verdict(plants)}"
    if checked.plants:
        summary |= {
            "plants": [_figures(plant) for plant in _ranked(plants)],
            "min_damping": checked.min_damping,
            "split_outages": checked.split_outages,
        }
    warnings = [*report.warnings, *_warnings(checked, weakest, where)]
    changes: dict[str, Any] = {"facts": facts, "charts": charts, "tables": tables}
    return replace(report, answer=answer, warnings=warnings, **changes), summary


def _only_plant(checked: Assessment) -> OnPlant:
    from sparsegain.model_based.plants import OnPlant, oscillations

    system = checked.system
    modes = oscillations(system, checked.gain, checked.law), oscillations(system)
    return OnPlant("", False, checked.cost, math.nan, *modes)


def _ranked(plants: Sequence[OnPlant]) -> list[OnPlant]:
    """The plants as they were given, and then the outages, the costliest first."""
    return sorted(plants, key=lambda plant: (plant.outage, -plant.cost if plant.outage else 0))


def _listed(modes: Oscillations) -> list[dict[str, Any]]:
    rows = zip(modes.frequency.tolist(), modes.damping.tolist(), modes.states, strict=False)
    return [dict(zip(("frequency", "damping", "states"), row, strict=True)) for row in rows]


def _figures(plant: OnPlant) -> dict[str, Any]:
    return {
        "name": plant.name,
        "cost": plant.cost,
        "stable": plant.stable,
        "least_damping": plant.modes.least_damping,
        "open_loop_cost": plant.open_cost,
        "open_loop_least_damping": plant.open_modes.least_damping,
    }


def _damping_fact(plant: OnPlant, unit: str, where: str, wanted: float | None) -> Fact:
    least, idle = plant.modes.least_damping, plant.open_modes
    detail = f"at {plant.modes.frequency[0]:.3g} {unit}" if plant.modes.states else "no oscillation"
    detail += where + (f"; {percent(idle.least_damping)} without control" if idle.states else "")
    if least < (wanted or 0):
        return Fact("Least damping", percent(least), detail, "bad")
    return Fact("Least damping", percent(least), detail, "good" if wanted else "plain")


def _mode_table(plant: OnPlant, unit: str, where: str) -> Table:
    rows = [
        [
            loop,
            Formatted(f"{mode['frequency']:.4g}"),
            Formatted(percent(mode["damping"])),
            ", ".join(mode["states"]),
        ]
        for loop, modes in (("This gain", plant.modes), ("No control", plant.open_modes))
        for mode in _listed(modes)
    ]
    header = ["loop", f"frequency ({unit})", "damping", "states that take most part"]
    caption = "The modes of the mean dynamics, without the noise."
    caption += " One at half the sampling rate usually comes from too long a step."
    caption += " Hz takes the system's time to be in seconds." if unit == "Hz" else ""
    return Table(f"Least damped oscillations{where}", header, rows, caption)


def _with_plant_tables(tables: list[Table], plants: Sequence[OnPlant]) -> list[Table]:
    def damping(modes: Oscillations) -> str:
        return Formatted(percent(modes.least_damping) if modes.states else "-")

    rows = [
        [
            plant.name,
            plant.cost,
            "stable" if plant.stable else "unstable",
            damping(plant.modes),
            plant.open_cost,
            damping(plant.open_modes),
        ]
        for plant in _ranked(plants)
    ]
    header = ["plant", "cost", "verdict", "damping", "cost, no control", "damping, no control"]
    caption = "The cost above is the mean of these. The pictures are of the first plant."
    if plants[-1].outage:
        caption += " The costliest outages come first."
    shown = max(_ON_TERMINAL, sum(not plant.outage for plant in plants))
    rest = [Table("The other outages", header, rows[shown:])] if rows[shown:] else []
    return [Table("On each plant", header, rows[:shown], caption, on_terminal=True), *tables, *rest]


def _verdict(plants: Sequence[OnPlant]) -> str:
    if unstable := [plant.name for plant in plants if not plant.stable]:
        return f"It is unstable on {len(unstable):,} of {len(plants):,} plants: {_some(unstable)}."
    worst = max(plants, key=lambda plant: plant.cost)
    return f"The cost is the mean of {len(plants):,} plants, of which {worst.name} costs most."


def _warnings(checked: Assessment, weakest: OnPlant, where: str) -> list[str]:
    from sparsegain.model_based.dense.unseen import hidden_modes

    warnings, system = [], checked.system
    if checked.radius > _AT_THE_EDGE:
        of_sensors = checked.law.feedback == "output" and hidden_modes(system, output=True)
        if unseen := of_sensors or hidden_modes(system):
            warnings.append(f"The loop is at or past the edge of stability{unseen}.")
    if split := checked.split_outages:
        count = "1 outage splits" if len(split) == 1 else f"{len(split):,} outages split"
        warnings.append(
            f"{count} the network, leaving nodes with no path to a ground: {_some(split)}. "
            "The gain was neither designed nor checked for that."
        )
    if not (wanted := checked.min_damping):
        return warnings
    if (least := weakest.modes.least_damping) < wanted:
        warnings.append(
            f"The least damping is {percent(least)}{where}, short of {percent(wanted)}."
        )
    if (least := min(plant.modes.alternating for plant in checked.plants)) < wanted:
        warnings.append(
            f"A mode that changes sign every step is damped by only {percent(least)}. Its "
            "eigenvalue is real, so --min-damping does not count it; try a shorter --dt."
        )
    return warnings


def _some(names: Sequence[str]) -> str:
    from sparsegain.envs.readers.phrases import listed

    return listed(names, _ON_TERMINAL)
