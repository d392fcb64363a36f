"""The expected cost of each step, under a gain and under the baselines."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_count
from sparsegain.laws import Controller
from sparsegain.model_based import expected_stage_costs
from sparsegain.model_based.solver import solver_for
from sparsegain.plant.plant import Plant
from sparsegain.results.assessment import THIS_GAIN
from sparsegain.scripts.figures.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    axes_or_new,
    integer_ticks,
    log_scale,
    plain_label,
)

_LINE_STYLES = ((GREY, "-."), (ORANGE, "--"), (INK, ":"))
_FEWEST_STEPS, _MOST_STEPS = 10, 200  # enough to show a slope; more would add only a flat tail
# A step costs a few products of n × n matrices; this keeps the default to a fraction of a design.
_WORK = 3e8
# The same measure for each state of a large network: 50 steps at 10,000 states.
_SPARSE_STEP = 600
# The chart ends once the cost has fallen this far, and shows growth up to the same factor.
_RANGE = 1e3


def plot_cost_over_time(
    system: Plant,
    K: ArrayLike | Controller | None = None,
    ax: Axes | None = None,
    *,
    steps: int | None = None,
    baselines: Mapping[str, ArrayLike] | None = None,
) -> Axes:
    """Draw the expected cost of each step under u = Kx, on a logarithmic axis.

    Parameters
    ----------
    system, K
        The system, and any gain or controller. A ``SparseSystem``'s curves are estimates.
    ax
        Where to draw. A new figure by default.
    steps
        How many. By default the chart ends when the cost has died away.
    baselines
        Named gains to draw beside K: by default no control, noise-blind LQR and the dense optimum.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If a gain does not fit the system.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.scripts.figures import plot_cost_over_time
    >>> len(plot_cost_over_time(load_system("two-state"), [[-0.5, 0]], steps=20).lines)
    4
    """
    others = solver_for(system).baseline_gains() if baselines is None else baselines
    gains: dict[str, Any] = {**others, **({} if K is None else {THIS_GAIN: K})}
    responses = {name: partial(expected_stage_costs, system, gain) for name, gain in gains.items()}
    return draw_cost_over_time(system, responses, axes_or_new(ax), steps)


def draw_cost_over_time(
    system: Plant,
    responses: Mapping[str, Callable[[int], Array]],
    ax: Axes,
    steps: int | None = None,
) -> Axes:
    """Each response gives the costs of so many steps. The last one sets the chart's length."""
    if not responses:
        return ax
    styles = dict(zip(responses, itertools.cycle(_LINE_STYLES))) | {THIS_GAIN: (BLUE, "-")}
    n = system.states
    work = n**3 if system.solver == "dense" else _SPARSE_STEP * max(n, 10_000)
    length = int(np.clip(_WORK / work, _FEWEST_STEPS, _MOST_STEPS))
    if steps is not None:
        length = as_count("steps", steps, positive=True)
    *others, last = responses
    with np.errstate(over="ignore", invalid="ignore"):
        leading = responses[last](length)
        if steps is None:
            length = min(max(_FEWEST_STEPS, _settling_step(leading)), length)
        curves = {name: responses[name](length) for name in others} | {last: leading[:length]}

    ceiling = _RANGE * max(curve[:2].max() for curve in curves.values())
    for name, curve in curves.items():
        colour, dashes = styles[name]
        # An unstable curve leaves through the top, and must not squash the others.
        shown = np.where(curve < _RANGE**3 * ceiling, curve, np.nan)
        (line,) = ax.plot(shown, color=colour, linestyle=dashes, label=plain_label(name, 40))
        if name == THIS_GAIN:
            line.set(linewidth=3, zorder=1.9)
    values = np.concatenate(list(curves.values()))
    if (values := values[np.isfinite(values) & (values > 0)]).size and ceiling > 0:
        top = min(values.max(), ceiling)
        ax.set_ylim(max(values.min(), top / _RANGE**3) / 2, 2 * top)
        log_scale(ax)
    integer_ticks(ax.xaxis)
    ax.set(xlabel="Step", ylabel="Expected cost of the step")
    ax.legend(loc="best", handlelength=3)
    return ax


def _settling_step(curve: Array) -> int:
    """The step after which the curve stays far below its peak."""
    if not np.isfinite(curve).all():
        return int(np.isfinite(curve).argmin())
    return int(np.flatnonzero(curve >= curve.max() / _RANGE)[-1]) + 2
