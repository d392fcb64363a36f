"""The weights Q and R as users give them: a number, a diagonal, a matrix, by name, or a file."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, as_array, as_number, as_weight
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed, nearest
from sparsegain.envs.readers.plants.gains import BINARY_SUFFIXES, stored_matrix
from sparsegain.envs.readers.tables.matrix import LabelledMatrix, labelled_matrix
from sparsegain.envs.readers.tables.named import NamedTable, read_named_table
from sparsegain.envs.readers.tables.rows import KnownNames
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, format_suffix, read_text, to_number
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table
from sparsegain.envs.readers.text.titles import count_titles
from sparsegain.errors import InputError
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.runtime.archive import FilePath, about

_ALL_OTHERS = "*"
_KINDS = {"--R": "input", "--sensor-variance": "sensor"}


@dataclass(frozen=True)
class _Signals:
    """The states or the inputs of a system, with the weights that they have unless told.

    ``own`` is a diagonal or a matrix. ``nodes`` gives the positions that each node's name means.
    """

    option: str
    names: Sequence[str]
    own: Array
    nodes: Mapping[str, list[int]] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        return _KINDS.get(self.option, "state")


def read_weights(
    option: str,
    value: Any,
    names: Sequence[str],
    *,
    definite: bool = False,
    nodes: Mapping[str, list[int]] | None = None,
    options: Options | None = None,
    notes: list[str] | None = None,
) -> Array:
    """The matrix that "--Q", "--R" or "--sensor-variance" gives to signals that have only names.

    ``value`` takes the forms of ``load_system``. What it leaves out has the weight 1, or the
    variance 0. ``nodes`` gives the positions that a node's name means. What was skipped or
    assumed is added to ``notes``.
    """
    own = np.full(len(names), 0.0 if _KINDS.get(option) == "sensor" else 1.0)
    signals, notes = _Signals(option, names, own, nodes or {}), [] if notes is None else notes
    value = own if value is None else _given(signals, value, options or Options(), {}, notes)
    return as_weight(option, value, len(names), definite=definite)


def given_weights(
    system: System | SparseSystem, options: Options, aliases: Mapping[str, str], notes: list[str]
) -> dict[str, Any]:
    """Those of Q and R that the options give: each a diagonal, or else a matrix."""
    network, found = system.network, {}
    for letter, names in (("Q", system.state_names), ("R", system.input_names)):
        if (value := getattr(options, letter)) is None:
            continue
        nodes: dict[str, list[int]] = {}
        if network is not None:
            nodes = {node: [] for node in network.nodes}
            places = network.state_nodes if letter == "Q" else network.input_nodes
            for position, node in enumerate(places):
                nodes[network.nodes[node]].append(position)
        signals = _Signals(f"--{letter}", names, _compact(getattr(system, letter)), nodes)
        found[letter] = _given(signals, value, options, aliases, notes)
    return found


def reweighted(system: Any, options: Options) -> Any:
    """A plant with the options' Q and R in place of its own. Both weigh one step."""
    notes = list(system.notes)
    changes = given_weights(system, options, {}, notes)
    if not changes:
        return system
    for letter in changes:
        if (own := _compact(getattr(system, letter))).ndim == 2 or (own != 1).any():
            notes.append(f"Took {letter} from --{letter}, in place of the plant's own.")
    if system.solver == "sparse" or not system.N.any():
        return system.replace(**changes, notes=notes)
    if len(changes) == 2:
        notes.append("Dropped the plant's cross term N, as --Q and --R give the whole cost.")
        return system.replace(**changes, N=None, notes=notes)
    notes.append("Kept the plant's cross term N; giving both --Q and --R drops it.")
    without = system.replace(**changes, N=None, notes=notes)
    try:
        return without.replace(N=system.N)
    except InputError:
        raise InputError(
            f"--{next(iter(changes))} is too small for the plant's cross term N, so a cost could "
            "be negative; give both --Q and --R, which drops N"
        ) from None


def _given(
    signals: _Signals, value: Any, options: Options, aliases: Mapping[str, str], notes: list[str]
) -> Any:
    if isinstance(value, str) and (numbers := _typed_numbers(signals.option, value)):
        value = numbers
    elif isinstance(value, str | os.PathLike):
        others = {**aliases, **{name: name for name in (*signals.nodes, _ALL_OTHERS)}}
        value = read_weight_file(value, signals.names, signals.kind, others, options)
    if isinstance(value, NamedTable):
        notes += [f"{signals.option}: {note}" for note in value.notes]
        rows = [(row.names[0], row.figures["weight"]) for row in value.rows if row.figures]
        value = _by_name(signals, rows, aliases, notes)
    elif isinstance(value, Mapping):
        value = _by_name(signals, value.items(), aliases, notes)
    return _checked(signals, value)


