"""Errors and costs against environment steps, as medians with a band over the seeds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import LogLocator

from sparsegain.scripts.figures.style import GREY, MARKERS, PALETTE, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sparsegain.agents import GradientTrial

# So that a learner keeps its colour from one figure to the next.
_ORDER = ("identified", "temporal-difference", "zeroth-order", "PPO", "SAC", "auto")
# The range of a chart of losses: below it all are optimal, and above it all are useless.
_LEAST_LOSS, _UNSTABLE = 1e-6, 1e2
# An exact estimate would have no place on a logarithmic axis.
_LEAST_ERROR = 1e-16


def plot_gradient_errors(trials: Sequence[GradientTrial], ax: Axes | None = None) -> Axes:
    """The relative error of each estimator's gradient against the steps, on log-log axes."""
    ax = axes_or_new(ax)
    if _bands(
        ax, ((t.estimator, t.steps, max(t.relative_error, _LEAST_ERROR)) for t in _good(trials))
    ):
        ax.set_yscale("log")
        percent_ticks(ax)
    ax.set_ylabel("Relative error of the gradient")
    return ax


def plot_gradient_cosines(trials: Sequence[GradientTrial], ax: Axes | None = None) -> Axes:
    """The cosine between each estimator's gradient and the exact one, against the steps."""
    ax = axes_or_new(ax)
    _bands(ax, ((trial.estimator, trial.steps, trial.cosine) for trial in _good(trials)))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("Cosine with the exact gradient")
    return ax


def plot_losses(points: Iterable[tuple[str, int, float]], ax: Axes | None = None) -> Axes:
    """True losses, given with their learner and steps. Infinite ones lie on a line at the top."""
    ax = axes_or_new(ax)
    _bands(ax, ((who, steps, np.clip(loss, _LEAST_LOSS, _UNSTABLE)) for who, steps, loss in points))
    ax.axhline(_UNSTABLE, color=GREY, linewidth=0.8, linestyle=":")
    ax.annotate(
        "no stabilizing gain",
        (0.01, _UNSTABLE),
        xycoords=("axes fraction", "data"),
        xytext=(0, 5),
        textcoords="offset points",
        color=GREY,
    )
    ax.set(
        yscale="log", ylim=(_LEAST_LOSS / 2, 5 * _UNSTABLE), ylabel="True cost above the optimum"
    )
    percent_ticks(ax)
    return ax


def plot_learning_curve(
    steps: Sequence[int], costs: Sequence[float], optimum: float, label: str, ax: Axes | None = None
) -> Axes:
    """One training's cost against the steps. A cross at the top marks no stabilizing gain."""
    ax = axes_or_new(ax)
    at, values = np.array(steps), np.array(costs)
    finite, unstable = np.isfinite(values), np.isinf(values)
    ax.plot(at, np.where(finite, values, np.nan), color=PALETTE[0], marker="o", markersize=4)
    if np.isfinite(optimum):
        ax.axhline(optimum, color=GREY, linestyle="--", linewidth=1, label="dense optimum")
    if unstable.any():
        top, frame = np.full(unstable.sum(), 0.97), ax.get_xaxis_transform()
        ax.plot(at[unstable], top, "x", c=PALETTE[1], transform=frame, label="no stabilizing gain")
        ax.margins(y=0.15)
    if finite.any() and values[finite].max() > 10 * values[finite].min() > 0:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="Steps", ylabel=label, xlim=(0, 1.04 * max(at.max(), 1)))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def place_of(learner: str) -> int:
    """The number of a learner's colour and marker. All that are not listed share the last."""
    return _ORDER.index(learner) if learner in _ORDER else len(_ORDER)


def _good(trials: Sequence[GradientTrial]) -> list[GradientTrial]:
    return [trial for trial in trials if not trial.failure]


def _bands(ax: Axes, points: Iterable[tuple[str, int, float]]) -> bool:
    """Whether there was anything to draw."""
    values: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, steps, value in points:
        values[name][steps].append(value)
    for name in sorted(values, key=place_of):
        index = place_of(name)
        budgets, colour = sorted(values[name]), PALETTE[index]
        low, middle, high = np.array(
            [np.quantile(values[name][b], [0.25, 0.5, 0.75]) for b in budgets]
        ).T
        if len(budgets) == 1:
            ax.vlines(budgets, low, high, color=colour, alpha=0.3, linewidth=6)
        ax.fill_between(budgets, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(
            budgets,
            middle,
            color=colour,
            marker=MARKERS[index],
            markersize=7 - 2 * bool(index),
            linestyle="--" if index == 1 else "-",
            label=name,
        )
    ax.set_xlabel("Environment steps")
    if values:
        ax.set_xscale("log")
        ax.legend()
    else:
        ax.text(0.5, 0.5, "no estimates", ha="center", color=GREY, transform=ax.transAxes)
    return bool(values)


def percent_ticks(ax: Axes) -> None:
    def label(share: float, position: object) -> str:
        return f"{100 * share:,.6g}%"

    low, high = ax.get_ylim()
    if high < 300 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(label)
    ax.yaxis.set_minor_formatter(label if high < 5 * low else "")
