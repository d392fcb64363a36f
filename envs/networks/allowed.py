"""Which links may exist: those within some hops in the graph, or those that a file lists."""

from __future__ import annotations

import os
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from sparsegain.arrays import Indices, Mask, as_count, as_mask
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.plants.gains import BINARY_SUFFIXES, load_gain, table_matrix
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, format_suffix, read_text
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE, find_pairs, folded, named_ends
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.plant.system import System
from sparsegain.runtime.archive import FilePath, about


def allowed_links(system: System, hops_or_path: int | FilePath) -> Mask:
    """The (inputs, states) mask of the entries of K that may be nonzero.

    Parameters
    ----------
    hops_or_path
        A number: each actuator may use the sensors at most that many edges away, and 0 means its
        own node. Or a file: a table of links with the columns ``actuator`` and ``sensor``, such as
        links.csv, or a matrix of the gain's shape whose nonzero entries are allowed.
    """
    if not isinstance(hops_or_path, str | os.PathLike):
        return _within_hops(system, as_count("the number of hops", hops_or_path))
    shape = (system.inputs, system.states)
    with about(hops_or_path):
        if format_suffix(hops_or_path) in BINARY_SUFFIXES:
            mask = as_mask("the matrix", load_gain(hops_or_path), shape)
        else:
            mask = _from_table(system, hops_or_path)
        if not mask.any():
            raise InputError("it allows no link at all")
        return mask


def _within_hops(system: System, hops: int) -> Mask:
    network = system.network
    if network is None:
        raise InputError("this system has no graph to count hops in; give --allow a file of links")
    size = len(network.nodes)
    ends = network.edges.T.astype(np.int32)
    adjacency = sparse.csr_array((np.ones(len(network.edges)), ends), shape=(size, size))
    distance = dijkstra(adjacency, directed=False, indices=network.input_nodes, unweighted=True)
    return distance[:, network.state_nodes] <= hops


def _from_table(system: System, path: FilePath) -> Mask:
    wiring = system.wiring
    rows = _positions(wiring.actuator_names, wiring.actuator_of_row, system.input_names)
    columns = _positions(wiring.sensor_names, wiring.sensor_of_column, system.state_names)
    nodes = {_key(node) for node in system.network.nodes} if system.network else set()
    names = {*rows, *columns, *nodes}
    text = read_text(path, Options(), MATRIX_BYTES)
    table = read_table(text, named_ends, names)
    mask = np.zeros((system.inputs, system.states), dtype=bool)
    if _is_matrix(table, names, mask.shape):
        return as_mask("the matrix", table_matrix(table), (system.inputs, system.states))
    pairs = find_pairs(table, names=names)
    # A link runs from a sensor to an actuator, so "source" and "from" name the sensor.
    backwards = named_ends(pairs.header) and "actuator" not in folded(
        pairs.header[pairs.columns[0]]
    )
    impossible = []
    for row in pairs.rows:
        actuator, sensor = (
            _unguarded(name, names) for name in pairs.ends(row)[:: -1 if backwards else 1]
        )
        for kind, name, known in (("actuator", actuator, rows), ("sensor", sensor, columns)):
            if name not in known and name not in nodes:
                raise InputError(
                    f"line {row.line}: the system has no {kind} {name!r}; "
                    f"it has {listed(list(known))}"
                )
        if actuator in rows and sensor in columns:
            mask[np.ix_(rows[actuator], columns[sensor])] = True
        else:
            impossible.append(row.line)
    if impossible:
        pairs.notes.append(
            f"Skipped {counted(len(impossible), 'link')} at a ground or a node with no actuator, "
            f"from line {impossible[0]}."
        )
    for note in pairs.notes:
        warnings.warn(f"{path}: {note}", SparsegainWarning, stacklevel=3)
    return mask


def _positions(
    owners: Sequence[str], owner_of: Indices, own: Sequence[str]
) -> dict[str, list[int]]:
    """The rows or columns of K that each name means: an actuator's or sensor's, or their own."""
    by_owner, by_own = defaultdict(list), defaultdict(list)
    for position, owner in enumerate(owner_of):
        by_owner[_key(owners[owner])].append(position)
        by_own[_key(own[position])].append(position)
    return {**by_owner, **{name: found for name, found in by_own.items() if name not in by_owner}}


def _key(name: str) -> str:
    """A name as it comes back from a table."""
    return unicodedata.normalize("NFC", name).strip()


def _unguarded(name: str, names: set[str]) -> str:
    """Without the apostrophe that keeps a name such as =A1 from becoming a formula."""
    bare = name.removeprefix("'").strip()
    return bare if bare in names and name not in names else name


def _is_matrix(table: Table, names: set[str], shape: tuple[int, ...]) -> bool:
    """Whether the table is a grid of numbers, rather than pairs of names that may be numbers."""
    if not table.rows or any(named_ends(row.cells) for row in table.rows[:LONGEST_TITLE]):
        return False
    # The first row and column may be names in either case.
    body = [row.cells for row in table.rows[1:] or table.rows]
    width = len(body[-1])
    if not all(map(is_numeric, body[-1][1:] or body[-1])):
        return False
    if width > 2 and all(cell in ("0", "1") for cells in body for cell in cells[1:]):
        return True
    fits = width - shape[1] in (0, 1) and len(table.rows) >= shape[0]
    return (fits or width > 3) and not all(set(cells[:2]) <= names for cells in body)
