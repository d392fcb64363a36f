"""Edge lists and adjacency matrices, as delimited text or as a sheet of a workbook."""

from __future__ import annotations

import re
import unicodedata
from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.edge_lists.layout import LinkLayout, header_test, link_layout
from sparsegain.envs.readers.graphs.graph import Graph, components, from_matrix, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.blocks import Block, blocks, first_lines
from sparsegain.envs.readers.text.decoding import Row, Text
from sparsegain.envs.readers.text.pairs import named_ends
from sparsegain.envs.readers.text.table import (
    Table,
    checked_decimal,
    is_numeric,
    read_table,
    to_numbers,
    wrong_width,
)
from sparsegain.errors import TooLargeError

_HEAD = 10_000  # lines that settle the layout: a whole network of middle size, or a whole matrix
_BLOCK = 100_000  # lines whose cells are held at once: about 30 MB
_SPARE_COLUMNS = 8  # enough to count the cells of a row with a few stray commas
# A whole number that was saved as a float, such as 7.0 or 7e+00.
_FLOAT_ID = re.compile(r"\d{1,15}\.0+|\d(?:\.\d+)?[eE]\+?(?:0?\d|1[0-4])")


@dataclass
class _Links:
    """The rows so far: the positions of their ends among the spellings, their weights and lines."""

    spellings: dict[str, int] = field(default_factory=lambda: defaultdict(count().__next__))
    ends: array[int] = field(default_factory=lambda: array("q"))
    weights: list[str] = field(default_factory=list)
    lines: array[int] = field(default_factory=lambda: array("q"))
    comments: list[int] = field(default_factory=list)
    repeated_header: bool = False

    def add(self, block: Block, layout: LinkLayout) -> None:
        pairs = layout.pairs
        if pairs.header and pairs.header[-1] in block.column(len(pairs.header) - 1):
            rows = [row for row in block.rows() if row.cells != pairs.header]
            self.repeated_header |= len(rows) < len(block.lines)
            block = block.only(rows)
        names = [""] * (2 * len(block.lines))
        names[::2], names[1::2] = map(block.column, pairs.columns)
        # Whatever fails these quick tests is looked at row by row, to name its line.
        if not all(names) or "#" in (joined := "".join(names)) or "\n" in joined:
            for row in block.rows():
                pairs.ends(row)
        if any(map(any, block.columns[layout.width :])) and not layout.open_ended:
            _refuse_long_rows(block, layout)
        self.ends.extend(map(self.spellings.__getitem__, names))
        self.weights += layout.weight_cells(block)
        self.lines.extend(block.lines)
        self.comments += block.comments


def read_edge_list(text: Text, options: Options) -> Graph:
    """Nodes are in the order in which they first appear."""
    checked_decimal(options.decimal)
    head = replace(text, content=first_lines(text.content, _HEAD))
    table = read_table(head, header_test(options))
    may_be_matrix = options.header is None and options.columns is None
    if may_be_matrix and (matrix := read_adjacency(table, options)):
        return matrix
    layout = link_layout(table, options)
    links = _Links()
    first, widest = layout.pairs.rows[0].line, layout.width + _SPARE_COLUMNS
    for block in blocks(text, table.delimiter, first, _BLOCK, widest):
        links.add(block, layout)
        try:
            refuse_many_nodes(len(links.spellings), options)
        except TooLargeError as error:
            part = f"in its first {block.read_to:,} lines alone, " if block.read_to else ""
            raise TooLargeError(f"{part}{error}") from None
    graph = _graph(links, layout, options)
    if links.repeated_header:
        graph.notes.append("Skipped the repeats of the header.")
    above = (row.line for row in table.comments if table.rows[0].line < row.line < links.lines[0])
    if among := [*above, *links.comments]:
        graph.notes.append(
            f"Skipped {counted(len(among), 'comment')} among the links, from line {among[0]}."
        )
    graph.notes += _notes_on_names(list(graph.nodes))
    return graph


