"""What ``sparsegain evaluate`` finds out about a gain, or about a system."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast

from sparsegain.model_based import cost, mean_square_radius
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.results import relative_loss
from sparsegain.scripts.analysis.baselines import NO_CONTROL, NOISE_BLIND, OPTIMUM, baseline_gains
from sparsegain.scripts.analysis.checking import (
    CheckedGain,
    check_gain,
    check_output_gain,
    check_sparse_gain,
    with_risks,
)
from sparsegain.scripts.reporting.facts import stability_facts
from sparsegain.scripts.reporting.gain_report import gain_report, gain_summary
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Chart, Fact, Formatted
from sparsegain.scripts.terminal.formatting import as_text, percent, radius_text


def check(
    system: System | SparseSystem, K: Any, feedback: str, **sparse_options: Any
) -> CheckedGain:
    """Without K, the best dense gain is checked; or on a large network, no control."""
    if isinstance(system, SparseSystem):
        gain = baseline_gains(system)[NO_CONTROL] if K is None else K
        return check_sparse_gain(system, gain, **sparse_options)
    if feedback == "output":
        return check_output_gain(system, K)
    return check_gain(system, None if K is None else system.as_gain(K))


def describe_gain(
    title: str, checked: CheckedGain, exact: System | SparseSystem | None, given: bool
) -> Findings:
    """``given`` says whether the gain is the user's own."""
    system, checked = checked.system, with_risks(checked, exact) if given else checked
    report, summary = gain_report(title, checked), gain_summary(checked)
    if isinstance(system, SparseSystem) and not given:
        report = replace(report, answer=f"This is the network without control. {report.answer}")
        summary["open_loop_cost"] = checked.cost
    if (
        isinstance(system, System)
        and not checked.stable
        and (negated := cost(system, -checked.state_gain)) < checked.cost
    ):
        hint = (
            f"-K does stabilize this system, at cost {as_text(negated)}. If the gain was made "
            "for u = -Kx, as in python-control and MATLAB, negate it: here u = Kx."
        )
        report = replace(report, warnings=[hint])
    return Findings(summary, report)


def describe_system(title: str, checked: CheckedGain) -> Findings:
    """The report on the dense optimum, retold as one on the system and its baselines."""
    system = cast("System", checked.system)
    costs = {name: baseline.cost for name, baseline in checked.baselines.items()}
    radii = {
        name: checked.radius if name == OPTIMUM else mean_square_radius(system, baseline.gain)
        for name, baseline in checked.baselines.items()
    }
    summary = gain_summary(checked) | {
        "open_loop_radius": radii[NO_CONTROL],
        "open_loop_cost": costs[NO_CONTROL],
        "noise_blind_radius": radii.get(NOISE_BLIND),
        "noise_blind_cost": costs.get(NOISE_BLIND),
    }
    optimum = gain_report(title, checked)
    *drawings, over_time = optimum.charts
    comparison, links = optimum.tables
    rows = [[*row, Formatted(radius_text(radii[row[0]]))] for row in comparison.rows]
    report = replace(
        optimum,
        answer=_answer(checked),
        facts=_facts(system, checked),
        charts=[*map(_of_the_optimum, drawings), over_time],
        tables=[
            replace(comparison, header=[*comparison.header, "radius"], rows=rows, on_terminal=True),
            replace(links, title="Links of the dense optimum"),
        ],
    )
    return Findings(summary, report)


def _of_the_optimum(chart: Chart) -> Chart:
    return replace(chart, title=f"{chart.title} of the dense optimum")


def _answer(checked: CheckedGain) -> str:
    def fares(name: str) -> str:
        baseline = checked.baselines[name]
        loss = percent(relative_loss(baseline.cost, checked.cost))
        return f"costs {loss} more" if math.isfinite(baseline.cost) else "is mean-square unstable"

    answer = f"The best dense gain costs {as_text(checked.cost)}; the open loop {fares(NO_CONTROL)}"
    if NOISE_BLIND in checked.baselines:
        answer += f", and the LQR gain that ignores the noise {fares(NOISE_BLIND)}"
    return f"{answer}."


def _facts(system: System, checked: CheckedGain) -> list[Fact]:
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
