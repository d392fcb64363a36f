"""``sparsegain evaluate``: the exact cost and stability of a gain, or of a system without one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsegain.scripts.options import output_options
from sparsegain.scripts.output import Output
from sparsegain.scripts.report import Fact, Report, as_text, percent
from sparsegain.scripts.system_options import system_options

if TYPE_CHECKING:
    from sparsegain.scripts.review import Review, Verdict
    from sparsegain.system import System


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
    from sparsegain.envs.readers.gains import load_gain
    from sparsegain.model_based import cost
    from sparsegain.scripts.gain_report import GAIN_CHARTS, gain_report, gain_summary
    from sparsegain.scripts.review import NO_CONTROL, NOISE_BLIND, review_gain

    system = load(source)
    K = None if gain is None else system.as_gain(load_gain(gain))
    folder = output.claim(f"evaluate-{Path(source).stem}", ["system.npz", *GAIN_CHARTS])
    review = review_gain(system, K)
    folder.save("system.npz", system.save)

    open_loop, blind = review.baselines[NO_CONTROL], review.baselines.get(NOISE_BLIND)
    summary = gain_summary(review) | {
        "open_loop_radius": open_loop.radius,
        "open_loop_cost": open_loop.cost,
        "noise_blind_radius": blind and blind.radius,
        "noise_blind_cost": blind and blind.cost,
    }
    if gain is None:
        report = _describe(gain_report(Path(source).name, review), review, open_loop, blind)
    else:
        report = gain_report(f"{gain.name} on {Path(source).name}", review)
        if not review.stable and (negated := cost(system, -review.gain)) < review.cost:
            hint = (
                f"-K does stabilize this system, at cost {as_text(negated)}. If the gain was made "
                "for u = -Kx, as in python-control and MATLAB, negate it: here u = Kx."
            )
            report = replace(report, warnings=[hint])
    output.finish(folder, summary, report)


def _describe(optimum: Report, review: Review, open_loop: Verdict, blind: Verdict | None) -> Report:
    """The report on the dense optimum, retold as one on the system."""
    from sparsegain.results import relative_loss
    from sparsegain.scripts.gain_report import stability_facts

    def fares(verdict: Verdict) -> str:
        loss = percent(relative_loss(verdict.cost, review.optimal_cost))
        return f"costs {loss} more" if verdict.stable else "is not mean-square stable"

    system = review.system
    answer = f"The best dense gain costs {as_text(review.cost)}; the open loop {fares(open_loop)}"
    if blind is not None:
        answer += f", and the LQR gain that ignores the noise {fares(blind)}"
    noises = f"{len(system.state_noise):,} on A, {len(system.input_noise):,} on B"
    facts = [
        Fact("States", as_text(system.states)),
        Fact("Inputs", as_text(system.inputs)),
        Fact("Noise terms", as_text(len(system.state_noise) + len(system.input_noise)), noises),
        Fact("Least cost", as_text(review.cost), "of the dense optimum"),
        *stability_facts(review),
    ]
    comparison, links = optimum.tables
    tables = [
        replace(comparison, on_terminal=True),
        replace(links, title="Links of the dense optimum"),
    ]
    return replace(optimum, answer=f"{answer}.", facts=facts, tables=tables)
