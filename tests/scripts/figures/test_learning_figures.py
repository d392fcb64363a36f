import numpy as np
from matplotlib.figure import Figure

from sparsegain.agents import GradientTrial
from sparsegain.scripts.figures.learning import plot_gradient_errors, plot_losses
from sparsegain.scripts.figures.training import plot_learning_curve


def test_figures_draw_medians_and_keep_unstable_gains_in_view():
    errors = [0.1, 0.2, 0.9, np.nan]
    found = [GradientTrial("identified", 10, 0, e, 1, 10, "" if e < 1 else "no") for e in errors]
    ax = plot_gradient_errors(found, Figure().add_subplot())
    assert (ax.get_xscale(), ax.get_yscale(), *ax.lines[0].get_ydata()) == ("log", "log", 0.2)
    ax = plot_losses([("PPO", 10, np.inf), ("PPO", 100, 0.5)], Figure().add_subplot())
    assert 0.5 == ax.lines[0].get_ydata()[1] < ax.lines[0].get_ydata()[0] < ax.get_ylim()[1]


def test_a_learning_curve_marks_the_steps_without_a_stabilizing_gain():
    ax = plot_learning_curve([1, 2, 3], [np.inf, 9, 8], 7, "True cost", Figure().add_subplot())
    curve, optimum, unstable = ax.lines
    np.testing.assert_equal(curve.get_ydata(), [np.nan, 9, 8])
    assert (optimum.get_ydata()[0], list(unstable.get_xdata())) == (7, [1])
