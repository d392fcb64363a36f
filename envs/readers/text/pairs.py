"""Tables whose rows each join two names: where they start, and which columns hold the names."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.table import SPREADSHEET_ERROR, Table, is_numeric, may_be_header
from sparsegain.envs.readers.text.titles import folded
from sparsegain.errors import InputError

_NODE = "(?:node|bus|vertex|station)?(?:id|name|label)?"
# The names of the two columns, in lower case and without punctuation.
_ENDS = [
    (re.compile(first), re.compile(second))
    for first, second in (
        ("actuators?", "sensors?"),
        (f"(?:source|src){_NODE}", f"(?:target|tgt|dst|dest|destination|sink){_NODE}"),
        (
            f"{_NODE}(?:from|origin|start|init){_NODE}",
            f"{_NODE}(?:to|dest|destination|end|term){_NODE}",
        ),
        ("(?:node|bus|vertex)0", "(?:node|bus|vertex)1"),
        ("(?:node|bus|vertex|id)[1a]", "(?:node|bus|vertex|id)[2b]"),
        (f"tail{_NODE}", f"head{_NODE}"),
        ("fbus", "tbus"),
        ("u", "v"),
    )
]
LONGEST_TITLE = 30


@dataclass(frozen=True)
class Pairs:
    """The rows under the header, the header if there is one, and the two columns of names."""

    rows: list[Row]
    header: list[str]
    columns: tuple[int, int]
    notes: list[str]

    def ends(self, row: Row) -> tuple[str, str]:
        first, second = (row.cells[i] if i < len(row.cells) else "" for i in self.columns)
        if not (first and second) or any(map(SPREADSHEET_ERROR.fullmatch, (first, second))):
            raise InputError(
                f"line {row.line} does not name both ends of a link: {listed(row.cells)!r}"
            )
        if "\n" in first + second:
            raise InputError(f"line {row.line}: a quoted name runs on into the next line")
        return first, second


def named_ends(cells: list[str]) -> tuple[int, int] | None:
    """The columns that a header calls source and target, or the like."""
    words = [folded(cell) for cell in cells[:200]]
    for patterns in _ENDS:
        first, second = (
            [i for i, word in enumerate(words) if end.fullmatch(word)] for end in patterns
        )
        if first and second:
            return first[0], second[0]
    return None


def find_pairs(table: Table, header: bool | None = None, names: Collection[str] = ()) -> Pairs:
    """Find the header, if any, and skip a title above it. ``names`` are known to be data."""
    rows = table.rows
    top = None if header is False else _named_header(table, names)
    start = top if top is not None else _title_length(rows)
    if start == len(rows):
        raise InputError("no line names the two ends of a link")
    notes = []
    if start:
        title = " ".join(rows[0].cells)[:60]
        notes.append(f"Skipped all before line {rows[start].line} as a title: {title!r}.")
    first, *rest = rows[start:]
    if header is None:
        header = top is not None or _is_header(first, rest, names)
    if not header:
        above = [row.cells for row in table.comments if row.line < first.line][-1:]
        if above and len(above[0]) == len(first.cells) and (columns := named_ends(above[0])):
            return Pairs([first, *rest], above[0], columns, notes)
        return Pairs([first, *rest], [], (0, 1), notes)
    columns = named_ends(first.cells)
    if columns is None:
        numbered = len(first.cells) > 2 and folded(first.cells[0]) in ("", "id", "index", "no")
        columns = (1, 2) if numbered else (0, 1)
        ends = " and ".join(repr(cell) for cell in first.cells[columns[0] : columns[1] + 1])
        notes.append(f"Took line {first.line} as the header, and {ends} as the ends of each link.")
    body = [row for row in rest if row.cells != first.cells]
    if len(body) < len(rest):
        notes.append("Skipped the repeats of the header.")
    return Pairs(body, first.cells, columns, notes)


def _named_header(table: Table, names: Collection[str]) -> int | None:
    """The position of the row that has familiar column names, if there is one."""
    rows = table.rows
    for index, (_, cells) in enumerate(rows[:LONGEST_TITLE]):
        columns = named_ends(cells)
        if not columns or any(map(is_numeric, cells[2:3])):
            continue
        if not may_be_header(cells, rows[-1].cells, table.delimiter):
            continue
        if folded(cells[columns[0]]) in ("actuator", "source", "from"):
            return index
        # Nodes may well be called u and v, or node1 and node2, and then they turn up again.
        ends = {cells[i] for i in columns}
        elsewhere = (cell for row in rows if row.cells != cells for cell in row.cells)
        starts_table = index == 0 or len(rows[index - 1].cells) != len(cells)
        if starts_table and ends.isdisjoint(names) and ends.isdisjoint(elsewhere):
            return index
    return None


def _title_length(rows: list[Row]) -> int:
    """How many rows at the top have one cell, or are words above a table of numbers."""
    length = 0
    while length < len(rows) and sum(map(bool, rows[length].cells)) < 2:
        length += 1
    while length < min(len(rows) - 1, LONGEST_TITLE):
        cells, last = rows[length].cells, rows[-1].cells
        words_above_numbers = not is_numeric(cells[0]) and all(map(is_numeric, last[:2]))
        if not (words_above_numbers and len(cells) != len(last)):
            break
        length += 1
    return length


def _is_header(first: Row, rest: list[Row], names: Collection[str]) -> bool:
    """Whether a first row with no familiar column name is a header all the same."""
    ends = set(first.cells[:2])
    if not rest or not ends.isdisjoint(names):
        return False
    if not ends.isdisjoint(cell for row in rest for cell in row.cells[:2]):
        return False
    for column, cell in enumerate(first.cells):
        below = (row.cells[column] for row in rest if column < len(row.cells))
        if not is_numeric(cell) and column < len(rest[0].cells) and all(map(is_numeric, below)):
            return True
    if names:
        return not re.search(r"\d", "".join(first.cells))  # else a link with mistyped names
    # "0,1,2" above names is what pandas writes for columns that have none.
    counting = first.cells == [str(i) for i in range(len(first.cells))]
    if not (counting and not is_numeric(rest[0].cells[0])) and (
        any(map(is_numeric, first.cells)) or all(len(end) == 1 for end in ends)
    ):
        return False
    raise InputError(
        f"line {first.line} ({listed(first.cells)}) may be a header, or a link that touches no "
        "other; say which with --header or --no-header"
    )
