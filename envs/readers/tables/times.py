"""From the time of each row of a log, the rows that follow one another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.envs.readers.phrases import counted
from sparsegain.errors import InputError

# A step within this share of the usual one counts as one step. A missed sample is off by 1.
_JITTER = 0.3
_NOTABLE_JITTER = 0.1  # less than this hardly changes a model of one step
_RARE = 0.1  # a share of the rows: fewer are glitches; more are systematic
# What a stamp may be cut to: a minute, a second, or some decimals of one.
_RESOLUTIONS = (60, 1, 0.1, 0.01, 0.001)
_FEWEST_OF_A_KIND = 8  # short or long steps; fewer show no rhythm
_ALIKE = 0.8  # a random walk moves 0.71 times as far in one step as in two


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
    if cut := _with_cut_stamps(order, times, values, lines, notes):
        return cut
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


def _with_cut_stamps(
    order: Indices, times: Array, values: Array, lines: Indices, notes: list[str]
) -> Timeline | None:
    """The timeline of even samples whose stamps are coarse: a step of 1.5 s shows as 1, 2, 1, 2, …

    Any w such steps add up to w·dt, give or take the resolution. Samples lost at random do not.
    """
    steps = np.diff(times[order]).round(6)
    lengths, counts = np.unique(steps, return_counts=True)
    if len(lengths) < 2 or (fewer := np.sort(counts)[-2]) < _FEWEST_OF_A_KIND:
        return None
    short, long = np.sort(lengths[np.argsort(counts)[-2:]])
    resolution = round(long - short, 6)
    ticks = round(short / resolution, 3)
    follows = (steps == short) | (steps == long)
    # From four ticks on, the two steps are within the usual jitter of each other.
    if resolution not in _RESOLUTIONS or ticks not in (0, 1, 2, 3) or follows.mean() < 1 - _RARE:
        return None
    dt, width = steps[follows].mean(), max(20, 2 * len(steps) // fewer)
    sums = np.cumsum(np.append(0, steps - dt))
    breaks = np.cumsum(np.append(0, ~follows))
    unbroken = breaks[width:] == breaks[:-width]
    astray = unbroken & (np.abs(sums[width:] - sums[:-width]) > 1.25 * resolution)
    if astray.sum() >= _RARE * unbroken.sum() or not _moves_evenly(
        values[order], steps, short, long
    ):
        return None
    # A lost sample can hide among the long steps, so none counts where the rhythm is off.
    begun = np.cumsum(np.pad(astray, (width, width - 1)))
    follows &= ~((begun[width:] > begun[:-width]) & (steps == long))
    notes.append(
        f"Took the rows as evenly spaced, {dt:.3g} apart, with times that are cut to "
        f"multiples of {resolution:g}."
    )
    if not follows.all():
        where = f"the first at line {lines[order[follows.argmin() + 1]]}"
        count = counted(int((~follows).sum()), "uneven step")
        notes.append(f"Split the run at {count}, {where}.")
    # The slope of the times within the runs is far more exact than the mean step.
    run, place = np.cumsum(np.append(0, ~follows)), np.arange(len(order))
    place = place - (np.bincount(run, place) / np.bincount(run))[run]
    dt = place @ (times[order] - times[order[0]]) / (place @ place)
    return Timeline(order, follows, float(f"{dt:.4g}"))


def _moves_evenly(values: Array, steps: Array, short: float, long: float) -> bool:
    """Whether the signals bear out that short and long steps are alike.

    They move further over a step that hides a lost sample, and not at all into a repeated row.
    Where rows of several devices share each stamp, they move less from stamp to stamp than from
    row to row.
    """

    def moves(lag: int, rows: Mask | slice = slice(None)) -> Array:
        return np.nan_to_num(np.abs(values[lag:] - values[:-lag]))[rows].mean(axis=0)

    over_short, over_long = moves(1, steps == short), moves(1, steps == long)
    moving, per_stamp = over_long > 0, round(len(steps) / (steps > 0).sum())
    ratios = over_short[moving] / over_long[moving], moves(per_stamp)[moving] / moves(1)[moving]
    return bool(moving.any() and np.median(ratios, axis=1).min() > _ALIKE)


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
