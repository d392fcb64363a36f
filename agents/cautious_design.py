"""The budget search on a learned oracle, with ``max_loss`` judged on the cautious side."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from sparsegain.agents.judging import Judge
from sparsegain.arrays import Array
from sparsegain.errors import BudgetError, NotEnoughDataError, OutOfStepsError
from sparsegain.results import Design

_TRIES = 5
# Sampled costs are rough, so a search on them aims at this share of the loss that is left.
_SLACK_USED = 0.6


def within_loss(search: Callable[[float], Design], judge: Judge, max_loss: float) -> Design:
    """A design for which the upper bound on the true loss is at most ``max_loss``.

    ``search`` meets an estimated loss. That target is lowered until the bound holds.
    """
    least = _least_bound(judge, max_loss)
    target = max_loss - least
    for remaining in reversed(range(_TRIES)):
        try:
            design = search(target)
        except BudgetError as refusal:
            if refusal.design is None or refusal.design.loss <= target:
                raise
            # The allowed links cannot reach the lowered target, so their best is the last try.
            design, remaining = refusal.design, 0
        if (bound := _bound(judge, design)) <= max_loss * (1 + 1e-9):
            return design
        if not remaining:
            break
        # The margin grows with the loss, so the two shrink together.
        share = 0.98 * (max_loss - least) / (bound - least) if math.isfinite(bound) else 0.5
        target = min(target, design.loss) * share if remaining > 1 else 0.0
    raise _shortfall(design, bound, max_loss)


def within_loss_once(
    descend: Callable[[], Design],
    prune: Callable[[float, Array], Design],
    judge: Judge,
    max_loss: float,
) -> Design:
    """The same for an oracle that spends steps, and so has one try.

    ``descend`` gives a gain with no budget. ``prune`` may add a given share to that gain's cost.
    """
    _least_bound(judge, max_loss)
    full = descend()
    if (bound := _bound(judge, full)) > max_loss:
        raise _shortfall(full, bound, max_loss)
    with suppress(BudgetError, OutOfStepsError):
        pruned = prune(_SLACK_USED * ((1 + max_loss) / (1 + bound) - 1), full.gain)
        if _bound(judge, pruned) <= max_loss:
            return pruned
    return full


def _bound(judge: Judge, design: Design) -> float:
    return judge.assess(design.gain).loss_bound(judge.dense)


def _least_bound(judge: Judge, max_loss: float) -> float:
    """The bound for the learned optimum, or an error if even that is too much."""
    least = judge.dense.loss_bound(judge.dense)
    if least > max_loss:
        needed = judge.steps_to_shrink(math.sqrt(4 * least / max_loss) if max_loss else math.inf)
        doubt = f"may lose {least:.3%}" if math.isfinite(least) else "may be unstable"
        raise NotEnoughDataError(
            f"the data cannot vouch for a loss of at most {max_loss:.3%}: even the learned dense "
            f"gain {doubt}. Allow about {needed:,} steps, or more loss",
            needed,
        )
    return least


def _shortfall(design: Design, bound: float, max_loss: float) -> BudgetError:
    return BudgetError(
        f"the learned gain may lose up to {bound:.2%}, which is more than {max_loss:.2%}; "
        "allow more steps, more links or more loss",
        design,
    )
