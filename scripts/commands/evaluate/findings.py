"""What ``sparsegain evaluate`` finds out about a gain, or about a system."""

from __future__ import annotations

import math
from dataclasses import replace

from sparsegain.plant.system import System
from sparsegain.results import Assessment, relative_loss
from sparsegain.results.assessment import NO_CONTROL, NOISE_BLIND
from sparsegain.scripts.reporting.facts import stability_facts
from sparsegain.scripts.reporting.gain_report import gain_report, gain_summary
from sparsegain.scripts.reporting.margins import margin_facts
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Chart, Fact, Formatted
from sparsegain.scripts.terminal.formatting import as_text, percent, radius_text


def describe_gain(title: str, checked: Assessment, given: bool = True) -> Findings:
    """``given`` says whether the gain is the user's own."""
    report, summary = gain_report(title, checked), gain_summary(checked)
    if checked.solver == "dense" and not given:
        report = replace(report, answer=f"This is the best dense gain found. {report.answer}")
    elif not given:
        report = replace(report, answer=f"This is the network without control. {report.answer}")
        summary["open_loop_cost"] = checked.cost
    return Findings(summary, report)


def describe_system(title: str, checked: Assessment) -> Findings:
    """The report on the dense optimum, retold as one on the system and its baselines."""
    system = checked.system
    costs = {name: baseline.cost for name, baseline in checked.baselines.items()}
    radii = {name: baseline.radius for name, baseline in checked.baselines.items()}
    summary = gain_summary(checked) | {
        "open_loop_radius": radii[NO_CONTROL],
        "open_loop_cost": costs[NO_CONTROL],
        "noise_blind_radius": radii.get(NOISE_BLIND),
        "noise_blind_cost": costs.get(NOISE_BLIND),
    }
    optimum = gain_report(title, checked)
    *drawings, over_time = optimum.charts
    comparison, links, *others = optimum.tables
    rows = [[*row, Formatted(radius_text(radii[row[0]]))] for row in comparison.rows]
    report = replace(
        optimum,
        answer=_answer(checked),
        facts=[*_facts(system, checked), *margin_facts(checked)],
        charts=[*map(_of_the_optimum, drawings), over_time],
        tables=[
            replace(comparison, header=[*comparison.header, "radius"], rows=rows, on_terminal=True),
            replace(links, title="Links of the dense optimum"),
            *others,
        ],
    )
    return Findings(summary, report)


def _of_the_optimum(chart: Chart) -> Chart:
    return replace(chart, title=f"{chart.title} of the dense optimum")


def _answer(checked: Assessment) -> str:
    def fares(name: str) -> str:
        baseline = checked.baselines[name]
        loss = percent(relative_loss(baseline.cost, checked.cost))
        return f"costs {loss} more" if math.isfinite(baseline.cost) else "is mean-square unstable"

    answer = f"The best dense gain costs {as_text(checked.cost)}; the open loop {fares(NO_CONTROL)}"
    if NOISE_BLIND in checked.baselines:
        answer += f", and the LQR gain that ignores the noise {fares(NOISE_BLIND)}"
    return f"{answer}."


def _facts(system: System, checked: Assessment) -> list[Fact]:
    on_A, on_B = len(system.state_noise), len(system.input_noise)
    stability, margin = stability_facts(checked)
    return [
        Fact("States", as_text(system.states)),
        Fact("Inputs", as_text(system.inputs)),
        Fact("Noise terms", as_text(on_A + on_B), f"{on_A:,} on A, {on_B:,} on B"),
        Fact("Least cost", as_text(checked.cost)),
        replace(stability, label="Dense optimum"),
        replace(margin, label="Its noise margin"),
    ]
