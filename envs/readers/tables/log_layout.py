"""Where a log keeps what: its header, and the columns of samples, time, runs and quality."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.tables.rows import cell_at
from sparsegain.envs.readers.tables.times import Steps, is_moment
from sparsegain.envs.readers.text.decoding import Row, Text, to_number
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table, typical_row
from sparsegain.envs.readers.text.titles import (
    bare,
    count_titles,
    find_column,
    is_counter,
    is_time,
    option_names,
)
from sparsegain.envs.readers.text.workbook import HeaderTest
from sparsegain.errors import InputError

_SAMPLE = 20  # rows that tell what a column holds, so that a few bad ones do not mislead
_RUN_TITLE = re.compile(r"(?:run|episode|batch|experiment|trial|trajectory)(?:id|no|nr|number)?")
_QUALITY_TITLE = re.compile(r"(.*?)(?:quality|status)")


@dataclass(frozen=True)
class Layout:
    """Columns are counted from 0. ``start`` is the first line of samples.

    Attributes
    ----------
    samples, names
        The columns that were asked for, and their titles.
    time, dated
        None, one column, or those of the date and the time of day; and whether they are no numbers.
    runs
        The columns whose change starts another run.
    quality
        Each column of a historian's verdicts, with the positions in ``samples`` that it judges.
    widths
        The fewest and the most cells of a sound row.
    """

    delimiter: str
    start: int
    samples: list[int]
    names: list[str]
    time: list[int]
    dated: bool
    runs: list[int]
    quality: dict[int, list[int]]
    widths: tuple[int, int]


def header_test(wanted: list[str]) -> HeaderTest:
    words = [name for name in wanted if not name.isdecimal()]
    return lambda cells: len(cells) > 1 and count_titles(cells, words)


def find_layout(
    head: Text, states: list[str], inputs: list[str], time: str | None, notes: list[str]
) -> Layout:
    """The layout of a log, from its first lines."""
    table = read_table(head, header_test(states + inputs))
    header, rows = _header_and_rows(table, states + inputs, notes)
    usual = len(typical_row(rows))
    width = len(header) or usual
    if table.delimiter == " " and usual != width:
        raise InputError(
            f"its header has {width} words, but its rows have {usual}; "
            "separate the columns with commas or tabs"
        )
    samples = [
        find_column(header, width, name, option)
        for option, names in (("--states", states), ("--inputs", inputs))
        for name in names
    ]
    titles = [cell_at(Row(0, header), i) or f"column {i + 1}" for i in range(width)]
    if twice := [titles[i] for i, count in Counter(samples).items() if count > 1]:
        raise InputError(f"--states and --inputs name the column {twice[0]!r} more than once")
    others = {i: title for i, title in enumerate(header or [""] * width) if i not in samples}
    if time is None:
        clock = _time_columns(others, rows)
    elif time.casefold() == "none":
        clock = []
    else:
        clock = [
            find_column(header, width, name, "--time") for name in option_names(time, "--time")
        ]
    if not clock and time is None:
        notes.append("Found no column of times, so took the rows as evenly spaced; see --time.")
    elif time is None and not is_time(titles[clock[0]]):
        notes.append(f"Took {titles[clock[0]]!r} as the time; --time names another column.")
    return Layout(
        table.delimiter,
        rows[0].line,
        samples,
        [titles[i] for i in samples],
        clock,
        any(_mostly(is_moment, rows, i) for i in clock),
        [i for i, title in others.items() if _RUN_TITLE.fullmatch(bare(title))],
        _quality_columns(others, titles, samples),
        (min(usual, width), width),
    )


def _header_and_rows(
    table: Table, wanted: list[str], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The header is the row with the most of the wanted titles, or else the first of full width."""
    words = [name for name in wanted if not name.isdecimal()]
    lines = sorted(table.rows + table.comments)
    hits = {row.line: count_titles(row.cells, words) for row in lines}
    tags = [row.line for row in table.rows if hits[row.line] and _is_sample(row, 1)]
    if len(tags) > 2 * len(words) > max(hits.values()) * 2:
        raise InputError(
            f"line {tags[0]} has the name of a signal among its cells. A log needs one row for "
            "each time and one column for each signal, so pivot the table"
        )
    first = next((row for row in table.rows if _is_sample(row, len(wanted))), Row(0, []))
    headers = [
        row
        for row in lines
        if hits[row.line] or (row.line < first.line and len(row.cells) >= len(first.cells))
    ]
    header = max(headers, key=lambda row: hits[row.line], default=Row(0, []))
    rows = [row for row in table.rows if row.line > header.line]
    start = next((i for i, row in enumerate(rows) if _is_sample(row, 1)), None)
    if start is None:
        raise InputError("it has no rows of numbers")
    if table.rows[0].line < header.line:
        title = " ".join(table.rows[0].cells)[:60]
        notes.append(f"Skipped all before line {header.line} as a title: {title!r}.")
    if start:
        notes.append(f"Skipped line {rows[0].line}, above the samples: {listed(rows[0].cells)}.")
    return header.cells, rows[start:]


