"""What all tables with a header share: the rows under it, their width, and the names in them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping

from sparsegain.envs.readers.phrases import counted, nearest
from sparsegain.envs.readers.text.decoding import Row
from sparsegain.envs.readers.text.table import Table, wrong_width
from sparsegain.envs.readers.text.titles import bare
from sparsegain.errors import InputError


class KnownNames:
    """Names as they come back from a spreadsheet: trimmed, guarded by ', or as 7.0 for 7."""

    def __init__(
        self, names: Iterable[str], kind: str, aliases: Mapping[str, str] | None = None
    ) -> None:
        self.kind = kind
        spellings = {**(aliases or {}), **{name: name for name in names}}
        self._names = {
            unicodedata.normalize("NFC", spelling).strip(): name
            for spelling, name in spellings.items()
        }

    def __contains__(self, cell: object) -> bool:
        return self.get(str(cell)) is not None

    def get(self, cell: str) -> str | None:
        if cell in self._names:
            return self._names[cell]
        return self._names.get(re.sub(r"^'\s*|(?<=\d)[.,]0{1,2}$", "", cell))

    def require(self, cell: str, line: int) -> str:
        name = self.get(cell)
        if name is None:
            raise InputError(f"line {line}: {self.fault(cell)}")
        return name

    def fault(self, cell: str) -> str:
        if not cell:
            return f"it names no {self.kind}"
        return f"there is no {self.kind} {cell!r}; {nearest(cell, self._names)}"


def cell_at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def is_remark(title: str) -> bool:
    return bare(title).startswith(("comment", "note", "remark", "description"))


def columns_by_role(
    header: Row, role: Callable[[str], str | None], usual: Iterable[str]
) -> dict[str, int]:
    """The column of each role. A title that has no role is an error, unless it is of remarks."""
    places: dict[str, int] = {}
    for i, title in enumerate(header.cells):
        if found := role(title):
            if places.setdefault(found, i) != i:
                raise InputError(f"two of its columns hold the {found}; keep one")
        elif title and not is_remark(title):
            raise InputError(f"unknown column {title!r}; {nearest(title, usual)}")
    return places


def rows_under(table: Table, header: Row, notes: list[str]) -> list[Row]:
    """The rows below a header, without its repeats. Notes what else is skipped."""
    notes += table.title_notes(header.line)
    if among := [row.line for row in table.comments if row.line > header.line]:
        notes.append(f"Skipped {counted(len(among), 'comment')}, from line {among[0]}.")
    rows = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    if not rows:
        raise InputError("it has a header but no rows")
    return rows


def require_width(rows: list[Row], width: int, delimiter: str) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    for row in rows:
        if len(row.cells) > width or (delimiter == " " and len(row.cells) < width):
            raise wrong_width(row.line, len(row.cells), width, delimiter)
