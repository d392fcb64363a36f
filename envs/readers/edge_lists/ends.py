"""Which columns of an edge list hold the nodes, where no familiar title says so.

The first column is often an id of the link. What tells the ends from other columns is that they
share names, and that they make a network in one piece and without self-loops.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from sparsegain.envs.readers.graphs.graph import components
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.tables.times import is_moment
from sparsegain.envs.readers.text.decoding import Row, to_number
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE, Pairs, is_link_title, named_ends
from sparsegain.envs.readers.text.table import Table, is_numeric, typical_row
from sparsegain.envs.readers.text.titles import bare, is_counter, is_time
from sparsegain.errors import InputError

_FIGURE_TITLE = re.compile(
    r".*(?:weight|length|capacity|cost|distance|diameter|rating|count|value|flow|time|year).*"
    r"|w|r|x|km|len|dist|kv|mw|mva"
)
_WIDEST = 30  # columns that are compared pair by pair; exports put the ends near the front
_SAMPLE = 200  # rows that tell what a column holds
_DATES = 5  # fewer do for dates, which are slow to read and like nothing else
# The share of their names that two columns of ends have in common. It is a third for a tree of
# three children to a node, and falls to nothing for a column of small whole weights.
_SHARED = 0.2
_CLEAN = 0.6  # the share of rows that are no self-loop and no repeat; double circuits lower it
_FEW_FAULTS = 2  # a real network may well have this many self-loops or islands
_FEW_ROWS = 5  # with fewer, whole weights look like nodes too often to ask about them


class _Column:
    def __init__(self, rows: Sequence[Row], index: int, title: str = "") -> None:
        self.index, self.title = index, title
        self.cells = ["".join(row.cells[index : index + 1]) for row in rows]
        self.names = set(self.cells) - {""}
        self.unique = len(self.names) == len(rows)
        self.filled = 2 * self.cells.count("") < len(
            rows
        )  # a gap must not hide an end: it is refused
        sample = self.cells[-_SAMPLE:]
        numbers = [to_number(cell.replace(",", ".")) for cell in sample]
        self.numeric = 2 * sum(x is not None for x in numbers) > len(sample)
        self.measured = 3 * sum(x is not None and x % 1 > 0 for x in numbers) > len(sample)
        last = [cell for cell in sample[-_DATES:] if cell]
        self.dated = bool(last) and not self.numeric and all(map(is_moment, last))

    @property
    def counts(self) -> bool:
        """Whether it numbers the rows, in whatever order."""
        if not (self.unique and all(cell.isdecimal() and len(cell) < 19 for cell in self.cells)):
            return False
        return int(np.ptp(list(map(int, self.cells)))) == len(self.cells) - 1

    @property
    def may_be_end(self) -> bool:
        figure = self.numeric and _FIGURE_TITLE.fullmatch(bare(self.title))
        return self.filled and not (self.measured or self.dated or figure)


class _Reading:
    """The network that two columns would make."""

    def __init__(self, first: _Column, second: _Column) -> None:
        self.first, self.second = first, second
        self.columns = first.index, second.index
        self.shared = len(first.names & second.names) / (len(first.names | second.names) or 1)

    @property
    def may_be_ends(self) -> bool:
        alike = bool(self.shared) or self.first.numeric == self.second.numeric
        return alike and self.first.may_be_end and self.second.may_be_end

    @cached_property
    def links(self) -> list[tuple[str, str]]:
        return list(zip(self.first.cells, self.second.cells, strict=True))

    @cached_property
    def is_clean(self) -> bool:
        return len({link for link in self.links if link[0] != link[1]}) >= _CLEAN * len(self.links)

    @cached_property
    def loops(self) -> int:
        return sum(first == second for first, second in self.links)

    @cached_property
    def faults(self) -> int:
        """Its self-loops, and its pieces after the first."""
        nodes: dict[str, int] = {}
        ends = [[nodes.setdefault(name, len(nodes)) for name in link] for link in self.links]
        return self.loops + int(components(len(nodes), np.array(ends)).max())

    def __str__(self) -> str:
        return ",".join(
            column.title or str(column.index + 1) for column in (self.first, self.second)
        )


def inferred_ends(pairs: Pairs, notes: list[str]) -> tuple[int, int]:
    """The first two columns, unless two others are plainly the ends. In doubt, an error."""
    columns = _columns(pairs.rows, pairs.header)
    if len(columns) < 2:
        return 0, 1
    usual, rival = _Reading(*columns[:2]), _best_rival(columns)
    following = _Reading(*columns[1:3]) if columns[2:] else usual
    could_follow = following is not usual and following.may_be_ends
    only_ids = pairs.header and is_link_title(usual.first.title) and not (rival or could_follow)
    if only_ids and not usual.shared and usual.faults == len(pairs.rows) - 1 > 0:
        raise InputError(
            f"it needs two columns of nodes beside the ids, but has: {listed(pairs.header)}"
        )
    if rival is None:
        ends = _star_or_usual(usual, following, bool(pairs.header)) if could_follow else usual
    else:
        ends = _rival_or_usual(usual, rival, bool(pairs.header))
        # Small whole weights share names with numbered nodes, even where the true ends share none.
        outdone = could_follow and following.is_clean and following.faults <= _FEW_FAULTS
        if outdone and rival.columns != (1, 2) and following.first.numeric and rival.first.numeric:
            star = _star_or_usual(usual, following, bool(pairs.header))
            ends = ends if ends is star or (ends is rival and following.first.counts) else None
    if ends is None:
        row = pairs.rows[0]
        raise InputError(
            f"the ends of the links may be the columns {usual} or {rival or following} (line "
            f"{row.line}: {listed(row.cells)}); say which with --columns FROM,TO[,WEIGHT]"
        )
    if not pairs.header and (ends is not usual or (rival and rival.shared >= _SHARED)):
        notes.append(f"Took the columns {ends} as the ends of each link; --columns names others.")
    return ends.columns


def _rival_or_usual(usual: _Reading, rival: _Reading, titled: bool) -> _Reading | None:
    first, strong = usual.first, rival.shared >= _SHARED
    if titled and is_link_title(first.title):
        # A table of nodes, such as id,parent,rank, starts with an id too.
        return None if rival.faults and usual.shared and not usual.faults else rival
    if not (usual.shared or rival.first.numeric):
        return rival
    if not first.unique:
        sound = usual.is_clean and usual.shared
        # The whole weights of a small star may pass for nodes, but hardly two further columns.
        if rival.columns != (1, 2) and (usual.loops or usual.shared < _SHARED):
            sound = False
        return usual if sound or rival.faults or not strong else None
    if not usual.faults:  # a tree from each child to its parent, or a ring
        ring = first.names == usual.second.names
        few = len(usual.links) < _FEW_ROWS and not titled
        islands = titled and first.counts and rival.shared >= 2 * _SHARED and not rival.loops
        return None if strong and (islands or not rival.faults) and not (ring or few) else usual
    if strong and rival.faults < usual.faults:
        plain = not rival.faults and (first.counts or usual.faults > _FEW_FAULTS)
        return rival if plain or not usual.shared else None
    return None if first.counts or rival.faults <= usual.faults else usual


def _star_or_usual(usual: _Reading, following: _Reading, titled: bool) -> _Reading | None:
    """No later columns share names, but neither do the ends of a star or of a bipartite graph."""
    first = usual.first
    if titled and is_link_title(first.title):
        if not usual.shared or following.faults < usual.faults:
            return following
        return None if following.faults == usual.faults and following.is_clean else usual
    if not first.unique or len(usual.links) < 2:
        return usual
    sound = following.is_clean and not following.faults
    # Weights are seldom names, and seldom count through the very nodes that hang on a hub.
    leaves = following.second.unique and (following.second.counts or not following.second.numeric)
    coded = not first.numeric and usual.second.numeric  # as L1, L2 before numbered nodes
    return None if sound and (usual.faults or coded or (leaves and not usual.shared)) else usual


def _best_rival(columns: list[_Column]) -> _Reading | None:
    readings = [_Reading(*pair) for pair in combinations(columns[1:], 2)]
    fit = [
        reading
        for reading in readings
        if reading.may_be_ends and reading.shared and reading.is_clean
    ]
    return min(fit, key=_doubts, default=None)


def _doubts(reading: _Reading) -> tuple[bool, ...]:
    """Names beat numbers, which may be figures or further ids. Of equals, the earlier win."""
    first, faults = reading.first, reading.faults
    return (
        first.numeric,
        reading.shared < _SHARED,
        first.unique and faults > 0,
        faults > _FEW_FAULTS,
    )


def _columns(rows: Sequence[Row], header: Sequence[str]) -> list[_Column]:
    width = min(len(header) or len(typical_row(rows)), _WIDEST)
    return [_Column(rows, i, header[i] if header else "") for i in range(width)]


def refuse_log(table: Table) -> None:
    """Refuse samples over time, each of whose numbers would become a node."""
    titles = [row.cells for row in sorted(table.rows + table.comments)[:LONGEST_TITLE]]
    titles = [cells for cells in titles if not any(map(is_numeric, cells))]
    rows = [row for row in table.rows if any(map(is_numeric, row.cells[:_WIDEST]))]
    columns = _columns(rows, []) if rows else []
    named = next(filter(None, map(named_ends, titles)), None)
    if len(columns) <= max(named or (0, 1)):
        return
    ends = _Reading(*(columns[i] for i in named or (0, 1)))
    clocks = {i for cells in titles for i, x in enumerate(cells) if is_time(x) or is_counter(x)}
    clocks |= {column.index for column in columns if column.dated}
    measured = ends.first.measured or ends.second.measured
    if named:
        is_log = measured and bool(clocks)
    else:
        timed = not clocks.isdisjoint((0, 1))
        at_rest = not ends.is_clean and ends.first.numeric and sum(x.measured for x in columns) > 1
        is_log = (timed or measured or at_rest) and not _is_network(ends, columns, timed)
    if is_log:
        raise InputError(
            f"it looks like a log of samples, not a list of links (line {rows[0].line}: "
            f"{listed(rows[0].cells, most=4)}). To learn from it, run sparsegain train --log FILE "
            "--states A,B --inputs U,V; if it is a network, name its ends with --columns FROM,TO"
        )


def _is_network(usual: _Reading, columns: list[_Column], timed: bool) -> bool:
    """Whether two columns make one all the same. Beside a clock, numbers may be whole by chance."""
    if not timed and usual.shared >= _SHARED and usual.is_clean and not usual.faults:
        return True  # its nodes are called 1.1, 1.2 and so on
    rival = _best_rival(columns)
    return bool(rival and (not rival.first.numeric or (rival.shared >= _SHARED and not timed)))
