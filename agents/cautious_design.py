"""The budget search on a learned oracle, with ``max_loss`` judged on the cautious side."""

from __future__ import annotations

import math
from collections.abc import Callable

from sparsegain.agents.judging import Judge
from sparsegain.errors import BudgetError, NotEnoughDataError
from sparsegain.results import Design

_TRIES = 5


def within_loss(
    search: Callable[[float], Design], judge: Judge, max_loss: float, *, repeatable: bool
) -> Design:
    """A design for which the upper bound on the true loss is at most ``max_loss``.

    ``search`` meets an estimated loss. That target is lowered until the bound holds; a search that
    spends steps is not ``repeatable``, and aims at half the loss in its one try.
    """
    dense = judge.dense
    least = dense.loss_bound(dense)
    if least > max_loss:
        needed = judge.steps_to_shrink(math.sqrt(4 * least / max_loss) if max_loss else math.inf)
        doubt = f"may lose {least:.3%}" if math.isfinite(least) else "may be unstable"
        raise NotEnoughDataError(
            f"the data cannot vouch for a loss of at most {max_loss:.3%}: even the learned dense "
            f"gain {doubt}. Allow about {needed:,} steps, or more loss",
            needed,
        )
    target = max_loss - least if repeatable else max_loss / 2
    for remaining in reversed(range(_TRIES if repeatable else 1)):
        design = search(target)
        bound = judge.assess(design.gain).loss_bound(dense)
        if bound <= max_loss * (1 + 1e-9):
            return design
        # The margin grows with the loss, so the two shrink together.
        share = 0.98 * (max_loss - least) / (bound - least) if math.isfinite(bound) else 0.5
        target = min(target, design.loss) * share if remaining > 1 else 0.0
    raise BudgetError(
        f"the learned gain may lose up to {bound:.2%}, which is more than {max_loss:.2%}; "
        "allow more steps or more loss",
        design,
    )