def _is_sample(row: Row, least: int) -> bool:
    numbers = sum(map(is_numeric, row.cells))
    return numbers >= least and (numbers > 1 or any(map(is_moment, row.cells[:3])))


def _mostly(test: Callable[[str], bool], rows: list[Row], column: int) -> bool:
    cells = [cell for row in rows[:_SAMPLE] if (cell := cell_at(row, column))]
    return 2 * sum(map(test, cells)) > len(cells)


def _time_columns(others: dict[int, str], rows: list[Row]) -> list[int]:
    dated = [i for i in others if _mostly(is_moment, rows, i)]
    clocks = [i for i in dated if _mostly(lambda cell: ":" in cell, rows, i)]
    days = [i for i in dated if i not in clocks]
    timed = [i for i, title in others.items() if is_time(title)]
    counters = [i for i, title in others.items() if is_counter(title) and _is_even(rows, i)]
    if 0 in others and _is_even(rows, 0, rising=True):
        counters.append(0)  # under whatever title, or none
    stamps = {tuple(cell_at(row, i) for row in rows) for i in clocks}
    if len(stamps) > 1 and (len(clocks) > 2 or others[clocks[0]] == others[clocks[1]]):
        raise InputError(
            f"its columns {listed([i + 1 for i in clocks])} hold different times. Export all "
            "signals at the same times; or, if one column holds for all, name it with --time"
        )
    # Elapsed time is finer than a date, and free of summer time. But T may be a temperature.
    if elapsed := [i for i in timed if _is_even(rows, i)]:
        return elapsed[:1]
    if days and clocks and all(cell_at(row, clocks[0]).find(":") < 3 for row in rows[:_SAMPLE]):
        return [days[0], clocks[0]]
    # A count of the samples comes last, since it would hide that their times are uneven.
    sure = [i for i in timed if not others[i].startswith("T") or bare(others[i]) != "t"]
    return (clocks or days or sure or counters or timed)[:1]


def _is_even(rows: list[Row], column: int, *, rising: bool = False) -> bool:
    numbers = [to_number(cell_at(row, column).replace(",", ".")) for row in rows]
    times = np.array([number for number in numbers if number is not None], dtype=float)
    steps = np.diff(times[np.isfinite(times)])
    if rising and not (steps > 0).all():
        return False
    return 2 * int(Steps.of(steps).even.sum()) >= len(rows) - 1 > 0


def _quality_columns(
    others: dict[int, str], titles: list[str], samples: list[int]
) -> dict[int, list[int]]:
    """A verdict is on the signal in its title; else on all, or on its neighbour if each has one."""
    found = {i: match[1] for i, x in others.items() if (match := _QUALITY_TITLE.fullmatch(bare(x)))}
    unnamed = [i for i, signal in found.items() if not signal]
    return {
        i: [
            position
            for position, column in enumerate(samples)
            if (bare(titles[column]) == signal if signal else len(unnamed) == 1 or column == i - 1)
        ]
        for i, signal in found.items()
    }
