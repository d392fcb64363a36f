"""``sparsegain evaluate``: the exact cost and stability of a gain, or of a system without one."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from sparsegain.scripts.options.common import (
    certify_option,
    feedback_option,
    output_options,
    parallel_options,
)
from sparsegain.scripts.options.plants import load_plants, plant_options
from sparsegain.scripts.options.system import Loader, system_options, table_format
from sparsegain.scripts.options.wires import wires_options
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.terminal.console import activity, growing_bar


@click.command("evaluate", short_help="Check a gain's cost and stability, or describe a system.")
@click.argument("source", metavar="SYSTEM")
@click.option(
    "--gain",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A controller.npz, or K for u = Kx: .npy, .npz, .csv, .mat or links.csv. "
    "Negate one from python-control.",
)
@feedback_option
@wires_options
@plant_options
@certify_option
@output_options
@parallel_options
@system_options
def command(
    source: str,
    gain: Path | None,
    feedback: str,
    wires: dict[str, Any],
    plants: dict[str, Any],
    certify: bool,
    output: Output,
    jobs: int,
    scheduler: str | None,
    load: Loader,
) -> None:
    """Check a gain on SYSTEM: its cost, its stability and its noise margin.

    Without --gain, describe SYSTEM: the least cost, and how no control and the ordinary LQR gain,
    which ignores the noise, would fare. Under the sparse solver only no control is checked.
    An unstable gain is a finding, not an error: its cost is infinite
    (null in JSON) and the exit status is 0.
    """
    from sparsegain.agents.model_based_agent import ModelBasedAgent
    from sparsegain.envs.readers.plants.gains import load_controller, load_gain
    from sparsegain.model_based.solver import solver_and_gain
    from sparsegain.scripts.commands.evaluate.findings import describe_gain, describe_system
    from sparsegain.scripts.reporting.gain_report import GAIN_CHARTS
    from sparsegain.scripts.reporting.plants import with_plants

    systems, keywords = load_plants(load, source, plants)
    if controller := gain and load_controller(gain):
        feedback = controller.feedback
    agent = ModelBasedAgent(systems, feedback=feedback, jobs=jobs, **wires, **keywords)
    law, name = agent.solver().law, Path(source).name
    given = controller or (gain and load_gain(gain, names=law, **table_format()))
    first, K = solver_and_gain(agent.system, given, law)
    solver = agent.solver(first.law)
    folder = output.claim(f"evaluate-{Path(source).stem}", ["system.npz", *GAIN_CHARTS])
    with activity("Checking"), growing_bar("Certifying", "column", shown=certify) as progress:
        checked = solver.assess(K, exact=certify, jobs=jobs, scheduler=scheduler, progress=progress)
        if checked.is_optimum:
            findings = describe_system(name, solver.with_radii(solver.with_margins(checked)))
        elif K is None:
            findings = describe_gain(name, solver.with_margins(checked), given=False)
        else:
            checked = solver.with_risks(checked, load.exact_counterpart(source))
            findings = describe_gain(name, checked)
        report, summary = with_plants(findings.report, findings.summary, checked)
    folder.save("system.npz", checked.system.save)
    output.finish(folder, summary, report)
