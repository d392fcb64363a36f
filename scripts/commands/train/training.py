"""The work of ``sparsegain train``: one request, put to the learner and then to any model."""

from __future__ import annotations

import math
import re
import shlex
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.collection.redundancy import redundancy_warnings
from sparsegain.errors import (
    BudgetError,
    InfeasibleError,
    InputError,
    Interrupted,
    NotEnoughDataError,
    SparsegainError,
    SparsegainWarning,
)
from sparsegain.model_based.solver import solver_and_gain, solver_for
from sparsegain.results import Design
from sparsegain.scripts.analysis.training import Goal, learning_curve
from sparsegain.scripts.commands.train.at_scale import is_local
from sparsegain.scripts.commands.train.findings import (
    CURVE_FILES,
    FIT_FILES,
    learned_findings,
    with_curve,
    with_fit,
)
from sparsegain.scripts.commands.train.foreign import EnvironmentFault
from sparsegain.scripts.commands.train.subjects import Subject
from sparsegain.scripts.commands.train.trying import with_trial
from sparsegain.scripts.reporting.design_output import design_files, write_design, write_links
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import Findings, Output
from sparsegain.scripts.reporting.page import Report
from sparsegain.scripts.reporting.plants import PLANT_FILES
from sparsegain.scripts.terminal.console import activity, show_note

# The learners' messages name Python keywords, which are rewritten as the command's flags.
_KEYWORD = re.compile(r"\b(history(?==)|set_point|initial_covariance|max_resets)\b(=?)")
_PICKING = re.compile(r"keep only (.*?) with PickObservations")


def run_training(subject: Subject, goal: Goal, output: Output, gain_formats: Sequence[str]) -> None:
    """Learn, write whatever was learned, and only then raise the error, if any."""
    names = [*design_files(gain_formats, subject.system), *CURVE_FILES]
    names += [*FIT_FILES] * (subject.system is None)
    names += [*subject.keepsakes, *PLANT_FILES]
    folder = output.claim(f"train-{Path(subject.name).stem}", names)
    started = time.perf_counter()
    # The report repeats the learner's warnings.
    with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
        try:
            design, error = _learn(subject, goal)
        finally:
            subject.end_progress()
            _save_learner(subject, folder)
        seconds = time.perf_counter() - started
        title = f"{subject.name}, {goal.title}"
        if design is None:
            findings = Findings({}, Report(title, "No gain was learned.", notes=subject.notes))
        else:
            write_design(folder, subject.system, design, gain_formats)
            findings, unstable = _check(
                subject, goal, design, folder, isinstance(error, Interrupted)
            )
            error = error or unstable
            if subject.trial and not (unstable or isinstance(error, Interrupted)):
                with activity("Trying the gain"):
                    findings, worse = with_trial(findings, subject.trial, design)
                error = error or worse
        diagnosable = subject.system is None and not isinstance(error, Interrupted)
        if diagnosable and isinstance(subject.learner, ModelFreeAgent):
            with activity("Checking the fit"), suppress(NotEnoughDataError):
                findings = with_fit(findings, subject.learner, folder)
    picked = subject.summary.get("observations")
    if isinstance(error, SparsegainError):
        error.args = (_with_flags(_with_hint(str(error), subject), picked),)
    if error is not None and not findings.summary:
        raise error
    messages = [_with_flags(text, picked) for text in findings.report.warnings]
    summary = subject.summary | {
        "budget_met": error is None,
        "seconds": seconds,
        "warnings": messages,
    }
    report = replace(findings.report, warnings=messages)
    if error is not None:
        answer = f"The request was not met. {report.answer}"
        report = replace(report, answer=answer, error=str(error))
    output.finish(folder, findings.summary | summary, report)
    if error is not None:
        raise error


