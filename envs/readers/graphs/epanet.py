"""EPANET input files of water networks."""

from __future__ import annotations

import re
import statistics
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import Row, Text, finite_number, to_number
from sparsegain.envs.readers.text.table import quoted_words
from sparsegain.errors import InputError

_NODE_SECTIONS = ("JUNC", "RESE", "TANK")
# Like EPANET, we go by the first four letters of a section's name.
_SECTIONS = {
    *(*_NODE_SECTIONS, "PIPE", "PUMP", "VALV", "STAT", "OPTI", "TITL", "EMIT", "LEAK", "CURV"),
    *("PATT", "ENER", "CONT", "RULE", "DEMA", "QUAL", "REAC", "SOUR", "MIXI", "TIME", "REPO"),
    *("COOR", "VERT", "LABE", "BACK", "TAGS", "ROUG"),
}
# SWMM's files have the same suffix and also [JUNCTIONS], but these sections and options.
_SWMM = re.compile(
    r"^[ \t]*(\[(?:CONDUITS|OUTFALLS|XSECTIONS|SUBCATCHMENTS|RAINGAGES|STORAGE|WEIRS|ORIFICES)\]"
    r"|FLOW_(?:UNITS|ROUTING)\b)",
    re.MULTILINE | re.IGNORECASE,
)
# What EPANET 2.3 gives a pipe whose line stops short: its length and diameter in feet and inches
# or in metres and millimetres, and its Hazen–Williams roughness.
_US_SIZES = {"length": 330.0, "diameter": 10.0, "roughness": 130.0}
_SI_SIZES = {"length": 100.0, "diameter": 254.0, "roughness": 130.0}
_SI_UNITS = ("LPS", "LPM", "MLD", "CMH", "CMD", "CMS", "SI")
_LEADING_NUMBER = re.compile(r"\+?(\d{1,18})")
_NOT_HYDRAULIC = (
    "This is no hydraulic model: only the graph of the pipes is taken from the water file. "
    "Elevations, demands, tank sizes, pump curves, valve settings and controls are ignored, every "
    "node stores alike, and an actuator is an inflow at a node, not a pump or a valve."
)


def read_epanet(text: Text, options: Options) -> Graph:
    """A pipe's weight is diameter^2.63 / length^0.54, times its roughness under Hazen–Williams."""
    if sign := _SWMM.search(text.content):
        raise InputError(
            f"it has {sign[1]}, so it is a SWMM model of sewers, not an EPANET file; "
            "give its conduits as an edge list, with the columns from, to and weight"
        )
    graph = Graph()
    sections = _sections(text, graph.notes)
    nodes = sorted(row for name in _NODE_SECTIONS for row in sections[name])
    if not nodes:
        raise InputError("it lists no [JUNCTIONS], so it is not an EPANET input file")
    refuse_many_nodes(len(nodes), options)
    for row in nodes:
        graph.add_node(row.cells[0], f"line {row.line}")
    graph.grounds = [row.cells[0] for row in sections["RESE"]]
    pipes, devices = sections["PIPE"], sections["PUMP"] + sections["VALV"]
    closed = _closed_links(pipes, devices, sections["STAT"])
    open_pipes = [row for row in pipes if row.cells[0] not in closed]
    sizes = _default_sizes(sections["OPTI"])
    weights = [_pipe_weight(row, sizes) for row in open_pipes]
    weights += [statistics.median(weights or [1.0])] * len(devices)
    for row, weight in zip(open_pipes + devices, weights, strict=True):
        graph.add_link(row.cells[1], row.cells[2], weight, f"line {row.line}")
    graph.notes += _notes(sections, closed, sizes)
    graph.weight_source = (
        f"{'roughness·' * ('roughness' in sizes)}diameter^2.63/length^0.54 for each open pipe, in "
        "the file's units; the median of those for each pump or valve"
    )
    graph.caveats.append(_NOT_HYDRAULIC)
    graph.devices = {
        row.cells[0]: f"the {kind} from {row.cells[1]!r} to {row.cells[2]!r}"
        for kind, section in (("pump", "PUMP"), ("valve", "VALV"))
        for row in sections[section]
    }
    return graph


