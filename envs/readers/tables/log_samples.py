"""The numbers of a log, read a block of lines at a time, with NaN for each bad value."""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Indices
from sparsegain.envs.readers.tables.dates import TimeParser
from sparsegain.envs.readers.tables.log_layout import WITH_UNIT, Layout, StatedStep
from sparsegain.envs.readers.text.decoding import to_number
from sparsegain.envs.readers.text.table import (
    SPREADSHEET_ERROR,
    decimal_mark,
    is_numeric,
    plain_number,
    split_line,
    wrong_width,
)
from sparsegain.errors import InputError

_BLOCK = 2000  # lines whose cells are held as text at once: a few megabytes
_MOST_MARKS = 100  # kinds of bad value that are counted; a note names only the commonest
_BAD_QUALITY = re.compile(r"\W*(?:bad|uncertain|questionable|suspect|invalid)", re.IGNORECASE)
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
# As spreadsheets and ERP exports write them. Skipping these would keep only the positive samples.
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
# What loggers write for no value. Each counts only far outside the column's other values.
_SENTINELS = (
    *(-99999, -9999.9, -9999, -999.9, -999.25, -999, 9999, 99999),
    *(-32768, -32767, 32767, 65535),
)
_OVERFLOW = 1e30  # instruments write 9.9e37, and historians the largest single-precision number


class Samples(NamedTuple):
    """For each row its values, its line, its time and its run; and the marks of bad values."""

    values: Array
    lines: Indices
    times: Array | None
    runs: Array
    marks: Counter[str]


def read_samples(lines: Iterator[str], layout: Layout, decimal: str | None) -> Samples:
    """Read the lines from ``layout.start`` on, in memory that grows only by their numbers."""
    reader = _BlockReader(layout, decimal)
    # These grow in place, where joining a list of blocks would need twice the room.
    values, numbers, times, runs = (array("d") for _ in range(4))
    first = layout.start
    while block := list(islice(lines, _BLOCK)):
        for store, part in zip(
            (values, numbers, times, runs), reader.read(block, first), strict=True
        ):
            store.frombytes(np.asarray(part, float).tobytes())
        first += len(block)
    table = np.frombuffer(values).reshape(-1, len(layout.samples))
    for column in table.T:
        _blank_sentinels(column, reader.marks)
    seconds: Array | None = np.frombuffer(times) if layout.time else None
    if seconds is not None and layout.dated:
        seconds = reader.time_parser.disambiguated(seconds.reshape(-1, 3))
    return Samples(
        table, np.frombuffer(numbers).astype(np.intp), seconds, np.frombuffer(runs), reader.marks
    )


