"""Gains that are stored by their nonzero entries: SciPy's .npz files, and lists of links."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.tables.rows import cell_at, require_width
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE
from sparsegain.envs.readers.text.table import Table, to_numbers
from sparsegain.envs.readers.text.titles import bare
from sparsegain.errors import InputError
from sparsegain.runtime.archive import LONGEST_SPARSE_SIDE, checked_sparse, parsing

_LAYOUTS = {name: getattr(sparse, f"{name}_array") for name in ("csr", "csc", "bsr", "coo", "dia")}
_PARTS = ("row", "column", "gain")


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
    return len(cells) < 1000 and set(_PARTS) <= set(map(bare, cells))


def listed_gain(table: Table, shape: tuple[int, int] | None) -> Any:
    """The gain of a list of links, or None for another table. Rows and columns count from 0.

    A link of several entries has the further columns gain_2, row_2, column_2 and so on.
    """
    header = next((row for row in table.rows[:LONGEST_TITLE] if is_entry_header(row.cells)), None)
    if header is None:
        return None
    titles = {bare(title): i for i, title in enumerate(header.cells)}
    rows = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    require_width(rows, len(header.cells), table.delimiter)
    for line, cells in table.comments:
        if line > header.line and cell_at(Row(line, cells), titles["row"]).isdecimal():
            raise InputError(
                f"line {line} may be a comment, or a link of a name that starts like one; "
                "delete the line, or put the name in quotes"
            )
    entries: list[Row] = []
    for ending in (title[4:] for title in titles if re.fullmatch(r"gain\d*", title)):
        if missing := [part for part in _PARTS if part + ending not in titles]:
            raise InputError(f"it has the column gain_{ending}, but no {missing[0]}_{ending}")
        parts = (Row(r.line, [cell_at(r, titles[part + ending]) for part in _PARTS]) for r in rows)
        entries += [entry for entry in parts if any(entry.cells) or not ending]
    gains = to_numbers([(e.line, e.cells[2]) for e in entries], "the gain", table.delimiter, None)
    places = np.array(_places(entries, shape), dtype=np.intp).reshape(-1, 2)
    if shape is None and not entries:
        raise InputError("it lists no link, so the shape of its gain is unknown")
    gain = sparse.csr_array((gains, places.T), shape=shape, dtype=float)
    gain.eliminate_zeros()
    return gain


def _places(entries: list[Row], shape: tuple[int, int] | None) -> list[tuple[int, ...]]:
    lines: dict[tuple[int, ...], int] = {}
    sides = shape or (LONGEST_SPARSE_SIDE, LONGEST_SPARSE_SIDE)
    for line, cells in entries:
        words = [re.sub(r"[.,]0+$", "", cell) for cell in cells[:2]]
        for part, word, side in zip(_PARTS, words, sides, strict=False):
            if not (word.isdecimal() and len(word) < 10 and int(word) < side):
                raise InputError(
                    f"line {line}: the {part} must be a whole number from 0 to {side - 1:,}, "
                    f"not {word[:40]!r}"
                )
        place = tuple(map(int, words))
        if place in lines:
            raise InputError(f"line {line}: the entry {place} is also on line {lines[place]}")
        lines[place] = line
    return list(lines)
