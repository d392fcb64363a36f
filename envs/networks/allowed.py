"""Which links may exist: those within some hops in the graph, or those that a file lists."""

from __future__ import annotations

import os
import warnings
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import as_count, as_mask
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, nearest
from sparsegain.envs.readers.plants.gains import BINARY_SUFFIXES, load_gain
from sparsegain.envs.readers.plants.signals import by_name, gain_matrix, signals_of, wiring_of
from sparsegain.envs.readers.tables.matrix import CORNERS
from sparsegain.envs.readers.tables.rows import KnownNames
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, format_suffix, read_text
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE, find_pairs, named_ends
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table
from sparsegain.envs.readers.text.titles import folded
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.plant.network import Network
from sparsegain.plant.plant import Plant
from sparsegain.runtime.archive import FilePath, about
from sparsegain.runtime.limits import require_memory
from sparsegain.wiring import Wiring

# An index and a flag, in the few copies that a step of the search holds at once.
_BYTES_PER_LINK = 30


def allowed_links(
    system: Plant | Wiring,
    hops_or_path: int | FilePath,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """The mask of the entries of K that may be nonzero, for ``design(allow=...)``.

    Parameters
    ----------
    system
        A system, or only the wiring of a gain, which has names but no graph.
    hops_or_path
        A number: each actuator may use the sensors at most that many edges away, and 0 means its
        own node. Or a file: a table of links with the columns ``actuator`` and ``sensor``, such as
        links.csv, or a matrix whose nonzero entries are allowed. Its labels, if it has any, count.
    decimal, encoding
        The decimal mark and the encoding, for a table that leaves them in doubt.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        Boolean, in the shape of K. It is sparse for a ``SparseSystem``.

    Raises
    ------
    InputError
        If there is no graph to count hops in, or the file names an unknown actuator or sensor,
        has the wrong shape or allows nothing.
    TooLargeError
        If the links within so many hops do not fit in memory.

    Examples
    --------
    >>> from sparsegain.envs import allowed_links, load_system
    >>> allowed_links(load_system("chain", actuated=[1, 4]), 1).astype(int).tolist()
    [[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0]]
    """
    system = system.static if isinstance(system, Wiring) else system
    if isinstance(hops_or_path, str | os.PathLike):
        with about(hops_or_path):
            mask = _from_file(system, hops_or_path, Options(decimal=decimal, encoding=encoding))
            if not mask.nnz:
                raise InputError("it allows no link at all")
    else:
        hops = as_count("the number of hops", hops_or_path)
        if isinstance(system, Wiring) or system.network is None:
            raise InputError(
                "this system has no graph to count hops in; give --allow a file of links"
            )
        mask = _within_hops(system.network, hops)
    dense = isinstance(system, Wiring) or system.solver == "dense"
    return mask.toarray() if dense else mask.sorted_indices()


def _within_hops(network: Network, hops: int) -> sparse.csr_array:
    """A breadth-first search from all actuators at once, in time linear in what it reaches."""
    size = len(network.nodes)
    adjacency = _mask(network.edges, (size, size))
    adjacency += adjacency.T
    degrees = np.diff(adjacency.indptr)
    ring = sparse.eye_array(size, dtype=bool, format="csr")[network.input_nodes]
    rings, reached = [ring], ring.nnz
    while len(rings) <= hops and ring.nnz:
        most = reached + np.minimum(ring @ degrees.astype(np.int64), size).sum()
        require_memory(_BYTES_PER_LINK * most, f"the links within {counted(hops, 'hop')}")
        # A neighbour of this ring lies in it, in the ring before it, or in the next.
        ring = (ring @ adjacency) > sum(rings[-2:-1], start=ring)
        rings.append(ring)
        reached += ring.nnz
    pairs = np.hstack([ring.nonzero() for ring in rings]).T
    return _mask(pairs, ring.shape)[:, network.state_nodes]


def _mask(pairs: ArrayLike, shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns = np.reshape(np.asarray(pairs, dtype=np.intp), (-1, 2)).T
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def _from_matrix(matrix: Any, shape: tuple[int, int]) -> sparse.csr_array:
    if not sparse.issparse(matrix):
        return sparse.csr_array(as_mask("the matrix", matrix, shape))
    if matrix.shape != shape:
        raise InputError(f"the matrix has shape {matrix.shape}, but this system needs {shape}")
    return sparse.csr_array(matrix != 0)


def _from_file(system: Plant | Wiring, path: FilePath, options: Options) -> sparse.csr_array:
    wiring = wiring_of(system)
    if format_suffix(path) in BINARY_SUFFIXES:
        return _from_matrix(load_gain(path, names=system), wiring.shape)
    rows, columns = (signals.places for signals in signals_of(system))
    network = None if isinstance(system, Wiring) else system.network
    nodes = set(network.nodes if network else ())
    names = KnownNames([*rows, *columns, *nodes], "name", network.aliases if network else None)
    text = read_text(path, options, MATRIX_BYTES, named_ends)
    table = read_table(text, named_ends, names)
    if _is_matrix(table, names, wiring.shape):
        entries, *labels = gain_matrix(table, system, options.decimal)
        return _from_matrix(by_name(abs(entries), labels, system, whole=False), wiring.shape)
    pairs = find_pairs(table, names=names)
    # A link runs from a sensor to an actuator, so "source" and "from" name the sensor.
    backwards = named_ends(pairs.header) and "actuator" not in folded(
        pairs.header[pairs.columns[0]]
    )
    allowed: list[tuple[int, int]] = []
    impossible = []
    for row in pairs.rows:
        actuator, sensor = (
            names.get(name) or name for name in pairs.ends(row)[:: -1 if backwards else 1]
        )
        for kind, name, known in (("actuator", actuator, rows), ("sensor", sensor, columns)):
            if name not in known and name not in nodes:
                raise InputError(
                    f"line {row.line}: the system has no {kind} {name!r}; {nearest(name, known)}"
                )
        if actuator in rows and sensor in columns:
            allowed += product(rows[actuator], columns[sensor])
        else:
            impossible.append(row.line)
    if impossible:
        pairs.notes.append(
            f"Skipped {counted(len(impossible), 'link')} at a ground or a node with no actuator, "
            f"from line {impossible[0]}."
        )
    for note in pairs.notes:
        warnings.warn(f"{path}: {note}", SparsegainWarning, stacklevel=3)
    return _mask(allowed, wiring.shape)


def _is_matrix(table: Table, names: KnownNames, shape: tuple[int, ...]) -> bool:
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
    corner, *top = table.rows[0].cells
    cornered = folded(corner) in ("", *CORNERS) and corner not in names
    if cornered and len(top) == width - 1 > 1 and all(x in names for x in top):
        return True
    fits = width - shape[1] in (0, 1) and len(table.rows) >= shape[0]
    if fits and width > 3 and len(table.rows) <= shape[0] + 1:
        return True  # even if its entries, such as 0.0 and 1.0, could pass for numbered nodes
    return (fits or width > 3) and not all(x in names for cells in body for x in cells[:2])
