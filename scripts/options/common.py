"""Options that several commands share. Nothing here loads a numerical library."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sparsegain.scripts.options.values import CommaList
from sparsegain.scripts.reporting.output import Output

Command = Callable[..., Any]


def with_options(command: Command, *options: Callable[[Command], Command]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def output_options(command: Command) -> Command:
    """Add --out and --json. The command gets one keyword, ``output: Output``."""

    @functools.wraps(command)
    def run(*, out: Path | None, as_json: bool, **options: Any) -> Any:
        return command(output=Output(out, as_json), **options)

    return with_options(
        run,
        click.option(
            "--out",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Folder for the results.  [default: a new one in ./sparsegain-results]",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON."),
    )


def gain_format_option(command: Command) -> Command:
    """Add --save-gain. The command gets ``gain_formats: tuple[str, ...]``."""
    return click.option(
        "--save-gain",
        "gain_formats",
        type=CommaList(click.Choice(["csv", "mat"], case_sensitive=False)),
        default=(),
        metavar="csv|mat[,...]",
        help="Save K (for u = Kx) in these formats too, beside gain.npy.",
    )(command)


def feedback_option(command: Command) -> Command:
    """Add --feedback. The command gets ``feedback: str``."""
    return click.option(
        "--feedback",
        type=click.Choice(["state", "output"]),
        default="state",
        show_default=True,
        help="With output, u = KCx, and a sensor is a row of the plant's C.",
    )(command)


def certify_option(command: Command) -> Command:
    """Add --certify. The command gets ``certify: bool``."""
    return click.option(
        "--certify",
        is_flag=True,
        help="Under the sparse solver, compute cost and stability exactly. Dense ones always are.",
    )(command)


def parallel_options(command: Command) -> Command:
    """Add --jobs and --scheduler. The command gets ``jobs: int`` and ``scheduler: str | None``."""
    return with_options(
        command,
        click.option(
            "--jobs",
            type=int,
            default=1,
            show_default=True,
            metavar="N",
            help="Processes on this machine for work that splits; -1 for one a core.",
        ),
        click.option(
            "--scheduler",
            metavar="ADDRESS",
            help="Run that work on a Dask cluster instead, such as tcp://127.0.0.1:8786.",
        ),
    )


def data_option(command: Command) -> Command:
    """Add --data. The command gets ``data: Path | None``, a folder that exists."""
    return click.option(
        "--data",
        type=click.Path(exists=True, file_okay=False, path_type=Path),
        envvar="SPARSEGAIN_DATA",
        show_envvar=True,
        metavar="DIR",
        help="Folder of the public data files, with paper/, networks/ and plants/ in it.",
    )(command)
