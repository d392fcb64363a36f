"""The time of each row of a log, and from it the rows that follow one another."""

from __future__ import annotations

import re
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.envs.readers.phrases import counted
from sparsegain.errors import InputError

_DAY = 86_400
# A step within this share of the usual one counts as one step. A missed sample is off by 1.
_JITTER = 0.3
_NOTABLE_JITTER = 0.1  # less than this hardly changes a model of one step
_RARE = 0.1  # a share of the rows: fewer are glitches; more are systematic
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?(?:\s*[a-z]{3,4})?$",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}|\d.*[a-z]{3}.*\d|[a-z]{3}.*\d\D+\d", re.I)
_ELAPSED_DAYS = re.compile(r"(\d{1,6}) days?")
_UNREAD = (np.nan, np.nan)


def is_timestamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    return len(cell) < 60 and not np.isnan(TimeParser().seconds(cell)).all()


class TimeParser:
    """Reads dates and times as seconds, both with the day first and with the month first."""

    def __init__(self) -> None:
        self._days: dict[str, tuple[float, float]] = {"": (0.0, 0.0)}
        self.period = _DAY  # after which a clock with no date starts again

    def seconds(self, cell: str) -> tuple[float, float]:
        """NaN for a reading that is impossible."""
        clock = _CLOCK.search(cell)
        day = cell[: clock.start()].rstrip(" T,_-") if clock else cell
        if not (clock or day):
            return _UNREAD
        if day not in self._days:
            self._days[day] = _day_starts(day)
        first, second = self._days[day]
        time = self._time_of_day(*clock.groups(default="")) if clock else 0.0
        return first + time, second + time

    def _time_of_day(self, *parts: str) -> float:
        hours, minutes, seconds, fraction, half, sign, zone_hours, zone_minutes = parts
        if fraction and not seconds:  # as Excel shows it: minutes, seconds and tenths
            hours, minutes, seconds, self.period = "0", hours, minutes, 3600
        hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
        time = 3600 * hour + 60 * int(minutes) + float(f"{seconds or 0}.{fraction or 0}")
        if sign:
            time -= int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
        return time

    def disambiguated(self, readings: Array) -> Array:
        """Day first or month first: whichever parses more rows, then has more even steps."""

        def score(times: Array) -> tuple[int, int, float]:
            known = times[np.isfinite(times)]
            usual, even = Steps.of(np.diff(known))
            return len(known), int(even.sum()), -abs(usual)  # days in a row, rather than months

        times = max(readings.T, key=score).copy()
        if len(self._days) == 1 or all(np.isnan(day).all() for day in [*self._days.values()][1:]):
            known = np.flatnonzero(np.isfinite(times))
            turns = np.cumsum(np.diff(times[known]) < -self.period / 2)
            # With the newest row first the clock wraps forwards, by more than any likely gap.
            turns -= np.cumsum(np.diff(times[known]) > 0.9 * self.period)
            times[known[1:]] += self.period * turns
        return times


def _day_starts(text: str) -> tuple[float, float]:
    if elapsed := _ELAPSED_DAYS.fullmatch(text):
        return (_DAY * float(elapsed[1]),) * 2
    if len(text) > 40 or not _DATE.search(text):
        return _UNREAD
    if digits := re.fullmatch(r"(\d\d?)\W+(\d\d?)\W+(\d\d|\d{4})", text):
        first, second, year = map(int, digits.groups())
        year += 2000 * (year < 100)
        return _day_start(year, second, first), _day_start(year, first, second)
    try:
        day = parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True)
    except (ValueError, OverflowError):
        return _UNREAD
    return (_day_start(day.year, day.month, day.day),) * 2


def _day_start(year: int, month: int, day: int) -> float:
    try:
        # Counted from 2000, so that a float keeps the microseconds.
        return float(_DAY * (date(year, month, day) - date(2000, 1, 1)).days)
    except ValueError:
        return np.nan


class Steps(NamedTuple):
    """The usual step between times, in the direction that most go, and which steps are like it."""

    usual: float
    even: Mask

    @classmethod
    def of(cls, steps: Array) -> Steps:
        moving = max(steps[steps > 0], steps[steps < 0], key=len)
        usual = float(np.quantile(moving, 0.5, method="lower")) if moving.size else np.nan
        return cls(usual, np.abs(steps - usual) <= _JITTER * abs(usual))


class Timeline(NamedTuple):
    """The rows in the order of time, whether each is one step after the last, and that step."""

    order: Indices
    follows: Mask
    dt: float


def timeline(times: Array, values: Array, lines: Indices, notes: list[str]) -> Timeline:
    """Put rows in order, drop those that have no time or are there twice, and find the gaps."""
    order = _in_order(times, notes)
    same = np.flatnonzero(np.diff(times[order]) == 0)
    earlier, later = values[order[same]], values[order[same + 1]]
    copies = same[((earlier == later) | (np.isnan(earlier) & np.isnan(later))).all(axis=1)] + 1
    # Where most times repeat, the clock is too coarse, and equal rows are a plant at rest.
    if len(same) - len(copies) > _RARE * len(order):
        raise InputError(
            f"line {lines[order[same[0] + 1]]} and {len(same) - 1:,} more have the time of the "
            "line before. Export finer times; or, if the rows are evenly spaced, give --time none"
        )
    if copies.size:
        notes.append(
            f"Dropped {counted(copies.size, 'row')} that only repeated the one before, "
            f"from line {lines[order[copies]].min()}."
        )
        order = np.delete(order, copies)
    steps = np.diff(times[order])
    usual, follows = Steps.of(steps)
    if not usual > 0 or follows.sum() < (steps > 0).sum() / 2 or not follows.any():
        raise InputError(
            "its rows are not evenly spaced in time. Export them at a fixed interval; or, if "
            "they are evenly spaced, name the right column with --time, or give --time none"
        )
    for flags, kind, kinds in (
        (~follows & (steps > usual), "gap in time", "gaps in time"),
        (~follows & (steps > 0) & (steps < usual), "step that is too short", "steps too short"),
        (steps == 0, "repeated time", "repeated times"),
        (steps < 0, "step back in time", "steps back in time"),
    ):
        if flags.any():
            where = f"the first at line {lines[order[flags.argmax() + 1]]}"
            notes.append(f"Split the run at {counted(int(flags.sum()), kind, kinds)}, {where}.")
    dt = float(steps[follows].mean())
    if (jitter := np.abs(steps[follows] / dt - 1).max()) > _NOTABLE_JITTER:
        notes.append(f"Took all steps as equal, though some are {jitter:.0%} off their mean.")
    return Timeline(order, follows, float(f"{dt:.6g}"))


def _in_order(times: Array, notes: list[str]) -> Indices:
    order = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[order])
    if not (steps < 0).any():
        return order
    if (steps > 0).sum() < _RARE * np.count_nonzero(steps):
        notes.append("Reversed the rows, since the newest came first.")
        return order[::-1]
    # Runs that each start their clock again must stay apart: sorted, they would interleave.
    by_time = order[np.argsort(times[order], kind="stable")]
    as_is, if_sorted = Steps.of(steps), Steps.of(np.diff(times[by_time]))
    forward = (as_is.even & (steps > 0)).sum()
    interleaved = forward > len(steps) / 2 and if_sorted.usual < (1 - _JITTER) * as_is.usual
    if interleaved or if_sorted.even.sum() <= forward or not np.diff(times[by_time]).all():
        return order
    notes.append("Sorted the rows by time.")
    return by_time
