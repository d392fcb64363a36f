"""The plants that a network becomes when edges are out of service."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegain.envs.networks.build import without_edges
from sparsegain.envs.readers.graphs.graph import components
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.tables.rows import KnownNames, cell_at, require_width
from sparsegain.envs.readers.text.decoding import read_text
from sparsegain.envs.readers.text.pairs import find_pairs, named_ends
from sparsegain.envs.readers.text.table import read_table
from sparsegain.envs.readers.text.titles import bare
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.model_based.plants.matching import Outages
from sparsegain.plant.network import Network
from sparsegain.plant.plant import Plant
from sparsegain.runtime.archive import FilePath, about

# Titles of the column that names a row's outage. Rows with the same name are out together.
_GROUP_TITLES = ("outage", "contingency", "case", "scenario", "group")
# The plants are kept if all of them, at about a dozen n × n matrices each, fit in this many bytes.
_KEPT_BYTES, _MATRICES = 5e8, 12
# Outages times states cubed, from which a design takes about an hour or more.
_SLOW = 1e11

# Where it was given, its outage's name or "", and its two ends.
_Edge = tuple[str, str, str, str]


def network_outages(
    system: Plant, outages: Any, *, decimal: str | None = None, encoding: str | None = None
) -> Outages:
    """List the outages of a network, and find those that split it.

    An edge stands for all the parallel links that were merged into it.

    Parameters
    ----------
    system
        A system that was built from a network.
    outages
        "single" for each edge in turn. Or a table with the two ends of an edge in each row, where
        rows that share a name in a column ``outage`` are out together. Or a list, or a mapping
        from names, in which each outage is a pair of nodes or a list of pairs.
    decimal, encoding
        For a table that leaves them in doubt.

    Returns
    -------
    Outages
        For ``across_plants``. One that cuts nodes off from every ground is left out, and listed.

    Raises
    ------
    InputError
        If the system is no network, or has no such edge.

    Examples
    --------
    >>> import networkx as nx
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.envs.networks.outages import network_outages
    >>> found = network_outages(load_system(nx.lollipop_graph(3, 1)), "single")
    >>> list(found.plants), found.split
    (['0–1 out', '0–2 out', '1–2 out'], ('2–3 out',))
    """
    if isinstance(outages, Outages):
        return outages
    if (network := system.network) is None or getattr(system, "recipe", None) is None:
        raise InputError(
            "--outages takes edges out of a network, and this system is given as matrices; "
            "give the file of the network, or each changed plant with --also"
        )
    notes: list[str] = []
    known = KnownNames(network.nodes, "node", network.aliases)
    if isinstance(outages, str) and outages == "single":
        groups = [("", [edge]) for edge in range(len(network.edges))]
    elif isinstance(outages, str | os.PathLike):
        with about(outages):
            options = Options(decimal=decimal, encoding=encoding)
            groups = _grouped(network, known, _from_table(outages, known, options, notes), notes)
    else:
        groups = _grouped(network, known, _from_python(outages), notes)
    kept = 8 * _MATRICES * system.states**2 * len(groups) <= _KEPT_BYTES
    plants, split = {}, []
    for given, edges in groups:
        ends = ("–".join(network.nodes[end] for end in network.edges[edge]) for edge in edges)
        name = given or f"{' and '.join(ends)} out"
        if _splits(network, edges):
            split.append(name)
        else:
            plants[name] = _Outage(system, edges, kept)
    if len(plants) * system.states**3 > _SLOW:
        warnings.warn(
            f"each of the {len(plants):,} outages is solved several times with {system.states:,} "
            "states, which takes hours; list those that matter in a file, or use --jobs",
            SparsegainWarning,
            stacklevel=2,
        )
    return Outages(plants, tuple(split), tuple(f"--outages: {note}" for note in notes))


@dataclass(eq=False)
class _Outage:
    intact: Plant
    edges: list[int]
    kept: bool
    plant: Any = None

    def __call__(self) -> Any:
        plant = self.plant or without_edges(self.intact, self.edges)
        self.plant = plant if self.kept else None
        return plant


def _splits(network: Network, edges: list[int]) -> bool:
    part = components(len(network.nodes), np.delete(network.edges, edges, axis=0))
    grounded = np.delete(part, network.state_nodes)
    return not np.isin(part[network.state_nodes], grounded).all()


def _grouped(
    network: Network, known: KnownNames, rows: Iterable[_Edge], notes: list[str]
) -> list[tuple[str, list[int]]]:
    """Each outage's name, if it was given one, and the numbers of its edges."""
    numbers = {frozenset(network.nodes[i] for i in ends): k for k, ends in enumerate(network.edges)}
    groups: dict[tuple[str, str], set[int]] = {}
    spellings: dict[str, str] = {}
    for where, name, *ends in rows:
        if faults := [known.fault(end) for end in ends if end not in known]:
            raise InputError(f"{where}: {faults[0]}")
        source, target = map(known.get, ends)
        if (edge := numbers.get(frozenset((source, target)))) is None:
            near = [end for pair in numbers if source in pair for end in pair - {source}]
            hint = f"it has edges to {listed(near)}" if near else "it has no edge"
            raise InputError(f"{where}: {ends[0]!r} has no edge to {ends[1]!r}; {hint}")
        # 'Storm' and 'storm' are one outage, but in '1-23' and '12-3' the dash counts.
        spelling = " ".join(re.findall(r"[^\W_]+", name.casefold())) or name
        name = spellings.setdefault(spelling, name)
        groups.setdefault((name, "" if name else where), set()).add(edge)
    if not groups:
        raise InputError("--outages names no edge")
    # An outage that is listed twice would count twice in the mean.
    distinct = {tuple(sorted(edges)): name for (name, _), edges in groups.items()}
    if repeats := len(groups) - len(distinct):
        notes.append(f"Skipped {counted(repeats, 'outage')} of edges that are listed already.")
    return [(name, list(edges)) for edges, name in distinct.items()]


