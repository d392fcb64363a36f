"""Sparse gains from rollouts and logs alone."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.agent import Agent
from sparsegain.agents.agent_file import load_agent, save_agent
from sparsegain.agents.collection.logs import log_of_rows, log_of_runs
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.local_pipeline import LocalPipeline, LocalSolver, pipeline_for
from sparsegain.agents.solver import LearnedSolver, SampledSolver, warn_of
from sparsegain.agents.uncertainty.diagnosis import Diagnosis, diagnose
from sparsegain.arrays import Array, as_array, as_count, as_number
from sparsegain.envs.readers.tables import read_prices
from sparsegain.errors import BudgetError, InputError, SparsegainWarning
from sparsegain.laws import Controller
from sparsegain.oracle import Oracle
from sparsegain.plant.noise import Noise
from sparsegain.prices import PricesLike
from sparsegain.regularizers import Regularizer
from sparsegain.results import Design, FrontierPoint, OperatingPoint
from sparsegain.runtime.archive import read_npz
from sparsegain.solving import Request, solve
from sparsegain.sweeps import Sweep
from sparsegain.wiring import Wiring


class ModelFreeAgent(Agent):
    """Learns gains from a Gymnasium environment whose reward is minus a quadratic cost, or a log.

    It uses only ``reset``, ``step`` and the spaces, and takes no step until it is asked something.
    Every result is an estimate. The law is u = u0 + K (x − x0), where the operating point is zero
    unless the data has an offset.

    Parameters
    ----------
    env
        An ``Env``, a ``VectorEnv``, or a function that makes one.
    steps
        The most environment steps that the agent may take in all, counting each copy's.
    estimator
        "identified" and "temporal-difference" collect once and reuse the data; "auto" chooses
        between them. "zeroth-order" and "reinforce" spend what is left on each call, or that call's
        ``share``. "local" is for large networks, holds no n × n matrix and gives sparse gains;
        "auto" takes it where a dense fit would be refused.
    seed
        For the exploration and the fits.
    Q, R, N, initial_covariance
        Those that are known. The rest are learned from rewards and resets.
    A_noise, B_noise
        All the noise directions, if they are known, as ``System`` takes them. Only their variances
        are then learned.
    history
        For a delay or a hidden state: x is the observation, then this many observations and
        actions before it, newest first.
    max_resets
        The most calls of ``reset``. The agent then explores under its current gain.
    set_point
        The observation to hold. By default that of the greatest reward, or else the data's middle.
    state_names, input_names
        For the observations and the actions.
    points
        The rollouts in each of zeroth-order's samples: 2, from the same seed, or 1.
    wiring
        Which entries of a gain form one link. By default each entry is one.
    jobs, scheduler
        Processes, or a Dask scheduler, for batches of rollouts. Each gets its own copy of ``env``.
        The results do not depend on them.
    progress
        Called with the steps of each batch of rollouts.
    dt
        The time between two steps, for the controller. By default the environment's ``dt``, or 1.
    graph
        For "local", the states that are likely neighbours: an (n, n) matrix, a ``Network``, or a
        networkx graph on the states' names or numbers. Other couplings are still looked for.
    feedback
        "output" says that the observations leave states out. Episodes are then longer, so that the
        fit can find those states. It looks for them in any case.
    sites, delay, packet_loss, links, sensor_variance, memory, washout
        The wires and filters that the controller will have, as for ``ModelBasedAgent``. The
        environment is explored without them.
    integrate
        Refused, like ``memory="full"``: for those, design on ``agent.model``.
    decimal, encoding
        For tables of the wires that leave them in doubt.

    Raises
    ------
    InputError
        If an argument is bad, or a wrapper of ``env`` leaves nothing fixed to learn.

    References
    ----------
    Gravell, Guo and Summers (2019), "Sparse optimal control of networks with multiplicative noise
    via policy gradient".

    Examples
    --------
    >>> import gymnasium
    >>> from sparsegain.agents import ModelFreeAgent
    >>> env = gymnasium.make_vec("sparsegain.envs:NoisyNetwork-v0", 10, system="chain")
    >>> ModelFreeAgent(env, steps=3000, seed=0).design(keep=4, effort=0).links
    4
    """

    def __init__(
        self,
        env: Any,
        steps: int = 100_000,
        estimator: str = "auto",
        seed: int | np.random.SeedSequence | None = None,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        N: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        A_noise: ArrayLike | Noise | None = None,
        B_noise: ArrayLike | Noise | None = None,
        history: int = 0,
        max_resets: int | None = None,
        set_point: ArrayLike | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        points: int = 2,
        wiring: Wiring | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Callable[[int], object] | None = None,
        dt: float | None = None,
        graph: Any = None,
        feedback: str = "state",
        sites: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        delay: int | None = None,
        packet_loss: float | None = None,
        links: str | os.PathLike[str] | Mapping[Any, Any] | None = None,
        sensor_variance: Any = None,
        memory: int | str | None = None,
        washout: float | None = None,
        integrate: Any = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        options = {"steps": steps, "estimator": estimator, "seed": seed, "points": points}
        options |= {"Q": Q, "R": R, "N": N, "initial_covariance": initial_covariance}
        options |= {"A_noise": A_noise, "B_noise": B_noise, "set_point": set_point}
        options |= {"history": history, "state_names": state_names, "input_names": input_names}
        options |= {"max_resets": max_resets, "jobs": jobs, "scheduler": scheduler, "dt": dt}
        options |= {"graph": graph, "progress": _callback(progress)}
        wires = {"sites": sites, "delay": delay, "packet_loss": packet_loss, "links": links}
        wires |= {"sensor_variance": sensor_variance, "memory": memory}
        wires |= {
            "washout": washout,
            "integrate": integrate,
            "decimal": decimal,
            "encoding": encoding,
        }
        wires = {key: value for key, value in wires.items() if value is not None}
        options |= {"feedback": feedback, "wires": wires}
        self._pipeline = pipeline = pipeline_for(env, options)
        self.wiring = pipeline.connected(wiring)
        self._solver()  # refuses what it cannot take

    @classmethod
    def from_transitions(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        rewards: ArrayLike | None = None,
        *,
        initial_states: ArrayLike | None = None,
        terminated: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """An agent that learns from logged steps, with no environment.

        Parameters
        ----------
        states, actions, next_states
            One row a step. Rows that follow one another are recognised, and only with those can
            sensor noise and delays be found. Arrays of over 16 MB are not copied.
        rewards
            May be left out if Q and R are given.
        initial_states
            The states that resets gave, from which the initial covariance is learned.
        terminated
            The steps that ended an episode early.
        **options
            The constructor's.

        Returns
        -------
        ModelFreeAgent

        Raises
        ------
        InputError
            If the arrays are not finite or do not match.

        Examples
        --------
        >>> import numpy as np
        >>> from sparsegain.agents import ModelFreeAgent
        >>> x, u = np.random.default_rng(0).normal(size=(2, 200))
        >>> agent = ModelFreeAgent.from_transitions(x, u, x + u, Q=1, R=1, initial_covariance=1)
        >>> agent.design().gain.round(3)
        array([[-0.618]])
        """
        log = {"states": states, "actions": actions, "next_states": next_states}
        more = {"rewards": rewards, "initial_states": initial_states, "terminated": terminated}
        return cls(log_of_rows(log | more), **options)

    @classmethod
    def from_trajectory(
        cls, observations: Any, actions: Any, rewards: Any = None, **options: Any
    ) -> Self:
        """An agent that learns from one logged run, or from lists of runs.

        Parameters
        ----------
        observations, actions
            One row a sample. Action t is applied after observation t, so the last may be left out.
        rewards
            One for each action. They may be left out if Q and R are given.
        **options
            The constructor's. ``initial_covariance`` is the identity by default.

        Returns
        -------
        ModelFreeAgent

        Raises
        ------
        InputError
            If the arrays are not finite or do not match.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from sparsegain.agents import ModelFreeAgent
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> y = lfilter([0, 1], [1, -0.9], u)
        >>> ModelFreeAgent.from_trajectory(y, u, Q=1, R=1).model.A.round(3)
        array([[0.9]])
        """
        if options.get("initial_covariance") is None:
            options["initial_covariance"] = 1.0
        return cls(log_of_runs(observations, actions, rewards), **options)

    @classmethod
    def from_log(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """An agent that learns from a file of logged steps.

        Parameters
        ----------
        path
            An .npz file whose keys are the arrays of ``from_transitions``.
        **options
            The constructor's.

        Returns
        -------
        ModelFreeAgent

        Raises
        ------
        InputError
            If the file is no such log.
        """
        return cls(log_of_rows(read_npz(path)), **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the steps, the options and the last gain. Steps not yet collected are taken now.

        Parameters
        ----------
        path
            The .npz file, which is written atomically, has a version and holds no pickle.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        save_agent(path, self._pipeline, self.gain, self.wiring and self.wiring.static)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A saved agent, which gives the same designs and actions with no environment.

        Parameters
        ----------
        path
            A file that ``save`` wrote.

        Returns
        -------
        ModelFreeAgent
            With "zeroth-order" it can act and assess, but has no rollouts to search with.

        Raises
        ------
        InputError
            If the file is of another kind, of a later format, or damaged.
        """
        return load_agent(path, cls)

    def first_steps(self, steps: int) -> Self:
        """An agent that has only the first of this one's steps, as for a learning curve.

        Parameters
        ----------
        steps
            How many. No new ones are taken for it.

        Returns
        -------
        ModelFreeAgent

        Raises
        ------
        InputError
            For "zeroth-order", whose course is in ``iterates``.
        """
        pipeline, count = self._pipeline, as_count("steps", steps, positive=True)
        if pipeline.kind.sampled:
            raise InputError(f"{pipeline.kind.name} does not reuse its steps; see agent.iterates")
        return type(self)(pipeline.log.first(count), wiring=self.wiring, **pipeline.options)

    @property
    def steps_used(self) -> int:
        """The environment steps that were taken, or the rows of the log."""
        return self._pipeline.steps_used

    @property
    def transitions(self) -> Transitions:
        """The steps, with ``states``, ``actions``, ``next_states`` and ``rewards``, a row each.

        They are collected if need be. After Ctrl-C or an error they are those taken until then.
        """
        return self._pipeline.log.transitions

    @property
    def estimator(self) -> str:
        """The estimator in use. For "auto" this collects the data, and is the one chosen."""
        return self._pipeline.chosen.name

    @property
    def is_local(self) -> bool:
        """Whether the estimator is "local", so that gains and ``model`` are sparse."""
        return isinstance(self._pipeline, LocalPipeline)

    @property
    def reason(self) -> str:
        """Why that estimator is in use."""
        return self._pipeline.chosen.reason

    @property
    def model(self) -> Any:
        """What "identified" or "local" has learned, about the operating point; or else None.

        With hidden states it has more states than a gain has columns, and C picks those out.
        """
        return self._pipeline.model

    @property
    def operating_point(self) -> OperatingPoint:
        """x0 and u0 of the law u = u0 + K (x − x0)."""
        return self._pipeline.point

    @property
    def optimal_cost(self) -> float:
        """An estimate of the cost of the best dense gain."""
        return self._pipeline.optimal_cost

    @property
    def iterates(self) -> tuple[tuple[int, Array], ...]:
        """The steps used and the gain at each of zeroth-order's gradients so far."""
        return tuple(self._pipeline.estimator.iterates) if self.steps_used else ()

    def oracle(self, share: float = 1.0) -> Oracle:
        """The learned oracle, for ``minimize``, ``polish`` and the like.

        Parameters
        ----------
        share
            Of the steps that are left, the part that zeroth-order may spend.

        Returns
        -------
        Oracle
        """
        return self._solver(share).oracle()

    def design(
        self,
        keep: int | None = None,
        max_loss: float | None = None,
        structure: str = "links",
        allow: ArrayLike | None = None,
        progress: Callable[[FrontierPoint], object] | None = None,
        *,
        max_actuators: int | None = None,
        max_sensors: int | None = None,
        links_per_actuator: int | None = None,
        prices: PricesLike | str | os.PathLike[str] | None = None,
        max_price: float | None = None,
        effort: float = 1.0,
        share: float = 1.0,
    ) -> Design:
        """The best gain found within a budget, with intervals in ``estimate``.

        Parameters
        ----------
        keep, structure, allow, progress, effort
            As for ``meet_budget``.
        max_actuators, max_sensors, links_per_actuator, prices, max_price
            Likewise. With history, each column of K is a sensor.
        max_loss
            Holds for an upper bound on the true loss.
        share
            Of the steps that are left, the part that zeroth-order may spend.

        Returns
        -------
        Design
            The warnings in its ``estimate`` are also issued, as ``SparsegainWarning``.

        Raises
        ------
        NotEnoughDataError
            If the data supports no such gain. It names the cause, or else the steps needed.
        BudgetError
            If the budget was not met.
        """
        solver = self._solver(share)
        if isinstance(prices, str | os.PathLike):
            prices = read_prices(prices, solver.law.wiring)
        limits: dict[str, Any] = {"keep": keep, "max_loss": max_loss, "structure": structure}
        limits |= {"allow": allow, "max_actuators": max_actuators, "max_sensors": max_sensors}
        limits |= {"links_per_actuator": links_per_actuator}
        limits |= {"prices": prices, "max_price": max_price}
        try:
            design = solve(
                solver, Request(limits, as_number("effort", effort), _callback(progress))
            )
        except BudgetError as shortfall:
            warn_of([shortfall.design])
            raise
        solver.require_stable(design.gain)
        warn_of([design])
        self.gain = design.gain
        return design

    def assess(self, K: ArrayLike) -> Design:
        """What the data says of any gain.

        Parameters
        ----------
        K
            The gain, about the operating point.

        Returns
        -------
        Design
            Its cost is infinite if the data calls K unstable. Warnings are only listed.

        Raises
        ------
        NotEnoughDataError
            If no gain stabilizes the plant as it was learned.
        """
        return self._solver().design_of(self._pipeline.as_gain("the gain K", K))

    def diagnose(self) -> Diagnosis:
        """The fitted model beside the data, also where ``design`` finds no gain.

        Returns
        -------
        Diagnosis
            The causes that were found, the residuals' correlation, and the model run freely.
        """
        pipeline = self._pipeline
        names = pipeline.state_names, pipeline.input_names
        return diagnose(pipeline.evidence.dynamics, pipeline.usable, pipeline.causes, *names)

    def sweep(
        self,
        regularizer: str | Regularizer,
        gammas: Sequence[float] | None = None,
        *,
        share: float = 1.0,
        **options: Any,
    ) -> Sweep:
        """Minimize the estimated J(K) + γ·regularizer(K) for each γ.

        Parameters
        ----------
        regularizer, gammas, **options
            As for ``sparsegain.sweep``.
        share
            Of the steps that are left, the part that zeroth-order may spend.

        Returns
        -------
        Sweep
            Each point has intervals in its ``estimate``.

        Raises
        ------
        NotEnoughDataError
            If the data supports no stabilizing gain, or the only point is probably unstable.
        """
        _callback(options.get("progress"))
        solver = self._solver(share)
        found = solver.sweep(regularizer, gammas, {"wiring": solver.law.wiring} | options)
        if len(found) == 1:  # a lone point is a design, where a path may well run to the edge
            solver.require_stable(found[0].gain)
        warn_of(found)
        return found

    def gradient(self, K: ArrayLike, *, share: float = 1.0, check: bool = True) -> Array:
        """An estimate of ∇J(K).

        Parameters
        ----------
        K
            A stabilizing gain.
        share
            Of the steps that are left, the part that zeroth-order may spend.
        check
            Whether to warn if the gradient is in doubt, which takes the fits to half-samples.

        Returns
        -------
        ndarray

        Raises
        ------
        UnstableGainError
            If the data calls K unstable.
        """
        pipeline, solver = self._pipeline, self._solver(share)
        gain = pipeline.as_gain("the gain K", K)
        evaluation = solver.gradient_oracle().evaluate(gain)
        if not evaluation.stable:
            raise pipeline.assessor.no_gradient(gain)
        if check:
            for message in (*pipeline.warnings, *pipeline.assessor.gradient_warnings(gain)):
                warnings.warn(message, SparsegainWarning, stacklevel=2)
        return evaluation.gradient

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action of ``controller``. Before any ``design`` this designs the dense gain.

        Parameters
        ----------
        observation
            One or a batch. With history it may also be the whole x.
        state, episode_start
            With history, pass back the last ``state``, as for a recurrent policy of
            Stable-Baselines3. Without one, or at an episode's start, the plant is taken to be
            at rest.
        deterministic
            Unused.

        Returns
        -------
        tuple
            The action, and the ``state`` for the next call.

        Raises
        ------
        InputError
            If the observation has another size.
        """
        if self._pipeline.wires:
            return super().predict(observation, state, episode_start)
        controller, history = self.controller, self._pipeline.history
        y, n = np.atleast_1d(as_array("the observation", observation)), history.observed
        if y.shape[-1] not in (n, history.shape[1]):
            raise InputError(
                f"the observation has shape {y.shape}, but the gain has shape {history.shape}"
            )
        x0, u0 = history.at_rest(controller.y0, controller.u0), controller.u0
        if y.shape[-1] == len(x0):
            return controller.step(y[..., :n], (y - x0)[..., n:])[0], state
        past = history.at_rest(y - controller.y0)[..., n:]
        if state is not None:
            fresh = np.reshape(False if episode_start is None else episode_start, (-1, 1))
            past = np.where(fresh, past, state).reshape(past.shape)
        action, past = controller.step(y, past)
        if self.steps_used and (bounds := self._pipeline.log.bounds) is not None:
            # The history holds the clipped action that the plant got, as it did while learning.
            newest = history.length * n
            past[..., newest : newest + history.inputs] = action.clip(*bounds) - u0
        return action, past

    @property
    def controller(self) -> Controller:
        """The controller that ``gain`` makes. Before any ``design`` this designs the dense gain."""
        gain = self.design().gain if self.gain is None else self.gain
        gain = self._pipeline.as_gain("agent.gain", gain)
        # A gain that was assigned before any step needs no data.
        return self._pipeline.law(self.wiring, fitted=self.steps_used > 0).controller(gain)

    def _solver(self, share: float = 1.0) -> LearnedSolver | LocalSolver:
        if isinstance(self._pipeline, LocalPipeline):
            return LocalSolver(self._pipeline, self.wiring)
        kind = SampledSolver if self._pipeline.kind.sampled else LearnedSolver
        return kind(self._pipeline, self.wiring, self.gain, share)


def _callback(progress: Any) -> Any:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function or None, not {progress!r}")
    return progress