class _BlockReader:
    """Holds what blocks share: the decimal mark, each column's unit, and the dates seen."""

    def __init__(self, layout: Layout, decimal: str | None) -> None:
        self.layout = layout
        self.decimal = decimal
        self.marks: Counter[str] = Counter()
        self.time_parser = TimeParser()
        self._units: dict[str, str] = {}
        self._runs: dict[tuple[str, ...], int] = {}

    def read(self, block: list[str], first: int) -> tuple[Array, list[int], ArrayLike, list[int]]:
        layout = self.layout
        lines, rows = self._rows(block, first)
        columns = list(zip_longest(*rows, fillvalue=""))
        columns += [("",) * len(rows)] * (layout.widths[1] - len(columns))
        if self.decimal is None:
            self._settle_decimal(columns, lines)
        values = np.column_stack(
            [
                self._numbers(columns[i], lines, repr(name))
                for i, name in zip(layout.samples, layout.names, strict=True)
            ]
        )
        for i, flagged in layout.quality.items():
            if bad := [row for row, cell in enumerate(columns[i]) if _BAD_QUALITY.match(cell)]:
                values[np.ix_(bad, flagged)] = np.nan
                self.marks.update(columns[i][row].strip() for row in bad if flagged)
        if layout.step is not None:
            self._require_step(columns[layout.step.column], lines, layout.step)
        labels = zip(*(columns[i] for i in layout.runs), strict=True)
        runs = [self._runs.setdefault(label, len(self._runs)) for label in labels]
        return values, lines, self._times(columns, lines), runs

    def _rows(self, block: list[str], first: int) -> tuple[list[int], list[list[str]]]:
        """The rows that are no comments. A short one is emptied: its cells may be shifted."""
        delimiter, (least, most) = self.layout.delimiter, self.layout.widths
        lines, rows = [], []
        for number, line in enumerate(block, start=first):
            if line.isspace() or (line[0] in "#%" and not SPREADSHEET_ERROR.match(line)):
                continue
            if delimiter == " " or '"' in line:
                cells = _quoted_cells(line, delimiter)
            else:
                cells = line.rstrip("\n").split(delimiter)
            if len(cells) > most and any(map(is_numeric, filter(None, cells[most:]))):
                raise wrong_width(number, len(cells), most, delimiter)
            lines.append(number)
            rows.append(cells if len(cells) >= least else [])
        return lines, rows

    def _require_step(self, cells: Sequence[str], lines: list[int], step: StatedStep) -> None:
        for line, cell in zip(lines, cells, strict=True):
            if cell.strip() not in ("", step.cell, step.title):
                raise InputError(
                    f"line {line}: the step {step.title!r} changes from {step.cell} to {cell}; "
                    "give a log with one step"
                )

    def _settle_decimal(self, columns: Sequence[Sequence[str]], lines: list[int]) -> None:
        numeric = self.layout.samples + ([] if self.layout.dated else self.layout.time)
        marked = (
            (line, _signed(cell))
            for i in numeric
            for line, cell in zip(lines, columns[i], strict=True)
            if "." in cell or "," in cell
        )
        cells = [
            (line, found[1] if (found := WITH_UNIT.fullmatch(cell)) else cell)
            for line, cell in marked
        ]
        if cells := [(line, cell) for line, cell in cells if is_numeric(cell)]:
            self.decimal = decimal_mark(cells, self.layout.delimiter)

    def _times(self, columns: Sequence[Sequence[str]], lines: list[int]) -> ArrayLike:
        if not self.layout.time:
            return []
        if not self.layout.dated:
            return self._numbers(columns[self.layout.time[0]], lines, "the time")
        parts = zip(*(columns[i] for i in self.layout.time), strict=True)
        return [self.time_parser.seconds(" ".join(map(str.strip, cells))) for cells in parts]

    def _numbers(self, cells: Sequence[str], lines: list[int], what: str) -> Array:
        joined = "\n".join(cells)
        if "_" not in joined and ("." if self.decimal == "," else ",") not in joined:
            words = joined.replace(",", ".").split("\n") if "," in joined else cells
            with suppress(ValueError):  # the usual block holds nothing but plain numbers
                numbers = np.fromiter(map(float, words), float, len(cells))
                if np.isfinite(numbers).all() and not self._units.setdefault(what, ""):
                    return numbers
        pairs = zip(cells, lines, strict=True)
        return np.array([self._number(_signed(cell), line, what) for cell, line in pairs])

    def _number(self, cell: str, line: int, what: str) -> float:
        mark = self.decimal or "."
        number, unit = to_number(plain_number(cell, mark, what, line)), ""
        if number is None and cell.casefold() in _SWITCH:
            number, unit = _SWITCH[cell.casefold()], "words for on and off"
        elif number is None and (found := WITH_UNIT.fullmatch(cell)):
            number, unit = to_number(plain_number(found[1], mark, what, line)), found[2]
        if number is not None and math.isfinite(number):
            usual = self._units.setdefault(what, unit)
            if unit == usual:
                return number
            if usual:  # among plain numbers, as in "12.5?", it is a flag and no unit
                raise InputError(f"line {line}: {what} is {cell!r}, but earlier it is in {usual}")
        if cell in self.marks or len(self.marks) < _MOST_MARKS:
            self.marks[cell] += 1
        return math.nan


def _signed(cell: str) -> str:
    found = _NEGATIVE.fullmatch(cell := cell.strip())
    return f"-{found[1] or found[2]}" if found else cell


def _quoted_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return split_line(line, " ")
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _blank_sentinels(column: Array, marks: Counter[str]) -> None:
    suspect = np.isin(column, _SENTINELS) | (np.abs(column) >= _OVERFLOW)
    rest = column[~suspect & np.isfinite(column)]
    if not (suspect.any() and rest.size):
        return
    low, high = rest.min(), rest.max()
    bad = suspect & ((column < low - (high - low)) | (column > high + (high - low)))
    # A valve that is either 0 or 65535 has no other values to lie outside of.
    bad &= (high > low) | (column < 0) | (column >= _OVERFLOW)
    for value, count in zip(*np.unique(column[bad], return_counts=True), strict=True):
        marks[f"{value:g}"] += int(count)
    column[bad] = np.nan
