"""A long table, a block of lines at a time, so that its cells are never all held as text."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

from sparsegain.envs.readers.text.decoding import Text
from sparsegain.envs.readers.text.table import read_table

_LONGEST_CELL = 100  # lines of a quoted cell, such as a remark, that a block's end may fall into


class Block(NamedTuple):
    """Rows with their lines, the lines of comments, and the last line read if more follow."""

    lines: Sequence[int]
    rows: list[list[str]]
    comments: list[int]
    read_to: int | None

    def column(self, index: int) -> list[str]:
        try:
            return list(map(itemgetter(index), self.rows))
        except IndexError:
            return ["".join(cells[index : index + 1]) for cells in self.rows]


def first_lines(content: str, count: int, start: int = 0) -> str:
    """So many lines from this position on, and more if they would end within quotes."""
    end = start
    for _ in range(count):
        end = content.find("\n", end) + 1
        if not end:
            return content[start:]
    quotes, longer = content.count('"', start, end), end
    for _ in range(_LONGEST_CELL):
        if quotes % 2 == 0:
            return content[start:longer]
        previous, longer = longer, content.find("\n", longer) + 1 or len(content)
        quotes += content.count('"', previous, longer)
    return content[start:end]


def blocks(text: Text, delimiter: str, first: int, size: int) -> Iterator[Block]:
    """The rows from line ``first`` on. Blocks end at the multiples of ``size`` lines."""
    content = text.content
    start = len(content) - len(content.split("\n", first - 1)[-1])
    while start < len(content):
        part = first_lines(content, size - (first - 1) % size, start)
        start, following = start + len(part), first + part.count("\n")
        read_to = following - 1 if start < len(content) else None
        if rows := _plain_rows(part.rstrip("\n"), delimiter):
            yield Block(range(first, first + len(rows)), rows, [], read_to)
        elif part.strip():
            table = read_table(Text(part, delimiter=delimiter, first_line=first))
            lines, comments = ([row.line for row in rows] for rows in (table.rows, table.comments))
            yield Block(lines, [row.cells for row in table.rows], comments, read_to)
        first = following


def _plain_rows(part: str, delimiter: str) -> list[list[str]] | None:
    """The rows, several times as fast, if no line is blank or a comment and no cell is padded."""
    framed, lines = f"\n{part}\n", part.split("\n")
    if delimiter == " ":
        if any(sign in part for sign in ("#", "%", "//", '"', "{")):
            return None
        rows = [line.split() for line in lines]
        return rows if all(rows) else None
    signs = ["\n" + start for start in ("\n", " ", "#", "%", "//", '""', delimiter)]
    signs += [" \n", " " + delimiter, ' "', '" ', "\xa0", "\u200b"]
    if any(sign in framed for sign in (*signs, "\t\t" if delimiter == "\t" else "\t")):
        return None
    with suppress(csv.Error, ValueError):
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        if len(rows) == len(lines):
            return rows
    return None
