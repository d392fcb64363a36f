"""Readings in a log that the plant never had: spikes, dropouts, and codes such as −9999.

One of them can outweigh all other rows of a regression. A large disturbance is told apart by what
follows: the plant carries it on, where it ignores a glitch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.statistics.resampling import subsample
from sparsegain.arrays import Array, Indices, Mask
from sparsegain.envs.readers.phrases import counted

# An outlier is 6 times the 90% quantile, or ten standard deviations of Gaussian noise. Smaller
# glitches are treated as sensor noise.
_USUAL, _GROSS = 0.9, 6.0
# A glitch must be off by its state's whole range, between the 0.5% and 99.5% quantiles. Where only
# one side of it can be checked, as at the end of a run, it must be off by 10 ranges.
_RARE, _DOUBTFUL = 0.005, 10.0
# Ordinary rows lie within this many standard deviations.
_ORDINARY = 5.0
# Enough rows for rough sizes and a rough fit.
_SAMPLE = 20_000


def without_glitches(log: Log, names: Sequence[str]) -> Log:
    """The log less every step that touches a glitch, with a warning if there was one."""
    data = log.transitions
    if not (data.previous >= 0).any():
        return log
    sample = subsample(np.arange(len(data)), _SAMPLE)
    suspects = np.vstack([_suspects(data, sample, state) for state in range(data.shape[1])])
    trusted = sample[~_touched(data, suspects)[sample]] if len(suspects) else sample[:0]
    if len(trusted) < 10 * sum(data.shape):
        return log
    glitches = suspects[_ignored(data, trusted, suspects)]
    if not len(glitches):
        return log
    state, first, _, entered, _ = glitches[glitches[:, 1].argmin()]
    dropped, row = _touched(data, glitches), data.order[first]
    value = (data.next_states if entered else data.states)[row, state]
    steps = counted(int(dropped.sum()), "step")
    warning = (
        f"Left out {steps} around readings that the plant did not follow, as from "
        f"a spike, a dropout or a code for a missing value. The first is {value:.6g}, in "
        f"{names[state]} near sample {row + entered + 1:,}."
    )
    return replace(log, transitions=data.select(~dropped), warnings=(*log.warnings, warning))


def _suspects(data: Transitions, sample: Indices, state: int) -> Indices:
    """Where a state jumps far, holds one value, and jumps back.

    Each row has the state, the first and the last step in ``data.order``, and whether each of
    those is a jump. If not, it is an end of the run.
    """
    change = data.next_states[:, state] - data.states[:, state]
    # A coarse sensor mostly repeats itself, and a twentieth of its range is no jump.
    usual = max(
        np.quantile(np.abs(change[sample]), _USUAL), _span(data.states[sample, state], 0.05) / 20
    )
    if not usual or not (np.abs(change) > _GROSS * usual).any():
        return np.empty((0, 5), np.intp)
    change, starts = change[data.order], data.depth[data.order] == 0
    jumps = np.sign(change) * (np.abs(change) > _GROSS * usual)
    # Readings are numbered by stretches of one value. Each step leads from one to another.
    after = np.cumsum(starts.astype(np.intp) + (change != 0))
    before, stretches = after - (change != 0), np.arange(1, after[-1] + 1)
    first = np.searchsorted(after, stretches)
    last = np.searchsorted(before, stretches, side="right") - 1
    entered, left = before[first] < stretches, after[last] > stretches
    entry, leave = jumps[first] * entered, jumps[last] * left
    found = np.where(entered & left, entry * leave < 0, (entry != 0) | (leave != 0))
    return np.column_stack([np.full(len(first), state), first, last, entered, left])[found]


def _ignored(data: Transitions, trusted: Indices, suspects: Indices) -> Mask:
    """Whether a fit to the other rows misses each suspect grossly, and the next step undoes it."""
    z, n = data.joint(trusted), data.shape[1]
    centre, ahead = z.mean(axis=0), data.next_states[trusted].mean(axis=0)
    units = np.maximum(z.std(axis=0), 1e-100)
    theta = np.linalg.lstsq((z - centre) / units, data.next_states[trusted] - ahead)[0].T / units

    def errors(rows: Indices) -> Array:
        return data.next_states[rows] - ahead - (data.joint(rows) - centre) @ theta.T

    residuals = np.abs(errors(trusted))
    # No linear model of a real plant is right to a hundredth of its spread.
    usual = np.maximum(np.quantile(residuals, _USUAL, axis=0), 0.01 * units[:n])
    ranges = np.maximum(_span(z[:, :n], _RARE), _GROSS * usual)
    state, first, last, entered, left = suspects.T
    first, last = data.order[first], data.order[last]
    error = np.where(entered[:, None], errors(first), data.states[last] - data.next_states[last])
    size, following = np.abs(error / ranges)[np.arange(len(state)), state], errors(last)
    skipped, missed, jumped = (
        np.linalg.norm(r / usual, axis=1)
        for r in (following + error @ theta[:, :n].T, following, error)
    )
    # Where A is near zero, a real disturbance also vanishes in a step, so this test is void.
    checked = (left == 1) & (missed > jumped / 5)
    found = size > np.where(checked & entered, 1, _DOUBTFUL)
    found &= np.where(checked, skipped < missed / 3, entered == 1)
    # The fit, and the size of multiplicative noise, are known only among ordinary rows.
    beside = data.joint(first)
    beside[entered == 0, :n] = data.next_states[last[entered == 0]]
    found &= (np.abs(beside - centre) < _ORDINARY * units).all(axis=1)
    # Where the plant has swings of a like size, a few are undone by chance.
    swings = np.append(size[~found], (residuals / ranges).max(axis=1))
    own, alike = (len(s) - np.searchsorted(np.sort(s), size / 5) for s in (swings, size[found]))
    return found & (2 * own <= alike)


def _touched(data: Transitions, stretches: Indices) -> Mask:
    edges = np.zeros(len(data) + 1, np.intp)
    np.add.at(edges, stretches[:, 1], 1)
    np.add.at(edges, stretches[:, 2] + 1, -1)
    touched = np.empty(len(data), bool)
    touched[data.order] = np.cumsum(edges[:-1]) > 0
    return touched


def _span(values: Array, tail: float) -> Array:
    return np.ptp(np.quantile(values, [tail, 1 - tail], axis=0), axis=0)
