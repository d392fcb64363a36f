"""The files, the summary and the report of a Design, whether from a model or learned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from scipy.sparse import issparse

from sparsegain.envs import save_gain
from sparsegain.errors import InputError
from sparsegain.laws import Law
from sparsegain.laws.export import c_header, save_mat
from sparsegain.plant.plant import Plant
from sparsegain.results import (
    Assessment,
    Design,
    Estimate,
    Status,
    relative_loss,
)
from sparsegain.runtime.limits import MAX_STATES
from sparsegain.scripts.figures import plot_frontier
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.gain_report import GAIN_CHARTS, gain_report, gain_summary
from sparsegain.scripts.reporting.links import write_links
from sparsegain.scripts.reporting.output import csv_bytes
from sparsegain.scripts.reporting.page import Chart, Fact, Report
from sparsegain.scripts.terminal.console import show_warning
from sparsegain.scripts.terminal.formatting import (
    as_text,
    percent,
    percent_at_most,
    plain_structure,
    radius_text,
)

_FRONTIER_CHART, _HEADER = "frontier.png", "controller.h"
_TOO_LARGE = "this gain is too large for --save-gain csv"


def design_files(gain_formats: Sequence[str] = (), system: Plant | None = None) -> list[str]:
    """The names to claim for ``write_design`` and the charts of ``design_report``."""
    large = system is not None and system.solver == "sparse" and system.states > MAX_STATES
    return [
        *_gain_files(gain_formats, large),
        *(["gain.npz"] if system is None else []),  # its size is not known yet
        "controller.npz",
        "links.csv",
        "frontier.csv",
        "system.npz",
        _FRONTIER_CHART,
        *GAIN_CHARTS,
    ]


def _gain_files(formats: Sequence[str], large: bool) -> list[str]:
    if large and "csv" in formats:
        raise InputError(f"{_TOO_LARGE}; links.csv lists its entries")
    suffixes = ("npz" if large else "npy", *formats)
    return [_HEADER if suffix == "c" else f"gain.{suffix}" for suffix in suffixes]


def write_design(
    folder: ResultsFolder,
    system: Plant | None,
    design: Design,
    gain_formats: Sequence[str] = (),
) -> None:
    """Write the gain, its controller, its links, the frontier and the system, if one is known."""
    controller = design.controller
    large = issparse(design.gain) and design.gain.shape[1] > MAX_STATES
    if large and system is None and "csv" in gain_formats:
        show_warning(f"{_TOO_LARGE}, so gain.csv is not written")
        gain_formats = [suffix for suffix in gain_formats if suffix != "csv"]
    for name in _gain_files(gain_formats, large):
        if name == _HEADER:
            folder.write(
                name, c_header(controller, design.law.notes if design.law else ()).encode()
            )
        elif name == "gain.mat":
            folder.save(name, lambda path: save_mat(path, controller, design.gain))
        else:
            folder.save(name, lambda path: save_gain(path, design.gain))
    folder.save("controller.npz", controller.save)
    write_links(folder, design.wiring, design.gain, states=controller.states)
    points = (
        (point.count, point.cost, relative_loss(point.cost, design.optimal_cost))
        for point in design.frontier
    )
    folder.write("frontier.csv", csv_bytes(["count", "cost", "loss"], points))
    if system is not None:
        folder.save("system.npz", system.save)


def design_summary(design: Design, checked: Assessment | None) -> dict[str, Any]:
    """The figures of the saved gain on the model, null without one, and a learner's estimates."""
    summary = gain_summary(checked or _unassessed(design)) | {
        "structure": design.structure,
        "status": design.status,
        "price": design.price,
        "lower_bound": design.lower_bound,
        "proven": design.proven,
        "frontier_exact": design.frontier_exact and not (design.estimate or design.accuracy),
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


def design_report(
    title: str, design: Design, checked: Assessment | None, rivals: str = "within the budget"
) -> Report:
    """Without a model to be ``checked`` on, the answer is the learner's estimate.

    ``rivals`` says which gains the design's lower bound holds for.
    """
    answer, facts = [], []
    caption = f"The least cost found for each number of {plain_structure(design.structure)}."
    if not design.frontier_exact:
        caption += " The chosen design's cost is exact, and the others are estimates."
    if design.price is not None:
        facts.append(Fact("Price", as_text(design.price)))
    if (bound := design.lower_bound) is not None and math.isfinite(
        gap := relative_loss(design.cost, bound)
    ):
        distance = "proven to be" if design.proven else f"at most {percent_at_most(gap)} above"
        answer.append(f"It is {distance} the best possible.")
        facts.append(
            Fact("Lower bound", as_text(bound), f"no stabilizing gain {rivals} costs less")
        )
    if estimate := design.estimate:
        caption += " These costs are the learner's estimates."
        facts.append(_estimate_fact(design, estimate))
        if checked is None:
            facts.append(stability := _estimated_stability(estimate))
            best = design.accuracy.optimum if design.accuracy else "the dense optimum"
            standing = (
                "the optimum of what was learned"
                if percent(design.loss) == "0%"
                else f"estimated to cost {percent(design.loss)} more than {best}"
            )
            answer.append(f"It is {standing}, and is {stability.value}.")
    frontier = Chart(_FRONTIER_CHART, "Frontier", caption, partial(plot_frontier, design))
    unfinished = [] if design.status is Status.CONVERGED else [design.status.message]
    report = gain_report(title, checked or _unassessed(design), design.structure, answer)
    return replace(
        report,
        facts=[*report.facts, *facts],
        charts=[frontier, *report.charts] if design.frontier else report.charts,
        warnings=[*unfinished, *report.warnings],
    )


def _unassessed(design: Design) -> Assessment:
    return Assessment(gain=design.gain, law=design.law or Law.named_by(design.wiring))


def _estimated_stability(estimate: Estimate) -> Fact:
    if estimate.estimator == "local" and math.isfinite(estimate.cost_interval[1]):
        return Fact(
            "Stability", "likely stable", "on the learned model, and in a test on the plant"
        )
    if estimate.estimator == "local":
        return Fact("Stability", "stable on the learned model", "no test on the plant confirms it")
    low, high = map(radius_text, estimate.radius_interval)
    detail = f"estimated radius {low} to {high}"
    if estimate.radius_interval[1] < 1:
        return Fact("Stability", "likely stable", detail)
    return Fact("Stability", "perhaps unstable", detail, "bad")


def _estimate_fact(design: Design, estimate: Estimate) -> Fact:
    low, high = map(as_text, estimate.cost_interval)
    interval = f"{estimate.confidence:.0%} interval {low} to {high}"
    interval = "no interval" if tuple(estimate.cost_interval) == (0, math.inf) else interval
    return Fact(
        "Estimated cost", as_text(design.cost), f"from {estimate.steps:,} steps; {interval}"
    )
