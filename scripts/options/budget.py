"""The options that say what a design may use."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InputError
from sparsegain.scripts.options.common import (
    CommaList,
    Command,
    Count,
    Share,
    number_or_nan,
    with_options,
)

if TYPE_CHECKING:
    from sparsegain.arrays import Mask
    from sparsegain.plant.sparse_system import SparseSystem
    from sparsegain.plant.system import System
    from sparsegain.wiring import Wiring

_PLURAL = re.compile(r"s\b")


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
        if not (math.isnan(number_or_nan(self.allow)) or Path(self.allow).exists()):
            raise InputError(f"--allow takes a whole number of hops, or a file, not {self.allow}")
        return allowed_links(plant, self.allow)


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

    return with_options(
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
