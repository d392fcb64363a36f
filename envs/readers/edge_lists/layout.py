"""Where an edge list keeps its ends and its weights.

The first column is often an id of the link. Where no familiar title says so, the ends are told
from other columns by sharing names, and by making a connected network without self-loops.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.graphs.graph import components
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.tables.columns import Column, Evidence, leaders
from sparsegain.envs.readers.text.blocks import Block
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.pairs import (
    LONGEST_TITLE,
    Pairs,
    find_pairs,
    is_link_title,
    named_ends,
)
from sparsegain.envs.readers.text.table import Table, column_numbers, is_numeric, typical_row
from sparsegain.envs.readers.text.titles import (
    bare,
    find_column,
    is_counter,
    is_time,
    option_names,
    title_test,
)
from sparsegain.envs.readers.text.workbook import HeaderTest
from sparsegain.errors import InputError

_WEIGHT = re.compile(r"\W*(?:(?:edge|link)[\W_]*)?(?:weights?|w)\s*(?:[(\[].*)?", re.IGNORECASE)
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


@dataclass(frozen=True)
class LinkLayout:
    """Weights are in the column ``weight``, or all 1, or an ``attribute`` of each row's dictionary.

    That is the "{'weight': 2.5}" that networkx.write_edgelist puts after each pair, whose rows
    are ``open_ended``: of any width.
    """

    pairs: Pairs
    delimiter: str
    width: int
    weight: int | None = None
    attribute: str | None = None
    open_ended: bool = False

    def weight_cells(self, block: Block) -> Sequence[str]:
        if self.attribute is not None:
            entry = re.compile(
                rf"""['"]{re.escape(self.attribute)}['"]: *(?:np\.\w+\()?([^,)}}]*)"""
            )
            found = (entry.search(",".join(cells[2:])) for _, cells in block.rows())
            return [match[1] if match else "" for match in found]
        cells = [] if self.weight is None else block.column(self.weight)
        return [cell.split(" #")[0].strip() for cell in cells] if "#" in "".join(cells) else cells

    def weights(
        self, cells: list[str], lines: Sequence[int], decimal: str | None, notes: list[str]
    ) -> Array:
        if self.attribute is not None:
            if self.attribute != "weight" and not any(cells):
                raise InputError(f"no link has the attribute {self.attribute!r}")
            if missing := cells.count(""):
                count = counted(missing, "link")
                notes.append(f"Gave the weight 1 to {count} with no {self.attribute!r}.")
            return column_numbers([cell or "1" for cell in cells], lines, "the weight", " ", ".")
        if self.weight is None:
            return np.ones(len(lines))
        return column_numbers(cells, lines, "the weight", self.delimiter, decimal)


def header_test(options: Options) -> HeaderTest:
    """Whether a row has the titles of --columns, or else familiar ones."""
    given = _given_columns(options)
    return named_ends if all(map(str.isdecimal, given)) else title_test(given)


def link_layout(table: Table, options: Options) -> LinkLayout:
    """The layout of an edge list, from its first lines."""
    given = _given_columns(options)
    if not given:
        _refuse_log(table)
    pairs = _pairs(table, given, options)
    header = pairs.header
    width = len(header or pairs.rows[0].cells)
    if any(_WEIGHT.fullmatch(title) for i, title in enumerate(header) if i in pairs.columns):
        raise InputError(f"it needs two columns of nodes, but has: {listed(header)}")
    layout = LinkLayout(pairs, table.delimiter, width)
    if not header and "".join(pairs.rows[0].cells[2:]).startswith("{"):
        attribute = "".join(given[2:]) or options.weight or "weight"
        return replace(layout, attribute=None if options.unweighted else attribute, open_ended=True)
    weight = None if options.unweighted else _weight_column(pairs, width, given, options.weight)
    titles = header or [str(i + 1) for i in range(width)]
    unused = [
        title for i, title in enumerate(titles) if i not in (*pairs.columns, weight) and title
    ]
    if unused and weight is None and not options.unweighted:
        pairs.notes.append(
            f"Every link has the weight 1; --weight can name a column: {listed(unused)}."
        )
    elif unused:
        pairs.notes.append(f"Did not use {counted(len(unused), 'column')}: {listed(unused)}.")
    return replace(layout, weight=weight)


def _given_columns(options: Options) -> list[str]:
    if options.columns is None:
        return []
    names = option_names(options.columns, "--columns")
    if len(names) not in (2, 3):
        raise InputError(f"--columns takes FROM,TO or FROM,TO,WEIGHT, not {options.columns!r}")
    if len(names) == 3:
        options.refuse(["weight", "unweighted"], "an edge list whose --columns name its weights")
    return names


def _pairs(table: Table, given: list[str], options: Options) -> Pairs:
    header_line = None
    if not all(map(str.isdecimal, given)) and options.header is not False:
        hits = title_test(given)
        best = max(sorted(table.rows + table.comments)[:LONGEST_TITLE], key=lambda x: hits(x.cells))
        header_line = best.line if hits(best.cells) else None
    pairs = find_pairs(table, options.header, header_line=header_line)
    if not pairs.rows:
        raise InputError("it has a header but no links")
    first, *rest = pairs.rows
    counting = first.cells == [str(i) for i in range(len(first.cells))]
    if counting and options.header is None and any(row.cells[:2] == ["0", "1"] for row in rest):
        pairs.notes.append(
            f"Took line {first.line} as a link; if pandas wrote it as the titles, give --header."
        )
    if given:
        width = len(pairs.header or pairs.rows[0].cells)
        source, target = (find_column(pairs.header, width, name, "--columns") for name in given[:2])
        if source == target:
            raise InputError("--columns names one column as both ends")
        return replace(pairs, columns=(source, target))
    if named_ends(pairs.header):
        return pairs
    pairs = replace(pairs, columns=_inferred_ends(pairs))
    if pairs.header:
        ends = " and ".join(repr("".join(pairs.header[i : i + 1])) for i in pairs.columns)
        pairs.notes.append(
            f"Took line {pairs.header_line} as the header, and {ends} as the ends of each link; "
            "--columns names others."
        )
    return pairs


def _weight_column(pairs: Pairs, width: int, given: list[str], wanted: str | None) -> int | None:
    option, wanted = ("--columns", given[2]) if given[2:] else ("--weight", wanted)
    if wanted is not None:
        column = find_column(pairs.header, width, str(wanted), option)
        if column in pairs.columns:
            raise InputError(f"{option}: the column {wanted!r} holds nodes, not weights")
        return column
    if not pairs.header:
        after = max(pairs.columns) + 1
        numbers = (is_numeric(cell) for row in pairs.rows for cell in row.cells[after : after + 1])
        return after if not given and any(numbers) else None
    matches = [i for i, title in enumerate(pairs.header) if _WEIGHT.fullmatch(title)]
    if len(matches) > 1:
        raise InputError(
            f"columns {listed([i + 1 for i in matches])} all claim to hold the weights; "
            "give the number of one with --weight"
        )
    return matches[0] if matches else None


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


def _inferred_ends(pairs: Pairs) -> tuple[int, int]:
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


def _refuse_log(table: Table) -> None:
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
