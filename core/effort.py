"""How hard the searches work on an oracle, as data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# The relative accuracy of a gradient: enough to choose a step, the default, and what rounding
# allows. The exact oracle's cost is far more accurate, since its error is of second order.
ROUGH, TOLERANCE, TIGHTEST = 1e-3, 1e-9, 1e-11


@dataclass(frozen=True)
class Effort:
    """The steps, rounds and tolerances that suit an oracle. The defaults suit a small exact one.

    A target is a ``Polished.stationarity``: its square is about the share of the cost still to
    gain. An oracle states its own as its attribute ``effort``.

    Attributes
    ----------
    start_target, start_steps
        For the descent on all entries, which gives the optimum that losses are measured against.
    polish_target, polish_steps
        For the descent on the final pattern.
    stationary
        Below this the result counts as converged. Rounding can stop a badly conditioned descent
        short of its target; at 1e-6 the cost is still within about 1e-12 of the least.
    cost_noise
        The relative error of a cost. A line search judges smaller changes by the slope instead.
    rise, share, free
        The size of a round of pruning. It drops parts until the predicted rise in cost is the
        fraction ``rise``, and at most the fraction ``share`` of those kept. It may drop more while
        the predicted rise is under the fraction ``free``.
    round_target, round_steps
        For the descent after parts are dropped or added, which only has to keep the ranking right.
    grain
        The smallest fraction of the kept parts that a swap, or a round under ``max_loss``, changes.
    regrow_up_to
        A pattern with at most this many parts is also built by forward selection, and the cheaper
        of the two is kept.
    swap_evaluations, swap_share, swap_steps
        The evaluations for swaps, the largest fraction of the pattern that one exchanges, and the
        descent steps that follow it.
    random_swaps
        Whether swaps vary in size and choice. If not, each exchanges the parts that the quadratic
        model ranks first, and a failure halves the size. That is best with few evaluations.
    warm_ups
        Whether a sweep may spend evaluations on finding better starts.
    tightest, backtracks, settle_steps
        Accepted for programs written against earlier releases. They have no effect.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.effort import Effort
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.2], [0.1, 0.8]], [[1, 0], [0, 1]]))
    >>> oracle.effort = Effort(share=0.5, swap_evaluations=0)
    >>> meet_budget(oracle, keep=2).links
    2
    """

    start_target: float = 1e-8
    start_steps: int = 1000
    polish_target: float = 1e-8
    polish_steps: int = 1000
    stationary: float = 1e-6
    tightest: float = TIGHTEST
    cost_noise: float = 1e-10
    backtracks: int = 12
    rise: float = 0.02
    share: float = 0.08
    free: float = 1e-3
    round_target: float = 3e-2
    round_steps: int = 3
    settle_steps: int = 10
    grain: float = 0.0
    regrow_up_to: float = math.inf
    swap_evaluations: float = 800
    swap_share: float = 0.15
    swap_steps: int = 4
    random_swaps: bool = True
    warm_ups: bool = True


@lru_cache
def usual_effort(states: int) -> Effort:
    """For an oracle whose evaluations take as long as dense Lyapunov solves of this size."""
    # Many swaps on small systems, and few where each evaluation takes seconds.
    swaps = float(np.interp(states, [36, 50, 100, 300, 1000], [800, 280, 150, 70, 25]))
    # More links than a quarter of the states leave no slow mode out, and are slow to grow.
    return Effort(swap_evaluations=swaps, regrow_up_to=states / 4 if states > 400 else math.inf)
