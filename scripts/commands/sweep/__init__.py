"""``sparsegain sweep``: the regularized gains over a range of γ."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from sparsegain.errors import Interrupted
from sparsegain.scripts.options.common import CommaList, Count, feedback_option, output_options
from sparsegain.scripts.options.plants import load_plants, plant_options
from sparsegain.scripts.options.system import Loader, system_options, table_format
from sparsegain.scripts.options.wires import wires_options
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.terminal.console import activity, progress_bar


@click.command("sweep", short_help="Minimize cost + gamma * regularizer over a range of gamma.")
@click.argument("source", metavar="SYSTEM")
@click.option(
    "--regularizer",
    metavar="NAME",
    default="l1",
    show_default=True,
    help="l1, row-max, column-max, row-group, column-group, sparse-row-group or "
    "sparse-column-group. Rows are actuators, and columns sensors.",
)
@click.option(
    "--method",
    metavar="NAME",
    default="proximal",
    show_default=True,
    help="proximal or proximal-newton, which give exact zeros; subgradient or huber.",
)
@click.option(
    "--gammas",
    type=CommaList(click.FLOAT),
    metavar="G[,...]",
    help="The regularizer's weights.  [default: from nearly dense to nearly empty]",
)
@click.option(
    "--points", type=Count(1), default=12, show_default=True, help="How many gammas to choose."
)
@click.option(
    "--direction",
    type=click.Choice(["up", "down"]),
    default="up",
    show_default=True,
    help="Start from the dense optimum, or from the sparse end.",
)
@click.option("--start", metavar="FILE", help="Start from this stabilizing gain instead.")
@click.option("--polish", is_flag=True, help="Minimize the cost alone on each pattern.")
@click.option(
    "--reweight",
    type=Count(),
    default=0,
    is_flag=False,
    flag_value=3,
    metavar="[ROUNDS]",
    help="Rounds of iterative reweighting at each gamma; 3 if no number follows.",
)
@click.option("--mu", default=0.5, show_default=True, help="Group share in a sparse group lasso.")
@click.option("--tolerance", type=float, help="The stationarity that counts as converged.")
@click.option("--max-iterations", type=Count(), help="For each gamma.")
@click.option(
    "--fixed-step",
    type=float,
    metavar="ETA",
    help="The paper's fixed steps, schedule and stopping rules, from this step. Its own is 1e-5.",
)
@click.option("--phi", type=float, help="Huber width.  [default: chosen, and shrinking]")
@click.option("--shrink", type=float, help="Factor by which --phi shrinks.")
@feedback_option
@wires_options
@plant_options
@output_options
@system_options
def command(
    source: str,
    regularizer: str,
    gammas: tuple[float, ...] | None,
    start: str | None,
    mu: float,
    fixed_step: float | None,
    feedback: str,
    wires: dict[str, Any],
    plants: dict[str, Any],
    output: Output,
    load: Loader,
    **options: Any,
) -> None:
    """Minimize J(K) + gamma * regularizer(K) for SYSTEM, each gamma starting from the one before.

    Every gain is checked to be mean-square stabilizing. Ctrl-C keeps the finished points.

    \b
        sparsegain sweep karate --regularizer row-group
        sparsegain sweep paper-low --regularizer l1 --gammas 10,20,40 --polish
    """
    from sparsegain.agents.model_based_agent import ModelBasedAgent
    from sparsegain.envs import load_gain
    from sparsegain.optimizers import FixedSteps
    from sparsegain.regularizers import SparseGroupLasso, get_regularizer
    from sparsegain.scripts.commands.sweep.findings import FILES, sweep_findings, write_sweep
    from sparsegain.sweeps import sweep

    penalty = get_regularizer(regularizer, mu=mu)
    if _given("mu") and not isinstance(penalty, SparseGroupLasso):
        raise click.UsageError(f"--mu belongs to the sparse group lassos, not to {regularizer}")
    if _given("points") and gammas:
        raise click.UsageError("give --gammas or --points, not both")
    fixed_steps = None if fixed_step is None else FixedSteps(fixed_step)
    systems, keywords = load_plants(load, source, plants)
    solver = ModelBasedAgent(systems, feedback=feedback, **wires, **keywords).solver()
    solver.require("sweeps")
    first = None if start is None else load_gain(start, names=solver.law, **table_format())
    folder = output.claim(f"sweep-{Path(source).stem}", FILES)
    interruption = None
    try:
        with progress_bar("Sweep", len(gammas) if gammas else options["points"], "gamma") as bar:
            result = sweep(
                solver.oracle(),
                penalty,
                gammas,
                start=first,
                fixed_steps=fixed_steps,
                wiring=solver.law.wiring,
                progress=lambda point: bar.update(),
                **options,
            )
    except Interrupted as error:
        result, interruption = error.partial, error
    if result.points:
        write_sweep(folder, solver.system, result)
        given = {"system": source, "regularizer": regularizer, "mu": mu, "start": start}
        settings = {**given, **options, "fixed_step": fixed_step}
        with activity("Checking the gains"):
            findings = sweep_findings(solver, result, settings, load.exact_counterpart(source))
        output.finish(folder, findings.summary, findings.report)
    if interruption is not None:
        raise interruption


def _given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is not ParameterSource.DEFAULT
