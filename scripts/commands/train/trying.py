"""``train --env`` tries its gain on the environment, and reports that beside no action."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegain.agents.collection.trial import Tester, Trial
from sparsegain.arrays import Array
from sparsegain.envs import LinkedController
from sparsegain.errors import InfeasibleError
from sparsegain.laws import Controller
from sparsegain.plant.system import System
from sparsegain.results import Design
from sparsegain.scripts.commands.train.foreign import Watched
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Fact
from sparsegain.scripts.terminal.formatting import as_text

_LINK_OPTIONS = ("sites", "delay", "packet_loss", "links", "decimal", "encoding")


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """``weights`` are Q and R if they were given. Without ``resets``, the last run goes on."""

    env: Watched
    steps: int
    seed: int
    resets: bool
    weights: tuple[Array, Array] | None
    wires: dict[str, Any]

    def tester(self, controller: Controller) -> Tester:
        """Over the links that the controller was designed for."""
        links = {name: self.wires[name] for name in _LINK_OPTIONS if name in self.wires}
        linked = None
        if links.keys() & {"delay", "packet_loss", "links"}:
            inputs, states = controller.actuator_names, controller.sensor_names
            A, B = np.zeros((len(states),) * 2), np.zeros((len(states), len(inputs)))
            named = System(A, B, state_names=states, input_names=inputs)
            reader = replace(controller, feedback="state")
            linked = LinkedController(named, reader, seed=self.seed, **links)
        return Tester(self.env, controller, self.weights, linked)


def with_trial(
    findings: Findings, plan: TrialPlan, design: Design
) -> tuple[Findings, InfeasibleError | None]:
    """The findings with the trial's, and the error if the gain is clearly worse than no action."""
    tester, trial = plan.tester(design.controller), None
    if plan.steps and plan.resets:
        trial = tester.in_episodes(plan.steps, plan.seed)
    elif plan.steps and plan.env.observation is not None:
        trial = tester.in_one_run(plan.steps, plan.env.observation)
    report = findings.report
    if trial is None:
        why = (
            "its episode ended, and --max-resets allows no more" if plan.steps else "raise --steps"
        )
        warnings = [*report.warnings, f"The gain could not be tried on the environment: {why}."]
        return Findings(
            findings.summary | {"trial": None}, replace(report, warnings=warnings)
        ), None
    if not trial.costs.size:
        why = f"under the learned gain, the plant ran away within {trial.steps:,} steps"
        return findings, InfeasibleError(why)
    if design.estimate is None or math.isinf(design.estimate.cost_interval[1]):
        # Only a fit that can be trusted is a reason to expect the effort to pay off later.
        trial = replace(trial, unsettled=False)
    verdict, (own, idle) = trial.verdict, trial.costs.mean(axis=1).tolist()
    summary = {"verdict": verdict, "cost": own, "zero_action_cost": idle, "steps": trial.steps}
    summary |= {"runs": trial.costs.shape[1], "length": trial.length}
    summary |= dict(zip(("ended", "zero_action_ended"), trial.ended, strict=True))
    both = f"it costs {as_text(own)}, and no action costs {as_text(idle)}"
    value = "no clear difference" if verdict == "unclear" else f"{verdict} than no action"
    tone = "good" if verdict == "better" else "bad" if own > idle else "plain"
    fact = Fact("Tried on the environment", value, both, tone)  # type: ignore[arg-type]
    warnings = list(report.warnings)
    if verdict == "unclear" and own > idle:
        warnings.append(
            f"The trial does not show that the gain helps: {both}."
            + " The runs may be too short for its effort to pay off." * trial.unsettled
        )
    if trial.ended[0]:
        warnings.append(
            f"Under the gain, {trial.ended[0]} of the trial's {summary['runs']} episodes ended "
            "early or ran away."
        )
    notes = [*report.notes, _method(trial, plan)]
    report = replace(report, facts=[fact, *report.facts], notes=notes, warnings=warnings)
    error = InfeasibleError(
        f"on the environment itself, the learned gain is clearly worse than no action: {both}. "
        "Its episodes may go further from the set point than a linear gain can serve"
    )
    return Findings(findings.summary | {"trial": summary}, report), (
        error if verdict == "worse" else None
    )


def _method(trial: Trial, plan: TrialPlan) -> str:
    runs = "pairs of episodes, each pair from one seed," if trial.paired else "parts of one run"
    cost = "minus the sum of the rewards" if plan.weights is None else "summed with --Q and --R"
    return (
        f"The trial took {trial.steps:,} more steps. Its costs are {cost}, as the "
        f"mean over {trial.costs.shape[1]} {runs} of {trial.length:,} steps."
    )
