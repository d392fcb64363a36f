"""The one rule by which a reader picks columns: the ends of links, a log's time, or names.

Each candidate earns points for what its title says and for what its cells hold. The one with the
most wins. A reader that gives a margin refuses the file if a second candidate comes within it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TypeAlias, TypeVar

from sparsegain.envs.readers.tables.dates import is_timestamp
from sparsegain.envs.readers.tables.rows import cell_at
from sparsegain.envs.readers.text.decoding import Row, to_number

Candidate = TypeVar("Candidate")
# Points, each with whether the candidate earns them.
Evidence: TypeAlias = Iterable[tuple[float, object]]

_SAMPLE = 300  # rows that tell what a column holds: all that a log's reader looks at first
_DATES = 20  # fewer do for dates, which are slow to parse


def leaders(
    candidates: Iterable[Candidate], evidence: Callable[[Candidate], Evidence], margin: float = 0
) -> list[Candidate]:
    """The candidates within ``margin`` points of the best, best first. Equals keep their order."""
    scored = [(sum(points for points, holds in evidence(x) if holds), x) for x in candidates]
    scored.sort(key=lambda item: -item[0])
    return [candidate for score, candidate in scored if score >= scored[0][0] - margin]


class Column:
    """A column's title and cells. What most of the cells are counts, so a few may be bad."""

    def __init__(self, rows: Sequence[Row], index: int, title: str = "") -> None:
        self.index, self.title = index, title
        self.cells = [cell_at(row, index) for row in rows]
        self.names = set(self.cells) - {""}
        self.unique = len(self.names) == len(rows)

    def mostly(self, test: Callable[[str], object]) -> bool:
        cells = [cell for cell in self.cells[:_DATES] if cell]
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    @cached_property
    def numbers(self) -> list[float]:
        numbers = (to_number(cell.replace(",", ".")) for cell in self.cells[-_SAMPLE:])
        return [number for number in numbers if number is not None]

    @property
    def numeric(self) -> bool:
        return 2 * len(self.numbers) > min(len(self.cells), _SAMPLE)

    @cached_property
    def fractional(self) -> bool:
        """Whether a third of its cells are numbers that are not whole, as measurements are."""
        return 3 * sum(x % 1 > 0 for x in self.numbers) > min(len(self.cells), _SAMPLE)

    @cached_property
    def dated(self) -> bool:
        return self.mostly(is_timestamp)
