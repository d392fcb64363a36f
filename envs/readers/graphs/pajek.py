"""Pajek networks. networkx's reader passes over lists of neighbours, and vertices with no line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from sparsegain.envs.readers.graphs.graph import Graph, from_labelled, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import Row, Text, finite_number
from sparsegain.envs.readers.text.table import is_numeric, quoted_words
from sparsegain.errors import InputError

_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# In a project file each of these has a *Vertices of its own, which is not the network's.
_DATA_SECTIONS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def read_pajek(text: Text, options: Options) -> Graph:
    """Nodes go by their labels, else by their numbers. Arcs count as edges."""
    sections, skipped = _sections(text)
    if [head.cells[0] for head, _ in sections].count("*vertices") != 1:
        raise InputError("it needs one *Vertices line, so that it holds one Pajek network")
    (head, rows), *link_sections = sorted(sections, key=lambda x: x[0].cells[0] != "*vertices")
    size, *first_mode = (_whole(word, head.line, 10**12) for word in head.cells[1:3] or [""])
    refuse_many_nodes(size, options)
    nodes: dict[str, dict[str, Any]] = {str(i): {} for i in range(1, size + 1)}
    for line, cells in rows:
        attributes = nodes[str(_whole(cells[0], line, size))]
        if attributes:
            raise InputError(f"line {line}: vertex {cells[0]} is listed twice")
        attributes["label"] = "".join(cells[1:2])
    edges = [
        (str(start), str(end), {} if weight is None else {"weight": weight})
        for head, rows in link_sections
        for start, end, weight in _links(head, rows, size, *first_mode)
    ]
    graph = from_labelled(nodes, edges, options)
    if skipped:
        graph.notes.append(f"Skipped {counted(len(skipped), 'section')}: {listed(skipped)}.")
    if re.search(r"(?mi)^\s*(?:\*(?:arcs|edges)\w* +:\d|\d+:)", text.content):
        graph.notes.append("Took the links of all relations together.")
    if re.search(r"(?m)\s\[[\d*, -]+\]\s*$", text.content):
        graph.notes.append("Ignored the times in the file: every link counts.")
    return graph


def _sections(text: Text) -> tuple[list[tuple[Row, list[Row]]], list[str]]:
    sections: list[tuple[Row, list[Row]]] = []
    skipped: list[str] = []
    rows: list[Row] = []
    in_network = True
    for number, line in text.lines():
        first, *rest = cells = quoted_words(line)
        word = first.lower()
        if word == "*network" or word in _DATA_SECTIONS:
            in_network, rows = word == "*network", []
            skipped += [] if in_network else [f"{first} on line {number}"]
        elif in_network and word in ("*vertices", *_LINK_SECTIONS):
            sections.append((Row(number, [word, *rest]), rows := []))
        elif in_network and word.startswith("*"):
            raise InputError(f"line {number}: the section {first[:40]} is not read")
        elif not word.startswith(("%", "#", "/*")):
            rows.append(Row(number, cells))
    return sections, skipped


def _links(
    head: Row, rows: list[Row], size: int, first_mode: int = 0
) -> Iterator[tuple[int, int, float | None]]:
    if head.cells[0] == "*matrix":
        # That of a two-mode network has the first mode down its side and the second along its top.
        entries = [finite_number(cell, "an entry", line) for line, cells in rows for cell in cells]
        width = size - first_mode
        if len(entries) != (expected := (first_mode or size) * width):
            raise InputError(
                f"line {head.line}: {expected:,} entries must follow, not {len(entries):,}"
            )
        yield from (
            (k // width + 1, first_mode + k % width + 1, x) for k, x in enumerate(entries) if x
        )
        return
    for line, cells in rows:
        start, *others = cells[cells[0].endswith(":") :] or [""]
        source = _whole(start, line, size)
        if head.cells[0].endswith("list"):
            yield from ((source, _whole(end.lstrip("-"), line, size), None) for end in others)
        else:
            end, value, *_ = (*others, "", "")
            weighted = (
                is_numeric(value) or value[:1].isdigit()
            )  # else it is a keyword, as in "c Red"
            weight = finite_number(value, "the weight", line) if weighted else None
            yield source, _whole(end, line, size), weight


def _whole(word: str, line: int, most: int) -> int:
    if not (word.isdecimal() and len(word) < 20 and 1 <= int(word) <= most):
        raise InputError(f"line {line}: expected a number from 1 to {most:,}, not {word[:40]!r}")
    return int(word)
