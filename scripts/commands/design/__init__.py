"""``sparsegain design``: the best sparse gain that can be found within a budget."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from sparsegain.scripts.options.budget import Budget, budget_list_options
from sparsegain.scripts.options.common import (
    certify_option,
    feedback_option,
    gain_format_option,
    output_options,
    parallel_options,
)
from sparsegain.scripts.options.plants import load_plants, plant_options
from sparsegain.scripts.options.system import Loader, system_options
from sparsegain.scripts.options.wires import wires_options
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.terminal.console import show_note

_DEFAULT_LOSS = 0.05


@click.command("design", short_help="Find a sparse gain within a budget, from the model.")
@click.argument("sources", metavar="SYSTEM...", nargs=-1, required=True)
@budget_list_options
@click.option("--dense", is_flag=True, help="No budget: the best gain on all the allowed links.")
@feedback_option
@wires_options
@plant_options
@certify_option
@gain_format_option
@output_options
@parallel_options
@system_options
def command(
    sources: tuple[str, ...],
    budgets: tuple[Budget, ...],
    dense: bool,
    feedback: str,
    wires: dict[str, Any],
    plants: dict[str, Any],
    certify: bool,
    gain_formats: tuple[str, ...],
    output: Output,
    jobs: int,
    scheduler: str | None,
    load: Loader,
) -> None:
    """Find a sparse gain K (u = Kx) for SYSTEM, checked to be mean-square stabilizing.

    SYSTEM is a built-in name such as karate, a plant file or a network file. With no budget,
    --max-loss 5% applies. Several systems or budgets get a subfolder each, and an overview.

    \b
        sparsegain design karate
        sparsegain design case39.m --max-actuators 5 --links-per-actuator 3
        sparsegain design case9241pegase.m --keep 9240
        sparsegain design case118.m --keep 10,20,40 --structure actuators --jobs 2
    """
    if dense and not budgets[0].unlimited:
        raise click.UsageError("--dense means no budget; leave out --keep and the other limits")
    if budgets[0].unlimited and not dense:
        budgets = (replace(budgets[0], max_loss=_DEFAULT_LOSS),)

    from sparsegain.agents.model_based_agent import ModelBasedAgent
    from sparsegain.scripts.commands.design.batch import run_batch
    from sparsegain.scripts.commands.design.job import Job, run_job

    # Several designs share the workers among them, and a single one within itself.
    work, alone = [], len(set(sources)) * len(budgets) == 1
    for source in dict.fromkeys(sources):
        systems, keywords = load_plants(load, source, plants)
        agent = ModelBasedAgent(
            systems, feedback=feedback, jobs=jobs if alone else 1, **wires, **keywords
        )
        for note in agent.system.notes:
            if "--solver sparse" in note:  # of no use once the wait is over
                show_note(note)
        shared = budgets[0].keywords(
            agent.system if feedback == "state" else agent.solver().law.wiring
        )
        exact = load.exact_counterpart(source)
        for budget in budgets:
            limits = shared | {"keep": budget.keep, "max_loss": budget.max_loss}
            work.append(Job(Path(source), agent, budget, limits, exact, certify))
    if alone:
        run_job(work[0], output, gain_formats, jobs, scheduler)
    else:
        run_batch(work, output, gain_formats, jobs, scheduler)
