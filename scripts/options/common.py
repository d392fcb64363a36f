"""Options that several commands share, and the types of their values."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from sparsegain.scripts.reporting.output import Output

# A comma that is a thousands separator or a decimal mark, as in 1,000 or 0,5%, and not a list.
_ONE_NUMBER = re.compile(r"(?<![\d.])\d+,(?:0\d+|\d+%)")
Command = Callable[..., Any]
Settings = dict[str, Any]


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


def option_group(
    options: Mapping[str, Settings], **builders: Callable[..., Any]
) -> Callable[[Command], Command]:
    """A decorator that adds a table of options: each flag, with its keywords for ``click.option``.

    The command gets a keyword for each option, named after its flag or by a word after the flag.
    With a builder, such as ``output=Output``, it gets ``output=Output(**values)`` instead.
    """
    names = {key: key.split()[-1].split("/")[0].lstrip("-").replace("-", "_") for key in options}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**keywords: Any) -> Any:
            values = {name: keywords.pop(name) for name in names.values()}
            built = {keyword: build(**values) for keyword, build in builders.items()}
            return command(**keywords, **(built or values))

        for key, settings in reversed(list(options.items())):
            click.option(key.split()[0], names[key], **settings)(run)
        return run

    return decorate


def valued(metavar: str | None, text: str, kind: Any = None, **more: Any) -> Settings:
    """An option that takes a value of the click type ``kind``. Its help shows any default."""
    shown = bool(more.get("default"))
    return {"metavar": metavar, "help": text, "type": kind, "show_default": shown, **more}


def choice(choices: str, text: str, **more: Any) -> Settings:
    return valued(None, text, click.Choice(choices.split("|")), **more)


def flag(text: str) -> Settings:
    """An option without a value. It is None unless it is given."""
    return {"is_flag": True, "default": None, "help": text}


output_options = option_group(
    {
        "--out": valued(
            "DIR",
            "Folder for the results.  [default: a new one in ./sparsegain-results]",
            click.Path(path_type=Path),
        ),
        "--json as_json": {"is_flag": True, "help": "Print only the summary, as JSON."},
    },
    output=Output,
)
parallel_options = option_group(
    {
        "--jobs": valued(
            "N", "Processes on this machine for work that splits; -1 for one a core.", default=1
        ),
        "--scheduler": valued(
            "ADDRESS", "Run that work on a Dask cluster instead, such as tcp://127.0.0.1:8786."
        ),
    }
)
gain_format_option = click.option(
    "--save-gain",
    "gain_formats",
    type=CommaList(click.Choice(["csv", "mat", "c"], case_sensitive=False)),
    default=(),
    metavar="csv|mat|c[,...]",
    help="Also write K (for u = Kx) as gain.csv, K and the controller as gain.mat, "
    "or the controller as the C header controller.h.",
)
feedback_option = click.option(
    "--feedback",
    type=click.Choice(["state", "output"]),
    default="state",
    show_default=True,
    help="With output, u = KCx, and a sensor is a row of the plant's C.",
)
certify_option = click.option(
    "--certify",
    is_flag=True,
    help="Under the sparse solver, compute cost and stability exactly. Dense ones always are.",
)
data_option = click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    envvar="SPARSEGAIN_DATA",
    show_envvar=True,
    metavar="DIR",
    help="Folder of the public data files, with paper/, networks/ and plants/ in it.",
)
