"""Where a log keeps what: its header, and the columns of samples, time, runs and quality."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.tables.columns import Column, Evidence, leaders
from sparsegain.envs.readers.tables.dates import are_compact_dates, is_timestamp
from sparsegain.envs.readers.tables.rows import cell_at
from sparsegain.envs.readers.tables.times import Steps
from sparsegain.envs.readers.text.decoding import Row, Text, to_number
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table, typical_row
from sparsegain.envs.readers.text.titles import (
    bare,
    count_titles,
    find_column,
    is_counter,
    is_time,
    option_names,
    title_test,
)
from sparsegain.errors import InputError

_RUN_TITLE = re.compile(r"(?:run|episode|batch|experiment|trial|trajectory)(?:id|no|nr|number)?")
_QUALITY_TITLE = re.compile(r"(.*?)(?:quality|status)")
_STEP_TITLE = re.compile(
    r"(?:ts|dt|deltat|δt|timestep|stepsize|(?:sampl(?:e|ing)|log(?:ging)?|time)?interval"
    r"|sampl(?:e|ing)(?:time|period)|abtastzeit)(?:in)?(?:s|sec|ms|min|h)?"
)
WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s?([^\d\s.,:+-]\S{0,9}(?: [^\d\s]\S{0,5})?)"
)


class StatedStep(NamedTuple):
    """A column that holds the step, once or in every row, rather than the times."""

    column: int
    title: str
    cell: str
    dt: float


@dataclass(frozen=True)
class Layout:
    """Columns are counted from 0. ``start`` is the first line of samples.

    Attributes
    ----------
    samples, names
        The columns that were asked for, and their titles.
    time, time_title, dated
        None, one column, or those of the date and the time of day; their titles; and whether they
        hold dates rather than numbers.
    runs
        The columns whose change starts another run.
    quality
        Each column of a historian's quality flags, with the positions in ``samples`` that it flags.
    widths
        The fewest and the most cells of a sound row.
    step
        The column that states the step, where there are no times or only a count of the samples.
    """

    delimiter: str
    start: int
    samples: list[int]
    names: list[str]
    time: list[int]
    time_title: str
    dated: bool
    runs: list[int]
    quality: dict[int, list[int]]
    widths: tuple[int, int]
    step: StatedStep | None


def find_layout(
    head: Text, states: list[str], inputs: list[str], time: str | None, notes: list[str]
) -> Layout:
    """The layout of a log, from its first lines."""
    table = read_table(head, title_test(states + inputs))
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
    columns = [Column(rows, i, title) for i, title in others.items()]
    step = next(filter(None, map(_stated_step, columns)), None)
    if time is None:
        clock = _time_columns([x for x in columns if step is None or x.index != step.column])
    elif time.casefold() == "none":
        clock = []
    else:
        clock = [
            find_column(header, width, name, "--time") for name in option_names(time, "--time")
        ]
    clock = [i for i in clock if step is None or i != step.column]
    if clock and not _counts_samples(Column(rows, clock[0], titles[clock[0]])):
        step = None
    if step is not None:
        notes.append(f"Took the step, {step.dt:g}, from the column {step.title!r}.")
    elif not clock and time is None:
        notes.append("Found no column of times, so took the rows as evenly spaced; see --time.")
    elif time is None and not is_time(titles[clock[0]]):
        notes.append(f"Took {titles[clock[0]]!r} as the time; --time names another column.")
    return Layout(
        table.delimiter,
        rows[0].line,
        samples,
        [titles[i] for i in samples],
        clock,
        ", ".join(titles[i] for i in clock),
        any(_is_dated(Column(rows, i)) for i in clock),
        [i for i, title in others.items() if _RUN_TITLE.fullmatch(bare(title))],
        _quality_columns(others, titles, samples),
        (min(usual, width), width),
        step,
    )


def _header_and_rows(
    table: Table, wanted: list[str], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The header is the row with the most of the wanted titles, or else the first of full width."""
    words = [name for name in wanted if not name.isdecimal()]
    lines = sorted(table.rows + table.comments)
    hits = {row.line: count_titles(row.cells, words) for row in lines}
    # A row of units such as 1/s would pass for samples, so units count only where they must.
    units = bool(table.rows) and not _is_sample(Row(0, typical_row(table.rows)), len(wanted), False)
    tags = [row.line for row in table.rows if hits[row.line] and _is_sample(row, 1, units)]
    if len(tags) > 2 * len(words) > max(hits.values()) * 2:
        raise InputError(
            f"line {tags[0]} has the name of a signal among its cells. A log needs one row for "
            "each time and one column for each signal, so pivot the table"
        )
    first = next((row for row in table.rows if _is_sample(row, len(wanted), units)), Row(0, []))
    headers = [
        row
        for row in lines
        if hits[row.line] or (row.line < first.line and len(row.cells) >= len(first.cells))
    ]
    header = max(headers, key=lambda row: hits[row.line], default=Row(0, []))
    rows = [row for row in table.rows if row.line > header.line]
    start = next((i for i, row in enumerate(rows) if _is_sample(row, 1, units)), None)
    if start is None:
        raise InputError("it has no rows of numbers")
    notes += table.title_notes(header.line)
    if start:
        notes.append(f"Skipped line {rows[0].line}, above the samples: {listed(rows[0].cells)}.")
    return header.cells, rows[start:]


