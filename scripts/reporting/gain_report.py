"""The summary and the report on one gain, which design, train and evaluate build on."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from sparsegain.plant.system import System
from sparsegain.scripts.analysis.baselines import THIS_GAIN, Review, Verdict
from sparsegain.scripts.figures import plot_cost_over_time
from sparsegain.scripts.figures.network import draw_network
from sparsegain.scripts.figures.pattern import draw_pattern
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.page import MOST_ROWS, Chart, Fact, Formatted, Report, Table
from sparsegain.scripts.terminal.formatting import as_text, percent
from sparsegain.wiring import STRUCTURES

GAIN_CHARTS = ("pattern.png", "network.png", "cost_over_time.png")
SIGN_NOTE = "The gain is for u = Kx. python-control and MATLAB mean u = -Kx."


def gain_summary(review: Review) -> dict[str, Any]:
    return {
        "states": review.gain.shape[1],
        "inputs": review.gain.shape[0],
        "cost": review.cost,
        "optimal_cost": review.optimal_cost,
        "loss": review.loss,
        **{structure: review.count(structure) for structure in STRUCTURES},
        "stable": review.stable if review.system else None,
        "radius": review.radius,
        "noise_margin": review.noise_margin,
        "convention": "u = Kx",
        "notes": review.system.notes if review.system else (),
    }


def gain_report(title: str, review: Review, structure: str = "links") -> Report:
    """The answer counts ``structure``. The charts are those of ``GAIN_CHARTS``."""
    system, links = review.system, link_table(review.wiring, review.gain, MOST_ROWS)
    if system is None:
        uses = f"{review.count(structure):,} of {review.wiring.total(structure):,} {structure}"
        return Report(
            title,
            f"The gain uses {uses}.",
            _facts(review)[:3],
            _charts(review),
            [links],
            [SIGN_NOTE],
        )
    return Report(
        title,
        _answer(review, structure),
        _facts(review),
        _charts(review),
        [_comparison(review), links],
        [*system.notes, SIGN_NOTE],
    )


def stability_facts(review: Review) -> list[Fact]:
    """The verdict, and beside it the noise margin."""
    radius = f"mean-square radius {radius_text(review.radius)}"
    margin = margin_fact(review.system, review.noise_margin, review.stable)
    if review.stable:
        return [Fact("Stability", "stable", radius, "good"), margin]
    return [Fact("Stability", "unstable", radius, "bad"), margin]


def radius_text(radius: float) -> str:
    """A radius with enough digits to show on which side of 1 it lies."""
    return _apart_from_one(radius, 4)


def _apart_from_one(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return as_text(value)
    if value != 1:
        digits = max(digits, 2 - math.floor(math.log10(abs(value - 1))))
    return f"{value:.{digits}g}"


def _answer(review: Review, structure: str) -> str:
    uses = f"With {review.count(structure):,} of {review.wiring.total(structure):,}"
    if not review.stable:
        return (
            f"{uses} {structure}, the gain is not mean-square stabilizing: "
            f"its radius is {radius_text(review.radius)}, so its cost is infinite."
        )
    price = f"{percent(review.loss)} more than the dense optimum"
    if not math.isfinite(review.loss):
        price = as_text(review.cost)
    margin = f"at radius {radius_text(review.radius)}"
    if math.isfinite(review.noise_margin):
        margin = f"up to {_apart_from_one(review.noise_margin, 3)} times the noise variances"
    return f"{uses} {structure}, the gain costs {price} and is mean-square stable {margin}."


def _facts(review: Review) -> list[Fact]:
    wiring = review.wiring
    facts = [
        Fact(name.capitalize(), f"{review.count(name):,}", f"of {wiring.total(name):,}")
        for name in STRUCTURES
    ]
    optimum = f"the dense optimum, {as_text(review.optimal_cost)}"
    above = f"{percent(review.loss)} above " if math.isfinite(review.loss) else "against "
    detail = "" if math.isnan(review.loss) else above + optimum
    return [*facts, Fact("Cost", as_text(review.cost), detail), *stability_facts(review)]


def margin_fact(system: System | None, margin: float, stable: bool) -> Fact:
    if stable and math.isinf(margin):
        noisy = system is None or system.A_variance.any() or system.B_variance.any()
        why = "no variance is too large" if noisy else "the system has no noise"
        return Fact("Noise margin", "unlimited", why)
    if not 0 < margin < math.inf:
        return Fact("Noise margin", "none", "unstable even without noise", "bad")
    factor = f"{_apart_from_one(margin, 3)}x"
    if stable:
        return Fact("Noise margin", factor, "the variances can grow by this factor", "good")
    return Fact("Noise margin", factor, "the variances must shrink to this share", "bad")


def _charts(review: Review) -> list[Chart]:
    system, wiring, K = review.system, review.wiring, review.gain
    pattern, network, over_time = GAIN_CHARTS
    graph = system.network if system else None
    charts = [
        Chart(
            pattern,
            "Pattern",
            "Each coloured cell is a link from a sensor to an actuator.",
            partial(draw_pattern, wiring, K),
        ),
        Chart(
            network,
            "Network",
            "The links on the network's own graph. Heavier lines are larger gains."
            if graph
            else "The system has no graph, so its sensors and actuators stand in two rows.",
            partial(draw_network, wiring, graph, K),
            (11, 7) if graph else (11, 3.6),
        ),
    ]
    if system is None:
        return charts
    baselines = {name: verdict.gain for name, verdict in review.baselines.items()}
    draw = partial(
        plot_cost_over_time, system, None if review.is_optimum else K, baselines=baselines
    )
    caption = "The mean cost of each step. It dies away under a stabilizing gain."
    return [*charts, Chart(over_time, "Expected cost over time", caption, draw, (11, 3.8))]


def _comparison(review: Review) -> Table:
    verdicts: dict[str, Verdict] = dict(review.baselines)
    if not review.is_optimum:
        verdicts = {THIS_GAIN: review, **verdicts}
    rows = [
        [
            name,
            review.wiring.count(verdict.gain, "links"),
            verdict.cost,
            Formatted(percent(review.loss_of(verdict))),
            "stable" if verdict.stable else "unstable",
        ]
        for name, verdict in verdicts.items()
    ]
    return Table(
        "Beside other gains",
        ["gain", "links", "cost", "loss", "verdict"],
        rows,
        "Noise-blind LQR is the ordinary LQR gain, designed as if there were no noise.",
    )
