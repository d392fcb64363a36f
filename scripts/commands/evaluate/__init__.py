"""``sparsegain evaluate``: the exact cost and stability of a gain, or of a system without one."""

from __future__ import annotations

from pathlib import Path

import click

from sparsegain.scripts.options.common import (
    certify_option,
    feedback_option,
    output_options,
    parallel_options,
)
from sparsegain.scripts.options.system import Loader, system_options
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
@certify_option
@output_options
@parallel_options
@system_options
def command(
    source: str,
    gain: Path | None,
    feedback: str,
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
    from sparsegain.envs.readers.plants.gains import load_feedback
    from sparsegain.model_based.solver import solver_and_gain, solver_for
    from sparsegain.scripts.commands.evaluate.findings import describe_gain, describe_system
    from sparsegain.scripts.reporting.gain_report import GAIN_CHARTS

    system, name = load(source), Path(source).name
    law = solver_for(system, feedback).law
    solver, K = solver_and_gain(system, gain and load_feedback(gain, law), law)
    folder = output.claim(f"evaluate-{Path(source).stem}", ["system.npz", *GAIN_CHARTS])
    with activity("Checking"), growing_bar("Certifying", "column", shown=certify) as progress:
        checked = solver.assess(K, exact=certify, jobs=jobs, scheduler=scheduler, progress=progress)
        if checked.is_optimum:
            findings = describe_system(name, solver.with_radii(checked))
        elif K is None:
            findings = describe_gain(name, checked, given=False)
        else:
            findings = describe_gain(
                name, solver.with_risks(checked, load.exact_counterpart(source))
            )
    folder.save("system.npz", system.save)
    output.finish(folder, findings.summary, findings.report)
