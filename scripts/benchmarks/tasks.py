"""``benchmark tasks``: each task's optimum, beside what simple and learned gains cost."""

from __future__ import annotations

import math
import time
import warnings
from functools import cached_property
from typing import Any

import click

from sparsegain.errors import InfeasibleError, SparsegainWarning, unknown_name
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    option,
    require,
    some_of,
    table,
)
from sparsegain.scripts.options.common import CommaList, Count, parallel_options
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

_METHODS = ("optimum", "no_control", "noise_blind", "learner", "ppo", "sac")
_UNCLIPPED = (
    "Costs are for actions that are not clipped. On PaperLow-v0 and PaperHigh-v0, even the optimal "
    "gain costs far more when it is clipped to the action space."
)


@benchmark(
    option("--tasks names", CommaList(click.STRING), None, "Registered ids.  [default: all]"),
    some_of("--methods", _METHODS),
    option("--steps", Count(1), 20_000, "For our learner."),
    option("--policy-steps", Count(1), 60_000, "For PPO and for SAC."),
    option("--policy-states", Count(1), 200, "PPO and SAC are not run on more states."),
    option("--seed", Count(), 0, "For all that is random."),
    parallel_options,
)
def tasks(
    run: Run, names: tuple[str, ...] | None, methods: tuple[str, ...], **settings: int
) -> Findings:
    """The cost of the optimum, no control, noise-blind LQR, our learner, PPO and SAC by task."""
    from functools import partial

    from sparsegain.envs import TASKS

    for name in set(names or ()) - set(TASKS):
        raise unknown_name("task", name, TASKS)
    if {"ppo", "sac"} & set(methods):
        require("stable_baselines3", "Stable-Baselines3", "sb3", ", or leave out ppo and sac")
    rows = run.map("Tasks", partial(_measure, methods, settings), names or TASKS)
    shown = [row | {method: _cell(row, method) for method in methods} for row in rows]
    report = Report(
        "Tasks with known answers",
        f"Expected costs after {settings['steps']:,} steps of our learner and "
        f"{settings['policy_steps']:,} of PPO and SAC, which train a linear policy, on one seed.",
        tables=[table("Costs", shown, ", ".join(["task", "states", *methods]))],
        notes=[_UNCLIPPED, *(note for row in rows for note in row["notes"])],
    )
    return Findings({"tasks": rows}, report)


def _cell(row: Row, method: str) -> Any:
    if method not in row["seconds"]:
        return "not run"
    if row[method] is None:
        return "no gain"
    return "unstable" if math.isinf(row[method]) else row[method]


def _measure(methods: tuple[str, ...], settings: dict[str, int], name: str) -> Row:
    contest = _Contest(name, settings)
    row: Row = {"task": name, "states": contest.plant.states, "seconds": {}, "notes": []}
    for method in methods:
        row[method], started = None, time.process_time()
        if method in ("ppo", "sac") and row["states"] > settings["policy_states"]:
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
                row[method] = getattr(contest, method)()
        except InfeasibleError as error:
            row["notes"].append(f"{name}, {method}: {error}.")
        row["seconds"][method] = time.process_time() - started
    row["unstable"] = [method for method in methods if row[method] == math.inf]
    return row


class _Contest:
    """One task. Each method of ``_METHODS`` returns the true cost that it reaches."""

    def __init__(self, name: str, settings: dict[str, int]) -> None:
        import gymnasium

        from sparsegain.envs import TASKS

        self.name, self.settings = name, settings
        self.plant = gymnasium.make(name).get_wrapper_attr("system")
        self.options = {k: v for k, v in TASKS[name].options().items() if k != "system"}
        self.sensors = {
            k: v for k, v in self.options.items() if k in ("feedback", "sensor_variance")
        }

    @cached_property
    def system(self) -> Any:
        """With dense matrices, on which the optimum is exact."""
        from sparsegain.envs import load_system

        return load_system(self.plant, solver="dense")

    def optimum(self) -> float:
        from sparsegain.model_based import optimal_gain

        return self._cost(self._lqg(self.system) if self.sensors else optimal_gain(self.system))

    def no_control(self) -> float:
        import numpy as np

        system = self.system
        return self._cost(np.zeros((system.inputs, system.outputs or system.states)))

    def noise_blind(self) -> float:
        from sparsegain.model_based import noise_blind_gain

        if not self.sensors:
            return self._cost(noise_blind_gain(self.system))
        return self._cost(self._lqg(self.system.replace(A_noise=None, B_noise=None)))

    def learner(self) -> float:
        import gymnasium

        from sparsegain.agents import ModelFreeAgent

        envs = gymnasium.make_vec(self.name, 20, horizon=None)
        feedback, steps = self.sensors.get("feedback", "state"), self.settings["steps"]
        # As ``train`` chooses.
        estimator = "local" if self.plant.solver == "sparse" else "auto"
        agent = ModelFreeAgent(envs, steps, estimator, self.settings["seed"], feedback=feedback)
        return self._cost(agent.design().gain)

    def ppo(self) -> float:
        return self._policy("ppo")

    def sac(self) -> float:
        return self._policy("sac")

    def _policy(self, algorithm: str) -> float:
        """Trained as ``train --algorithm`` does, and scored as a gain: with no clipping."""
        import torch

        from sparsegain.agents import score_policy
        from sparsegain.agents.sb3.episodes import episodes_of
        from sparsegain.agents.sb3.training import Training

        torch.set_num_threads(1)
        steps, seed = self.settings["policy_steps"], self.settings["seed"]
        envs = episodes_of(self.plant, steps, **self.options)
        training = Training(envs, algorithm, steps, seed, None)
        training.learn(1)
        if self.sensors:
            return self._cost(training.gain)
        return score_policy(self.system, training.gain).cost

    def _lqg(self, system: Any) -> Any:
        from sparsegain.agents import ModelBasedAgent

        return ModelBasedAgent(system, memory="full", **self.sensors).design().controller

    def _cost(self, controller: Any) -> float:
        from sparsegain.envs.loading.laws import law_for
        from sparsegain.model_based.solver import solver_and_gain

        law = law_for(self.system, **self.sensors)
        solver, K = solver_and_gain(self.system, controller, law)
        return float(solver.cost(K))