def _from_table(
    path: FilePath, known: KnownNames, options: Options, notes: list[str]
) -> Iterator[_Edge]:
    text = read_text(path, options)
    table = read_table(text, named_ends, known)
    pairs = find_pairs(table, names=known)
    notes += [*text.notes, *pairs.notes]
    # Without a header, a third cell could be a name, a circuit or a further node.
    require_width(pairs.rows, len(pairs.header) or 2, table.delimiter)
    others = [i for i in range(len(pairs.header)) if i not in pairs.columns]
    group = next((i for i in others if bare(pairs.header[i]) in _GROUP_TITLES), None)
    if unused := [pairs.header[i] for i in others if i != group and pairs.header[i]]:
        notes.append(f"Did not use {counted(len(unused), 'column')}: {listed(unused)}.")
    for row in pairs.rows:
        yield f"line {row.line}", "" if group is None else cell_at(row, group), *pairs.ends(row)


def _from_python(outages: Any) -> Iterator[_Edge]:
    if not isinstance(outages, Iterable):
        raise InputError(f"outages must be 'single', a file or a list of edges, not {outages!r}")
    named = isinstance(outages, Mapping)
    for key, outage in outages.items() if named else enumerate(outages):  # type: ignore[attr-defined]
        where = f"outages[{key!r}]"
        edges = [outage] if _is_pair(outage) else outage
        if not (isinstance(edges, list | tuple) and edges and all(map(_is_pair, edges))):
            raise InputError(f"{where}: an outage is a pair of nodes, or a list of such pairs")
        for source, target in edges:
            yield where, str(key) if named else "", str(source), str(target)


def _is_pair(item: Any) -> bool:
    """Two nodes. A node may itself be a tuple, as in a lattice, so a list of tuples is edges."""
    if not (isinstance(item, list | tuple | np.ndarray) and len(item) == 2):
        return False
    return isinstance(item, tuple) or not any(isinstance(end, list | tuple) for end in item)
