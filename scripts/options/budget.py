"""The options that say what a design may use."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InputError
from sparsegain.scripts.options.common import (
    CommaList,
    Count,
    Settings,
    Share,
    choice,
    number_or_nan,
    option_group,
    valued,
)
from sparsegain.scripts.options.system import table_format

if TYPE_CHECKING:
    from sparsegain.arrays import Mask
    from sparsegain.plant.plant import Plant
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
            (self.keep, self.structure.replace("-", " ")),
            (self.max_actuators, "actuators"),
            (self.max_sensors, "sensors"),
            (self.links_per_actuator, "links an actuator"),
        ]
        phrases = [] if self.max_loss is None else [f"{100 * self.max_loss:g}% loss"]
        for count, noun in counts:
            if count is not None:
                phrases.append(f"{count:,} {noun if count != 1 else _PLURAL.sub('', noun)}")
        return phrases + ([] if self.max_price is None else [f"a price of {self.max_price:,.10g}"])

    def keywords(self, plant: Plant | Wiring) -> dict[str, Any]:
        """The keywords of ``Agent.design``, with the files read and the names looked up."""
        from sparsegain.wiring import Wiring

        keywords = vars(self) | {"allow": self.allowed(plant)}
        if self.prices is not None:
            from sparsegain.envs.readers.tables import read_prices

            wiring = plant if isinstance(plant, Wiring) else plant.wiring
            keywords["prices"] = read_prices(self.prices, wiring, **table_format())
        return {name: value for name, value in keywords.items() if value is not None}

    def allowed(self, plant: Plant | Wiring) -> Mask | None:
        """The entries of K that --allow leaves free, or None for all."""
        if self.allow is None:
            return None
        from sparsegain.envs.networks import allowed_links

        if self.allow.isdecimal():
            return allowed_links(plant, int(self.allow))
        if not (math.isnan(number_or_nan(self.allow)) or Path(self.allow).exists()):
            raise InputError(f"--allow takes a whole number of hops, or a file, not {self.allow}")
        return allowed_links(plant, self.allow, **table_format())


def _budgets(
    keep: tuple[int, ...] | None, max_loss: tuple[float, ...] | None, **shared: Any
) -> tuple[Budget, ...]:
    if keep and max_loss:
        raise click.UsageError("give --keep or --max-loss, not both")
    if shared["max_price"] is not None and shared["prices"] is None:
        raise click.UsageError("--max-price needs --prices")
    return tuple(Budget(n, loss, **shared) for n in keep or [None] for loss in max_loss or [None])


def _one_budget(**values: Any) -> Budget:
    first, *others = _budgets(**values)
    if others:
        raise click.UsageError("this command takes one budget, not a list")
    return first


def _options(listed: str) -> dict[str, Settings]:
    """An option for each field of ``Budget``. ``listed`` ends the metavars that take a list."""
    return {
        "--keep": valued(
            f"N{listed}", "Use at most this many links, actuators or sensors.", CommaList(Count())
        ),
        "--max-loss": valued(
            f"SHARE{listed}",
            "Cost at most this much more than the best dense gain: 5% or 0.05.",
            CommaList(Share()),
        ),
        "--structure": choice(
            "links|actuators|sensors|remote-links", "What the budget counts.", default="links"
        ),
        "--allow": valued(
            "HOPS|FILE", "The links that may exist: a hop distance in the graph, or a file of them."
        ),
        "--max-actuators": valued("N", "Also use at most this many actuators.", Count()),
        "--max-sensors": valued("N", "Also use at most this many sensors.", Count()),
        "--links-per-actuator": valued("N", "Also give no actuator more links than this.", Count()),
        "--prices": valued("FILE", "Table with the columns actuator, sensor or both, and price."),
        "--max-price": valued(
            "X", "Also spend at most this much, at those prices.", click.FloatRange(min=0)
        ),
    }


budget_options = option_group(_options(""), budget=_one_budget)
budget_list_options = option_group(_options("[,...]"), budgets=_budgets)
