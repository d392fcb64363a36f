"""Checks a search's arguments before any step is spent, by starting it on an empty oracle."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from sparsegain.oracle import BaseOracle, Oracle


class _Reached(Exception):
    """The search has accepted its arguments, and asks its first question."""


class _EmptyOracle(BaseOracle):
    def __init__(self, shape: tuple[int, int], sampled: bool) -> None:
        self.shape, self.sampled = shape, sampled

    def _ask(self, *arguments: Any, **options: Any) -> NoReturn:
        raise _Reached

    starting_gain = cost = evaluate = radius = _ask


def dry_run(search: Callable[[Oracle], object], shape: tuple[int, int], sampled: bool) -> None:
    with suppress(_Reached):
        search(_EmptyOracle(shape, sampled))
