"""What ``sparsegain evaluate`` finds out about a gain, or about a system."""

from __future__ import annotations

from dataclasses import replace

from sparsegain.arrays import Array
from sparsegain.model_based import cost, mean_square_radius
from sparsegain.plant.system import System
from sparsegain.scripts.analysis.baselines import (
    NO_CONTROL,
    NOISE_BLIND,
    OPTIMUM,
    Review,
    review_gain,
)
from sparsegain.scripts.reporting.gain_report import (
    gain_report,
    gain_summary,
    radius_text,
    stability_facts,
)
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Chart, Fact, Formatted
from sparsegain.scripts.terminal.formatting import as_text, percent


def describe_gain(title: str, system: System, K: Array) -> Findings:
    review = review_gain(system, K)
    report = gain_report(title, review)
    if not review.stable and (negated := cost(system, -K)) < review.cost:
        hint = (
            f"-K does stabilize this system, at cost {as_text(negated)}. If the gain was made "
            "for u = -Kx, as in python-control and MATLAB, negate it: here u = Kx."
        )
        report = replace(report, warnings=[hint])
    return Findings(gain_summary(review), report)


def describe_system(title: str, system: System) -> Findings:
    """The report on the dense optimum, retold as one on the system and its baselines."""
    review = review_gain(system)
    costs = {name: verdict.cost for name, verdict in review.baselines.items()}
    radii = {
        name: review.radius if name == OPTIMUM else mean_square_radius(system, verdict.gain)
        for name, verdict in review.baselines.items()
    }
    summary = gain_summary(review) | {
        "open_loop_radius": radii[NO_CONTROL],
        "open_loop_cost": costs[NO_CONTROL],
        "noise_blind_radius": radii.get(NOISE_BLIND),
        "noise_blind_cost": costs.get(NOISE_BLIND),
    }
    optimum = gain_report(title, review)
    pattern, network, over_time = optimum.charts
    comparison, links = optimum.tables
    rows = [[*row, Formatted(radius_text(radii[row[0]]))] for row in comparison.rows]
    report = replace(
        optimum,
        answer=_answer(review),
        facts=_facts(review),
        charts=[_of_the_optimum(pattern), _of_the_optimum(network), over_time],
        tables=[
            replace(comparison, header=[*comparison.header, "radius"], rows=rows, on_terminal=True),
            replace(links, title="Links of the dense optimum"),
        ],
    )
    return Findings(summary, report)


def _of_the_optimum(chart: Chart) -> Chart:
    return replace(chart, title=f"{chart.title} of the dense optimum")


def _answer(review: Review) -> str:
    def fares(name: str) -> str:
        verdict = review.baselines[name]
        loss = percent(review.loss_of(verdict))
        return f"costs {loss} more" if verdict.stable else "is mean-square unstable"

    answer = f"The best dense gain costs {as_text(review.cost)}; the open loop {fares(NO_CONTROL)}"
    if NOISE_BLIND in review.baselines:
        answer += f", and the LQR gain that ignores the noise {fares(NOISE_BLIND)}"
    return f"{answer}."


def _facts(review: Review) -> list[Fact]:
    system = review.system
    on_A, on_B = len(system.state_noise), len(system.input_noise)
    stability, margin = stability_facts(review)
    return [
        Fact("States", as_text(system.states)),
        Fact("Inputs", as_text(system.inputs)),
        Fact("Noise terms", as_text(on_A + on_B), f"{on_A:,} on A, {on_B:,} on B"),
        Fact("Least cost", as_text(review.cost)),
        replace(stability, label="Dense optimum"),
        replace(margin, label="Its noise margin"),
    ]
