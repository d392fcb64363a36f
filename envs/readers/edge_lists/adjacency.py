"""Adjacency and Laplacian matrices saved as tables, which an edge list must not be taken for."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.graphs.graph_objects import from_matrix
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.pairs import named_ends
from sparsegain.envs.readers.text.table import Table, is_numeric, to_numbers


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
    # Three or four links with their weights make a square too, but hardly one of these kinds.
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
