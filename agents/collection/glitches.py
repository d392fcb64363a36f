"""Readings in a log that the plant never had: wrapped angles, frozen sensors, and glitches.

A glitch is a spike, a dropout, or a code such as −9999. One of them can outweigh all other rows of
a regression. A large disturbance is told apart by what follows: the plant carries it on, where it
ignores a glitch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.transitions import Transitions, concatenate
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
# The turns after which an angle starts again, by name.
_TURNS = {"360": 360.0, "2π": 2 * np.pi}
# A sensor counts as frozen only after this many equal readings, and if a fit to the other rows
# expects it to have moved by this many of its usual errors meanwhile.
_STILL, _OVERDUE = 8, 10.0
# The longest history that a model may have.
_LEAD = 20


def mended(log: Log, names: Sequence[str]) -> Log:
    """A user's log as the fit needs it, with a warning for each change."""
    if not (log.transitions.previous >= 0).any():
        return log
    for state, name in enumerate(names):
        log = _unwrapped(log, state, name)
    return _rested(_without_frozen(without_glitches(log, names), names))


def _with(log: Log, data: Transitions, warning: str) -> Log:
    return replace(log, transitions=data, warnings=(*log.warnings, warning))


def _unwrapped(log: Log, state: int, name: str) -> Log:
    """A state is an angle if it spans one turn, and all its large steps are of about a turn."""
    data = log.transitions
    now, change = data.states[:, state], data.next_states[:, state] - data.states[:, state]
    span = np.ptp(np.append(now, now + change))
    for text, turn in _TURNS.items():
        wraps = np.round(change / turn)
        rest = np.abs(change - turn * wraps)
        if not wraps.any() or span > 1.001 * turn or np.quantile(rest, 0.99) > turn / 4:
            continue
        # A dropout to zero from near a full turn is no step of the usual size.
        if np.median(rest[wraps != 0]) > _GROSS * np.quantile(rest, _USUAL):
            continue
        ordered = wraps[data.order]
        before = np.cumsum(ordered) - ordered
        turns = np.empty(len(data))
        turns[data.order] = before - before[np.arange(len(data)) - data.depth[data.order]]
        # Each run is moved by whole turns to lie about the readings' circular mean.
        middle = np.angle(np.exp(2j * np.pi * now / turn).sum()) * turn / (2 * np.pi)
        middle = now.min() + (middle - now.min()) % turn
        run = np.empty(len(data), np.intp)
        run[data.order] = np.cumsum(data.depth[data.order] == 0) - 1
        means = np.bincount(run, now - turn * turns) / np.bincount(run)
        turns += np.round((means - middle) / turn)[run]
        x, following = data.states.copy(), data.next_states.copy()
        x[:, state] -= turn * turns
        following[:, state] -= turn * (turns + wraps)
        return _with(
            log,
            replace(data, states=x, next_states=following),
            f"{name} jumps by {text} in {counted(int(np.sum(wraps != 0)), 'step')}, so it is taken "
            "for an angle and unwrapped. Unwrap it for the controller too: pass the reading that "
            "lies within half a turn of the set point.",
        )
    return log


def _without_frozen(log: Log, names: Sequence[str]) -> Log:
    """Less the stretches in which a state repeats itself, although it should have moved.

    A coarse sensor on a plant at rest repeats itself too, but then no fit expects otherwise.
    """
    for state, name in enumerate(names):
        data = log.transitions
        still = data.next_states[:, state] == data.states[:, state]
        if still.sum() < _STILL:
            continue
        order, starts = data.order, data.depth[data.order] == 0
        stretch = np.cumsum(starts | ~still[order] | ~np.roll(still[order], 1)) - 1
        lengths = np.bincount(stretch)
        # The chance of such a stretch, if readings repeat as often as they do elsewhere.
        long = lengths >= _STILL
        rate = (still[order] & ~long[stretch]).sum() / max((~long[stretch]).sum(), 1)
        long &= rate**lengths * len(data) < 1e-6
        last = np.cumsum(lengths)[long] - 1
        # The step that ends a stretch starts from its stale reading.
        stretches = np.column_stack(
            [0 * last, last - lengths[long] + 1, np.minimum(last + 1, len(data) - 1)]
        )
        others = ~_touched(data, stretches)
        if not long.any() or others.sum() < 10 * sum(data.shape):
            continue
        z = np.column_stack([data.joint(slice(None)), np.ones(len(data))])
        z /= np.abs(z).max(axis=0) + 1e-300
        some, seen = subsample(np.flatnonzero(others), _SAMPLE), data.next_states[:, state]
        errors = seen - z @ np.linalg.lstsq(z[some], seen[some])[0]
        # The longest pause of a coarse sensor is set by its resolution, not by the noise.
        resolution = np.diff(np.unique(seen[some])).min(initial=np.ptp(seen))
        usual, noisy = (
            errors[some].std() + 1e-300,
            rate < 0.05 and errors[some].std() > 2 * resolution,
        )
        missed = np.sqrt(np.bincount(stretch, errors[order] ** 2) / lengths)[long]
        jump = np.abs(errors[order[stretches[:, 2]]])
        # A simulated plant that rests under constant inputs, as before a step, shows no noise.
        moving = (z[order] != np.roll(z[order], 1, axis=0)).any(axis=1)
        busy = (np.bincount(stretch, moving) > lengths / 2)[long]
        late = ~starts[stretches[:, 1]] & (jump > _OVERDUE * usual)
        frozen = stretches[busy & (noisy | (missed > 3 * usual)) | late]
        if len(frozen):
            dropped, row = _touched(data, frozen), order[frozen[0, 1]]
            log = _with(
                log,
                data.select(~dropped),
                f"Left out {counted(int(dropped.sum()), 'step')} in which {name} is stuck, as "
                f"from a frozen sensor or at a limit. It first stays at {seen[row]:.6g} from about "
                f"sample {row + 1:,}.",
            )
    return log


def _rested(log: Log) -> Log:
    """With steps at rest before a step test whose only baseline is its first few samples.

    A model with a history cannot use the first rows, and would never see the inputs' first level.
    """
    data = log.transitions
    if (data.previous != np.arange(len(data)) - 1)[: 2 * _LEAD].any() or len(data) < 4 * _LEAD:
        return log
    held = int((data.actions != data.actions[0]).any(axis=1).argmax())
    if not held or (data.actions[_LEAD:].var(axis=0) >= data.actions.var(axis=0) / 3).all():
        return log
    y = np.tile(data.states[: held + 1].mean(axis=0), (_LEAD, 1))
    u, following = np.tile(data.actions[0], (_LEAD, 1)), np.vstack([y[1:], data.states[0]])
    unknown, ended = np.full(_LEAD, np.nan), np.zeros(_LEAD, bool)
    data = concatenate(
        [Transitions(y, u, following, unknown, ended, y[:0], np.arange(_LEAD) - 1), data]
    )
    data.previous[_LEAD] = _LEAD - 1
    warning = (
        f"The inputs' first level lasts only {counted(held, 'sample')}, so the fit takes the plant "
        "to have rested there before the log began."
    )
    return _with(log, data, warning)


def without_glitches(log: Log, names: Sequence[str]) -> Log:
    """The log less every step that touches a glitch, with a warning if there was one."""
    data = log.transitions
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
    return _with(log, data.select(~dropped), warning)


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
