"""From SYSTEM, --log or --env to a learner that has taken no step yet."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from gymnasium import spaces

from sparsegain.agents import ModelBasedAgent, ModelFreeAgent
from sparsegain.agents.collection.trial import trial_steps
from sparsegain.agents.comparison import simulator
from sparsegain.agents.local_pipeline import dense_refusal
from sparsegain.arrays import as_matrix
from sparsegain.envs import NoisyNetworkEnv, PickObservations, load_gain
from sparsegain.envs.networks.weights import read_weights
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.tables import read_log
from sparsegain.errors import InputError, NotStabilizableError
from sparsegain.laws import Law
from sparsegain.model_based import optimal_gain
from sparsegain.plant.system import System
from sparsegain.scripts.analysis.training import Learner
from sparsegain.scripts.commands.train import Settings
from sparsegain.scripts.commands.train.at_scale import load_plant, local_options, with_solver
from sparsegain.scripts.commands.train.foreign import (
    Watched,
    input_names,
    keyword,
    make_env,
    picked_states,
)
from sparsegain.scripts.commands.train.trying import TrialPlan
from sparsegain.scripts.options.system import Loader, table_format
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.wiring import Wiring

if TYPE_CHECKING:
    from sparsegain.agents.sb3 import SB3Agent

Progress: TypeAlias = Callable[[int], object]

# Vector environments step all copies at once, so the last few steps may never be taken.
_NEARLY_ALL = 0.99


@dataclass(frozen=True, eq=False)
class Subject:
    """A learner with what it learns from. ``truth`` has the system and the same law, if known."""

    name: str
    learner: Learner
    wiring: Wiring
    summary: dict[str, Any]
    truth: ModelBasedAgent | None = None
    notes: tuple[str, ...] = ()
    exactly_sampled: Callable[[], Any] = lambda: None
    trial: TrialPlan | None = None
    end_progress: Callable[[], object] = lambda: None

    @property
    def system(self) -> Any:
        return self.truth and self.truth.system

    @property
    def named_by(self) -> Any:
        """What a file's names refer to: the system, where the gain is one on its states."""
        plain = self.truth is not None and self.truth.feedback == "state"
        return (
            self.system if plain and self.system.wiring.shape == self.wiring.shape else self.wiring
        )

    @property
    def keepsakes(self) -> dict[str, Callable[[Path], object]]:
        """The files for the learner itself: a trained policy, and the steps taken on --env."""
        learner, dear = self.learner, "env" in self.summary
        if isinstance(learner, ModelFreeAgent):
            return {"agent.npz": learner.save} if dear else {}
        return {"model.zip": learner.save} | ({"agent.npz": learner.save_steps} if dear else {})


@contextmanager
def open_subject(settings: Settings, load: Loader) -> Iterator[Subject]:
    """Environments are closed afterwards."""
    if settings.algorithm and find_spec("stable_baselines3") is None:
        raise InputError('--algorithm needs Stable-Baselines3: pip install "sparsegain[sb3]"')
    settings, load = with_solver(settings, load)
    with ExitStack() as stack:
        if settings.log is not None:
            yield _from_log(settings, settings.log, _reading_options(load, "--log"))
            return
        steps = settings.steps - (0 if settings.env is None else trial_steps(settings.steps))
        bar = stack.enter_context(progress_bar("Rollouts", steps))

        def advance(taken: int) -> None:
            bar.update(taken)
            if bar.n > _NEARLY_ALL * steps:
                bar.close()

        if settings.source is not None:
            subject = _from_system(settings, settings.source, load, advance)
        else:
            given = _reading_options(load, "--env")
            subject = _from_gymnasium(settings, str(settings.env), given, advance, stack)
        if settings.start is not None:
            start = load_gain(settings.start, names=subject.named_by, **table_format())
            subject.learner.gain = as_matrix("--start", start, subject.wiring.shape)
        yield replace(subject, end_progress=bar.close)


def _from_system(settings: Settings, source: str, load: Loader, progress: Progress) -> Subject:
    system = load_plant(settings, source, load)
    if isinstance(system, System):
        _require_stabilizable(system)
    notes: list[str] = []
    truth = ModelBasedAgent(system, **settings.law)
    law, seen = truth.solver().law, Law.of(system, settings.feedback)
    faults: dict[str, Any] = {"additive_noise": settings.additive_noise}
    if seen.C is not None:
        faults["feedback"] = "output"
    if law.wires is not None:
        faults["sensor_variance"] = law.wires.sensor_covariance
    signals = {"state_names": seen.sensor_names, "input_names": seen.actuator_names}
    options: dict[str, Any] = {"wiring": seen.wiring, "dt": system.dt, **signals}
    if settings.algorithm:
        learner: Learner = _policy(system, settings, progress, options, **faults)
    else:
        options |= local_options(settings, system, notes)
        large = dense_refusal(seen.shape, settings.steps)
        if system.solver == "sparse" and not large:
            settings = replace(settings, estimator="local")
        kind = "local" if large and settings.estimator == "auto" else settings.estimator
        env: Any = (
            simulator(system, settings.steps, kind, **faults)
            if settings.max_resets is None
            else NoisyNetworkEnv(system, horizon=None, **faults)
        )
        # The initial covariance cannot be estimated from few resets, so the learner is given it.
        starts = system.initial_covariance if settings.max_resets else None
        if starts is not None and seen.C is not None:
            starts = seen.C @ starts @ seen.C.T
        if settings.history:
            options |= {"history": settings.history, "wiring": None}
        learner = _estimator(env, settings, progress, initial_covariance=starts, **options)
    exact = partial(Loader(load.given | {"solver": system.solver}).exact_counterpart, source)
    name, summary = Path(source).name, {"system": source}
    wiring = (learner.wiring if settings.history else None) or law.wiring
    return Subject(name, learner, wiring, summary, truth, tuple(notes), exact)


