"""EPANET input files of water networks."""

from __future__ import annotations

import re
import statistics
from collections import defaultdict

from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import Row, Text, finite_number, to_number
from sparsegain.errors import InputError

_NODE_SECTIONS = ("JUNC", "RESE", "TANK")
# Like EPANET, we go by the first four letters of a section's name.
_SECTIONS = {
    *(*_NODE_SECTIONS, "PIPE", "PUMP", "VALV", "STAT", "OPTI", "TITL", "EMIT", "LEAK", "CURV"),
    *("PATT", "ENER", "CONT", "RULE", "DEMA", "QUAL", "REAC", "SOUR", "MIXI", "TIME", "REPO"),
    *("COOR", "VERT", "LABE", "BACK", "TAGS", "ROUG"),
}
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def read_epanet(text: Text, options: Options) -> Graph:
    """A pipe's weight is diameter^2.63 / length^0.54, times its roughness under Hazen–Williams."""
    graph = Graph()
    sections = _sections(text, graph.notes)
    nodes = sorted(row for name in _NODE_SECTIONS for row in sections[name])
    if not nodes:
        raise InputError("it lists no [JUNCTIONS], so it is not an EPANET input file")
    refuse_many_nodes(len(nodes), options)
    for row in nodes:
        graph.add_node(row.cells[0], f"line {row.line}")
    graph.grounds = [row.cells[0] for row in sections["RESE"]]
    closed = _closed_pipes(sections)
    hazen_williams = _is_hazen_williams(sections["OPTI"])
    links = [
        (row, _pipe_weight(row, hazen_williams))
        for row in sections["PIPE"]
        if row.cells[0] not in closed
    ]
    if closed:
        graph.notes.append(f"Left out {counted(len(closed), 'closed pipe')}: {listed(closed)}.")
    if devices := sections["PUMP"] + sections["VALV"]:
        median = statistics.median([weight for _, weight in links] or [1.0])
        links += [(row, median) for row in devices]
        count = counted(len(devices), "pump or valve", "pumps and valves")
        graph.notes.append(f"Gave the pipes' median weight to {count}.")
    for row, weight in links:
        if len(row.cells) < 3:
            raise InputError(f"line {row.line}: a link needs an ID and two nodes")
        graph.add_link(row.cells[1], row.cells[2], weight, f"line {row.line}")
    return graph


def _sections(text: Text, notes: list[str]) -> dict[str, list[Row]]:
    sections: dict[str, list[Row]] = defaultdict(list)
    unknown, current = [], "TITL"
    for number, line in text.lines():
        code = line.partition(";")[0].strip()
        if code.startswith("["):
            current = code[1:].lstrip().upper()[:4]
            if current.startswith("END"):
                break
            if current not in _SECTIONS:
                unknown.append(f"{code} on line {number}")
        elif code and not code.startswith("# "):
            sections[current].append(Row(number, [a or b for a, b in _WORD.findall(code)]))
    else:
        notes.append("The file has no [END]; check that it is not cut short.")
    if unknown:
        notes.append(f"Skipped {counted(len(unknown), 'unknown section')}: {listed(unknown)}.")
    return sections


def _closed_pipes(sections: dict[str, list[Row]]) -> list[str]:
    """The pipes that are closed at the start. [STATUS] overrides a pipe's own line."""
    status = {}
    for row in sections["PIPE"]:
        if row.cells[0] in status:
            raise InputError(f"line {row.line}: the pipe {row.cells[0]!r} is listed twice")
        words = [word for word in row.cells[6:8] if to_number(word) is None]
        status[row.cells[0]] = _status(words[-1] if words else "OPEN", row.line)
    devices = {row.cells[0] for row in sections["PUMP"] + sections["VALV"]}
    for row in sections["STAT"]:
        if len(row.cells) != 2 or not (row.cells[0] in status or row.cells[0] in devices):
            raise InputError(f"line {row.line}: expected the ID of a link and its status")
        if row.cells[0] in status and to_number(row.cells[1]) is None:
            status[row.cells[0]] = _status(row.cells[1], row.line)
    return [pipe for pipe, word in status.items() if word == "CLOSED"]


def _status(word: str, line: int) -> str:
    if word.upper() not in ("OPEN", "CLOSED", "CV"):
        raise InputError(f"line {line}: a pipe's status is OPEN, CLOSED or CV, not {word[:40]!r}")
    return word.upper()


def _is_hazen_williams(settings: list[Row]) -> bool:
    formula = "H-W"
    for row in settings:
        if row.cells[0].upper().startswith("HEADL") and len(row.cells) > 1:
            formula = row.cells[1].upper()
            if formula not in ("H-W", "D-W", "C-M"):
                raise InputError(f"line {row.line}: the head loss formula is H-W, D-W or C-M")
    return formula == "H-W"


def _pipe_weight(row: Row, hazen_williams: bool) -> float:
    if len(row.cells) < 6:
        raise InputError(
            f"line {row.line}: a pipe needs an ID, two nodes, a length, a diameter and a roughness"
        )
    sizes = {"roughness": 1.0}
    names = ("length", "diameter", "roughness")[: 3 if hazen_williams else 2]
    for name, word in zip(names, row.cells[3:], strict=False):
        sizes[name] = finite_number(word, f"the {name}", row.line)
        if not 0 < sizes[name] < 1e50:
            raise InputError(f"line {row.line}: a pipe cannot have the {name} {word}")
    return sizes["roughness"] * sizes["diameter"] ** 2.63 / sizes["length"] ** 0.54
