"""MATPOWER cases, as .m files and as structs in .mat files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsegain.arrays import Array, as_array
from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.grids.branches import Branch, Grid
from sparsegain.envs.readers.grids.case_statements import CONSTANTS, USED, Variable, Workspace
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import Text
from sparsegain.errors import InputError

_DC_NOTE = "Left out the DC lines, which have no reactance."


def read_matpower(text: Text, options: Options) -> Graph:
    """Each branch in service has the weight 1/|x|, and the slack bus is the ground."""
    workspace = Workspace(text.content, options)
    fields = _case_fields(workspace)
    tables, places, notes = {}, {}, []
    for name in USED:
        if name not in fields:
            continue
        table = fields[name]
        # A common factor of unknown size is lost only where the weights are scaled anyway.
        relative = table.relative if options.weight_scale in (None, "median") else None
        matrix = relative if table.fault else table.matrix
        if matrix is None:
            raise InputError(
                f"line {table.fault} computes the {name} table by more than plain arithmetic, and "
                "code is never run here; write plain tables with MATPOWER's savecase"
            )
        tables[name], places[name] = matrix, table.rows
        if table.fault:
            notes.append(f"Skipped line {table.fault}, which scales all reactances alike.")
        if changes := [line for line in table.changes if line < (table.fault or np.inf)]:
            count = counted(len(changes), "statement")
            notes.append(f"Applied {count} to the {name} table: line {listed(changes)}.")
    graph = _graph(tables, places, options)
    graph.notes += notes + workspace.notes
    if (direct := fields.get("dcline")) and (direct.matrix is None or direct.matrix.size):
        graph.notes.append(_DC_NOTE)
    return graph


def matpower_from_arrays(case: Mapping[str, Any], options: Options) -> Graph:
    """The same from a case's struct, as ``savecase`` writes it to a .mat file."""
    tables = {}
    for name in USED.keys() & case.keys():
        columns = list(USED[name].values())
        table: Any = case[name] if isinstance(case[name], np.ndarray) else np.zeros(1)
        if table.size and (table.ndim != 2 or table.shape[1] <= columns[-1]):
            raise InputError(f"the {name} table needs at least {columns[-1] + 1} columns")
        if table.size:
            as_array(f"the {name} table", table[:, columns])
        tables[name] = table.real.astype(float)
    graph = _graph(tables, {}, options)
    if getattr(case.get("dcline"), "size", 0):
        graph.notes.append(_DC_NOTE)
    return graph


def _case_fields(workspace: Workspace) -> dict[str, Variable]:
    """The fields of the struct that is returned; else of the only case, which may be no struct."""
    structs: dict[str, dict[str, Variable]] = {}
    for key, variable in workspace.variables.items():
        struct, _, name = key.rpartition(".")
        structs.setdefault(struct, {})[name.lower()] = variable
    cases = [struct for struct, fields in structs.items() if fields.keys() & USED.keys()]
    result = workspace.result or "mpc"
    if result in cases:
        return structs[result]
    if result in workspace.variables and (fault := workspace.variables[result].fault):
        return {"bus": Variable(None, fault=fault)}
    whole = [struct for struct in cases if {"bus", "branch"} <= structs[struct].keys()]
    if len(whole) > 1:
        raise InputError("it holds several MATPOWER cases; save one to a file")
    return structs[(whole or cases or [""])[0]]


def _graph(
    tables: Mapping[str, Array], lines: Mapping[str, Sequence[int]], options: Options
) -> Graph:
    for name in ("bus", "branch"):
        if name not in tables:
            raise InputError(f"it has no table mpc.{name}, so it is not a MATPOWER case")
    refuse_many_nodes(len(tables["bus"]), options)

    def rows(name: str, *more: str) -> list[tuple[str, list[float]]]:
        if name not in tables or not tables[name].size:
            return []
        columns = [CONSTANTS[column] - 1 for column in (*USED[name], *more)]
        return [
            (f"line {lines[name][i]}" if lines.get(name) else f"row {i + 1} of {name}", row)
            for i, row in enumerate(tables[name][:, columns].tolist())
        ]

    grid, isolated = Grid(), set()
    for where, (number, kind) in rows("bus"):
        grid.buses.add_node(_bus(number), where)
        if kind == CONSTANTS["REF"]:
            grid.slack.append(_bus(number))
        elif kind == CONSTANTS["NONE"]:
            isolated.add(number)
    for where, (source, target, reactance, status, tap, shift) in rows("branch", "TAP", "SHIFT"):
        live = status != 0 and source not in isolated and target not in isolated
        tapped = tap not in (0, 1) or shift != 0
        grid.branches.append(Branch(_bus(source), _bus(target), reactance, where, live, tapped))
    grid.generators = [_bus(number) for _, (number, status) in rows("gen") if status > 0]
    return grid.graph()


def _bus(number: float) -> str:
    return f"{number:.15g}"
