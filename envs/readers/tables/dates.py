"""Dates and times of day as seconds. The order of day, month and year is decided for a column."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.tables.times import Steps

_DAY = 86_400
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?(?:\s*[a-z]{3,4})?$",
    re.IGNORECASE,
)
_ELAPSED_DAYS = re.compile(r"(\d{1,6}) days?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
# 20240301, perhaps with a time such as 1200, T120000.5Z or 12:00.
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[ T_-]?(\d\d)(?::?(\d\d))?(?::?(\d\d))?(.*))?"
)
_GROUPED = re.compile(r"\d{1,3}(?:[,. \xa0\u202f]\d{3}){2,}")
_EXPONENT = re.compile(r"[12]\.\d+[eE]\+?(?:0?7|1[13])")
# As C's ctime and the Unix date write it: Fri Mar 01 12:00:00 CET 2024.
_YEAR_LAST = re.compile(
    r"(.*\d) (\d\d?:\d\d\S*(?: [ap]m)?)(?: [a-z]{3,4}| ([-+]\d{4}))? (\d{4})", re.I
)
# In English, German, French, Spanish, Italian and Dutch, in full or cut short.
_WEEKDAY = (
    r"\(?(?:mo|tu|we|th|fr|sa|su|di|mi|do|so|lu|ma|me|je|ve|ju|vi|sá|gi|wo|vr|za|zo)"
    r"[^\W\d]{0,8}\.?\)?"
)
_BESIDE_WEEKDAY = re.compile(rf"(?:{_WEEKDAY}[, ]+)?(.*?)(?:[, ]+{_WEEKDAY})?", re.IGNORECASE)
_MONTHS = (
    *("january januar", "february februar", "march märz mrz", "april", "may mai", "june juni"),
    *("july juli", "august", "september", "october oktober", "november", "december dezember"),
)
_WORDED_DATE = re.compile(
    r"(?:[^\W\d]{2,10}\.?[, ]+)??(?:(\d{1,4})(?:st|nd|rd|th)?\W{0,2})?([^\W\d]{3,9})\W{0,2}"
    r"(?:(\d\d?)(?:st|nd|rd|th)?\W{1,2})?(\d{1,4})",
    re.IGNORECASE,
)
# A date has three readings: day first, month first and year first.
_Readings = tuple[float, ...]
_UNREAD = (np.nan,) * 3


def is_timestamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both. Bare digits may be anything, so are not."""
    plausible = len(cell) < 60 and not re.fullmatch(r"\d+(?:[.,]\d*)?", _as_digits(cell))
    return plausible and not np.isnan(TimeParser().seconds(cell)).all()


def are_compact_dates(cells: Iterable[str]) -> bool:
    """Whether nearly all the cells are dates such as 20240301. Of plain counts, far fewer are."""
    parser, filled = TimeParser(), [_as_digits(cell) for cell in cells if cell]
    dates = sum(cell[:8].isdecimal() and not np.isnan(parser.seconds(cell)[0]) for cell in filled)
    return dates > 0.9 * len(filled)


def _as_digits(cell: str) -> str:
    """A compact date that a spreadsheet has written as 20,240,301 or 2.0240301E7."""
    if _GROUPED.fullmatch(cell):
        return re.sub(r"\D", "", cell)
    return f"{float(cell):.0f}" if _EXPONENT.fullmatch(cell) else cell


class TimeParser:
    """Reads dates and times as seconds, in each order that day, month and year may have."""

    def __init__(self) -> None:
        self._days: dict[str, _Readings] = {"": (0.0,) * 3}
        self.period = _DAY  # after which a clock with no date starts again

    def seconds(self, cell: str) -> _Readings:
        """NaN for a reading that is impossible."""
        cell = _as_digits(cell.replace("\xa0", " ").replace("\u202f", " "))
        if compact := _COMPACT.fullmatch(cell):
            year, month, day, hour, minute, second, rest = compact.groups(default="")
            if hour > "24" or max(minute, second) > "59" or rest[:1].isdecimal():
                return _UNREAD
            cell = f"{year}-{month}-{day} {hour or 0}:{minute or 0}:{second or 0}{rest}"
        elif cell[-5:-4] == " " and (late := _YEAR_LAST.fullmatch(cell)):
            cell = f"{late[1]} {late[4]} {late[2]}{late[3] or ''}"
        elif cell[9:10] == ":" and cell[2:5].isalpha():  # as SAS writes it: 01MAR2024:12:00:00
            cell = cell.replace(":", " ", 1)
        clock = _CLOCK.search(cell)
        day = cell[: clock.start()].rstrip(" T,_-") if clock else cell
        if not (clock or day):
            return _UNREAD
        if day not in self._days:
            self._days[day] = _day_starts(day)
        day_first, month_first, year_first = self._days[day]
        time = self._time_of_day(*clock.groups(default="")) if clock else 0.0
        return day_first + time, month_first + time, year_first + time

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
        """The reading that parses the most rows, then has the most even and the shortest steps."""

        def score(times: Array) -> tuple[float, ...]:
            known = times[np.isfinite(times)]
            usual, even = Steps.of(np.diff(known))
            span = float(np.ptp(known)) if known.size else 0.0
            # Days in a row are likelier than months or years in a row.
            return len(known), int(even.sum()), -abs(np.nan_to_num(usual)), -span

        times = max(readings.T, key=score).copy()
        if len(self._days) == 1 or all(np.isnan(day).all() for day in [*self._days.values()][1:]):
            known = np.flatnonzero(np.isfinite(times))
            turns = np.cumsum(np.diff(times[known]) < -self.period / 2)
            # With the newest row first the clock wraps forwards, by more than any likely gap.
            turns -= np.cumsum(np.diff(times[known]) > 0.9 * self.period)
            times[known[1:]] += self.period * turns
        return times


def _day_starts(text: str) -> _Readings:
    if elapsed := _ELAPSED_DAYS.fullmatch(text):
        return (_DAY * float(elapsed[1]),) * 3
    if len(text) > 40 or not (core := _BESIDE_WEEKDAY.fullmatch(text)):
        return _UNREAD
    if digits := _NUMERIC_DATE.fullmatch(core[1]):
        a, b, c = digits[1], digits[3], digits[4]
        orders = [(c, b, a), (c, a, b), (a, b, c)]
    elif (worded := _WORDED_DATE.fullmatch(text)) and bool(worded[1]) != bool(worded[3]):
        day, month, year = worded[1] or worded[3], _month(worded[2]), worded[4]
        # 01-Mar-24 may also start with its year, but Mar 01 24 may not.
        swapped = (day, month, year) if worded[1] else (year, month, day)
        orders = [(year, month, day), (year, month, day), swapped]
    else:
        return _UNREAD
    starts = [_day_start(*order) for order in orders]
    return (starts[2],) * 3 if len(orders[2][0]) == 4 else tuple(starts)


def _month(word: str) -> str:
    """The number of the month whose name starts so, or 0."""
    found = (i for i, names in enumerate(_MONTHS, 1) if f" {word.lower()}" in f" {names}")
    return str(next(found, 0))


def _day_start(year: str, month: str, day: str) -> float:
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    try:
        # Counted from 2000, so that a float keeps the microseconds.
        days = (date(century + int(year), int(month), int(day)) - date(2000, 1, 1)).days
    except ValueError:
        return np.nan
    return float(_DAY * days) if len(year) in (2, 4) else np.nan
