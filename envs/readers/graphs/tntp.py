"""TNTP files of road networks."""

from __future__ import annotations

import re

from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted
from sparsegain.envs.readers.text.decoding import Row, Text, finite_number
from sparsegain.errors import InputError

_METADATA = re.compile(r"<([^>]*)>\s*(\S*)")


def read_tntp(text: Text, options: Options) -> Graph:
    """A link's weight is its capacity. Nodes are in the order of their numbers."""
    stated: dict[str, float] = {}
    rows: list[Row] = []
    capacity_column = 2
    for number, line in text.lines():
        if found := _METADATA.match(line.strip()):
            key = " ".join(found[1].upper().split())
            if key in ("NUMBER OF NODES", "NUMBER OF LINKS"):
                stated[key] = finite_number(found[2], f"<{key}>", number)
        elif not rows and (named := _capacity_column(line)):
            capacity_column = named
        elif not line.lstrip().startswith(("~", "#")) and stated:
            rows.append(Row(number, line.partition("~")[0].replace(";", " ").split()))
    if "NUMBER OF LINKS" not in stated:
        raise InputError("it has no <NUMBER OF LINKS>, so it is not a TNTP network (_net) file")
    links = [(*_link(row, capacity_column), row.line) for row in rows if row.cells]
    if len(links) != stated["NUMBER OF LINKS"]:
        raise InputError(
            f"<NUMBER OF LINKS> is {stated['NUMBER OF LINKS']:g}, but the file lists {len(links)}"
        )
    nodes = sorted({node for link in links for node in link[:2]})
    refuse_many_nodes(len(nodes), options)
    graph = Graph({str(node): i for i, node in enumerate(nodes)})
    graph.weight_source = "each link's capacity"
    for source, target, capacity, line_number in links:
        graph.add_link(str(source), str(target), capacity, f"line {line_number}")
    unlisted = int(stated.get("NUMBER OF NODES", len(nodes))) - len(nodes)
    if unlisted < 0:
        raise InputError(
            f"<NUMBER OF NODES> is {stated['NUMBER OF NODES']:g}, but the links join {len(nodes)}"
        )
    if unlisted:
        graph.notes.append(f"Left out {counted(unlisted, 'node')} that no link reaches.")
    return graph


def _capacity_column(line: str) -> int | None:
    """Where a header puts the capacity. Only tabs tell, since a title may have several words."""
    titles = [title.strip().lower() for title in line.strip(" \t~;").split("\t") if title.strip()]
    if not (line.lstrip().startswith("~") and titles and titles[0].startswith(("init", "tail"))):
        return None
    return next((i for i, title in enumerate(titles) if title.startswith("capacity")), None)


def _link(row: Row, capacity_column: int) -> tuple[int, int, float]:
    if len(row.cells) <= capacity_column:
        raise InputError(f"line {row.line}: a link needs two nodes and a capacity")
    source, target = (finite_number(word, "a node", row.line) for word in row.cells[:2])
    if not (source.is_integer() and target.is_integer()):
        raise InputError(f"line {row.line}: a link's nodes must be whole numbers")
    capacity = finite_number(row.cells[capacity_column], "the capacity", row.line)
    return int(source), int(target), capacity