def _typed_numbers(option: str, text: str) -> list[float]:
    """The numbers in "2" or "1,0,5", or none if the text names a file."""
    words = [word.strip() for word in text.strip().removeprefix("[").removesuffix("]").split(",")]
    numbers = [number for word in words if (number := to_number(word)) is not None]
    if len(numbers) < len(words):
        if os.path.lexists(text) or re.search(r"\.[A-Za-z]\w*$", text):
            return []
        raise InputError(
            f"{option} takes a number, numbers with commas between them, or a file, not {text!r}"
        )
    if any(re.fullmatch(r"0\d+", word) for word in words[1:]):
        raise InputError(
            f"{option}: a comma in {text} separates two weights; write one number as 1000 or 0.05"
        )
    return numbers


def _by_name(
    signals: _Signals, rows: Iterable[tuple[Any, Any]], aliases: Mapping[str, str], notes: list[str]
) -> Array:
    """The diagonal. A state's own name counts before its node's, and that before "*"."""
    own_positions = defaultdict(list)
    for position, name in enumerate(signals.names):
        own_positions[name].append(position)
    everything = {_ALL_OTHERS: list(range(len(signals.names)))}
    positions = {**everything, **signals.nodes, **own_positions}
    weights: dict[str, float] = {}
    for key, weight in rows:
        name = str(key) if str(key) in positions else aliases.get(str(key), str(key))
        if name not in positions:
            fault = f"there is no {signals.kind} {name!r}; {nearest(name, positions)}"
            raise InputError(f"{signals.option}: {fault}")
        number = as_number(f"{signals.option}: the weight of {name!r}", weight)
        if weights.setdefault(name, number) != number:
            raise InputError(
                f"{signals.option} gives {name!r} two weights; what was merged into one node "
                "takes one row"
            )
    diagonal = np.full(len(signals.names), np.nan)
    for name in sorted(weights, key=lambda name: (name in own_positions, name != _ALL_OTHERS)):
        diagonal[positions[name]] = weights[name]
    if idle := [name for name in weights if not positions[name]]:
        notes.append(f"{signals.option}: skipped nodes with no {signals.kind}: {listed(idle)}.")
    unnamed = np.isnan(diagonal)
    if not unnamed.any():
        return diagonal
    rest = counted(int(unnamed.sum()), signals.kind)
    if signals.own.ndim == 2:
        raise InputError(
            f"{signals.option} leaves out {rest}, and the plant's own weights are not diagonal; "
            f"name them too, or give all others one weight under the name {_ALL_OTHERS}"
        )
    kept = "the weight 1" if (signals.own[unnamed] == 1).all() else "the plant's own weights"
    kept = "no noise" if signals.kind == "sensor" else kept
    notes.append(f"{signals.option}: left {kept} to {rest} that it does not name.")
    return np.where(unnamed, signals.own, diagonal)


def _checked(signals: _Signals, value: Any) -> Any:
    option, size = signals.option, len(signals.names)
    weights = value if sparse.issparse(value) else as_array(option, value)
    if weights.shape == (size, size):
        weights = _compact(weights)
        if weights.ndim == 2:
            return weights
    elif weights.ndim > 1 and (weights.ndim > 2 or min(weights.shape) != 1):
        raise InputError(f"{option} has shape {weights.shape}, but this system needs {size, size}")
    diagonal = as_array(option, weights).ravel()
    if len(diagonal) not in (1, size):
        raise InputError(
            f"{option} has {len(diagonal):,} numbers, but there "
            f"{'is' if size == 1 else 'are'} {counted(size, signals.kind)}: "
            f"{listed(signals.names)}; give one number for all, or one for each"
        )
    least = int(diagonal.argmin())
    whose = f": the weight of {signals.names[least]!r}" if len(diagonal) > 1 else ""
    as_number(option + whose, diagonal[least], positive=option == "--R")
    return np.broadcast_to(diagonal, size).copy()


def _compact(weights: Any) -> Any:
    """The diagonal of a diagonal matrix, dense or sparse. Anything else stays as it is."""
    if weights.ndim == 2 and (weights != 0).sum() == np.count_nonzero(weights.diagonal()):
        return weights.diagonal()
    return weights


def read_weight_file(
    path: FilePath,
    names: Sequence[str],
    kind: str = "state",
    aliases: Mapping[str, str] | None = None,
    options: Options | None = None,
) -> Array | NamedTable:
    """The array in a file, in the order of ``names`` if it has names; or its column "weight".

    ``kind`` is "state", "input" or "sensor". A binary file holds the array as Q, R or V, or
    as its only one.
    """
    options, letter = options or Options(), "R" if kind == "input" else "Q"
    titles: tuple[str, ...] = ("weight", letter, f"{kind} weight", "value", "cost", "penalty")
    if kind == "sensor":
        letter, titles = "V", ("variance", "sensor variance", "noise variance", "value")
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
    # Two numbered names with their weights also make a 2 × 2 table, but seldom a symmetric one.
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
