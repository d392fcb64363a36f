"""``sparsegain design``: the best sparse gain that can be found within a budget."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsegain.scripts.options.common import (
    Budget,
    budget_list_options,
    gain_format_option,
    output_options,
    parallel_options,
)
from sparsegain.scripts.options.system import system_options
from sparsegain.scripts.reporting.output import Output

if TYPE_CHECKING:
    from sparsegain.plant.system import System

_DEFAULT_LOSS = 0.05


@click.command("design", short_help="Find a sparse gain within a budget, from the model.")
@click.argument("sources", metavar="SYSTEM...", nargs=-1, required=True)
@budget_list_options
@click.option("--dense", is_flag=True, help="No budget: the best gain on all the allowed links.")
@gain_format_option
@output_options
@parallel_options
@system_options
def command(
    sources: tuple[str, ...],
    budgets: tuple[Budget, ...],
    dense: bool,
    gain_formats: tuple[str, ...],
    output: Output,
    jobs: int,
    scheduler: str | None,
    load: Callable[[str], System],
) -> None:
    """Find a sparse gain K (u = Kx) for SYSTEM, checked to be mean-square stabilizing.

    SYSTEM is a built-in name such as karate, a plant file or a network file. With no budget,
    --max-loss 5% applies. Several systems or budgets get a subfolder each, and an overview.

    \b
        sparsegain design karate
        sparsegain design paper-low --keep 150
        sparsegain design case118.m --keep 10,20,40 --structure actuators --jobs 2
    """
    if dense and not budgets[0].unlimited:
        raise click.UsageError("--dense means no budget; leave out --keep and --max-loss")
    if budgets[0].unlimited and not dense:
        budgets = (replace(budgets[0], max_loss=_DEFAULT_LOSS),)

    from sparsegain.scripts.commands.design.batch import run_batch
    from sparsegain.scripts.commands.design.job import Job, run_job

    work = []
    for source in dict.fromkeys(sources):
        system = load(source)
        allowed = budgets[0].allowed(system)
        work += [Job(Path(source), system, budget, allowed) for budget in budgets]
    if len(work) == 1:
        run_job(work[0], output, gain_formats, jobs, scheduler)
    else:
        run_batch(work, output, gain_formats, jobs, scheduler)
