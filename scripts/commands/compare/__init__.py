"""``sparsegain compare``: gradients from rollouts beside the exact one."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsegain.errors import InfeasibleError
from sparsegain.scripts.options.common import CommaList, Count, output_options, parallel_options
from sparsegain.scripts.options.system import Loader, system_options, table_format
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.terminal.console import activity, progress_bar

# A descent takes as long as a trial at the most steps, and a few show how far they scatter.
_MOST_DESCENT_SEEDS = 3


@click.command("compare", short_help="Compare gradients from rollouts with the exact one.")
@click.argument("source", metavar="SYSTEM")
@click.option(
    "--gain",
    metavar="FILE",
    help="Where to take the gradient.  [default: zero, or a detuned optimum if that is unstable]",
)
@click.option(
    "--steps",
    type=CommaList(Count(1)),
    default="3e3,1e4,3e4,1e5",
    show_default=True,
    metavar="N[,...]",
    help="The budgets of environment steps.",
)
@click.option(
    "--estimators",
    type=CommaList(click.STRING),
    default="zeroth-order,temporal-difference,identified",
    show_default=True,
    metavar="NAME[,...]",
    help="Also reinforce, and your own as FILE.py:FUNCTION or MODULE:FUNCTION.",
)
@click.option("--seeds", type=Count(1), default=5, show_default=True, help="Trials of each.")
@click.option("--seed", type=Count(), default=0, show_default=True, help="They derive from this.")
@click.option(
    "--regularizer", metavar="NAME", default="l1", show_default=True, help="For the descents."
)
@click.option(
    "--gamma",
    type=float,
    help="Its weight.  [default: one that gives up a tenth of what the optimum saves]",
)
@output_options
@parallel_options
@system_options
def command(
    source: str,
    gain: str | None,
    steps: tuple[int, ...],
    estimators: tuple[str, ...],
    seeds: int,
    seed: int,
    regularizer: str,
    gamma: float | None,
    output: Output,
    jobs: int,
    scheduler: str | None,
    load: Loader,
) -> None:
    """Estimate the gradient of the cost of SYSTEM from rollouts, and compare with the exact one.

    The report splits each error into bias and variance, and shows what it costs: the same
    regularized descent under each gradient, judged on the model.

    \b
        sparsegain compare two-state
        sparsegain compare karate --steps 1e4,1e5 --estimators identified --jobs 2
        sparsegain compare chain --estimators reinforce,mine.py:gradient
    """
    from sparsegain.agents import compare_descents, compare_gradients
    from sparsegain.agents.comparison import default_gain
    from sparsegain.arrays import as_number
    from sparsegain.envs import load_gain
    from sparsegain.regularizers import get_regularizer
    from sparsegain.scripts.commands.compare.findings import FILES, Comparison, findings, write
    from sparsegain.scripts.commands.compare.own import methods_named

    system = load.dense(source, "compare")
    methods = methods_named(estimators)
    get_regularizer(regularizer)  # checked before any trial is spent
    as_number("gamma", gamma or 0.0)
    if gain:
        K, where = system.as_gain(load_gain(gain, names=system, **table_format())), Path(gain).name
    else:
        K, where = default_gain(system)
    folder = output.claim(f"compare-{Path(source).stem}", FILES)
    descent_seeds = min(seeds, _MOST_DESCENT_SEEDS)
    with progress_bar(
        "Trials", (len(steps) * seeds + descent_seeds) * len(methods), "trial"
    ) as bar:
        shared: dict[str, Any] = {"seed": seed, "jobs": jobs, "scheduler": scheduler}
        shared["progress"] = lambda trial: bar.update()
        trials = compare_gradients(system, K, steps, methods, seeds, **shared)
        shared |= {"regularizer": regularizer, "gamma": gamma}
        descents = compare_descents(system, K, max(steps), methods, descent_seeds, **shared)
    comparison = Comparison(source, system, K, where, regularizer, trials, descents)
    write(folder, comparison)
    with activity("Checking the gain"):
        found = findings(comparison)
    output.finish(folder, found.summary, found.report)
    if all(trial.failure for trial in trials):
        raise InfeasibleError("no trial gave a gradient; raise --steps, or choose another --gain")
