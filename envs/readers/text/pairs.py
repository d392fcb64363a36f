"""Tables whose rows each join two names: where they start, and which columns hold the names."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass

from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.table import (
    SPREADSHEET_ERROR,
    Table,
    is_numeric,
    may_be_header,
    typical_row,
)
from sparsegain.envs.readers.text.titles import folded
from sparsegain.errors import InputError

_NOUN = (
    "(?:nodes?|bus|busbar|vertex|(?:sub)?station|junction|manhole|mh|structure|pole|point|terminal"
    "|site|city|zone|stop|airport|tank|knoten|noeud|nodo)"
)
_NODE = f"{_NOUN}?(?:id|name|label|no|nr|num|number|code|key|idx|index)?"
_SURE_NODE = f"(?:{_NOUN}(?:id|name|no|nr)?|id)"
# Words that mean the two ends, alone or before or after a noun for a node.
_WORDS = (
    ("source|src", "target|tgt|dst|dest|destination|sink"),
    ("from|fr|origin|orig|start|init|begin", "to|dest|destination|end|term"),
    ("sending|sendingend|sender", "receiving|receivingend|receiver"),
    ("upstream|inlet", "downstream|outlet"),
    ("von|anfang|anfangs", "nach|bis|zu|ende|end"),
    ("origen|origine|desde", "destino|destination|hasta"),
    ("tail", "head"),
    ("parent", "child"),
)
# Marks that mean them only beside such a noun.
_MARKS = (("0", "1"), ("1", "2"), ("a", "b"), ("i", "j"), ("f", "t"), ("us|up", "ds|dn|down"))
# The titles of the two columns, in lower case and without punctuation, the surest first.
# They are compiled when they are first needed, since all of them take 50 ms.
_ENDS: list[Sequence[str]] = [
    ("actuators?", "sensors?"),
    ("source", "target"),
    *([f"(?:{x}){_NOUN}{_NODE}|{_NOUN}{_NODE}(?:{x}){_NODE}" for x in pair] for pair in _WORDS),
    *([f"(?:{x}){_NODE}|{_NODE}(?:{x})" for x in pair] for pair in _WORDS[:1]),
    *([f"{_NODE}(?:{x}){_NODE}" for x in pair] for pair in [("from", "to")]),
    *([f"(?:{x}){_NOUN}(?:id)?|{_SURE_NODE}(?:{x})(?:id)?" for x in pair] for pair in _MARKS),
    *([f"{_NODE}(?:{x}){_NODE}" for x in pair] for pair in _WORDS),
    ("u", "v"),
    ("s", "t"),
]
_LINK_TITLE = re.compile(
    r"(?:line|link|edge|arc|pipe|branch|segment|section|circuit|cable|conduit|road|reach|asset"
    r"|feature|facility|object|row|record|leitung|kante|ligne|ogc|[fgou]|uu)?"
    r"(?:f?id|no|nr|num|number|name|code|key|idx|index|ref|label)?|unnamed0"
)
_DIGIT = re.compile(r"\d")
LONGEST_TITLE = 30  # rows above a header; room for a long title block


@dataclass(frozen=True)
class Pairs:
    """The rows under the header, the header if there is one, and the two columns of names."""

    rows: list[Row]
    header: list[str]
    columns: tuple[int, int]
    notes: list[str]
    header_line: int = 0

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
    words = {
        i: word for i, cell in enumerate(cells[:200]) if not (word := folded(cell)).isdecimal()
    }
    for titles in _ENDS:
        patterns = map(re.compile, titles)
        first, second = ([i for i in words if end.fullmatch(words[i])] for end in patterns)
        # Of several, those of one kind: from_id goes with to_id, not with to_name.
        pairs = [(i, j) for i in first[:1] for j in second if i != j]
        if pairs:
            return max(pairs, key=lambda pair: len({words[i][-2:] for i in pair}) == 1)
    return None


def is_link_title(title: str) -> bool:
    """Whether a title, which may be empty, is that of the links' own ids."""
    return bool(_LINK_TITLE.fullmatch(folded(title)))


