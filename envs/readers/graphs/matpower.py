"""MATPOWER cases. The file is parsed as data and never run."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegain.arrays import as_array
from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted
from sparsegain.envs.readers.text.decoding import Text, finite_number
from sparsegain.errors import InputError

# The columns that matter, by their names in MATPOWER's CASEFORMAT and counted from 1.
_COLUMNS = {
    "bus": {"BUS_I": 1, "BUS_TYPE": 2},
    "branch": {"F_BUS": 1, "T_BUS": 2, "BR_X": 4, "BR_STATUS": 11},
    "gen": {"GEN_BUS": 1, "GEN_STATUS": 8},
}
_SLACK, _ISOLATED = 3, 4

_TABLE = r"(?<![\w.])(?:\w{1,63}\.)?(bus|branch|gen)"
_ASSIGNMENT = re.compile(_TABLE + r"\s*=(?!=)\s*(\[?)", re.IGNORECASE)
_CHANGE = re.compile(_TABLE + r" *(\([^=;\n]{1,200}\)) *=(?!=)([^;\n]*)")
_STRING_OR_COMMENT = re.compile(r"""(?<![\w\])])'[^']*'|"[^"]*"|[%#].*|(\.\.\.).*""")
# Stands for the end of a line that "..." continues, so that line numbers stay right.
_CONTINUED = "\f"


@dataclass(frozen=True)
class _Row:
    where: str
    values: list[float]


def read_matpower(text: Text, options: Options) -> Graph:
    """Each branch in service has the weight 1/|x|, and the slack bus is the ground."""
    code = "".join(_code_lines(text))
    tables: dict[str, list[_Row]] = {}
    for found in _ASSIGNMENT.finditer(code):
        name, line = found[1].lower(), _line_at(code, found.end())
        end = code.find("]", found.end())
        if name in tables or not found[2]:
            raise InputError(_needs_matlab(line, name))
        if end < 0 or "=" in code[found.end() : end]:
            raise InputError(f"line {line}: the {name} table has no closing ]; is it cut short?")
        if code[end + 1 : end + 80].lstrip(" \t")[:1] not in ("", ";", ",", "\n"):
            raise InputError(_needs_matlab(_line_at(code, end), name))
        tables[name] = list(_rows(name, code[found.end() : end], line))
        if name == "bus":
            refuse_many_nodes(len(tables[name]), options)
    graph = _graph(tables)
    if changes := list(_CHANGE.finditer(code)):
        for change in changes:
            if not _is_harmless(*change.groups()):
                raise InputError(_needs_matlab(_line_at(code, change.start()), change[1]))
        skipped = counted(len(changes), "MATLAB statement")
        graph.notes.append(f"Skipped {skipped} with no effect on the relative weights.")
    if re.search(r"\.dcline\s*=\s*\[\s*\d", code):
        graph.notes.append("Left out the DC lines, which have no reactance.")
    return graph


def matpower_from_arrays(case: Mapping[str, Any]) -> Graph:
    """The same from a case's struct, as ``savecase`` writes it to a .mat file."""
    tables = {}
    for name in _COLUMNS.keys() & case.keys():
        columns = np.array(list(_COLUMNS[name].values())) - 1
        table = np.atleast_2d(case[name])
        if table.ndim != 2 or table.shape[1] <= columns[-1]:
            raise InputError(f"the {name} table needs at least {columns[-1] + 1} columns")
        rows = as_array(f"the {name} table", table[:, columns]).tolist()
        tables[name] = [_Row(f"row {i} of {name}", row) for i, row in enumerate(rows, start=1)]
    return _graph(tables)


def _graph(tables: Mapping[str, list[_Row]]) -> Graph:
    for name in ("bus", "branch"):
        if name not in tables:
            raise InputError(f"it has no table mpc.{name}, so it is not a MATPOWER case")
    graph = Graph()
    for row in tables["bus"]:
        graph.add_node(_bus(row.values[0]), row.where)
    graph.grounds = [_bus(row.values[0]) for row in tables["bus"] if row.values[1] == _SLACK]
    isolated = {row.values[0] for row in tables["bus"] if row.values[1] == _ISOLATED}
    out_of_service = negative = 0
    for row in tables["branch"]:
        source, target, reactance, status = row.values
        if status == 0 or source in isolated or target in isolated:
            out_of_service += 1
        elif reactance == 0:
            raise InputError(
                f"{row.where}: the branch from bus {_bus(source)} to {_bus(target)} has zero "
                "reactance, so its weight 1/|x| is infinite; give it a small one"
            )
        else:
            negative += reactance < 0
            graph.add_link(_bus(source), _bus(target), 1 / abs(reactance), row.where)
    if generators := [_bus(row.values[0]) for row in tables.get("gen", []) if row.values[1] > 0]:
        graph.groups["generators"] = generators
    if out_of_service:
        graph.notes.append(
            f"Left out {counted(out_of_service, 'branch', 'branches')} not in service."
        )
    if negative:
        graph.notes.append(f"Took the absolute value of {counted(negative, 'negative reactance')}.")
    return graph


def _code_lines(text: Text) -> Iterator[str]:
    """Each line without its comment and strings."""
    depth = 0
    for line in text.content.replace(_CONTINUED, " ").split("\n"):
        depth += line.strip() == "%{"
        code = "" if depth else _STRING_OR_COMMENT.sub(lambda found: found[1] or "", line)
        depth -= depth > 0 and line.strip() == "%}"
        yield code[:-3] + _CONTINUED if code.endswith("...") else code + "\n"


def _rows(name: str, body: str, line: int) -> Iterator[_Row]:
    columns = _COLUMNS[name]
    least, width = max(columns.values()), None
    for statement in body.split("\n"):
        for cells in filter(None, (row.replace(",", " ").split() for row in statement.split(";"))):
            width = width or max(len(cells), least)
            if len(cells) != width:
                raise InputError(
                    f"line {line}: this row of the {name} table has {len(cells)} columns, "
                    f"where {width} were expected"
                )
            values = [finite_number(cells[i - 1], key, line) for key, i in columns.items()]
            yield _Row(f"line {line}", values)
        line += 1 + statement.count(_CONTINUED)


def _is_harmless(table: str, index: str, value: str) -> bool:
    """Whether a statement sets only unused columns, or converts all reactances alike."""
    rows, _, columns = (
        index[1:-1].rpartition(",") if "[" not in index else index[1:-1].partition(",")
    )
    named = set(re.findall(r"\w+|:", columns))
    if not rows or not all(word.isdigit() or word.isupper() for word in named):
        return False
    used = {key for key, i in _COLUMNS[table].items() if key in named or str(i) in named}
    if not used:
        return value.strip() != "[]"
    scaling = re.fullmatch(rf"(?:\w+\.)?branch{re.escape(index)} *[*/](.*)", value.strip())
    uniform = scaling is not None and "branch" not in scaling[1] and rows.strip() == ":"
    return used == {"BR_X"} and uniform


def _needs_matlab(line: int, table: str) -> str:
    return (
        f"line {line} computes the {table} table, and code is never run here; "
        "write plain tables with MATPOWER's savecase"
    )


def _line_at(code: str, position: int) -> int:
    return code.count("\n", 0, position) + code.count(_CONTINUED, 0, position) + 1


def _bus(number: float) -> str:
    return f"{number:.15g}"