def _save_learner(subject: Subject, folder: ResultsFolder) -> None:
    """Also after Ctrl-C or an error: the folder keeps what an unfinished run wrote."""
    learner = subject.learner
    if not (subject.keepsakes and learner.steps_used):
        return
    try:
        kept = len(learner.transitions) if subject.trial else learner.steps_used
    except InputError:
        return  # no step was usable, as the run's own error says
    for name, save in subject.keepsakes.items():
        folder.save(name, save)
    if kept < learner.steps_used / 2:  # a method that samples gradients keeps only its first steps
        show_note(f"agent.npz holds {kept:,} of the {learner.steps_used:,} steps.")


def _with_hint(message: str, subject: Subject) -> str:
    """With the observations of --env that are no states, which are a likely cause."""
    learner, hints = subject.learner, [message.rstrip(".")]
    if subject.trial and learner.steps_used:
        with suppress(InputError):
            hints += redundancy_warnings(learner.transitions, list(subject.summary["observations"]))
    return ". ".join(hints) if hints[-1] not in message else message


def _with_flags(message: str, picked: Mapping[str, int] | None = None) -> str:
    """``picked`` has the place of each state among the observations of --env."""

    def option(match: re.Match[str]) -> str:
        places = {name: f"x{(picked or {})[name]}" for name in match[1].split(",")}
        items = (place if name == place else f"{name}={place}" for name, place in places.items())
        return f"pass --states {shlex.quote(','.join(items))}"

    message = _PICKING.sub(option, message) if picked else message
    flagged = _KEYWORD.sub(lambda m: f"--{m[1].replace('_', '-')}{' ' * bool(m[2])}", message)
    return flagged.replace(", as predict does, with design.operating_point", "")


def _learn(subject: Subject, goal: Goal) -> tuple[Design | None, BaseException | None]:
    try:
        return goal.learn(subject.learner), None
    except Interrupted as interruption:
        return interruption.partial, interruption
    except BudgetError as shortfall:
        return shortfall.design, shortfall
    except NotEnoughDataError as shortage:
        return None, shortage
    except InputError as refusal:
        if isinstance(refusal, EnvironmentFault) or not subject.learner.steps_used:
            raise
        hinted = _with_hint(str(refusal), subject)
        refusal.args = (_with_flags(hinted, subject.summary.get("observations")),)
        raise


def _check(
    subject: Subject, goal: Goal, design: Design, folder: ResultsFolder, interrupted: bool
) -> tuple[Findings, InfeasibleError | None]:
    """The findings, and the error if the gain does not stabilize."""
    truth, solver, checked, reference = subject.truth, None, None, None
    # Each point of a local learner's curve would take as long as the whole run.
    traced = not is_local(subject.learner)
    if truth is not None:
        with activity("Checking on the model"), warnings.catch_warnings(action="default"):
            solver, K = solver_for(truth.system, truth.solver().law), design.gain
            if design.controller.states:
                # Its states are the learner's own, so only the whole controller fits the system.
                solver, K = solver_and_gain(truth.system, design.controller, solver.law)
                traced = False
            checked = solver.assess(K)
            if not interrupted:
                checked = solver.with_risks(checked, subject.exactly_sampled())
                write_links(folder, solver.law.wiring, K, checked.failures)
                # A gain on past samples has no like on the model.
                with suppress(SparsegainError):
                    alike = truth.solver().law.shape == subject.wiring.shape
                    reference = goal.solve(truth) if alike else None
    findings = learned_findings(subject, goal, design, checked, reference)
    if traced:
        with activity("Tracing the learning curve"):
            curve = learning_curve(subject.learner, goal, design, solver, refit=not interrupted)
        findings = with_curve(
            findings, curve, goal, design, checked.optimal_cost if checked else None, folder
        )
    if checked is not None and not checked.stable:
        why = "the learned gain does not stabilize the true system; raise --steps"
    elif checked is None and math.isinf(design.cost):
        why = "by the data, the learned gain does not stabilize the plant; raise --steps"
    else:
        return findings, None
    return findings, InfeasibleError(why)
