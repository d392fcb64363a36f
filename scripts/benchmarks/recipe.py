"""``sparsegain benchmark recipe``: the default sweep against the paper's recipe."""

from __future__ import annotations

import time
from pathlib import Path

import click

from sparsegain.scripts.options.common import data_option, output_options
from sparsegain.scripts.options.values import Count, Share
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Fact, Report, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent


@click.command("recipe")
@click.option("--points", type=Count(1), default=3, show_default=True, help="Gammas, from 10 up.")
@click.option(
    "--within",
    type=Share(),
    default="0.01%",
    show_default=True,
    help="The recipe stops as soon as it is this near our objective.",
)
@click.option("--step", default=1e-5, show_default=True, help="The recipe's first step.")
@click.option("--max-iterations", type=Count(), default=20_000, show_default=True)
@data_option
@output_options
def command(
    points: int, within: float, step: float, max_iterations: int, data: Path | None, output: Output
) -> None:
    """Time to the same objective on the low-noise l1 sweep, against the paper's recipe."""
    from threadpoolctl import threadpool_limits

    from sparsegain.model_based import ExactOracle, optimal_gain
    from sparsegain.optimizers import FixedSteps
    from sparsegain.scripts.analysis.paper import load_paper_system
    from sparsegain.scripts.benchmarks._harness.recipe import proximal_steps
    from sparsegain.sweeps import sweep

    schedule = FixedSteps(step)
    system = load_paper_system(data, "low")
    folder = output.claim("benchmark-recipe")
    gammas = [10 * 2 ** (k / 2) for k in range(points)]
    rows, reached_all = [], True
    with threadpool_limits(1), progress_bar("The recipe", points, "gamma") as bar:
        # The recipe gets its Riccati start for nothing, which also warms up the libraries.
        K = optimal_gain(system)
        began = time.process_time()
        ours = sweep(ExactOracle(system), "l1", gammas)
        switched = time.process_time()
        for point in ours:
            eta, target = schedule.scheduled(point.gamma / 10).step, point.objective * (1 + within)
            theirs = proximal_steps(system, K, point.gamma, eta, target, max_iterations)
            K, reached_all = theirs.gain, reached_all and theirs.objective <= target
            rows.append(
                [
                    point.gamma,
                    point.objective,
                    theirs.objective,
                    point.iterations,
                    theirs.iterations,
                ]
            )
            bar.update()
        recipe_seconds = time.process_time() - switched
    seconds = max(switched - began, time.get_clock_info("process_time").resolution)
    ratio = recipe_seconds / seconds

    header = ["gamma", "objective", "recipe_objective", "iterations", "recipe_iterations"]
    summary = {
        "data": data,
        "within": within,
        "sweep_seconds": seconds,
        "recipe_seconds": recipe_seconds,
        "ratio": ratio,
        "recipe_reached_objective": reached_all,
        "points": [dict(zip(header, row, strict=True)) for row in rows],
    }
    report = Report(
        "The paper's recipe",
        f"The default sweep is {'' if reached_all else 'over '}{ratio:,.0f} times as fast as fixed "
        f"steps with fixed-point solves, which stop within {percent(within)} of its objective.",
        facts=[Fact("Sweep", f"{seconds:.3g} s"), Fact("Recipe", f"{recipe_seconds:.3g} s")],
        tables=[Table("Points", [h.replace("_", " ") for h in header], rows, on_terminal=True)],
        notes=["CPU time on one thread. Only the sweep's time includes the Riccati start."],
        warnings=[] if reached_all else ["The recipe ran out of iterations before the objective."],
    )
    output.finish(folder, summary, report)
