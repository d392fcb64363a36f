"""Options that several commands share. Nothing here loads a numerical library."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InputError
from sparsegain.scripts.reporting.output import Output

if TYPE_CHECKING:
    from sparsegain.arrays import Mask
    from sparsegain.plant.sparse_system import SparseSystem
    from sparsegain.plant.system import System
    from sparsegain.wiring import Wiring

Command = Callable[..., Any]
# A thousands separator or a decimal comma, as in 1,000 or 0,5%, which no list would look like.
_ONE_NUMBER = re.compile(r"(?<![\d.])\d+,(?:0\d+|\d+%)")
_PLURAL = re.compile(r"s\b")


class Count(click.ParamType):
    """A whole number of at least ``least``. 1e5 and 20_000 count."""

    name = "count"

    def __init__(self, least: int = 0) -> None:
        self.least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = _number(value)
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
        number = _number(text.removesuffix("%"))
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


def _number(value: Any) -> float:
    try:
        return float(value)
    except ValueError:
        return math.nan


@dataclass(frozen=True)
class Budget:
    """What a design may use, as the command line gave it."""

    keep: int | None = None
    max_loss: float | None = None
    structure: str = "links"
    allow: str | None = None
    max_actuators: int | None = None
    max_sensors: int | None = None
    links_per_actuator: int | None = None
    prices: str | None = None
    max_price: float | None = None

    @property
    def unlimited(self) -> bool:
        """Whether no count, loss or price bounds the design."""
        return not self._phrases()

    def __str__(self) -> str:
        phrases = self._phrases()
        return f"at most {', '.join(phrases)}" if phrases else "no budget"

    def _phrases(self) -> list[str]:
        counts = [
            (self.keep, self.structure),
            (self.max_actuators, "actuators"),
            (self.max_sensors, "sensors"),
            (self.links_per_actuator, "links an actuator"),
        ]
        phrases = [] if self.max_loss is None else [f"{100 * self.max_loss:g}% loss"]
        for count, noun in counts:
            if count is not None:
                phrases.append(f"{count:,} {noun if count != 1 else _PLURAL.sub('', noun)}")
        return phrases + ([] if self.max_price is None else [f"a price of {self.max_price:,.10g}"])

    def keywords(self, plant: System | SparseSystem | Wiring) -> dict[str, Any]:
        """The keywords of ``Agent.design``, with the files read and the names looked up."""
        from sparsegain.wiring import Wiring

        keywords = vars(self) | {"allow": self.allowed(plant)}
        if self.prices is not None:
            from sparsegain.envs.readers.tables import read_prices

            wiring = plant if isinstance(plant, Wiring) else plant.wiring
            keywords["prices"] = read_prices(self.prices, wiring)
        return {name: value for name, value in keywords.items() if value is not None}

    def allowed(self, plant: System | SparseSystem | Wiring) -> Mask | None:
        """The entries of K that --allow leaves free, or None for all."""
        if self.allow is None:
            return None
        from sparsegain.envs.networks import allowed_links

        if self.allow.isdecimal():
            return allowed_links(plant, int(self.allow))
        if not (math.isnan(_number(self.allow)) or Path(self.allow).exists()):
            raise InputError(f"--allow takes a whole number of hops, or a file, not {self.allow}")
        return allowed_links(plant, self.allow)


def _with(command: Command, *options: Callable[[Command], Command]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def output_options(command: Command) -> Command:
    """Add --out and --json. The command gets one keyword, ``output: Output``."""

    @functools.wraps(command)
    def run(*, out: Path | None, as_json: bool, **options: Any) -> Any:
        return command(output=Output(out, as_json), **options)

    return _with(
        run,
        click.option(
            "--out",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Folder for the results.  [default: a new one in ./sparsegain-results]",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON."),
    )


def budget_options(command: Command) -> Command:
    """Add an option for each field of ``Budget``. The command gets ``budget: Budget``."""

    @functools.wraps(command)
    def run(*, budgets: tuple[Budget, ...], **options: Any) -> Any:
        if len(budgets) > 1:
            raise click.UsageError("this command takes one budget, not a list")
        return command(budget=budgets[0], **options)

    return budget_list_options(run, listed="")


def budget_list_options(command: Command, listed: str = "[,...]") -> Command:
    """The same options, with lists allowed. The command gets ``budgets: tuple[Budget, ...]``."""

    @functools.wraps(command)
    def run(
        *,
        keep: tuple[int, ...] | None,
        max_loss: tuple[float, ...] | None,
        **options: Any,
    ) -> Any:
        if keep and max_loss:
            raise click.UsageError("give --keep or --max-loss, not both")
        shared = {field.name: options.pop(field.name) for field in fields(Budget)[2:]}
        if shared["max_price"] is not None and shared["prices"] is None:
            raise click.UsageError("--max-price needs --prices")
        budgets = tuple(
            Budget(count, loss, **shared) for count in keep or [None] for loss in max_loss or [None]
        )
        return command(budgets=budgets, **options)

    return _with(
        run,
        click.option(
            "--keep",
            type=CommaList(Count()),
            metavar=f"N{listed}",
            help="Use at most this many links, actuators or sensors.",
        ),
        click.option(
            "--max-loss",
            type=CommaList(Share()),
            metavar=f"SHARE{listed}",
            help="Cost at most this much more than the best dense gain: 5% or 0.05.",
        ),
        click.option(
            "--structure",
            type=click.Choice(["links", "actuators", "sensors"]),
            default="links",
            show_default=True,
            help="What the budget counts.",
        ),
        click.option(
            "--allow",
            metavar="HOPS|FILE",
            help="The links that may exist: a hop distance in the graph, or a file of them.",
        ),
        click.option(
            "--max-actuators",
            type=Count(),
            metavar="N",
            help="Also use at most this many actuators.",
        ),
        click.option(
            "--max-sensors", type=Count(), metavar="N", help="Also use at most this many sensors."
        ),
        click.option(
            "--links-per-actuator",
            type=Count(),
            metavar="N",
            help="Also give no actuator more links than this.",
        ),
        click.option(
            "--prices",
            metavar="FILE",
            help="Table with the columns actuator, sensor or both, and price.",
        ),
        click.option(
            "--max-price",
            type=click.FloatRange(min=0),
            metavar="X",
            help="Also spend at most this much, at those prices.",
        ),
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
    return _with(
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