def _from_log(settings: Settings, path: str, given: dict[str, Any]) -> Subject:
    if not (settings.states and settings.inputs):
        raise InputError("--log needs --states and --inputs, each with names or numbers of columns")
    reading = {name: given.get(name) for name in ("decimal", "encoding")}
    log = read_log(path, settings.states, settings.inputs, time=settings.time, **reading)
    notes = list(log.notes)
    notes += [f"--{name} is not given, so it is 1." for name in "QR" if name not in given]
    options = _cost_options(
        settings, {"Q": 1, "R": 1} | given, log.state_names, log.input_names, notes
    )
    learner = ModelFreeAgent.from_trajectory(
        log.observations,
        log.actions,
        estimator=settings.estimator,
        seed=settings.seed,
        dt=log.dt,
        **settings.law,
        **options,
    )
    assert learner.wiring is not None
    summary = {"system": None, "log": path, "dt": log.dt, "runs": len(log.observations)}
    return Subject(Path(path).name, learner, learner.wiring, summary, notes=tuple(notes))


def _from_gymnasium(
    settings: Settings, name: str, given: dict[str, Any], progress: Progress, stack: ExitStack
) -> Subject:
    make = partial(make_env, name, dict(map(keyword, settings.env_options)))
    env = stack.enter_context(make())
    picked = picked_states(settings.states, env.observation_space)
    states, columns = tuple(picked), list(picked.values())
    inputs = input_names(settings.inputs, env.action_space)
    if columns != list(range(spaces.flatdim(env.observation_space))):
        make, env = partial(make, columns), Watched(PickObservations(env, columns))
    kept = trial_steps(settings.steps)
    settings = replace(settings, steps=settings.steps - kept)
    notes: list[str] = []
    if settings.algorithm:
        if given:
            raise InputError(
                "--Q and --R do not apply to PPO and SAC on --env: the reward sets the cost"
            )
        made = iter([env])
        options: dict[str, Any] = {
            "wiring": Wiring.named(inputs, states),
            "state_names": states,
            "input_names": inputs,
        }
        learner: Learner = _policy(
            lambda: next(made, None) or stack.enter_context(make()), settings, progress, options
        )
    else:
        options = _cost_options(settings, given, states, inputs, notes)
        in_workers = settings.jobs != 1 or settings.scheduler is not None
        source = make if in_workers and not settings.max_resets else env
        learner = _estimator(source, settings, progress, **options)
    weights = (options["Q"], options["R"]) if options.keys() >= {"Q", "R"} else None
    trial = TrialPlan(env, kept, settings.seed, not settings.max_resets, weights, settings.wires)
    summary = {"system": None, "env": name, "observations": picked}
    assert learner.wiring is not None
    return Subject(name, learner, learner.wiring, summary, notes=tuple(notes), trial=trial)


def _estimator(env: Any, settings: Settings, progress: Progress, **options: Any) -> ModelFreeAgent:
    return ModelFreeAgent(
        env,
        settings.steps,
        settings.estimator,
        settings.seed,
        points=1 if settings.one_point else 2,
        max_resets=settings.max_resets,
        jobs=settings.jobs,
        scheduler=settings.scheduler,
        progress=progress,
        **settings.law,
        **options,
    )


def _policy(
    source: Any, settings: Settings, progress: Progress, options: dict[str, Any], **of_env: Any
) -> SB3Agent:
    """``options`` are keywords of the agent, and ``of_env`` those of its environments."""
    import torch

    from sparsegain.agents.sb3 import SB3Agent
    from sparsegain.agents.sb3.episodes import episodes_of

    # The neural networks are too small to gain from threads.
    torch.set_num_threads(1)
    envs, algorithm = episodes_of(source, settings.steps, **of_env), str(settings.algorithm)
    return SB3Agent(envs, settings.steps, algorithm, settings.seed, progress=progress, **options)


def _cost_options(
    settings: Settings,
    given: dict[str, Any],
    states: tuple[str, ...],
    inputs: tuple[str, ...],
    notes: list[str],
) -> dict[str, Any]:
    """The learner's keywords that say what the states are and what they cost."""
    options = {"state_names": states, "input_names": inputs, "history": settings.history}
    options |= local_options(settings, None, notes)
    reading = Options(decimal=given.get("decimal"), encoding=given.get("encoding"))
    given = given | {"initial_covariance": settings.initial_covariance}
    for name, names in (("Q", states), ("R", inputs), ("initial_covariance", states)):
        if given.get(name) is not None:
            flag = f"--{name.replace('_', '-')}"
            options[name] = read_weights(
                flag, given[name], names, definite=name == "R", notes=notes, options=reading
            )
    if settings.set_point is not None:
        try:
            point = [float(text) for text in settings.set_point.split(",")]
        except ValueError:
            point = []
        if len(point) != len(states):
            raise InputError(f"--set-point needs a number for each of {', '.join(states)}")
        options["set_point"] = point
    return options


def _reading_options(load: Loader, source: str) -> dict[str, Any]:
    for name in load.given.keys() - {"Q", "R", "decimal", "encoding"}:
        raise InputError(f"--{name.replace('_', '-')} does not apply with {source}")
    return load.given


def _require_stabilizable(system: System) -> None:
    """Refuse a system that no gain stabilizes, before any step is spent."""
    try:
        optimal_gain(system)
    except InputError as refusal:
        if isinstance(refusal, NotStabilizableError):
            raise
