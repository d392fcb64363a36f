"""Tables that give figures to things with names, such as nodes, edges or states."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed, nearest
from sparsegain.envs.readers.tables.columns import Column, Evidence, leaders
from sparsegain.envs.readers.tables.rows import (
    KnownNames,
    cell_at,
    is_remark,
    require_width,
    rows_under,
)
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, Row, read_text
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE, named_ends
from sparsegain.envs.readers.text.table import (
    Table,
    checked_decimal,
    decimal_mark,
    is_numeric,
    read_table,
    to_numbers,
)
from sparsegain.envs.readers.text.titles import bare, unit_factor
from sparsegain.envs.readers.text.workbook import HeaderTest
from sparsegain.errors import InputError
from sparsegain.runtime.archive import FilePath, about

_NAME_TITLE = re.compile(
    r"(?:node|bus|vertex|junction|station|state|input|actuator|sensor|variable)?"
    r"(?:name|id|label|no|nr|number|i|index)?"
)


class NamedRow(NamedTuple):
    """One row of a table: its line, the names in it, and its cells that are not empty."""

    line: int
    names: tuple[str, ...]
    figures: dict[str, float]


@dataclass(frozen=True)
class NamedTable:
    """The rows of a table, the figures that it has columns for, and what was skipped or assumed."""

    rows: list[NamedRow]
    columns: tuple[str, ...]
    notes: tuple[str, ...]


def read_named_table(
    path: FilePath,
    names: Iterable[str],
    columns: Mapping[str, Sequence[str]],
    *,
    kind: str = "node",
    ends: int = 1,
    aliases: Mapping[str, str] | None = None,
    ignored: Collection[str] = (),
    shares: Collection[str] = (),
    options: Options | None = None,
) -> NamedTable:
    """Read a CSV file or a workbook with one row for each of some named things.

    Parameters
    ----------
    path
        The file.
    names, aliases
        The names that a row may give, and other spellings of them.
    columns
        The figures that the table may hold, each with other titles for its column. With only one
        figure, the header may be left out.
    kind
        What the names are, for messages.
    ends
        How many names a row has: 2 for edges.
    ignored
        Titles of columns that are skipped. So are those of remarks; any other is an error.
    shares
        The figures that may be in percent, by their title or by a % in the cell.
    options
        Their ``decimal`` and ``encoding`` apply.

    Returns
    -------
    NamedTable
        The rows, with aliases resolved.

    Raises
    ------
    InputError
        For an unknown name or title, with the nearest known one, a name that is listed twice, or a
        title whose unit cannot be applied.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sparsegain.envs.readers.tables import read_named_table
    >>> _ = Path("nodes.csv").write_text("Bus;Inertia (s)\\nB;2,5\\n")
    >>> read_named_table("nodes.csv", ["A", "B"], {"inertia": ()}).rows
    [NamedRow(line=2, names=('B',), figures={'inertia': 2.5})]
    """
    options = options or Options()
    known = KnownNames(names, kind, aliases)
    figure_of = {bare(title): key for key, more in columns.items() for title in (key, *more)}

    def is_header(cells: list[str]) -> bool:
        titles = [bare(cell) for cell in cells if cell]
        return len(titles) > ends and not figure_of.keys().isdisjoint(titles)

    with about(path):
        text = read_text(path, options, MATRIX_BYTES, is_header)
        table, notes = read_table(text, is_header, known), list(text.notes)
        header, rows = _header_and_rows(table, is_header, known, ends, notes)
        if header is None and len(columns) > 1:
            raise InputError(f"it needs a header that names its columns, of: {listed([*columns])}")
        titles = header.cells if header else [*[""] * ends, *columns]
        require_width(rows, len(titles), table.delimiter)
        keys = _name_columns(titles, rows, known, figure_of, ends) if header else range(ends)
        places = _figure_columns(titles, rows, keys, figure_of, ignored, [*columns], notes)
        factors = {
            key: unit_factor(titles[i], share=key in shares, synonyms=(key, *columns[key]))
            for key, i in places.items()
        }
        figures = _figures(rows, places, factors, shares, table.delimiter, options.decimal)
        named = [
            NamedRow(row.line, tuple(known.require(cell_at(row, i), row.line) for i in keys), found)
            for row, found in zip(rows, figures, strict=True)
        ]
        _refuse_repeats(rows, keys)
        if gaps := [row.line for row in named if len(row.figures) < len(places)]:
            count = counted(len(gaps), "row")
            notes.append(f"Kept the default for the empty cells of {count}, from line {gaps[0]}.")
        return NamedTable(named, tuple(places), tuple(notes))


def _figures(
    rows: list[Row],
    places: Mapping[str, int],
    factors: Mapping[str, float],
    shares: Collection[str],
    delimiter: str,
    decimal: str | None,
) -> list[dict[str, float]]:
    """For each row, the numbers in those of these columns that are not empty."""
    filled = {
        key: {row.line: cell for row in rows if (cell := cell_at(row, column))}
        for key, column in places.items()
    }
    percent = {
        (key, line)
        for key in filled.keys() & {*shares}
        for line, cell in filled[key].items()
        if cell.endswith("%")
    }
    for key, line in percent:
        filled[key][line] = filled[key][line][:-1].strip()
    every = [cell for cells in filled.values() for cell in cells.items()]
    mark = checked_decimal(decimal) or decimal_mark(every, delimiter)
    figures: dict[int, dict[str, float]] = {row.line: {} for row in rows}
    for key, cells in filled.items():
        numbers = to_numbers(list(cells.items()), f"the {key}", delimiter, mark)
        for line, number in zip(cells, numbers, strict=True):
            figures[line][key] = number / (100 if (key, line) in percent else 1 / factors[key])
    return list(figures.values())


def _header_and_rows(
    table: Table, is_header: HeaderTest, known: KnownNames, ends: int, notes: list[str]
) -> tuple[Row | None, list[Row]]:
    """A header with no familiar title is the row above the first that holds a name and a number."""
    top = table.rows[:LONGEST_TITLE]
    first = next(
        (
            index
            for index, (_, cells) in enumerate(top)
            if len(cells) > ends and any(map(is_numeric, cells)) and any(c in known for c in cells)
        ),
        len(top),
    )
    data_line = top[first].line if first < len(top) else math.inf
    above = sorted([*top[:first], *(row for row in table.comments if row.line < data_line)])
    headers = [row for row in above if is_header(row.cells)] or [
        row
        for row in top[:first]
        if sum(map(bool, row.cells)) > ends and not any(map(is_numeric, row.cells))
    ]
    if headers:
        return headers[-1], rows_under(table, headers[-1], notes)
    start = next((row for row in top if any(map(is_numeric, row.cells[1:]))), None)
    if start is None:
        raise InputError(f"no line gives a {known.kind} and a number")
    return None, rows_under(table, Row(start.line - 1, []), notes)


def _name_columns(
    titles: list[str], rows: list[Row], known: KnownNames, figure_of: Mapping[str, str], ends: int
) -> Sequence[int]:
    """The columns that hold the most known names; of equals, those that have a title."""
    if ends == 2 and (named := named_ends(titles)):
        return named
    columns = [Column(rows, i, bare(x)) for i, x in enumerate(titles) if bare(x) not in figure_of]
    if len(columns) < ends:
        raise InputError(f"it has no column for the {known.kind}; it has: {listed(titles)}")

    def evidence(column: Column) -> Evidence:
        # Row numbers, or a misspelt column of whole numbers, may well pass for numbered nodes.
        hits, title = sum(cell in known for cell in column.cells), column.title
        return [
            (4 * len(rows), hits),
            (2 * len(rows), title not in ("", "index") and _NAME_TITLE.fullmatch(title)),
            (hits, True),
            (0.5, title not in ("", "id", "no", "nr", "index")),
        ]

    return sorted(column.index for column in leaders(columns, evidence, math.inf)[:ends])


def _figure_columns(
    titles: list[str],
    rows: list[Row],
    keys: Sequence[int],
    figure_of: Mapping[str, str],
    ignored: Collection[str],
    wanted: list[str],
    notes: list[str],
) -> dict[str, int]:
    places: dict[str, int] = {}
    skipped = []
    for i, title in enumerate(titles):
        word = bare(title)
        if i in keys or not (title or any(cell_at(row, i) for row in rows)):
            continue
        if word in figure_of:
            if places.setdefault(figure_of[word], i) != i:
                raise InputError(f"two of its columns hold the {figure_of[word]}; keep one")
        elif word in map(bare, ignored) or _NAME_TITLE.fullmatch(word) or is_remark(title):
            skipped.append(title or str(i + 1))
        else:
            raise InputError(f"unknown column {title!r}; {nearest(title, wanted)}")
    if not places:
        raise InputError(f"it has none of the columns {listed(wanted)}; it has: {listed(titles)}")
    if skipped:
        notes.append(f"Did not use {counted(len(skipped), 'column')}: {listed(skipped)}.")
    return places


def _refuse_repeats(rows: list[Row], keys: Sequence[int]) -> None:
    lines: dict[tuple[str, ...], int] = {}
    for row in rows:
        names = tuple(cell_at(row, i) for i in keys)
        if lines.setdefault(names, row.line) != row.line:
            raise InputError(
                f"line {row.line}: {' to '.join(map(repr, names))} is listed twice, "
                f"first on line {lines[names]}"
            )
