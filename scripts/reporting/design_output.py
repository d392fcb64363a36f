"""The files, the summary and the report of a Design, whether from a model or learned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sparsegain.envs.readers.plants.gains import save_gain
from sparsegain.plant.system import System
from sparsegain.results import Design, Estimate, Status, relative_loss
from sparsegain.scripts.analysis.baselines import Review
from sparsegain.scripts.figures import plot_frontier
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.gain_report import (
    GAIN_CHARTS,
    gain_report,
    gain_summary,
    radius_text,
)
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.output import csv_bytes, npy_bytes
from sparsegain.scripts.reporting.page import Chart, Fact, Report
from sparsegain.scripts.terminal.formatting import as_text, percent

_FRONTIER_CHART = "frontier.png"


def design_files(gain_formats: Sequence[str] = ()) -> list[str]:
    """The names to claim for ``write_design`` and the charts of ``design_report``."""
    gains = [f"gain.{suffix}" for suffix in ("npy", *gain_formats)]
    return [*gains, "links.csv", "frontier.csv", "system.npz", _FRONTIER_CHART, *GAIN_CHARTS]


def write_design(
    folder: ResultsFolder, system: System | None, design: Design, gain_formats: Sequence[str] = ()
) -> None:
    """Write the gain, its links, the frontier and the system, if one is known."""
    folder.write("gain.npy", npy_bytes(design.gain))
    for suffix in gain_formats:
        folder.save(f"gain.{suffix}", lambda path: save_gain(path, design.gain))
    links = link_table(design.wiring, design.gain)
    folder.write("links.csv", csv_bytes(links.header, links.rows))
    points = (
        (point.count, point.cost, relative_loss(point.cost, design.optimal_cost))
        for point in design.frontier
    )
    folder.write("frontier.csv", csv_bytes(["count", "cost", "loss"], points))
    if system is not None:
        folder.save("system.npz", system.save)


def design_summary(design: Design, review: Review | None) -> dict[str, Any]:
    """The figures of the saved gain on the model, null without one, and a learner's estimates."""
    summary = gain_summary(review or _unchecked(design)) | {
        "structure": design.structure,
        "status": design.status,
        "price": design.price,
        "lower_bound": design.lower_bound,
        "proven": design.proven,
    }
    if (estimate := design.estimate) is None:
        return summary
    return summary | {
        "estimator": estimate.estimator,
        "steps_used": estimate.steps,
        "estimated_cost": design.cost,
        "cost_interval": estimate.cost_interval,
        "estimated_radius": design.radius,
        "radius_interval": estimate.radius_interval,
        "confidence": estimate.confidence,
        "operating_point": design.operating_point._asdict(),
        "column_names": design.column_names,
    }


def design_report(title: str, design: Design, review: Review | None) -> Report:
    """Without a ``review`` there is no model to check on, and the answer is the learner's."""
    report = gain_report(title, review or _unchecked(design), design.structure)
    caption = f"The least cost found for each number of {design.structure}."
    if design.estimate is not None:
        caption += " These costs are the learner's estimates."
        report = replace(report, facts=[*report.facts, _estimate_fact(design, design.estimate)])
        if review is None:
            report = _with_estimates(report, design, design.estimate)
    frontier = Chart(_FRONTIER_CHART, "Frontier", caption, partial(plot_frontier, design))
    return replace(
        report,
        charts=[frontier, *report.charts] if design.frontier else report.charts,
        warnings=[] if design.status is Status.CONVERGED else [design.status.message],
    )


def _unchecked(design: Design) -> Review:
    return Review(design.gain, math.nan, design.wiring)


def _with_estimates(report: Report, design: Design, estimate: Estimate) -> Report:
    low, high = map(radius_text, estimate.radius_interval)
    detail = f"estimated radius {low} to {high}"
    verdict = "likely stable" if estimate.radius_interval[1] < 1 else "in doubt"
    stability = Fact(
        "Stability", verdict, detail, "plain" if estimate.radius_interval[1] < 1 else "bad"
    )
    answer = (
        f"{report.answer} It is estimated to cost {percent(design.loss)} more than the dense "
        f"optimum; {'it is ' if estimate.radius_interval[1] < 1 else 'its stability is '}{verdict}."
    )
    return replace(report, answer=answer, facts=[*report.facts, stability])


def _estimate_fact(design: Design, estimate: Estimate) -> Fact:
    low, high = map(as_text, estimate.cost_interval)
    return Fact(
        "Estimated cost",
        as_text(design.cost),
        f"from {estimate.steps:,} steps; {estimate.confidence:.0%} interval {low} to {high}",
    )
