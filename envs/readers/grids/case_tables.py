"""MATPOWER's tables: the names of their columns, and their rows as a case file writes them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.grids.matlab_syntax import CONTINUED
from sparsegain.envs.readers.text.decoding import finite_number, to_number
from sparsegain.errors import InputError


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# What MATPOWER's functions idx_bus, idx_brch and idx_gen return, in their order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
CONSTANTS = {name: number for names in INDEX_FUNCTIONS.values() for name, number in names.items()}
# The columns that make the network, counted from 0.
USED = {
    table: {name: CONSTANTS[name] - 1 for name in names.split()}
    for table, names in (
        ("bus", "BUS_I BUS_TYPE"),
        ("branch", "F_BUS T_BUS BR_X BR_STATUS"),
        ("gen", "GEN_BUS GEN_STATUS"),
    )
}
# Signs that the words between the spaces of a matrix are not its entries.
_NOT_ONE_WORD_AN_ENTRY = re.compile(r"[\[\]:]|[-+*/^(][\s,]|\s\.?[*/^)]")
_ROW_OF_NAME = re.compile(r"(?:^|[;\n])\s*[A-Za-z]")


def is_sound(table: str, matrix: Array | None) -> bool:
    """Whether all the columns that make the network are there, and known."""
    columns = list(USED[table].values())
    if matrix is None or not matrix.size:
        return matrix is not None
    return matrix.shape[1] > max(columns) and bool(np.isfinite(matrix[:, columns]).all())


def written_rows(table: str | None, code: str, line: int) -> tuple[Array, list[int]] | None:
    """A matrix of plain numbers with the line of each row, or None for any other expression.

    This is many times quicker than parsing it, and names the line of a typo in one of ``USED``.
    """
    body = code[1:-1]
    if code[:1] + code[-1:] != "[]" or _NOT_ONE_WORD_AN_ENTRY.search(body):
        return None
    if _ROW_OF_NAME.search(body):
        return None
    used = USED.get(table or "", {})
    rows, lines = [], []
    width = 0
    for number, cells in _rows(body, line):
        width = width or max(len(cells), max(used.values(), default=0) + 1)
        try:
            values = list(map(float, cells))
        except ValueError:
            if table is None:
                return None
            values = [math.nan if (x := to_number(cell)) is None else x for cell in cells]
        if len(cells) != width:
            if table is None:
                return None
            raise InputError(
                f"line {number}: this row of the {table} table has {len(cells)} columns, "
                f"where {width} were expected"
            )
        for name, column in used.items():
            if not math.isfinite(values[column]):
                finite_number(cells[column], name, number)
        rows.append(values)
        lines.append(number)
    return np.array(rows, dtype=float).reshape(len(rows), width), lines


def _rows(body: str, line: int) -> Iterator[tuple[int, list[str]]]:
    for text in body.split("\n"):
        for row in text.split(";"):
            if cells := row.replace(",", " ").split():
                yield line, cells
        line += 1 + text.count(CONTINUED)
