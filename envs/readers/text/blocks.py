"""A long table, a block of lines at a time, so that its cells are never all held as text."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import NamedTuple

from sparsegain.envs.readers.text.decoding import Row, Text
from sparsegain.envs.readers.text.table import read_table

_LONGEST_CELL = 100  # lines of a quoted cell, such as a remark, that a block's end may fall into
_LINE_END = "\x00"  # no text that was decoded holds it


class Block(NamedTuple):
    """Columns, the line of each row, those of comments, and the last line if more follow."""

    lines: Sequence[int]
    columns: Sequence[Sequence[str]]
    comments: list[int]
    read_to: int | None

    def column(self, index: int) -> Sequence[str]:
        return self.columns[index] if index < len(self.columns) else [""] * len(self.lines)

    def rows(self) -> Iterator[Row]:
        for line, *cells in zip(self.lines, *self.columns, strict=True):
            while cells and not cells[-1]:
                cells.pop()
            yield Row(line, cells)

    def only(self, rows: list[Row]) -> Block:
        columns = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
        return self._replace(lines=[row.line for row in rows], columns=columns)


def first_lines(content: str, count: int, start: int = 0) -> str:
    """So many lines from this position on, and more if they would end within quotes."""
    found = re.compile(rf"(?:.*+\n){{{count}}}+").match(content, start)
    if not found:
        return content[start:]
    quotes, end = content.count('"', start, found.end()), found.end()
    for _ in range(_LONGEST_CELL):
        if quotes % 2 == 0:
            return content[start:end]
        previous, end = end, content.find("\n", end) + 1 or len(content)
        quotes += content.count('"', previous, end)
    return found[0]


def blocks(text: Text, delimiter: str, first: int, size: int, widest: int) -> Iterator[Block]:
    """The rows from line ``first`` on. Blocks end at the multiples of ``size`` lines.

    A row's cells past ``widest`` are joined, so that one stray line does not widen all others.
    """
    content = text.content
    start = len(content) - len(content.split("\n", first - 1)[-1])
    while start < len(content):
        part = first_lines(content, size - (first - 1) % size, start)
        start, following = start + len(part), first + part.count("\n")
        read_to = following - 1 if start < len(content) else None
        if columns := _plain_columns(part.rstrip("\n"), delimiter):
            yield Block(range(first, first + len(columns[0])), columns, [], read_to)
        elif part.strip():
            table = read_table(Text(part, delimiter=delimiter, first_line=first))
            for _, cells in table.rows:
                if len(cells) > widest:
                    cells[widest:] = [",".join(cells[widest:])]
            yield Block([], [], [row.line for row in table.comments], read_to).only(table.rows)
        first = following


def _plain_columns(part: str, delimiter: str) -> list[list[str]] | None:
    """The columns, many times as fast, if all lines are rows of one width and none is padded."""
    if delimiter == " ":
        signs = ["#", "%", "//", '"', "{"]
    else:
        signs = ["\n" + start for start in (" ", "#", "%", "//", '""', delimiter)]
        signs += [" \n", " " + delimiter, ' "', '" ', "\xa0", "\u200b"]
        signs.append("\t\t" if delimiter == "\t" else "\t")
    framed = f"\n{part}\n"
    if any(sign.strip("\n") in part and sign in framed for sign in signs) or "\n\n" in framed:
        return None
    marked = framed[1:].replace("\n", f"{delimiter}{_LINE_END}{delimiter}")[:-1]
    cells = marked.split() if delimiter == " " else _cells(marked, delimiter)
    count = part.count("\n") + 1
    width = len(cells) // count
    if width < 2 or len(cells) % count or cells[width - 1 :: width].count(_LINE_END) != count:
        return None
    return [cells[i::width] for i in range(width - 1)]


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line and delimiter + " " not in line:
        return line.split(delimiter)
    with suppress(csv.Error, ValueError):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    return []