def _graph(links: _Links, layout: LinkLayout, options: Options) -> Graph:
    graph = Graph(notes=layout.pairs.notes)
    if layout.attribute is not None:
        graph.weight_source = f"each link's attribute {layout.attribute!r}"
    elif layout.weight is not None:
        title = "".join(layout.pairs.header[layout.weight : layout.weight + 1])
        graph.weight_source = f"the column {repr(title) if title else layout.weight + 1}"
    nodes = graph.nodes
    position = [nodes.setdefault(name, len(nodes)) for name in _names(list(links.spellings))]
    ends = np.array(position)[np.asarray(links.ends)].reshape(-1, 2)
    weights = layout.weights(links.weights, links.lines, options.decimal, graph.notes)
    for row in np.flatnonzero(weights < 0):
        if ends[row, 0] != ends[row, 1]:
            source, target = (list(nodes)[i] for i in ends[row])
            graph.add_link(source, target, weights[row], f"line {links.lines[row]}")  # refuses it
    if options.ground is None and len(ends) > _BLOCK:
        # Each component has one ground. Counting states here refuses a long list before the merge.
        free = len(nodes) - 1 - int(components(len(nodes), ends[weights > 0]).max())
        options.require_states(
            free * (2 if options.dynamics == "swing" and not options.nodes else 1)
        )
    graph.links = list(zip(*ends.T.tolist(), weights.tolist(), strict=True))
    return graph


def _refuse_long_rows(block: Block, layout: LinkLayout) -> None:
    """Without a header, words may follow a weight, but no number: it may be its decimals."""
    width, strict = layout.width, bool(layout.pairs.header) or layout.width < 3
    for line, cells in block.rows():
        if any(cells[width:]) and (strict or is_numeric(cells[width])):
            raise wrong_width(line, len(cells), width, layout.delimiter)


def _names(spellings: list[str]) -> list[str]:
    """The name of each spelling's node: 7.0 and 7 are one node if all are whole numbers."""
    floats = (name for name in spellings if not name.isdecimal())
    if not all(_FLOAT_ID.fullmatch(name) and float(name).is_integer() for name in floats):
        return spellings
    return [name if name.isdecimal() else str(int(float(name))) for name in spellings]


def _notes_on_names(names: list[str]) -> list[str]:
    """Notes on names that are kept as they are, but may be typos."""
    notes = []
    plain = {name: name.lstrip("0") if name.isdecimal() else _plain(name) for name in names}
    counts = Counter(plain.values())
    if alike := [name for name in names if counts[plain[name]] > 1]:
        notes.append(f"Kept apart nodes whose names are nearly the same: {listed(alike)}.")
    words = [name for name in names if not name.isdecimal()]
    if words and 4 * len(words) <= len(names):
        notes.append(f"The nodes are numbers, except for: {listed(words)}.")
    elif missing := [name for name in words if plain[name] in ("nan", "n/a", "null", "none")]:
        notes.append(f"Took as the names of nodes, not as missing values: {listed(missing)}.")
    return notes


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".").lstrip("0")


def read_adjacency(table: Table, options: Options) -> Graph | None:
    """The network, if the table is a square matrix with or without names along its edges."""
    if len(table.rows) < 3:
        return None
    names, rows = _without_names(table.rows)
    size = len(rows)
    if size < 3 or not all(len(cells) == size and all(map(is_numeric, cells)) for _, cells in rows):
        return None
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    entries = to_numbers(cells, "an entry", table.delimiter, options.decimal)
    matrix = np.reshape(entries, (size, size))
    # A few weighted links make a square too, but seldom a Laplacian or a zero diagonal.
    laplacian = (matrix == matrix.T).all() and (matrix < 0).any()
    if size < 5 and matrix.diagonal().any() and not laplacian:
        return None
    options.refuse(["weight"], "an adjacency matrix")
    graph = from_matrix(sparse.coo_array(matrix), options, first=1)
    if names:
        graph.nodes = {}
        for name in names:
            graph.add_node(name, f"line {table.rows[0].line}")
    note = f"Read the table as a {size} × {size} matrix; --no-header reads it as a list of links."
    graph.notes.insert(0, note)
    return graph


def _without_names(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The names along the top, and perhaps again down the side, and the rows without them."""
    top, body = rows[0].cells, rows[1:]
    side = [row.cells[0] for row in body]
    if top == side or (top[1:] == side and not is_numeric(top[0])):
        if len(body[0].cells) == len(side) + 1:
            return side, [Row(row.line, row.cells[1:]) for row in body]
    elif len(top) == len(body) and not any(map(is_numeric, top)) and not named_ends(top):
        return top, body
    return [], rows
