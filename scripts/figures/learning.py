"""Estimators compared: their gradients, errors, descents and losses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from sparsegain.agents import DescentTrial, GradientErrors, GradientTrial
from sparsegain.arrays import Array
from sparsegain.scripts.figures.style import (
    GREY,
    INK,
    MARKERS,
    PALETTE,
    integer_ticks,
    show_message,
)

# So that a learner keeps its colour from one figure to the next.
_ORDER = ("identified", "temporal-difference", "zeroth-order", "PPO", "SAC", "auto")
# Losses are clipped to this range. An unstable gain is drawn at its upper end.
_LEAST_LOSS, _UNSTABLE = 1e-6, 1e2
# An exact estimate would have no place on a logarithmic axis.
_LEAST_ERROR = 1e-16
# The floor of the logarithmic axis for the relative excess of an objective.
_CLOSE = 1e-4


def plot_gradient_errors(trials: Sequence[GradientTrial], ax: Axes) -> Axes:
    """The relative error of each estimator's gradient against the steps, on log-log axes."""
    good = [trial for trial in trials if not trial.failure]
    if _bands(ax, ((t.estimator, t.steps, max(t.relative_error, _LEAST_ERROR)) for t in good)):
        ax.set_yscale("log")
        _percent_ticks(ax)
    ax.set_ylabel("Relative error of the gradient")
    return ax


def plot_gradient_cosines(trials: Sequence[GradientTrial], ax: Axes) -> Axes:
    """The cosine between each estimator's gradient and the exact one, against the steps."""
    _bands(ax, ((t.estimator, t.steps, t.cosine) for t in trials if not t.failure))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("Cosine with the exact gradient")
    return ax


def plot_losses(points: Iterable[tuple[str, int, float]], ax: Axes) -> Axes:
    """True losses, given with their learner and steps. Infinite ones lie on a line at the top."""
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
    _percent_ticks(ax)
    return ax


def _styles(learners: Iterable[str]) -> dict[str, int]:
    """The number of each learner's colour and marker. Those not listed take the unused ones."""
    names = sorted(set(learners))
    styles = {name: index for index, name in enumerate(_ORDER) if name in names}
    unused = cycle([index for index in range(len(PALETTE)) if index not in styles.values()])
    return styles | {name: next(unused) for name in names if name not in styles}


def _bands(ax: Axes, points: Iterable[tuple[str, int, float]]) -> bool:
    """Draw each learner's median and quartiles against the steps. False if there are no points."""
    values: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, steps, value in points:
        values[name][steps].append(value)
    for name, index in _styles(values).items():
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
        show_message(ax, "no estimates")
    return bool(values)


def _percent_ticks(ax: Axes) -> None:
    def label(share: float, position: object) -> str:
        return f"{100 * share:,.6g}%"

    low, high = ax.get_ylim()
    if high < 300 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(label)
    ax.yaxis.set_minor_formatter(label if high < 5 * low else "")


def plot_gradients(gradients: Mapping[str, Array], ax: Axes) -> Axes:
    """Each gradient as a grid of colours, side by side and on the scale of the first."""
    ax.set_axis_off()
    size = 1.2 * np.abs(next(iter(gradients.values()))).max()
    width = 0.94 / len(gradients)
    for place, (name, gradient) in enumerate(gradients.items()):
        panel = ax.inset_axes((place * width, 0, 0.92 * width, 1))
        image = panel.imshow(gradient, cmap="RdBu_r", vmin=-size, vmax=size, aspect="auto")
        panel.set(title=name, xlabel="State", ylabel="" if place else "Input")
        panel.tick_params(labelleft=not place)
        panel.grid(False)
        for axis in (panel.xaxis, panel.yaxis):
            integer_ticks(axis, 6)
    ax.figure.colorbar(image, cax=ax.inset_axes((0.94, 0, 0.012, 1)))
    return ax


def plot_bias_and_spread(errors: Sequence[GradientErrors], ax: Axes) -> Axes:
    """Each estimator's standard deviation against the steps, and its bias where significant."""
    for name, index in _styles(row.estimator for row in errors).items():
        own = [row for row in errors if row.estimator == name]
        spreads = [(row.steps, row.variance**0.5) for row in own if row.variance > 0]
        biases = [(row.steps, row.squared_bias**0.5) for row in own if row.biased]
        colour, marker = PALETTE[index], MARKERS[index]
        for points, what, line, fill in (
            (spreads, "spread", "-", colour),
            (biases, "bias", ":", "white"),
        ):
            if points:
                ax.plot(
                    *zip(*points, strict=True),
                    color=colour,
                    marker=marker,
                    markerfacecolor=fill,
                    linestyle=line,
                    label=f"{name}, {what}",
                )
    if ax.lines:
        ax.set(xscale="log", yscale="log")
        _percent_ticks(ax)
        ax.legend()
    else:
        show_message(ax, "needs two seeds or more")
    ax.set(xlabel="Environment steps", ylabel="Share of the exact gradient's size")
    return ax


def plot_descents(descents: Sequence[DescentTrial], ax: Axes) -> Axes:
    """The true objective at each iteration, above the least that any descent reached."""
    drawn = [descent for descent in descents if len(descent.objectives)]
    values = np.concatenate([descent.objectives for descent in drawn])
    least, labelled = values.min() or 1.0, set()
    top = max(values[np.isfinite(values)].max() / least - 1, 10 * _CLOSE) * 2
    styles = _styles(descent.estimator for descent in descents[1:])
    for descent in drawn:
        name, exact = descent.estimator, descent is drawn[0]
        colour = INK if exact else PALETTE[styles[name]]
        excess = np.clip(descent.objectives / least - 1, _CLOSE, top)
        label = None if name in labelled else name
        style = {"linestyle": "--", "zorder": 3} if exact else {"linewidth": 1.3, "alpha": 0.8}
        ax.plot(
            excess, color=colour, marker="o", markersize=4, markevery=[-1], label=label, **style
        )
        unstable = np.flatnonzero(np.isinf(descent.objectives))
        ax.scatter(unstable, excess[unstable], color=colour, marker="x")
        labelled.add(name)
    ax.set(yscale="log", xlabel="Iteration", ylabel="True objective above the least reached")
    integer_ticks(ax.xaxis)
    _percent_ticks(ax)
    ax.legend()
    return ax
