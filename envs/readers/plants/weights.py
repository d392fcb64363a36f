"""The files of --Q and --R: a matrix, a diagonal, or a table of names and weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from sparsegain.arrays import Array, as_array
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.plants.gains import BINARY_SUFFIXES, stored_matrix
from sparsegain.envs.readers.tables.matrix import LabelledMatrix, labelled_matrix
from sparsegain.envs.readers.tables.named import NamedTable, read_named_table
from sparsegain.envs.readers.tables.rows import KnownNames
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, format_suffix, read_text
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table
from sparsegain.envs.readers.text.titles import count_titles
from sparsegain.errors import InputError
from sparsegain.runtime.archive import FilePath, about


def read_weights(
    path: FilePath,
    names: Sequence[str],
    kind: str = "state",
    aliases: Mapping[str, str] | None = None,
    options: Options | None = None,
) -> Array | NamedTable:
    """The array in a file, in the order of ``names`` if it has names; or its column "weight".

    ``kind`` is "state" or "input". A binary file holds the array as Q or R, or as its only one.
    """
    options, letter = options or Options(), "R" if kind == "input" else "Q"
    titles = ("weight", letter, f"{kind} weight", "value", "cost", "penalty")
    with about(path):
        if format_suffix(path) in BINARY_SUFFIXES:
            return as_array(letter, stored_matrix(path, letter))
        known = KnownNames(names, kind, aliases)
        table = read_table(read_text(path, options, MATRIX_BYTES), names=known)
        titled = any(
            len(cells) > 1 and count_titles([x for x in cells if x not in known], titles)
            for _, cells in table.rows[:LONGEST_TITLE]
            if not any(map(is_numeric, cells))
        )
        if not (titled or _lists_names(table, len(names))):
            return _in_order(labelled_matrix(table, options.decimal), names, known)
    return read_named_table(
        path, names, {"weight": titles}, kind=kind, aliases=aliases, options=options
    )


def _lists_names(table: Table, size: int) -> bool:
    """Whether the rows are each a name and a weight, rather than rows of a matrix."""
    rows = [row.cells for row in table.rows if any(map(is_numeric, row.cells))]
    counts = {sum(map(is_numeric, cells)) for cells in rows}
    if not rows or all(len(cells) == 1 for cells in rows) or max(counts) > 2:
        return False
    if len(rows) == 1 and counts == {size} == {len(rows[0])}:
        return False  # a diagonal in one row
    # Two numbered names with their weights make a square too, but hardly a symmetric one.
    return not (size == len(rows) == 2 and counts == {2} and rows[0][-1] == rows[1][-2])


def _in_order(matrix: LabelledMatrix, names: Sequence[str], known: KnownNames) -> Array:
    entries = matrix.entries
    square = entries.shape[0] == entries.shape[1]
    for axis, labels in enumerate((matrix.rows, matrix.columns)):
        labels = labels or (matrix.rows + matrix.columns if square else [])
        if len(labels) < 2 or labels == [str(i) for i in range(len(labels))] != list(names):
            continue  # a lone title, or the numbers that pandas gives to what has no names
        position = {known.get(label): i for i, label in enumerate(labels)}
        if unknown := [label for label in labels if label not in known]:
            raise InputError(known.fault(unknown[0]))
        if missing := [name for name in names if name not in position]:
            raise InputError(f"it has no weight for the {known.kind} {missing[0]!r}")
        if len(labels) > len(position):
            raise InputError(f"it names a {known.kind} twice")
        entries = np.take(entries, [position[name] for name in names], axis)
    return entries
