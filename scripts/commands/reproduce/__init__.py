"""``sparsegain reproduce``: every figure and example of the paper."""

from __future__ import annotations

from pathlib import Path

import click

from sparsegain.scripts.options.common import data_option, output_options, parallel_options
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.terminal.console import progress_bar


@click.command("reproduce", short_help="Redraw the paper's figures, and run its examples.")
@data_option
@output_options
@parallel_options
def command(data: Path | None, output: Output, jobs: int, scheduler: str | None) -> None:
    """Redraw the figures of Gravell, Guo and Summers (2019), and run their two small examples.

    It uses the built-in systems paper-low and paper-high. With --data it uses the authors' own,
    and draws their published points beside ours.
    """
    from sparsegain.scripts.analysis.paper import PAPER_METHODS, load_studies, run_studies
    from sparsegain.scripts.commands.reproduce.findings import FILES, findings, write_tables

    # The paper has no figure of the group lasso under high noise.
    studies = [s for s in load_studies(data) if s.noise == "low" or s.regularizer == "l1"]
    folder = output.claim("reproduce", FILES)
    tasks = len(studies) * (len(PAPER_METHODS) + 1)
    with progress_bar("Sweeps and frontiers", tasks, "task") as bar:
        results = run_studies(
            studies, jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
        )
    write_tables(folder, results)
    found = findings(results, data)
    output.finish(folder, found.summary, found.report)
