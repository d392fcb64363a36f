"""Logs of a running plant, as historians, data loggers and spreadsheets save them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.tables.log_layout import Layout, find_layout
from sparsegain.envs.readers.tables.log_samples import Samples, read_samples
from sparsegain.envs.readers.tables.times import timeline
from sparsegain.envs.readers.text.decoding import Text, stream_lines
from sparsegain.envs.readers.text.table import checked_decimal
from sparsegain.envs.readers.text.titles import option_names, title_test, unit_of
from sparsegain.envs.readers.text.workbook import is_workbook
from sparsegain.errors import InputError
from sparsegain.runtime.archive import FilePath, about

_HEAD = 300  # lines that settle the layout; loggers put up to a line for each channel on top
_SECONDS = ("", "s", "sec", "seconds")


@dataclass(frozen=True)
class Log:
    """The unbroken runs of a log.

    Attributes
    ----------
    observations, actions
        For each run, its (steps + 1, states) observations and its (steps, inputs) actions.
        Action t acts between observations t and t + 1.
    state_names, input_names
        The titles of the columns.
    dt
        The step, in seconds or in the unit of the column of times. None if there is no such column.
    notes
        What was skipped or assumed, and where the run was split.
    """

    observations: list[Array]
    actions: list[Array]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    dt: float | None
    notes: tuple[str, ...]


def read_log(
    path: FilePath,
    states: str | Sequence[str | int],
    inputs: str | Sequence[str | int],
    *,
    time: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a table with one row for each sample, and split it where samples are missing.

    Parameters
    ----------
    path
        A text file, which may be compressed, or an .xlsx workbook.
    states, inputs
        Their columns, by title or by number from 1: a list, or "A,B".
    time
        The column of times, "DATE,TIME" for two, or "none" to take the rows as evenly spaced.
        By default it is found by its title or its dates.
    decimal, encoding
        The decimal mark and the encoding, for a file that leaves them in doubt.

    Returns
    -------
    Log
        The runs, as ``ModelFreeAgent.from_trajectory`` takes them.

    Raises
    ------
    InputError
        If a column is missing or holds no numbers, or the rows are not evenly spaced in time.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sparsegain.envs.readers.tables import read_log
    >>> _ = Path("run.csv").write_text("Time;Level;Pump\\n0;1,5;0\\n2;1,4;1\\n4;1,7;1\\n")
    >>> log = read_log("run.csv", "Level", "Pump")
    >>> log.dt, log.observations[0].ravel().tolist(), log.actions[0].ravel().tolist()
    (2.0, [1.5, 1.4, 1.7], [0.0, 1.0])
    """
    state_titles, input_titles = option_names(states, "--states"), option_names(inputs, "--inputs")
    options = Options(decimal=checked_decimal(decimal), encoding=encoding)
    notes: list[str] = []
    is_header = title_test(state_titles + input_titles)
    with about(path), closing(stream_lines(path, options, is_header, notes)) as lines:
        head = list(islice(lines, _HEAD))
        text = Text("".join(head), delimiter="," if is_workbook(path) else None)
        layout = find_layout(text, state_titles, input_titles, time, notes)
        samples = read_samples(chain(head[layout.start - 1 :], lines), layout, decimal)
        _require_numbers(samples, layout)
        order, follows, dt = _sequence(samples, notes)
        dt = dt if layout.step is None else layout.step.dt
        if not layout.dated and dt and (unit := unit_of(layout.time_title)) not in _SECONDS:
            notes.append(f"The step is {dt:g} {unit}: it stays in the unit of the times.")
        n = len(state_titles)
        observations, actions = _runs(samples, order, follows, n, notes)
        names = tuple(layout.names)
        return Log(observations, actions, names[:n], names[n:], dt, tuple(notes))


def _require_numbers(samples: Samples, layout: Layout) -> None:
    for name, column in zip(layout.names, samples.values.T, strict=True):
        if np.isnan(column).all():
            held = listed([repr(mark) for mark, _ in samples.marks.most_common(3)])
            raise InputError(f"the column {name!r} holds no numbers, but such as {held}")
    if samples.times is not None:
        untimed = np.isnan(samples.times) & np.isfinite(samples.values).any(axis=1)
        if untimed.sum() > len(untimed) / 2:
            raise InputError(
                f"line {samples.lines[untimed.argmax()]}: its time is neither a number nor a date "
                f"such as 2024-03-01 12:00:00, in the column {layout.time_title!r}; name another "
                "column with --time, or give --time none"
            )


def _sequence(samples: Samples, notes: list[str]) -> tuple[Indices, Mask, float | None]:
    """The rows in order, whether each follows the one before, and the step."""
    count = len(samples.values)
    if samples.times is None:
        order, follows, dt = np.arange(count), np.ones(count - 1, dtype=bool), None
    else:
        untimed = np.isnan(samples.times) & np.isfinite(samples.values).any(axis=1)
        if untimed.any():
            notes.append(
                f"Skipped {counted(int(untimed.sum()), 'row')} with no time, "
                f"from line {samples.lines[untimed.argmax()]}."
            )
        order, follows, dt = timeline(samples.times, samples.values, samples.lines, notes)
    if samples.runs.size and (changes := follows & (np.diff(samples.runs[order]) != 0)).any():
        notes.append(
            f"Split the log at {counted(int(changes.sum()), 'change')} of its run or episode, "
            f"the first at line {samples.lines[order[changes.argmax() + 1]]}."
        )
        follows = follows & ~changes
    return order, follows, dt


def _runs(
    samples: Samples, order: Indices, follows: Mask, states: int, notes: list[str]
) -> tuple[list[Array], list[Array]]:
    """A step needs both of its observations and its action, so a run's last action may be bad."""
    in_order = np.array_equal(order, np.arange(len(samples.values)))
    values = samples.values if in_order else samples.values[order]  # a copy only where needed
    seen = ~np.isnan(values[:, :states].sum(axis=1))
    acted = ~np.isnan(values[:, states:].sum(axis=1))
    steps = follows & seen[:-1] & seen[1:] & acted[:-1]
    if (bad := ~seen | (~acted & np.append(follows, False))).any():
        marks = listed([repr(mark) for mark, _ in samples.marks.most_common() if mark], most=5)
        notes.append(
            f"Split the run at {counted(int(bad.sum()), 'row')} with an empty cell or a bad value"
            f"{f' ({marks})' if marks else ''}, "
            f"the first at line {samples.lines[order[bad]].min()}."
        )
    if not steps.any():
        raise InputError("it has no two sound rows that follow one another. " + " ".join(notes))
    bounds = np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2)
    return (
        [values[start : end + 1, :states] for start, end in bounds],
        [values[start:end, states:] for start, end in bounds],
    )
