"""Gains that are stored by their nonzero entries: SciPy's .npz files, and lists of links."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.plants.signals import Named, signals_of, wiring_of
from sparsegain.envs.readers.tables.rows import cell_at, require_width
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE
from sparsegain.envs.readers.text.table import Table, is_numeric, to_numbers
from sparsegain.envs.readers.text.titles import bare, unit_factor
from sparsegain.errors import InputError
from sparsegain.runtime.archive import LONGEST_SPARSE_SIDE, about, checked_sparse, parsing

_LAYOUTS = {name: getattr(sparse, f"{name}_array") for name in ("csr", "csc", "bsr", "coo", "dia")}
_PARTS = ("row", "column", "gain")
_ENDS = ("actuator", "sensor")
_UNSTATED = -1


def sparse_from_arrays(arrays: Mapping[str, Any]) -> Any:
    """The matrix that ``scipy.sparse.save_npz`` wrote.

    ``load_npz`` would not check the indices, and compiled code then trusts them.
    """
    with parsing("sparse .npz"):
        layout = np.asarray(arrays["format"]).astype(str).item()
        rows, columns = arrays["shape"].tolist()
        content = arrays["data"]
        parts: tuple[Any, ...]
        if layout == "coo":
            places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            parts = content, tuple(places)
        elif layout == "dia":
            parts = content, arrays["offsets"]
        else:
            parts = content, arrays["indices"], arrays["indptr"]
        return checked_sparse(_LAYOUTS[layout](parts, shape=(rows, columns)))


def is_entry_header(cells: list[str]) -> bool:
    titles = set(map(bare, cells)) if len(cells) < 1000 else set()
    return titles >= {*_PARTS} or titles >= {*_ENDS, "gain"}


def listed_gain(
    table: Table, shape: tuple[int, int] | None, names: Named | None, decimal: str | None
) -> Any:
    """The gain of a list of links, or None for another table. Rows and columns count from 0.

    A link of several entries has the further columns gain_2, row_2, column_2 and so on. Where
    the table has the columns actuator and sensor, they decide the places among ``names``, and the
    rows and columns only tell a node's signals apart.
    """
    header = next((row for row in table.rows[:LONGEST_TITLE] if is_entry_header(row.cells)), None)
    if header is None:
        return None
    titles = {bare(title): i for i, title in enumerate(header.cells)}
    if not (titles.keys() >= {*_ENDS} and names is not None):
        names = None
        if not titles.keys() >= {*_PARTS}:
            raise InputError("it is a list of links by name alone, which needs the system's names")
    elif not titles.keys() & {"row", "column"}:
        titles |= dict.fromkeys(("row", "column"), len(header.cells))
    rows = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    require_width(rows, len(header.cells), table.delimiter)
    counts = {cell_at(row, titles.get("controllerstates", len(header.cells))) for row in rows}
    if counts - {"", "0", "0.0"} or (names is not None and wiring_of(names).corner is not None):
        raise InputError("links alone do not hold a controller with memory; give controller.npz")
    for line, cells in table.comments:
        if line > header.line and is_numeric(cell_at(Row(line, cells), titles["gain"])):
            raise InputError(
                f"line {line} may be a comment, or a link of a name that starts like one; "
                "delete the line, or put the name in quotes"
            )
    entries: list[Row] = []
    for ending in (title[4:] for title in titles if re.fullmatch(r"gain\d*", title)):
        if missing := [part for part in _PARTS if part + ending not in titles]:
            raise InputError(f"it has the column gain_{ending}, but no {missing[0]}_{ending}")
        unit_factor(header.cells[titles[f"gain{ending}"]])
        parts = (Row(r.line, [cell_at(r, titles[part + ending]) for part in _PARTS]) for r in rows)
        entries += [entry for entry in parts if any(entry.cells) or not ending]
    gains = to_numbers(
        [(e.line, e.cells[2]) for e in entries], "the gain", table.delimiter, decimal
    )
    found: list[Any]
    if titles["row"] == len(header.cells):  # with names alone, each link is one entry
        found = [(_UNSTATED, _UNSTATED)] * len(entries)
    else:
        found = _places(entries, shape if names is None else None)
    if names is not None:
        ends = {row.line: [cell_at(row, titles[end]) for end in _ENDS] for row in rows}
        found = _by_name(entries, found, ends, names)
    _refuse_repeats(entries, found)
    places = np.array(found, dtype=np.intp).reshape(-1, 2)
    if shape is None and not entries:
        raise InputError("it lists no link, so the shape of its gain is unknown")
    gain = sparse.csr_array((gains, places.T), shape=shape, dtype=float)
    gain.eliminate_zeros()
    return gain


def _places(entries: list[Row], shape: tuple[int, int] | None) -> list[tuple[int, ...]]:
    places = []
    sides = shape or (LONGEST_SPARSE_SIDE, LONGEST_SPARSE_SIDE)
    for line, cells in entries:
        words = [re.sub(r"[.,]0+$", "", cell) for cell in cells[:2]]
        for part, word, side in zip(_PARTS, words, sides, strict=False):
            if not (word.isdecimal() and len(word) < 10 and int(word) < side):
                raise InputError(
                    f"line {line}: the {part} must be a whole number from 0 to {side - 1:,}, "
                    f"not {word[:40]!r}"
                )
        places.append(tuple(map(int, words)))
    return places


def _by_name(
    entries: list[Row], stated: list[Any], ends: Mapping[int, list[str]], names: Named
) -> list[tuple[int, ...]]:
    moved = []
    for axis, signals in enumerate(signals_of(names)):
        given: dict[str, tuple[int, list[int]]] = {}
        for (line, _), place in zip(entries, stated, strict=True):
            given.setdefault(ends[line][axis], (line, []))[1].append(place[axis])
        found = {}
        for label, (line, places) in given.items():
            with about(f"line {line}"):
                found[label] = signals.of_link(label, places)
        moved.append(
            [found[ends[x.line][axis]][at[axis]] for x, at in zip(entries, stated, strict=True)]
        )
    return list(zip(*moved, strict=True))


def _refuse_repeats(entries: list[Row], places: list[Any]) -> None:
    lines: dict[tuple[int, ...], int] = {}
    for (line, _), place in zip(entries, places, strict=True):
        if place in lines:
            raise InputError(f"line {line}: the entry {place} is also on line {lines[place]}")
        lines[place] = line