def _notes(sections: dict[str, list[Row]], closed: set[str], sizes: dict[str, float]) -> list[str]:
    notes = []
    pipes = {row.cells[0]: row for row in sections["PIPE"]}
    devices = [row.cells[0] for row in sections["PUMP"] + sections["VALV"]]
    if shut := [pipe for pipe in pipes if pipe in closed]:
        notes.append(f"Left out {counted(len(shut), 'closed pipe')}: {listed(shut)}.")
    if short := [
        x for x, row in pipes.items() if len(row.cells) < 3 + len(sizes) and x not in closed
    ]:
        defaults = ", ".join(f"{name} {size:g}" for name, size in sizes.items())
        notes.append(
            f"Took EPANET's defaults ({defaults}) for what is left out of "
            f"{counted(len(short), 'pipe')}: {listed(short)}."
        )
    if devices:
        count = counted(len(devices), "pump or valve", "pumps and valves")
        notes.append(f"Gave the pipes' median weight to {count}.")
    if idle := [device for device in devices if device in closed]:
        notes.append(f"Kept as links the pumps and valves that start closed: {listed(idle)}.")
    switched = {
        name: None
        for row in sections["CONT"] + sections["RULE"]
        for word, name in pairwise(row.cells)
        if word.upper() in ("LINK", "PIPE") and name in pipes
    }
    if switched:
        notes.append(f"Did not apply the controls and rules on the pipes {listed([*switched])}.")
    return notes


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
            sections[current].append(Row(number, quoted_words(code)))
    else:
        notes.append("The file has no [END]; check that it is not cut short.")
    if unknown:
        notes.append(f"Skipped {counted(len(unknown), 'unknown section')}: {listed(unknown)}.")
    return sections


def _closed_links(pipes: list[Row], devices: list[Row], changes: list[Row]) -> set[str]:
    """The links that are closed at the start. [STATUS] overrides a pipe's own line."""
    status = {}
    for row in pipes + devices:
        if len(row.cells) < 3:
            raise InputError(f"line {row.line}: a link needs an ID and two nodes")
    for row in pipes:
        if row.cells[0] in status:
            raise InputError(f"line {row.line}: the pipe {row.cells[0]!r} is listed twice")
        words = [word for word in row.cells[6:8] if to_number(word) is None]
        status[row.cells[0]] = _status(words[-1] if words else "OPEN", row.line)
    status = {row.cells[0]: "OPEN" for row in devices} | status
    for line, (*ids, word) in changes:
        if not (len(ids) == 2 or (len(ids) == 1 and ids[0] in status)):
            raise InputError(
                f"line {line}: expected the ID of a link, or the first and last of a range, "
                "and a status"
            )
        if to_number(word) is None and word.upper() != "ACTIVE":  # those are settings
            # A range passes over check valves, whose status is the flow's to decide.
            for link in ids if len(ids) == 1 else _range(ids[0], ids[1], status):
                if status[link] != "CV" or len(ids) == 1:
                    status[link] = _status(word, line)
    return {link for link, word in status.items() if word == "CLOSED"}


def _range(first: str, last: str, links: Iterable[str]) -> list[str]:
    """As EPANET: by the number that an ID starts with, if both ends have one; else as text."""
    low, high = _leading_number(first), _leading_number(last)
    if low and high:
        return [link for link in links if low <= _leading_number(link) <= high]
    return [link for link in links if first <= link <= last]


def _leading_number(word: str) -> int:
    found = _LEADING_NUMBER.match(word)
    return int(found[1]) if found else 0


def _status(word: str, line: int) -> str:
    if word.upper() not in ("OPEN", "CLOSED", "CV"):
        raise InputError(f"line {line}: a pipe's status is OPEN, CLOSED or CV, not {word[:40]!r}")
    return word.upper()


def _default_sizes(settings: list[Row]) -> dict[str, float]:
    """The figures of a pipe that make its weight, each with its default."""
    formula, units = "H-W", "GPM"
    for row in settings:
        name, value, *_ = (*map(str.upper, row.cells), "")
        if name.startswith("UNIT"):
            units = value
        elif name.startswith("HEADL") and value:
            formula = value
            if formula not in ("H-W", "D-W", "C-M"):
                raise InputError(f"line {row.line}: the head loss formula is H-W, D-W or C-M")
    sizes = _SI_SIZES if units in _SI_UNITS else _US_SIZES
    return {name: size for name, size in sizes.items() if name != "roughness" or formula == "H-W"}


def _pipe_weight(row: Row, defaults: dict[str, float]) -> float:
    sizes = {"roughness": 1.0} | defaults
    for name, word in zip(defaults, row.cells[3:], strict=False):
        sizes[name] = finite_number(word, f"the {name}", row.line)
        if not 0 < sizes[name] < 1e50:  # so that the power below cannot overflow
            raise InputError(f"line {row.line}: a pipe cannot have the {name} {word}")
    return sizes["roughness"] * sizes["diameter"] ** 2.63 / sizes["length"] ** 0.54
