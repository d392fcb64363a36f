"""Which columns of an edge list hold the nodes, where no familiar title says so.

The first column is often an id of the link. What tells the ends from other columns is that they
share names, and that they make a connected network without self-loops.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sparsegain.envs.readers.graphs.graph import components
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.tables.columns import Column, Evidence, leaders
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE, Pairs, is_link_title, named_ends
from sparsegain.envs.readers.text.table import Table, is_numeric, typical_row
from sparsegain.envs.readers.text.titles import bare, is_counter, is_time
from sparsegain.errors import InputError

_FIGURE_TITLE = re.compile(
    r".*(?:weight|length|capacity|cost|distance|diameter|rating|count|value|flow|time|year).*"
    r"|w|r|x|km|len|dist|kv|mw|mva"
)
_WIDEST = 30  # columns that are compared pair by pair; exports put the ends near the front
# The share of their names that two columns of ends have in common. It is a third for a tree of
# three children to a node, and falls to nothing for a column of small whole weights.
_SHARED = 0.2
_DISTINCT = 0.6  # the least share of rows that are no self-loop or repeat; double circuits lower it
_MARGIN = 5  # points within which a second pair of columns makes the file ambiguous


class _Ends:
    """Two columns, and the network that they would make."""

    def __init__(self, first: Column, second: Column) -> None:
        self.first, self.second, self.columns = first, second, (first.index, second.index)
        self.shared = len(first.names & second.names) / (len(first.names | second.names) or 1)
        self.links = list(zip(first.cells, second.cells, strict=True))
        self.loops = sum(source == target for source, target in self.links)
        self.distinct = len({x for x in self.links if x[0] != x[1]}) >= _DISTINCT * len(self.links)
        nodes: dict[str, int] = {}
        ends = [[nodes.setdefault(name, len(nodes)) for name in link] for link in self.links]
        self.components = 1 + int(components(len(nodes), np.array(ends)).max())

    def evidence(self) -> Evidence:
        """Points fitted to random edge lists, with a misreading penalized more than a refusal."""
        first, second, leading = self.first, self.second, self.columns == (0, 1)
        mixed = first.numeric != second.numeric
        star = self.distinct and not self.loops and self.components == 1 == len(first.names)
        return [
            # Where the columns stand. An id before the ends would be unique.
            (1, leading),
            (5, leading and len(self.links) < 5),
            (6, leading and not first.unique),
            (-10, leading and first.title and is_link_title(first.title)),
            (-8, second.index > first.index + 1),
            (-3, first.index > 1),
            # The names that they share. Words in common are seldom anything but nodes.
            (3, self.shared),
            (3, self.shared >= _SHARED),
            (2, self.shared >= 2 * _SHARED),
            (2, self.shared == 1),
            (18, self.shared and not first.numeric),
            # What each holds. Words beside numbers are a bipartite graph, or ids, or a category.
            (-11, not (_may_be_end(first) and _may_be_end(second))),
            (-2, first.unique),
            (-4, second.unique),
            (2, mixed),
            (-13, mixed and first.unique),
            (-22, mixed and len(first.names) < 3),
            # The network that they make.
            (4, star),
            (-18, not self.distinct),
            (-10, self.loops),
            (-4, self.components > 1),
        ]

    def __str__(self) -> str:
        return ",".join(x.title or str(x.index + 1) for x in (self.first, self.second))


def inferred_ends(pairs: Pairs) -> tuple[int, int]:
    """The pair of columns that leads all others by a margin, or else an error. Adds a note."""
    columns = _columns(pairs.rows, pairs.header)
    if len(columns) < 2:
        return 0, 1
    usual, others = _Ends(*columns[:2]), _later_pairs(columns)
    ids = pairs.header and is_link_title(usual.first.title) and not usual.shared
    if (
        ids
        and not any(x.shared or x.first.numeric == x.second.numeric for x in others)
        and usual.components == len(pairs.rows) > 1
    ):
        raise InputError(
            f"it needs two columns of nodes beside the ids, but has: {listed(pairs.header)}"
        )
    best, *close = leaders([usual, *others], _Ends.evidence, _MARGIN)
    if close:
        one, other = sorted([best, close[0]], key=lambda ends: ends.columns)
        raise InputError(
            f"the ends of the links may be the columns {one} or {other} (line {pairs.rows[0].line}"
            f": {listed(pairs.rows[0].cells)}); say which with --columns FROM,TO[,WEIGHT]"
        )
    if not pairs.header and (best is not usual or any(x.shared >= _SHARED for x in others)):
        pairs.notes.append(
            f"Took the columns {best} as the ends of each link; --columns names others."
        )
    return best.columns


def refuse_log(table: Table) -> None:
    """Refuse samples over time, each of whose numbers would become a node."""
    titles = [row.cells for row in sorted(table.rows + table.comments)[:LONGEST_TITLE]]
    titles = [cells for cells in titles if not any(map(is_numeric, cells))]
    rows = [row for row in table.rows if any(map(is_numeric, row.cells[:_WIDEST]))]
    columns = _columns(rows, []) if rows else []
    named = next(filter(None, map(named_ends, titles)), None)
    if len(columns) <= max(named or (0, 1)):
        return
    ends = _Ends(*(columns[i] for i in named or (0, 1)))
    clocks = {i for cells in titles for i, x in enumerate(cells) if is_time(x) or is_counter(x)}
    clocks |= {column.index for column in columns if column.dated}
    measured = ends.first.fractional or ends.second.fractional
    if named:
        is_log = measured and bool(clocks)
    else:
        timed = not clocks.isdisjoint((0, 1))
        steady = not ends.distinct and ends.first.numeric and sum(x.fractional for x in columns) > 1
        is_log = (timed or measured or steady) and not _is_network(ends, columns, timed)
    if is_log:
        raise InputError(
            f"it looks like a log of samples, not a list of links (line {rows[0].line}: "
            f"{listed(rows[0].cells, most=4)}). To learn from it, run sparsegain train --log FILE "
            "--states A,B --inputs U,V; if it is a network, name its ends with --columns FROM,TO"
        )


def _is_network(usual: _Ends, columns: list[Column], timed: bool) -> bool:
    """Whether two columns make one all the same. Beside a clock, numbers may be whole by chance."""
    sound = usual.distinct and not usual.loops and usual.components == 1
    if sound and usual.shared >= _SHARED and not timed:
        return True  # its nodes are called 1.1, 1.2 and so on
    others = [ends for ends in _later_pairs(columns) if ends.shared]
    return any(not x.first.numeric or (x.shared >= _SHARED and not timed) for x in others)


def _columns(rows: Sequence[Row], header: Sequence[str]) -> list[Column]:
    width = min(len(header) or len(typical_row(rows)), _WIDEST)
    return [Column(rows, i, header[i] if header else "") for i in range(width)]


def _may_be_end(column: Column) -> bool:
    """A few empty cells must not hide an end, since the reader refuses them by their line."""
    figure = column.numeric and _FIGURE_TITLE.fullmatch(bare(column.title))
    filled = 2 * column.cells.count("") < len(column.cells)
    return filled and not (column.fractional or column.dated or figure)


def _later_pairs(columns: list[Column]) -> list[_Ends]:
    """Those that share names, and neighbours, since the ends of a star share none."""
    pairs = (
        _Ends(first, second)
        for first, second in combinations(filter(_may_be_end, columns[1:]), 2)
        if not first.names.isdisjoint(second.names) or second.index == first.index + 1
    )
    return [ends for ends in pairs if ends.distinct]