def find_pairs(
    table: Table,
    header: bool | None = None,
    names: Container[str] = (),
    header_line: int | None = None,
) -> Pairs:
    """Find the header, if any, and skip a title above it. ``names`` are known to be data."""
    rows = sorted([*table.rows, *(row for row in table.comments if row.line == header_line)])
    top: int | None
    if header_line is not None:
        top = [row.line for row in rows].index(header_line)
    else:
        top = None if header is False else _named_header(table, names)
    start = top if top is not None else _title_length(rows)
    if start == len(rows):
        raise InputError("no line names the two ends of a link")
    notes = table.title_notes(rows[start].line)
    first, *rest = rows[start:]
    if header is None:
        header = top is not None or _is_header(first, rest, names)
    if not header:
        above = [row for row in table.comments if row.line < first.line][-1:]
        for line, cells in above:
            if len(cells) == len(first.cells) and (columns := named_ends(cells)):
                return Pairs([first, *rest], cells, columns, notes, line)
        return Pairs([first, *rest], [], (0, 1), notes)
    columns = named_ends(first.cells)
    if columns is None:
        numbered = len(first.cells) > 2 and folded(first.cells[0]) in ("", "id", "index", "no")
        columns = (1, 2) if numbered else (0, 1)
        if names:  # for a network, what the columns hold is still to be looked at
            ends = " and ".join(repr(cell) for cell in first.cells[columns[0] : columns[1] + 1])
            notes.append(f"Took line {first.line} as the header, and {ends} as each link's ends.")
    body = [row for row in rest if row.cells != first.cells]
    return Pairs(body, first.cells, columns, notes, first.line)


def _named_header(table: Table, names: Container[str]) -> int | None:
    """The position of the row that has familiar column names, if there is one."""
    rows = table.rows
    for index, (_, cells) in enumerate(rows[:LONGEST_TITLE]):
        columns = named_ends(cells)
        if not columns or any(map(is_numeric, cells[: max(*columns, 2) + 1])):
            continue
        if not may_be_header(cells, rows[-1].cells, table.delimiter):
            continue
        if folded(cells[columns[0]]) in ("actuator", "source", "from"):
            return index
        # Nodes may well be called u and v, or node1 and node2, and then they turn up again.
        ends = {cells[i] for i in columns}
        elsewhere = (cell for row in rows if row.cells != cells for cell in row.cells)
        starts_table = index == 0 or len(rows[index - 1].cells) != len(cells)
        if starts_table and not any(end in names for end in ends) and ends.isdisjoint(elsewhere):
            return index
    return None


def _title_length(rows: list[Row]) -> int:
    """How many rows at the top have one cell, or are words above a table of numbers."""
    length = 0
    while length < len(rows) and sum(map(bool, rows[length].cells)) < 2:
        length += 1
    while length < min(len(rows) - 1, LONGEST_TITLE):
        cells, last = rows[length].cells, typical_row(rows[length + 1 :])
        words_above_numbers = not is_numeric(cells[0]) and all(map(is_numeric, last[:2]))
        if not (words_above_numbers and len(cells) != len(last)):
            break
        length += 1
    return length


def _is_header(first: Row, rest: list[Row], names: Container[str]) -> bool:
    """Whether a first row with no familiar column name is a header all the same."""
    ends = set(first.cells[:2])
    if not rest or any(end in names for end in ends):
        return False
    if not ends.isdisjoint(cell for row in rest for cell in row.cells[:2]):
        return False
    # The ends may follow an id, and a title is not found again among the names below.
    words = {cell for cell in first.cells[1:4] if cell and not is_numeric(cell)}
    if not words.isdisjoint(
        cell for row in rest if row.cells != first.cells for cell in row.cells[1:4]
    ):
        return False
    if len(first.cells) > 2 and is_link_title(first.cells[0]) and len(words) > 1:
        return True
    if first.cells[0] and all(map(is_numeric, first.cells[1:] or first.cells)):
        return False
    for column, cell in enumerate(first.cells):
        below = (row.cells[column] for row in rest if column < len(row.cells))
        if not is_numeric(cell) and column < len(rest[0].cells) and all(map(is_numeric, below)):
            return True
    for column, cell in enumerate(first.cells):
        below = ("".join(row.cells[column : column + 1]) for row in rest)
        if cell and len(rest) > 2 and not _DIGIT.search(cell) and all(map(_DIGIT.search, below)):
            return True  # a word above codes such as L1, L2
    if names:
        return not _DIGIT.search("".join(first.cells))  # else a link with mistyped names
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
