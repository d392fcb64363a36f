"""The kinds of value that options take."""

from __future__ import annotations

import math
import re
from typing import Any

import click

# A thousands separator or a decimal comma, as in 1,000 or 0,5%, which no list would look like.
_ONE_NUMBER = re.compile(r"(?<![\d.])\d+,(?:0\d+|\d+%)")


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
