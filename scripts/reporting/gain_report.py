"""The summary and the report on one gain, which design, train and evaluate build on."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sparsegain.arrays import Array
from sparsegain.laws import Law
from sparsegain.model_based.solver import solver_for
from sparsegain.results import Assessment, Baseline, relative_loss
from sparsegain.results.assessment import NOISE_BLIND, THIS_GAIN
from sparsegain.scripts.figures.cost_over_time import draw_cost_over_time
from sparsegain.scripts.figures.network import CROWD, draw_detail, draw_network
from sparsegain.scripts.figures.pattern import draw_pattern
from sparsegain.scripts.reporting.facts import gain_facts, stability_facts, state_optimum
from sparsegain.scripts.reporting.links import (
    failure_fact,
    failure_summary,
    failure_tables,
    link_table,
)
from sparsegain.scripts.reporting.margins import margin_summary, margin_warnings, with_margins
from sparsegain.scripts.reporting.model import edge_tables, stated_model
from sparsegain.scripts.reporting.page import MOST_ROWS, Chart, Formatted, Report, Table
from sparsegain.scripts.reporting.plants import PLANT_FILES
from sparsegain.scripts.terminal.formatting import (
    apart_from_one,
    as_text,
    percent,
    plain_structure,
    radius_text,
)
from sparsegain.wiring import REMOTE_LINKS, STRUCTURES

_CHARTS = ("pattern.png", "network.png", "detail.png", "cost_over_time.png")
GAIN_CHARTS = (*_CHARTS, *PLANT_FILES)
_FEW_NODES = 12  # their drawing needs less room
SIGN_NOTE = "The gain is for u = Kx. python-control and MATLAB mean u = -Kx."


def gain_summary(checked: Assessment) -> dict[str, Any]:
    system, law = checked.system, checked.law
    inputs, states = (system.inputs, system.states) if system else law.shape
    summary = {
        "states": states,
        "inputs": inputs,
        "cost": checked.cost,
        "optimal_cost": checked.optimal_cost,
        "loss": checked.loss,
        "benefit": checked.benefit,
        **{structure: checked.count(structure) for structure in STRUCTURES},
        "remote_links": checked.count(REMOTE_LINKS),
        "stable": checked.stable,
        "radius": checked.radius,
        "noise_margin": checked.noise_margin,
        "convention": law.equation,
        "notes": checked.system.notes if checked.system else (),
        "warnings": [*checked.warnings, *margin_warnings(checked)],
    }
    if checked.solver == "dense":
        summary |= margin_summary(checked)
    if law.feedback == "output" or not law.plain:
        best = state_optimum(checked)
        summary |= {"format": 2, "state_feedback_cost": best and best.cost}
    if law.feedback == "output":
        summary["outputs"] = len(law.sensor_names)
    if checked.solver == "sparse":
        summary |= {
            "format": 2,
            "solver": "sparse",
            "cost_standard_error": checked.standard_error,
            "cost_exact": checked.cost_exact,
            "stability": checked.stability,
            "loss_reference": checked.reference_name if checked.baselines else None,
        }
    if resampled := checked.resampled:
        summary |= {"exact_sampling_cost": resampled.cost, "exact_sampling_loss": resampled.loss}
    return summary | (failure_summary(checked.failures) if checked.failures else {})


def gain_report(
    title: str, checked: Assessment, structure: str = "links", remarks: Sequence[str] = ()
) -> Report:
    """The answer counts ``structure``, and has the ``remarks``. See ``GAIN_CHARTS``."""
    facts, tables = (
        gain_facts(checked, structure),
        [_comparison(checked)] if checked.baselines else [],
    )
    tables.append(link_table(checked.law.wiring, checked.gain, MOST_ROWS))
    notes = [*(checked.system.notes if checked.system else ()), *checked.notes]
    if (failures := checked.failures) and (failures.links or failures.sensors):
        facts.append(failure_fact(checked.law.wiring, failures))
        tables += failure_tables(checked.law.wiring, failures)
        notes += failures.notes
    notes += [*checked.law.notes, sign_note(checked.law)]
    answer = " ".join([_answer(checked, structure), *remarks, *_benefit(checked)])
    model = stated_model(checked.system, checked.law)
    report = Report(
        title, answer, facts, _charts(checked), tables, notes, checked.warnings, model=model
    )
    report = with_margins(report, checked)
    return replace(report, tables=[*report.tables, *edge_tables(checked.system)])


def sign_note(law: Law) -> str:
    if law.wiring.corner is not None:
        return "The feedback is positive, u = Cs + Dy. python-control and MATLAB mean its negative."
    return SIGN_NOTE.replace("Kx", law.equation.split(",")[0].removeprefix("u = "))


def _benefit(checked: Assessment) -> list[str]:
    if math.isnan(checked.benefit) or percent(checked.loss) == "0%":
        return []
    if checked.benefit < 0:
        return ["It costs more than no control at all."]
    return [f"It wins {percent(checked.benefit)} of the possible benefit over no control."]


def _answer(checked: Assessment, structure: str) -> str:
    uses = f"{checked.count(structure):,} of {checked.law.wiring.total(structure):,}"
    uses += f" {plain_structure(structure)}"
    if checked.system is None:
        return f"The gain uses {uses}."
    if checked.stable is None:
        return f"With {uses}, the gain could not be shown to be mean-square stabilizing."
    if not checked.stable:
        radius = (
            "" if math.isnan(checked.radius) else f": its radius is {radius_text(checked.radius)}"
        )
        verdict = f"the gain is not mean-square stabilizing{radius}"
        return f"With {uses}, {verdict}, so its cost is infinite."
    amount = f"{percent(checked.loss)} more than {checked.reference_name}"
    if not math.isfinite(checked.loss):
        amount = as_text(checked.cost)
    if checked.solver == "sparse":
        about = "" if checked.cost_exact else "about "
        verdict = stability_facts(checked)[0].value
        return f"With {uses}, the gain costs {about}{amount}, and is {verdict}."
    margin = f"at radius {radius_text(checked.radius)}"
    if math.isfinite(checked.noise_margin):
        margin = f"up to {apart_from_one(checked.noise_margin, 3)} times the noise variances"
    return f"With {uses}, the gain costs {amount} and is mean-square stable {margin}."


def _charts(checked: Assessment) -> list[Chart]:
    system, wiring, K = checked.system, checked.law.wiring, checked.gain
    pattern, network, detail, over_time = _CHARTS
    # Outputs have no place in the graph.
    on_nodes = system and checked.law.feedback == "state"
    graph = (
        system.network if on_nodes and wiring.sensor_names == system.wiring.sensor_names else None
    )
    caption = "Each coloured cell is a link from a sensor to an actuator."
    charts = [Chart(pattern, "Pattern", caption, partial(draw_pattern, wiring, K))]
    caption, size = "The sensors and the actuators stand in two rows.", (11.0, 3.6)
    if graph:
        caption, size = (
            "The links on the network's own graph. Heavier lines are larger gains.",
            (11, 7 if len(graph.nodes) > _FEW_NODES else 4.4),
        )
    charts.append(Chart(network, "Network", caption, partial(draw_network, wiring, graph, K), size))
    if graph and len(graph.nodes) > CROWD:
        caption = "The nodes around the strongest link, with the links among them."
        charts.append(
            Chart(detail, "Detail", caption, partial(draw_detail, wiring, graph, K), size)
        )
    if system is None:
        return charts
    draw = partial(draw_cost_over_time, system, _responses(checked))
    caption = "The mean cost of each step. It dies away under a stabilizing gain."
    return [*charts, Chart(over_time, "Expected cost over time", caption, draw, (11, 3.8))]


def _responses(checked: Assessment) -> dict[str, Callable[[int], Array]]:
    """The stage costs of the baselines and the gain, without a curve that would hide another."""
    system = checked.system
    gains = {name: b.gain for name, b in checked.baselines.items() if b.gain is not None}
    blind = checked.baselines.get(NOISE_BLIND)
    if blind and math.isclose(blind.cost, checked.optimal_cost, rel_tol=1e-3):
        del gains[NOISE_BLIND]
    plain = solver_for(system)
    responses = {
        n: partial(plain.stage_costs, K) for n, K in (gains or plain.baseline_gains()).items()
    }
    if not checked.is_optimum:
        responses[THIS_GAIN] = partial(solver_for(system, checked.law).stage_costs, checked.gain)
    return responses  # type: ignore[return-value]


def _comparison(checked: Assessment) -> Table:
    gains = dict(checked.baselines)
    if not checked.is_optimum:
        gains = {THIS_GAIN: Baseline(checked.cost, links=checked.count("links")), **gains}
    rows = []
    for name, gain in gains.items():
        # Only state feedback can beat the reference, which is then an output gain.
        loss = relative_loss(gain.cost, checked.optimal_cost)
        if math.isnan(checked.optimal_cost) or gain.cost < 0.999_999 * checked.optimal_cost:
            loss = gain.cost / checked.optimal_cost - 1
        verdict = "stable" if math.isfinite(gain.cost) else "unstable"
        rows.append([name, gain.links, gain.cost, Formatted(percent(loss)), verdict])
    caption = "Noise-blind LQR is the ordinary LQR gain, designed as if there were no noise."
    if checked.solver == "sparse":
        caption = (
            f"The dense optimum is out of reach, so the loss is against {checked.reference_name}."
        )
        rows = [row[:-1] for row in rows]
    return Table(
        "Beside other gains",
        ["gain", "links", "cost", "loss", "verdict"][: len(rows[0])],
        rows,
        caption,
    )
