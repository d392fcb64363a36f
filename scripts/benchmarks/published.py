"""``sparsegain benchmark published``: our objectives against the authors' saved runs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InputError
from sparsegain.scripts.options.common import data_option, output_options, parallel_options
from sparsegain.scripts.options.values import Count
from sparsegain.scripts.reporting.output import Output, csv_bytes
from sparsegain.scripts.reporting.page import Report, Table
from sparsegain.scripts.terminal.console import progress_bar

if TYPE_CHECKING:
    from sparsegain.scripts.analysis.paper import Study

# How far above the published objective each of our methods may end.
_ALLOWED = {"proximal": 0.0, "subgradient": 0.01, "huber": 0.01}


@click.command("published")
@click.option("--points", type=Count(1), help="Only the first gammas of each sweep.")
@data_option
@output_options
@parallel_options
def command(
    points: int | None, data: Path | None, output: Output, jobs: int, scheduler: str | None
) -> None:
    """Our objectives against the paper's published runs, on the authors' systems."""
    from sparsegain.runtime.parallel import run_tasks
    from sparsegain.scripts.analysis.paper import load_studies

    if data is None:
        raise InputError("this benchmark needs the authors' files; name their folder with --data")
    studies = [replace(s, gammas=s.gammas[:points]) for s in load_studies(data) if s.published]
    if not studies:
        raise InputError(f"published_sweeps.csv in {data} holds none of the paper's sweeps")
    folder = output.claim("benchmark-published", ["published.csv"])
    tasks = [(study, method) for study in studies for method in _ALLOWED]
    with progress_bar("Sweeps", len(tasks), "sweep") as bar:
        sweeps = run_tasks(
            _compare, tasks, jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
        )
    rows = [row for sweep in sweeps for row in sweep]
    folder.write("published.csv", csv_bytes(list(rows[0]), (list(row.values()) for row in rows)))

    methods = {method: _verdict(method, rows) for method in _ALLOWED}
    missed = [method for method, verdict in methods.items() if not verdict["met"]]
    settings = sum(len(study.gammas) for study in studies)
    table = Table(
        "Our objective against theirs",
        ["method", "compared", "converged", "at best", "at worst", "allowed", "seconds"],
        [
            [
                *(method, v["compared"], v["converged"]),
                *(f"{share:+.3%}" for share in (v["best"], v["worst"], _ALLOWED[method])),
                round(v["seconds"], 1),
            ]
            for method, v in methods.items()
            if v["compared"]
        ],
        on_terminal=True,
    )
    verdict = f"{' and '.join(missed)} fell short" if missed else "every method met its mark"
    report = Report(
        "The published sweeps",
        f"Over {settings} settings of noise, regularizer and gamma, {verdict}.",
        tables=[table],
        notes=[
            "Proximal is compared with the best of their three, the others with their own kind."
        ],
    )
    summary = {"data": data, "settings": settings, "methods": methods, "met": not missed}
    output.finish(folder, summary, report)


def _compare(task: tuple[Study, str]) -> list[dict[str, Any]]:
    study, method = task
    return [
        {
            "noise": study.noise,
            "regularizer": study.regularizer,
            "method": method,
            "gamma": point.gamma,
            "objective": point.objective,
            "published": study.published_objective(point.gamma, method),
            "sparsity": point.sparsity,
            "iterations": point.iterations,
            "seconds": point.seconds,
            "status": point.status,
        }
        for point in study.run(method)
    ]


def _verdict(method: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    own = [row for row in rows if row["method"] == method and row["published"]]
    excess = [row["objective"] / row["published"] - 1 for row in own]
    return {
        "compared": len(own),
        "converged": sum(row["status"] == "converged" for row in own),
        "best": min(excess, default=None),
        "worst": max(excess, default=None),
        "met": all(share <= _ALLOWED[method] for share in excess),
        "seconds": sum(row["seconds"] for row in own),
    }
