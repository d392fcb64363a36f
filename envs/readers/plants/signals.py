"""The names of a gain's rows and columns, by which a file's entries find their places."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.phrases import counted, nearest
from sparsegain.envs.readers.tables.matrix import LabelledMatrix, labelled_matrix
from sparsegain.envs.readers.tables.rows import KnownNames
from sparsegain.envs.readers.text.table import Table
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.laws import Law
from sparsegain.plant.plant import Plant
from sparsegain.wiring import Wiring

Named: TypeAlias = Law | Plant | Wiring

# What we, pandas, R, MATLAB and python-control call signals that nobody has named.
_NUMBERED = re.compile(r"(|[kuvxy]|var|col(?:umn)?|row|state|input)[ _\[]?(\d{1,9})\]?", re.I)
_FEEDBACK_HINT = "a gain needs the --feedback that it was designed with"


class Signals:
    """The rows ("actuator") or the columns ("sensor") of a gain.

    ``places`` gives the rows or columns that each name means: a node's name means all of its own.
    ``letter`` is that of default names: u, x, or y under output feedback.
    """

    def __init__(
        self, letter: str, owners: Sequence[str], owner_of: Iterable[int], names: Sequence[str]
    ) -> None:
        self.letter, self.kind = letter, "actuator" if letter == "u" else "sensor"
        owned = [owners[owner] if owner >= 0 else None for owner in owner_of]
        self.size = len(owned)
        self.places = _places(names if len(names) == self.size else ()) | _places(owned)
        self.known = KnownNames(self.places, self.kind)
        self._unnamed = _counting_prefix(owners) in ("u", "x", "y")

    def fault(self, label: str) -> InputError:
        hint = f" ({_FEEDBACK_HINT})" if self.kind == "sensor" else ""
        close = nearest(label, self.places)
        return InputError(f"the system has no {self.kind} {label!r}; {close}{hint}")

    def of_link(self, label: str, stated: list[int]) -> dict[int, int]:
        """The place of each row or column that a list of links states beside this name."""
        distinct = sorted(set(stated))
        if (name := self.known.get(label)) is None:
            if [label] != [f"{self.letter}{i}" for i in distinct if i < self.size]:
                raise self.fault(label)
            return {distinct[0]: distinct[0]}
        places = self.places[name]
        if len(places) == len(distinct):
            return dict(zip(distinct, places, strict=True))
        if set(distinct) <= set(places):
            return {i: i for i in distinct}
        raise InputError(
            f"it gives the {self.kind} {label!r} {counted(len(distinct), 'signal')}, but in this "
            f"system it has {len(places)}"
        )

    def selection(self, labels: Sequence[str], count: int, *, whole: bool) -> sparse.csr_array:
        """(count, size), with a 1 where a matrix's labelled row or column stands for one of ours.

        If ``whole``, each of ours needs its own. Otherwise a node's label stands for all its
        states, and labels may be left out.
        """
        if self._go_by_position(labels):
            return sparse.eye_array(count, format="csr")
        if unknown := [label for label in labels if label not in self.known]:
            raise self.fault(unknown[0])
        names = [self.known.get(label) or "" for label in labels]
        pairs: list[tuple[int, int]] = []
        for name, at in _places(names).items():
            if len(places := self.places[name]) == len(at):
                pairs += zip(at, places, strict=True)
            elif len(at) == 1 and not whole:
                pairs += [(at[0], place) for place in places]
            else:
                raise InputError(
                    f"it names the {self.kind} {name!r} {counted(len(at), 'time')}, but "
                    f"that has {counted(len(places), 'signal')} in this system"
                )
        theirs, ours = np.transpose(pairs)
        if whole and (wrong := np.bincount(ours, minlength=self.size) != 1).any():
            name = next((x for x, at in self.places.items() if wrong.argmax() in at), "")
            raise InputError(f"it must name the {self.kind} {name!r} once; 0 stands for no link")
        if _counting_prefix(labels) == "0" and (theirs != ours).any():
            warnings.warn(
                f"took the labels 0, 1, … as the names of the {self.kind}s, not as their positions",
                SparsegainWarning,
                stacklevel=2,
            )
        return sparse.csr_array((np.ones(len(pairs)), (theirs, ours)), (count, self.size))

    def _go_by_position(self, labels: Sequence[str]) -> bool:
        """Whether the file or the system has no true names."""
        known = [label in self.known for label in labels]
        if all(known):
            return not labels
        prefix = _counting_prefix(labels)
        if {prefix, self.letter} == {"x", "y"}:
            return False
        if prefix:  # 1, 2, … may be the nodes of another network, if some of them are ours
            return prefix != "1" or not any(known)
        title = len(labels) == 1 and labels[0].casefold() in ("k", "gain")
        return title or (self._unnamed and not any(known))


def wiring_of(source: Named) -> Wiring:
    return source if isinstance(source, Wiring) else source.wiring


def signals_of(source: Named) -> tuple[Signals, Signals]:
    """The rows and the columns of the gain of a law, a plant or a wiring."""
    if not isinstance(source, Law):
        source = Law.named_by(source) if isinstance(source, Wiring) else Law.of(source)
    wiring, letter = source.wiring, "y" if source.feedback == "output" else "x"
    return (
        Signals("u", wiring.actuator_names, wiring.actuator_of_row, source.actuator_names),
        Signals(letter, wiring.sensor_names, wiring.sensor_of_column, source.sensor_names),
    )


def by_name(
    matrix: Any, labels: Sequence[Sequence[str]], names: Named, *, whole: bool = True
) -> Any:
    """A matrix with these labels, with its rows and columns in the order of ``names``."""
    rows, columns = (
        signals.selection(given, count, whole=whole)
        for signals, given, count in zip(signals_of(names), labels, matrix.shape, strict=True)
    )
    return rows.T @ matrix @ columns


def gain_matrix(table: Table, names: Named | None, decimal: str | None) -> LabelledMatrix:
    """A table's matrix. A header of numbered nodes shows only in there being one row too many."""
    matrix = labelled_matrix(table, decimal)
    if names is None or matrix.columns or matrix.rows:
        return matrix
    (rows, columns), top = signals_of(names), table.rows[-len(matrix.entries)].cells
    if len(matrix.entries) == rows.size + 1 and all(cell in columns.known for cell in top):
        return LabelledMatrix(matrix.entries[1:], [], top)
    return matrix


def _places(names: Iterable[str | None]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for place, name in enumerate(names):
        if name is not None:
            places[name].append(place)
    return dict(places)


def _counting_prefix(labels: Sequence[str]) -> str | None:
    """If the labels only count: "x" for x0, x1, … and the like, or "0" or "1" for bare numbers."""
    found = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    if not found or len(found) < len(labels) or (first := int(found[0][2])) > 1:
        return None
    counts = all((x[1], int(x[2])) == (found[0][1], i) for i, x in enumerate(found, first))
    return (found[0][1].lower() or str(first)) if counts else None
