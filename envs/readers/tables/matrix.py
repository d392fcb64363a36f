"""A matrix saved as a table, perhaps with names above and to the left of its numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.table import Table, is_numeric, to_numbers
from sparsegain.envs.readers.text.titles import folded
from sparsegain.errors import InputError

CORNERS = ("node", "bus", "name", "state", "input", "actuator", "actuatorsensor")


class LabelledMatrix(NamedTuple):
    """The numbers, and the names of their rows and columns: an empty list where there are none."""

    entries: Array
    rows: list[str]
    columns: list[str]


def labelled_matrix(table: Table, decimal: str | None = None) -> LabelledMatrix:
    rows, header, side = table.rows, [], []
    while rows and _is_heading(rows[0], rows[-1]):
        header, rows = rows[0].cells, rows[1:]
    if {"actuator", "sensor"} <= {folded(cell) for cell in header}:
        raise InputError("it is a list of links, not a matrix; the gain itself is in gain.npy")
    if not rows:
        raise InputError("it holds no row of numbers")
    numbered = len(header) == len(rows[0].cells) and any(map(str.isdecimal, header))
    if header[:1] == [""] or numbered or not any(is_numeric(row.cells[0]) for row in rows):
        side = [row.cells[0] for row in rows]
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width or not width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} numbers, but line {rows[0].line} has {width}"
            )
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    entries = np.reshape(to_numbers(cells, "each entry", table.delimiter, decimal), (-1, width))
    return LabelledMatrix(entries, side, header[-width:] if len(header) - width in (0, 1) else [])


def _is_heading(row: Row, last: Row) -> bool:
    """Whether a row has no number, a corner before names, or is a title above numbers."""
    numeric = [is_numeric(cell) for cell in row.cells]
    if not any(numeric):
        return True
    if row is not last and (not row.cells[0] or folded(row.cells[0]) in CORNERS):
        # Whole numbers may be names. Fractions are entries, of which the first is missing.
        labelled = not is_numeric(last.cells[0])
        return labelled or all(cell.isdecimal() or not is_numeric(cell) for cell in row.cells)
    return len(numeric) != len(last.cells) and not numeric[0] and is_numeric(last.cells[0])