def _stated_step(column: Column) -> StatedStep | None:
    if len(column.names) != 1 or not _STEP_TITLE.fullmatch(bare(column.title)):
        return None
    (cell,) = column.names
    dt = _number(cell)
    return StatedStep(column.index, column.title, cell, dt) if 0 < dt < np.inf else None


def _number(cell: str) -> float:
    found = WITH_UNIT.fullmatch(cell) if to_number(cell) is None else None
    number = to_number((found[1] if found else cell).replace(",", "."))
    return np.nan if number is None else number


def _counts_samples(column: Column) -> bool:
    return not is_time(column.title) and Steps.of(np.diff(column.numbers)).usual == 1


def _is_dated(column: Column) -> bool:
    return column.dated or are_compact_dates(column.cells)


def _is_sample(row: Row, least: int, units: bool) -> bool:
    numbers = sum(is_numeric(x) or (units and bool(WITH_UNIT.fullmatch(x))) for x in row.cells)
    return numbers >= least and (numbers > 1 or any(map(is_timestamp, row.cells[:3])))


def _time_evidence(column: Column) -> Evidence:
    """Each kind of evidence outweighs all those below it."""
    timed = is_time(column.title)
    first = column.index == 0 and _is_even(column, rising=True)  # under whatever title, or none
    return [
        (32, timed and _is_even(column)),  # finer than a date, and free of summer time
        (16, _has_clock(column)),
        (8, _is_dated(column)),
        (4, timed and (bare(column.title), column.title[:1]) != ("t", "T")),  # or a temperature
        # A count of the samples ranks low, since it would hide that their times are uneven.
        (2, first or (is_counter(column.title) and _is_even(column))),
        (1, timed),
    ]


def _time_columns(columns: list[Column]) -> list[int]:
    """The column of times, or those of the date and the time of day, or none."""
    clocks = list(filter(_has_clock, columns))
    stamps = {tuple(column.cells) for column in clocks}
    if len(stamps) > 1 and (len(clocks) > 2 or clocks[0].title == clocks[1].title):
        raise InputError(
            f"its columns {listed([x.index + 1 for x in clocks])} hold different times. Export all "
            "signals at the same times; or, if one column holds for all, name it with --time"
        )
    candidates = [x for x in columns if any(holds for _, holds in _time_evidence(x))]
    best = leaders(candidates, _time_evidence)[:1]
    days = [x for x in columns if _is_dated(x) and x not in clocks][:1]
    if best and best[0] in clocks and best[0].mostly(lambda cell: cell.find(":") < 3):
        best[:0] = days
    elif days and not days[0].dated:  # 20240301 goes with a time of day such as 001000
        for x in columns:
            joined = map(" ".join, zip(days[0].cells, x.cells, strict=True))
            padded = set(map(len, x.names)) in ({4}, {6})
            if is_time(x.title) and padded and are_compact_dates(joined):
                best = [days[0], x]
    return [column.index for column in best]


def _has_clock(column: Column) -> bool:
    return column.dated and column.mostly(lambda cell: ":" in cell)


def _is_even(column: Column, *, rising: bool = False) -> bool:
    times = np.array(column.numbers)
    steps = np.diff(times[np.isfinite(times)])
    if rising and not (steps > 0).all():
        return False
    return 2 * int(Steps.of(steps).even.sum()) >= len(column.cells) - 1 > 0


def _quality_columns(
    others: dict[int, str], titles: list[str], samples: list[int]
) -> dict[int, list[int]]:
    """The signals of each quality flag: that in its title, else all, else its left neighbour."""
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
