"""``benchmark published`` and ``recipe``: our sweeps against the paper's results and method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

from sparsegain.errors import InputError
from sparsegain.scripts.benchmarks._harness.measuring import cpu_timed
from sparsegain.scripts.benchmarks._harness.runner import Row, Run, benchmark, option, table
from sparsegain.scripts.options.common import Count, Share, data_option, parallel_options
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Fact, Report
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.scripts.analysis.paper import Study

# How far above the published objective each of our methods may end.
_ALLOWED = {"proximal": 0.0, "subgradient": 0.01, "huber": 0.01}


@benchmark(
    option("--points", Count(1), None, "Only the first gammas of each sweep."),
    data_option,
    parallel_options,
    files=lambda _: ["published.csv"],
)
def published(run: Run, points: int | None) -> Findings:
    """Our objectives against the paper's published runs, on the authors' systems."""
    from sparsegain.scripts.analysis.paper import load_studies

    if (data := run.data) is None:
        raise InputError("this benchmark needs the authors' files; name their folder with --data")
    studies = [replace(s, gammas=s.gammas[:points]) for s in load_studies(data) if s.published]
    if not studies:
        raise InputError(f"published_sweeps.csv in {data} holds none of the paper's sweeps")
    sweeps = run.map("Sweeps", _compare, product(studies, _ALLOWED))
    rows = [row for sweep in sweeps for row in sweep]
    run.write_csv("published.csv", list(rows[0]), rows)

    methods = {method: _verdict(method, rows) for method in _ALLOWED}
    missed = [method for method, verdict in methods.items() if not verdict["met"]]
    settings = sum(len(study.gammas) for study in studies)
    shown = [
        {"method": method, "allowed": _ALLOWED[method], **found}
        for method, found in methods.items()
        if found["compared"]
    ]
    columns = """method, compared, converged, at best=best:+.3%, at worst=worst:+.3%,
        allowed:+.3%, seconds:.1f"""
    outcome = f"{' and '.join(missed)} fell short" if missed else "every method met its mark"
    report = Report(
        "The published sweeps",
        f"Over {settings} settings of noise, regularizer and gamma, {outcome}.",
        tables=[table("Our objective against theirs", shown, columns)],
        notes=[
            "Proximal is compared with the best of their three, the others with their own kind."
        ],
    )
    summary = {"data": data, "settings": settings, "methods": methods, "met": not missed}
    return Findings(summary, report)


def _compare(task: tuple[Study, str]) -> list[Row]:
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


def _verdict(method: str, rows: list[Row]) -> Row:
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


@benchmark(
    option("--points", Count(1), 3, "Gammas, from 10 up."),
    option(
        "--within", Share(), "0.01%", "The recipe stops as soon as it is this near our objective."
    ),
    option("--step", float, 1e-5, "The recipe's first step."),
    option("--max-iterations", Count(), 20_000),
    data_option,
)
def recipe(run: Run, points: int, within: float, step: float, max_iterations: int) -> Findings:
    """Time to the same objective on the low-noise l1 sweep, against the paper's recipe."""
    from sparsegain.model_based import ExactOracle, optimal_gain
    from sparsegain.optimizers import FixedSteps
    from sparsegain.scripts.analysis.paper import load_paper_system
    from sparsegain.scripts.benchmarks._harness.baselines import proximal_steps
    from sparsegain.sweeps import sweep

    schedule, system = FixedSteps(step), load_paper_system(run.data, "low")
    gammas = [10 * 2 ** (k / 2) for k in range(points)]
    # The recipe gets its Riccati start for nothing, which also warms up the libraries.
    K = optimal_gain(system)
    ours, seconds = cpu_timed(lambda: sweep(ExactOracle(system), "l1", gammas))

    def follow(point: Any) -> Row:
        nonlocal K
        eta, target = schedule.scheduled(point.gamma / 10).step, point.objective * (1 + within)
        steps = partial(proximal_steps, system, K, point.gamma, eta, target, max_iterations)
        (K, objective, count), taken = cpu_timed(steps)
        row = {key: getattr(point, key) for key in ("gamma", "objective", "iterations")}
        return row | {"recipe_objective": objective, "recipe_iterations": count, "seconds": taken}

    rows = run.map("The recipe", follow, ours)
    recipe_seconds = sum(row.pop("seconds") for row in rows)
    reached_all = all(row["recipe_objective"] <= row["objective"] * (1 + within) for row in rows)
    ratio = recipe_seconds / seconds
    columns = "gamma, objective, recipe_objective, iterations, recipe_iterations"
    summary = {
        "data": run.data,
        "within": within,
        "sweep_seconds": seconds,
        "recipe_seconds": recipe_seconds,
        "ratio": ratio,
        "recipe_reached_objective": reached_all,
        "points": rows,
    }
    report = Report(
        "The paper's recipe",
        f"The default sweep is {'' if reached_all else 'over '}{ratio:,.0f} times as fast as fixed "
        f"steps with fixed-point solves, which stop within {percent(within)} of its objective.",
        facts=[Fact("Sweep", f"{seconds:.3g} s"), Fact("Recipe", f"{recipe_seconds:.3g} s")],
        tables=[table("Points", rows, columns)],
        notes=["CPU time on one thread. Only the sweep's time includes the Riccati start."],
        warnings=[] if reached_all else ["The recipe ran out of iterations before the objective."],
    )
    return Findings(summary, report)
