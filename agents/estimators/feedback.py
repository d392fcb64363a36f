"""How a gain acts on a learned model: through which wires, and on which of its states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegain.envs.loading.laws import law_for
from sparsegain.errors import InputError
from sparsegain.laws import Law
from sparsegain.laws.history import History
from sparsegain.model_based import ExactOracle, OutputFeedbackOracle
from sparsegain.model_based.solver import solver_for
from sparsegain.oracle import Oracle
from sparsegain.plant.system import System
from sparsegain.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Feedback:
    """The gain reads the state with this ``history``. On a longer one it is output feedback.

    ``law`` is given only if the wires are not ideal, or the controller has filters.
    """

    history: History
    law: Law | None = None

    def measured(self, system: System, history: History) -> System:
        """The model of a state with this history, with the gain's columns as its outputs."""
        if history == self.history:
            return system
        return system.replace(C=np.eye(system.states)[self.history.columns_in(history)])

    def oracle(self, system: System) -> Oracle:
        if self.law is not None:
            return solver_for(system, self.law.reading(system.C)).oracle()
        return ExactOracle(system) if system.C is None else OutputFeedbackOracle(system)


def through_wires(ideal: Law, wires: Mapping[str, Any]) -> Law:
    """``wires`` are keywords of ``law_for``, of those that need nothing of the plant."""
    if not wires:
        return ideal
    m, n = ideal.shape
    return law_for(System(np.zeros((n, n)), np.zeros((n, m))), ideal, **wires)


def resolved_wires(ideal: Law, given: Mapping[str, Any]) -> tuple[Wiring, dict[str, Any]]:
    """The wiring with its sites, and the other keywords as values, with no files left to read."""
    if "integrate" in given or given.get("memory") == "full":
        raise InputError(
            "integrate and a full memory depend on the plant, so learn it first and then design on "
            "the fitted model (agent.model, or fitted_system.npz)"
        )
    law, wiring = through_wires(ideal, given), ideal.wiring
    wires = {key: given[key] for key in given.keys() & {"memory", "washout"}}
    if (found := law.wires) is not None:
        wires["links"] = {
            (wiring.actuator_names[a], wiring.sensor_names[s]): (
                int(found.delay[a, s]),
                float(found.loss[a, s]),
            )
            for a, s in np.argwhere((found.delay > 0) | (found.loss > 0))
        }
        if found.sensor_covariance is not None:
            wires["sensor_variance"] = found.sensor_covariance.tolist()
    return replace(wiring, sites=law.wiring.sites), {k: v for k, v in wires.items() if v}
