"""``meet_budget``: the search for a sparse gain, as users call it."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from sparsegain.arrays import as_number
from sparsegain.budget.request import Budget, amount
from sparsegain.budget.search import Search
from sparsegain.errors import BudgetError, Interrupted
from sparsegain.oracle import Oracle, wiring_of
from sparsegain.prices import PricesLike
from sparsegain.results import Design, FrontierPoint, Status
from sparsegain.runtime.threads import blas_threads
from sparsegain.wiring import Wiring

# The accuracy of a polished cost, by which it may pass the ceiling.
_COST_ROUNDING = 1e-9


def meet_budget(
    oracle: Oracle,
    *,
    keep: int | None = None,
    max_loss: float | None = None,
    structure: str = "links",
    allow: ArrayLike | None = None,
    max_actuators: int | None = None,
    max_sensors: int | None = None,
    links_per_actuator: int | None = None,
    prices: PricesLike | None = None,
    max_price: float | None = None,
    wiring: Wiring | None = None,
    effort: float = 1.0,
    progress: Callable[[FrontierPoint], object] | None = None,
) -> Design:
    """Reach a budget by pruning and by growing, improve the better pattern by swaps, and polish it.

    All limits hold together. Without ``max_loss`` the result is the best gain found inside them,
    and with no limit at all it is the dense optimum. The problem is NP-hard: the gain is
    stabilizing and stationary on its pattern, but a better pattern may exist.

    Parameters
    ----------
    oracle
        Supplies costs and gradients.
    keep
        Use at most this many of ``structure``.
    max_loss
        In place of ``keep``: use as few as can be found at a cost within this share of the dense
        optimum's. With ``prices``, the price is lowered first, and then the count.
    structure
        What is counted: "links", "actuators" or "sensors".
    allow
        An (inputs, states) mask of the entries that may be nonzero.
    max_actuators, max_sensors, links_per_actuator
        Further limits on counts.
    prices
        A ``Prices``, or a dictionary of its arguments. A bare array or mapping of names holds the
        prices of the one kind that it fits, or else of ``structure``.
    max_price
        The most that the links, actuators and sensors in use may cost together.
    wiring
        Which entries form one link. By default the oracle's wiring, or else each entry is one.
    effort
        Scales the evaluations spent on swaps. 0 only prunes, as a sampled oracle always does.
    progress
        Called with each pattern passed on the way.

    Returns
    -------
    Design
        The gain, with what it costs and what it uses.

    Raises
    ------
    InputError
        If a limit makes no sense, or the prices or the mask do not fit the system.
    BudgetError
        If the budget was not met. Its ``design`` is the nearest stabilizing one found.
    Interrupted
        On Ctrl-C. Its ``partial`` is the last design reached.

    References
    ----------
    Hassibi and Stork, "Second order derivatives for network pruning: Optimal Brain Surgeon", 1992.

    Examples
    --------
    >>> from sparsegain import meet_budget
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based import ExactOracle
    >>> design = meet_budget(ExactOracle(load_system("chain")), keep=4, max_actuators=2, effort=0)
    >>> design.links, design.actuators
    (4, 2)
    """
    budget = Budget(
        wiring_of(oracle, wiring),
        keep=keep,
        max_loss=max_loss,
        structure=structure,
        allow=allow,
        max_actuators=max_actuators,
        max_sensors=max_sensors,
        links_per_actuator=links_per_actuator,
        prices=prices,
        max_price=max_price,
    )
    with blas_threads(oracle.shape[1]):
        search = Search(oracle, budget, as_number("effort", effort), progress)
        try:
            design = search.run()
        except KeyboardInterrupt:
            # The radius would keep the user waiting, and a finite cost already shows stability.
            raise Interrupted(search.design(search.latest, Status.INTERRUPTED)) from None
    if budget.exceeded(design.gain):
        raise _over_limits(budget, design)
    if max_loss is not None and design.cost > search.ceiling * (1 + _COST_ROUNDING):
        where = _wanted(budget) if budget.limits else "on the allowed links"
        remedy = "raise a limit or allow" if budget.limits else "allow more links or"
        raise BudgetError(
            f"no gain {where} was found within {100 * max_loss:g}% of the least cost: "
            f"the best loses {100 * design.loss:.3g}%; {remedy} more loss",
            design,
        )
    return design


def _wanted(budget: Budget) -> str:
    return "with at most " + " and ".join(amount(*limit) for limit in budget.limits.items())


def _over_limits(budget: Budget, design: Design) -> BudgetError:
    cause = "the system needs feedback to be mean-square stable"
    if design.status is Status.OUT_OF_STEPS:
        cause = "the environment steps ran out"
    exceeded = budget.exceeded(design.gain)
    found = " and ".join(amount(*used) for used in exceeded.items())
    if list(budget.limits) == [budget.structure]:
        found = str(exceeded[budget.structure])
    return BudgetError(
        f"no stabilizing gain {_wanted(budget)} was found: {cause}. The sparsest stabilizing gain "
        f"found has {found}; allow at least that {'much' if 'price' in exceeded else 'many'}",
        design,
    )
