"""The estimator "local": a sparse model of a large plant, and the doubts that its data raise."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.objective import Priors
from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import NotEnoughDataError

# A fit may miss this share of the states' changes without a warning.
_MISSED = 0.01
# Less, if this share of its rows are full: so many entries also fit part of what they miss.
_FULL, _MISSED_IF_FULL = 0.5, 0.002
# An input of a log that the states explain but for this share cannot be told from them.
_PREDICTABLE = 0.005
# Starts count as correlated if that changes their size one step later by this share.
_CORRELATED = 0.05


class Local(Estimator):
    """Fits from a ``Log``, since ``Evidence`` holds n × n matrices. It has no half-samples.

    ``labels`` are the plant's names and step, and ``graph`` marks likely neighbours.

    Attributes
    ----------
    plant, point
        The model, and the operating point that it is about.
    noise
        The plant's own, and the additive noise that costs leave out.
    start_error
        The relative standard error that a learned initial covariance gives a cost.
    """

    name = "local"

    def __init__(self, log: Log, priors: Priors, graph: Any, labels: dict[str, Any]) -> None:
        # These load Numba, which no other estimator needs.
        from sparsegain.agents.estimators.local.dynamics import LocalFit
        from sparsegain.agents.estimators.local.noise import fit_noise
        from sparsegain.agents.estimators.local.objective import learn_starts, learn_weights
        from sparsegain.plant.sparse_plant import SparsePlant

        data, self._inputs = log.transitions, labels["input_names"]
        fit = LocalFit(data, graph)
        if log.bounds is None and len(tied := fit.predictable_inputs(_PREDICTABLE)):
            raise NotEnoughDataError(
                f"the log's inputs {self._listed(tied)} follow from its states, as under feedback, "
                "so their effects cannot be told apart; add random noise to the inputs"
            )
        self.point = fit.equilibrium(priors.set_point)
        self.noise = fit_noise(fit, self.point)
        self._missed = fit.missed_share(lag=False), fit.missed_share(lag=True)
        self._full = fit.full_share > _FULL
        A, B = fit.matrices
        del fit
        if not B.nnz:
            raise NotEnoughDataError(
                "no input was seen to move any state in the next step; allow more steps, use "
                "stronger inputs, or check for a delay"
            )
        Q, R, self._doubt = learn_weights(data, self.point, priors.Q, priors.R)
        covariance, self.start_error, self._correlation = priors.initial_covariance, 0.0, 0.0
        if covariance is None:
            covariance = learn_starts(starts := data.initial_states - self.point.x0)
            costs, moved = starts**2 @ Q, np.sum((A @ starts.T) ** 2, axis=0)
            self.start_error = float(costs.std() / (costs.mean() or 1) / len(costs) ** 0.5)
            gap = abs(moved.mean() - np.sum(A.power(2) @ covariance))
            self._correlation = (gap - 4 * moved.std() / len(moved) ** 0.5) / (moved.mean() or 1)
        noises: dict[str, Any] = {"A_noise": self.noise.on_A, "B_noise": self.noise.on_B}
        self.plant = SparsePlant(A, B, Q, R, covariance, **noises, **labels)

    @staticmethod
    def fewest_steps(shape: tuple[int, int]) -> int:
        return 200

    def refit(self, groups: Mask, theta: Array) -> NoReturn:
        raise TypeError("a local model's error is measured on the plant, not by resampling")

    @cached_property
    def causes(self) -> dict[str, str]:
        found, (far, earlier) = {"weights": self._doubt} if self._doubt else {}, self._missed
        if far > (_MISSED_IF_FULL if self._full else _MISSED):
            found["not local"] = (
                f"The plant does not look local: at least {min(far, 1):.1%} of the states' changes "
                "come from couplings that are too many, or too weak for these steps, to be found "
                "singly. Costs and stability are in doubt. Allow more steps, sample faster, or "
                "use the estimator 'identified'."
            )
        if earlier > _MISSED:
            found["memory"] = (
                "The fit's errors follow from the step before, which points to sensor noise, a "
                "delay or hidden states. 'local' models none of them, so costs and stability are "
                "in doubt. Use the estimator 'identified'."
            )
        if self._correlation > _CORRELATED:
            found["starts"] = (
                "The states start out correlated, but 'local' takes a diagonal initial covariance, "
                "so costs are those of independent starts."
            )
        if len(idle := np.flatnonzero(abs(self.plant.B).sum(axis=0) == 0)):
            found["idle"] = f"No effect was seen of the inputs {self._listed(idle)}."
        return found

    def _listed(self, inputs: Indices) -> str:
        names = ", ".join(self._inputs[each] for each in inputs[:5])
        return names + " and more" * (len(inputs) > 5)
