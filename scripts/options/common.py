"""Options that several commands share, and the types of their values."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sparsegain.scripts.reporting.output import Output

# A thousands separator or a decimal comma, as in 1,000 or 0,5%, which no list would look like.
_ONE_NUMBER = re.compile(r"(?<![\d.])\d+,(?:0\d+|\d+%)")
Command = Callable[..., Any]


class Count(click.ParamType):
    """A whole number of at least ``least``. 1e5 and 20_000 count."""

    name = "count"

    def __init__(self, least: int = 0) -> None:
        self.least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = number_or_nan(value)
        if not (number.is_integer() and number >= self.least):
            self.fail(f"{value!r} is not a whole number of at least {self.least}", param, ctx)
        return int(number)


class Share(click.ParamType):
    """5% or 0.05. A bare 5 could mean either 5% or 500%, and is refused."""

    name = "share"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        text = str(value).strip()
        number = number_or_nan(text.removesuffix("%"))
        if not 0 <= number < math.inf:
            self.fail(f"{text!r} is not a share such as 5% or 0.05", param, ctx)
        if text.endswith("%"):
            return number / 100
        if number >= 1:
            self.fail(f"{text} is ambiguous; write {text}% or {100 * number:g}%", param, ctx)
        return number


class CommaList(click.ParamType):
    """Values of one click type with commas between them, as a tuple without repeats."""

    name = "list"

    def __init__(self, item: click.ParamType) -> None:
        self.item = item

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return value
        if split := _ONE_NUMBER.search(str(value)):
            self.fail(
                f"the comma in {split[0]} would separate two values; write one number without a "
                "comma, as in 1000 or 0.5%, or several as in 1%,5%",
                param,
                ctx,
            )
        items = (self.item.convert(text.strip(), param, ctx) for text in str(value).split(","))
        return tuple(dict.fromkeys(items))


def number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except ValueError:
        return math.nan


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
