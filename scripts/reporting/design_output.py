"""The files, the summary and the report of a Design, whether from a model or learned."""

from __future__ import annotations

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
from sparsegain.scripts.reporting.gain_report import GAIN_CHARTS, gain_report, gain_summary
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.output import csv_bytes, npy_bytes
from sparsegain.scripts.reporting.page import Chart, Fact, Report
from sparsegain.scripts.terminal.formatting import as_text

_FRONTIER_CHART = "frontier.png"


def design_files(gain_formats: Sequence[str] = ()) -> list[str]:
    """The names to claim for ``write_design`` and the charts of ``design_report``."""
    gains = [f"gain.{suffix}" for suffix in ("npy", *gain_formats)]
    return [*gains, "links.csv", "frontier.csv", "system.npz", _FRONTIER_CHART, *GAIN_CHARTS]


def write_design(
    folder: ResultsFolder, system: System, design: Design, gain_formats: Sequence[str] = ()
) -> None:
    """Write the gain, its links, the frontier and the system."""
    folder.write("gain.npy", npy_bytes(design.gain))
    for suffix in gain_formats:
        folder.save(f"gain.{suffix}", lambda path: save_gain(path, design.gain))
    links = link_table(system.wiring, design.gain)
    folder.write("links.csv", csv_bytes(links.header, links.rows))
    points = (
        (point.count, point.cost, relative_loss(point.cost, design.optimal_cost))
        for point in design.frontier
    )
    folder.write("frontier.csv", csv_bytes(["count", "cost", "loss"], points))
    folder.save("system.npz", system.save)


def design_summary(design: Design, review: Review) -> dict[str, Any]:
    """The figures of the saved gain on the model, and what a learner estimated them to be."""
    summary = gain_summary(review) | {"structure": design.structure, "status": design.status}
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
    }


def design_report(title: str, design: Design, review: Review) -> Report:
    report = gain_report(title, review, design.structure)
    caption = f"The least cost found for each number of {design.structure}."
    if design.estimate is not None:
        caption += " These costs are the learner's estimates."
        report = replace(report, facts=[*report.facts, _estimate_fact(design, design.estimate)])
    frontier = Chart(_FRONTIER_CHART, "Frontier", caption, partial(plot_frontier, design))
    pattern, over_time, network = report.charts
    return replace(
        report,
        charts=[frontier, pattern, network, replace(over_time, size=(11, 3.8))],
        warnings=[] if design.status is Status.CONVERGED else [design.status.message],
    )


def _estimate_fact(design: Design, estimate: Estimate) -> Fact:
    low, high = map(as_text, estimate.cost_interval)
    return Fact(
        "Estimated cost",
        as_text(design.cost),
        f"from {estimate.steps:,} steps; {estimate.confidence:.0%} interval {low} to {high}",
    )
