"""``sparsegain evaluate``: the exact cost and stability of a gain, or of a system without one."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsegain.scripts.options.common import output_options
from sparsegain.scripts.options.system import system_options
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.terminal.console import activity

if TYPE_CHECKING:
    from sparsegain.plant.system import System


@click.command("evaluate", short_help="Check a gain's cost and stability, or describe a system.")
@click.argument("source", metavar="SYSTEM")
@click.option(
    "--gain",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="K for u = Kx, as .npy, .csv or .mat. Negate a gain from python-control or MATLAB.",
)
@output_options
@system_options
def command(source: str, gain: Path | None, output: Output, load: Callable[[str], System]) -> None:
    """Check a gain on SYSTEM: its cost, its stability and its noise margin.

    Without --gain, describe SYSTEM: the least cost, and how no control and the ordinary LQR gain,
    which ignores the noise, would fare. An unstable gain is a finding, not an error: its cost is
    infinite (null in JSON) and the exit status is 0.
    """
    from sparsegain.envs.readers.plants.gains import load_gain
    from sparsegain.scripts.commands.evaluate.findings import describe_gain, describe_system
    from sparsegain.scripts.reporting.gain_report import GAIN_CHARTS

    system, name = load(source), Path(source).name
    K = None if gain is None else system.as_gain(load_gain(gain))
    folder = output.claim(f"evaluate-{Path(source).stem}", ["system.npz", *GAIN_CHARTS])
    with activity("Checking"):
        findings = describe_system(name, system) if K is None else describe_gain(name, system, K)
    folder.save("system.npz", system.save)
    output.finish(folder, findings.summary, findings.report)
