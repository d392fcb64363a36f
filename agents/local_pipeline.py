"""Learning with no n × n matrix: a local model, the sparse solver, and a test on the plant."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from sparsegain.agents.collection.exploration import rescued_log
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.estimators.local.exploration import explore
from sparsegain.agents.estimators.local.validation import Validation, validate
from sparsegain.agents.estimators.local_model import Local
from sparsegain.agents.estimators.objective import Priors
from sparsegain.agents.pipeline import Pipeline, named_law, open_source, own_sequence
from sparsegain.agents.scoring import mean_interval
from sparsegain.agents.solver import assessed_sweep, unassessed
from sparsegain.arrays import as_array, as_matrix
from sparsegain.errors import InfeasibleError, InputError, NotEnoughDataError, TooLargeError
from sparsegain.laws import Law
from sparsegain.model_based.solver import solver_for
from sparsegain.oracle import Oracle
from sparsegain.plant.network import Network
from sparsegain.plant.sparse_plant import as_sparse
from sparsegain.plant.sparse_system import as_diagonal
from sparsegain.regularizers import Regularizer
from sparsegain.results import Assessment, Design, Estimate, OperatingPoint, Status
from sparsegain.runtime.limits import MAX_STATES, require_memory
from sparsegain.solving import ModelSolver, Problem, Request, Solver, solve
from sparsegain.sweeps import Sweep, sweep
from sparsegain.wiring import Wiring

# On a smaller plant, steps that are too few for a dense fit are too few for any.
_FEWEST_STATES = 100
# More steps than this, or than so many numbers hold, cost time and memory and win next to nothing.
_MOST_STEPS, _MOST_NUMBERS, _ENOUGH_STEPS = 30_000, 2e8, 5000
# The steps of each copy that reach the end of the first long episode.
_FEWEST_ROUNDS = 90
# This share of the steps is kept for testing gains, each of which spends half of what is left.
_KEPT, _MOST_KEPT = 0.12, 4000
_FEWEST_EPISODES, _SHORTEST, _LONGEST = 10, 5, 100
# Shares of a cost: what an episode may leave out, and what it may for there to be an interval.
_TAIL, _MOST_TAIL = 2e-4, 0.03
# There is no interval if noise makes more than this share of a cost: its mean then lies in rare
# episodes, or grows with their length.
_MOST_NOISE = 0.3
# A test contradicts the model if the costs differ by the first share, or if its last steps cost
# the second multiple of what they should.
_MISMATCH, _LINGERS = 0.05, 3.0
_DENSE_ONLY = ("N", "A_noise", "B_noise")


def pipeline_for(source: Any, options: Mapping[str, Any]) -> Pipeline:
    """The local pipeline if it is asked for, or if "auto" would otherwise be refused."""
    name, graph = options["estimator"], options["graph"]
    if not isinstance(name, str) or name not in ("auto", "local"):
        if graph is not None:
            raise InputError("a graph is of use only to the estimator 'local'")
        return Pipeline(source, options)
    options = {**options, "seed": own_sequence(options["seed"])}
    source, reason = open_source(source, options, sampled=False), Local.reason
    if name == "auto" and graph is not None:
        reason = "a graph was given"
    elif name == "auto":
        steps = len(source.transitions) if isinstance(source, Log) else source.limit
        if _given(options) or not (reason := dense_refusal(source.shape, steps)):
            return Pipeline(source, options)
    return LocalPipeline(source, {**options, "estimator": "local"}, reason)


def dense_refusal(shape: tuple[int, int], steps: int) -> str:
    """Why a large plant cannot be fitted densely from so many steps, or nothing if it can."""
    m, n = shape
    if n < _FEWEST_STATES:
        return ""
    if steps < (fewest := Identified.fewest_steps(shape)):
        return f"a dense fit of {n:,} states needs at least {fewest:,} steps"
    with suppress(TooLargeError):
        require_memory(32.0 * steps * (2 * n + m), "a dense fit")
        if n <= MAX_STATES:
            return ""
    return f"a dense fit of {n:,} states would not fit in memory"


def _given(options: Mapping[str, Any]) -> list[str]:
    """What is asked for that only a dense fit can give."""
    keys = [key for key in _DENSE_ONLY if options[key] is not None] + [*options.get("wires", ())]
    keys += ["history"] * bool(options["history"])
    return keys + ["output feedback"] * (options.get("feedback") == "output")


class LocalPipeline(Pipeline):
    """Collects for ``Local`` and fits it. None of the stages that hold dense matrices is run."""

    def __init__(self, source: Log | Sampler, options: Mapping[str, Any], reason: str) -> None:
        if given := _given(options):
            raise InputError(f"'local' cannot take {given[0]}; {LocalSolver.remedy}")
        super().__init__(source, options)
        self._reason = reason
        self.options["graph"] = _as_graph(options["graph"], self.state_names)

    def _checked_priors(self, given: Mapping[str, Any]) -> Priors:
        (m, n), point = self.history.shape, given["set_point"]
        Q, R, starts = (
            None if given[name] is None else as_diagonal(name, given[name], size)
            for name, size in (("Q", n), ("R", m), ("initial_covariance", n))
        )
        if R is not None and not R.all():
            raise InputError("R must be positive definite, but has a 0 on its diagonal")
        if point is not None:
            point = as_array("set_point", point)
            point = as_matrix("set_point", point if point.ndim else np.full(n, point), (1, n))[0]
        return Priors(Q, R, initial_covariance=starts, set_point=point)

    @cached_property
    def log(self) -> Log:
        sampler, (m, n) = self._source, self.history.shape
        if isinstance(sampler, Log):
            return sampler
        if sampler.batches:
            return rescued_log(sampler)
        kept = 0 if self.max_resets else min(int(_KEPT * sampler.left), _MOST_KEPT)
        most = np.clip(_MOST_NUMBERS // (2 * n + m), _ENOUGH_STEPS, _MOST_STEPS)
        needed = _FEWEST_ROUNDS * sampler.copies
        steps = min(sampler.left - kept, max(int(most), needed))
        Local.require_steps((m, n), steps)
        if steps < needed:
            raise NotEnoughDataError(
                f"{sampler.left:,} steps are too few for {sampler.copies:,} copies of the "
                f"environment, since slow modes show only in long episodes; use fewer copies",
                2 * needed,
            )
        require_memory(18.0 * steps * (2 * n + m), f"learning from {steps:,} steps")
        return explore(sampler, steps, self.history, self.max_resets)

    @cached_property
    def estimator(self) -> Local:
        log, (m, n) = self.log, self.history.shape
        # The next state of an episode's early end may be clipped, or be that of a restart.
        log = replace(log, transitions=log.transitions.select(~log.transitions.terminated))
        Local.require_steps((m, n), steps := len(log.transitions))
        require_memory(10.0 * steps * (2 * n + m), f"learning from {steps:,} steps")
        labels = {"state_names": self.state_names, "input_names": self.input_names, "dt": self.dt}
        estimator = Local(log, self.priors, self.options["graph"], labels)
        estimator.reason = self._reason
        return estimator

    @property
    def chosen(self) -> Any:
        return self.kind if self._reason == Local.reason else self.estimator

    @property
    def model(self) -> Any:
        return self.estimator.plant

    @property
    def point(self) -> OperatingPoint:
        return self.estimator.point

    @cached_property
    def optimal_cost(self) -> float:
        """On the model, of the best gain that gives each actuator its nearest sensors."""
        return solve(solver_for(self.model), Request()).cost

    @property
    def assessor(self) -> NoReturn:
        raise InputError(f"'local' gives no gradients and no diagnosis; {LocalSolver.remedy}")

    evidence = assessor

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.log.warnings, *self.estimator.causes.values())

    def as_gain(self, name: str, K: Any) -> sparse.csr_array:
        shape = self.history.shape
        gain = as_sparse(name, K if sparse.issparse(K) else as_matrix(name, K, shape))
        if gain.shape != shape:
            raise InputError(f"{name} has shape {gain.shape}, but it needs {shape}")
        return gain

    def law(self, wiring: Wiring | None, fitted: bool = True) -> Law:
        wiring = self.checked_wiring(wiring) or Wiring.entrywise(self.history.shape)
        law = named_law(wiring, (self.state_names, self.input_names), self.dt)
        return replace(law, y0=self.point.x0, u0=self.point.u0) if fitted else law

    @property
    def sampler(self) -> Sampler | None:
        """The environment, if episodes may still be started on it."""
        return None if isinstance(self._source, Log) or self.max_resets else self._source


class LocalSolver(Solver):
    """The sparse solver on the learned model. A design is then tested on the environment."""

    name = "local"
    supports = frozenset({"sweeps"})
    remedy = "use the estimator 'identified', or design on agent.model"

    def __init__(self, pipeline: LocalPipeline, wiring: Wiring | None) -> None:
        super().__init__(Problem(pipeline.law(wiring, fitted=False)))
        self._pipeline = pipeline

    @cached_property
    def _sparse(self) -> ModelSolver:
        self.law = self._pipeline.law(self.law.wiring)
        return solver_for(self._pipeline.model, self.law)

    def oracle(self, request: Request | None = None) -> Oracle:
        return self._sparse.oracle(request)

    def gradient_oracle(self) -> NoReturn:
        raise InputError(f"the local solver cannot take gradients; {self.remedy}")

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        solver = self._sparse
        try:
            return solver.search(request, oracle)
        except InfeasibleError as failure:
            failure.args = (
                " ".join([f"on the learned model, {failure}.", *self._pipeline.warnings]),
            )
            raise

    def loss_bound(self, design: Design) -> float:
        return self._sparse.loss_bound(design)

    def assess(self, K: Any) -> Assessment:
        found = self._sparse.assess(K)
        estimate = self._untested("only a design is tested on the environment")
        known = {"cost_exact": False, "stability": "estimate", "solver": self.name}
        return replace(found, **known, estimate=estimate)  # type: ignore[arg-type]

    def design_of(self, K: Any) -> Design:
        """A gain that no search found, as an assessed design."""
        found = self.assess(K)
        least = min(self._pipeline.optimal_cost, found.cost)
        design = Design(K, found.cost, least, None, Status.ITERATION_LIMIT, self.law.wiring)
        return self._labelled(design, found.estimate)

    def confirmed(self, design: Design) -> Design:
        design = self._sparse.confirmed(design)
        ratio, estimate = self._tested(design)
        design = design.restated(ratio * design.cost, ratio * design.optimal_cost)
        return self._labelled(design, estimate)

    def require_stable(self, K: Any) -> None:
        """A search on the model finds no other gains, and its test is told in the warnings."""

    def interrupted(self, design: Design | None) -> Design | None:
        if "_sparse" not in vars(self) or (design := self._sparse.interrupted(design)) is None:
            return None
        return self._labelled(design, self._untested("the search was interrupted"))

    def sweep(
        self, regularizer: str | Regularizer, gammas: Sequence[float] | None, options: Any
    ) -> Sweep:
        return assessed_sweep(self, sweep(self.oracle(), regularizer, gammas, **options))

    def _labelled(self, design: Design, estimate: Estimate | None) -> Design:
        if accuracy := design.accuracy:
            optimum = f"{accuracy.optimum}, on the learned model"
            accuracy = replace(accuracy, cost_exact=False, stability="estimate", optimum=optimum)
        design = replace(design, accuracy=accuracy, estimate=estimate, law=self.law)
        pipeline = self._pipeline
        return replace(design, operating_point=pipeline.point, column_names=pipeline.columns)

    def _untested(self, why: str, *more: str) -> Estimate:
        note = f"The cost and the stability are the learned model's, with no interval: {why}."
        estimate = unassessed(self.name, self._pipeline.steps_used, note)
        return replace(estimate, warnings=(*self._pipeline.warnings, *more, note))

    def _tested(self, design: Design) -> tuple[float, Estimate]:
        """The factor by which the environment's cost exceeds the model's, and what is known."""
        sampler, local = self._pipeline.sampler, self._pipeline.estimator
        if sampler is None:
            return 1.0, self._untested("that takes new episodes of the environment")
        steps = min(sampler.left, _MOST_KEPT) // 2
        longest = steps // sampler.copies // math.ceil(_FEWEST_EPISODES / sampler.copies)
        if (longest := min(longest, _LONGEST)) < _SHORTEST:
            return 1.0, self._untested("no steps are left to test the gain with")
        curve = self._sparse.stage_costs(design.gain, 2 * longest)
        # The share of the cost from each step on. The curve's end decays at its last rate.
        rate = min(curve[-1] / (curve[-1 - longest // 2] or 1), 1 - 1e-6) ** (1 / (longest // 2))
        tails = np.append(curve[::-1].cumsum()[::-1], 0) + curve[-1] * rate / (1 - rate)
        tails /= tails[0] or 1
        length = min(max(int(np.sum(tails > _TAIL)), _SHORTEST), longest)
        rounds = steps // length // sampler.copies
        test = validate(
            sampler, local.plant, local.noise.additive, local.point, design.gain, rounds, length
        )
        return self._judged(design, test, float(tails[len(test.measured)]))

    def _judged(self, design: Design, test: Validation, tail: float) -> tuple[float, Estimate]:
        """``tail`` is the share of the model's cost that comes after the test's episodes."""
        local, confidence = self._pipeline.estimator, Estimate.confidence
        measured, predicted = test.measured.sum(axis=0), test.predicted.sum(axis=0)
        excess, low, high = mean_interval((measured - predicted) / predicted.mean(), confidence)
        steps, slow = len(test.measured), tail > _MOST_TAIL
        late = slice(-max(steps // 4, 1), None)
        lingering = test.measured[late].sum() - _LINGERS * test.predicted[late].sum()
        if test.ended or lingering > _TAIL * predicted.sum():
            return 1.0, self._untested(
                "the test contradicts it",
                "On the environment, the gain's episodes ended early or died away more slowly than "
                "predicted. Unless that is noise which is added to the states, it may not "
                "stabilize the plant; allow more steps or more links.",
            )
        if not test.clipped and (low > _MISMATCH or high < -_MISMATCH):
            return 1.0, self._untested(
                "the test contradicts it",
                f"On the environment, the gain's first {steps} steps cost {1 + excess:.3g} times "
                "what the model predicts. The model is poor, so better gains may exist.",
            )
        noisy = test.noise_free.sum() < (1 - _MOST_NOISE) * predicted.sum()
        reasons = {
            "in its test, the gain's actions were clipped to their space": test.clipped,
            f"slow modes put {tail:.0%} of the cost past the test's {steps} steps": slow,
            "the noise is too strong for a few episodes to measure the cost": noisy,
            "the model is in doubt": bool(local.causes.keys() - {"idle"}),
        }
        for why in (why for why, holds in reasons.items() if holds):
            return 1.0, self._untested(why)
        # The errors of the learned starts, and of the probes, are independent of the test's.
        probes = design.accuracy.standard_error / design.cost if design.accuracy else 0.0
        other = 1.645 * math.hypot(local.start_error, probes)
        below, above = (math.hypot(end - excess, other) + tail for end in (low, high))
        interval = design.cost * (1 + excess - below), design.cost * (1 + excess + above)
        used, warnings = self._pipeline.steps_used, self._pipeline.warnings
        return 1 + excess, Estimate(self.name, used, interval, (0.0, math.inf), warnings=warnings)


def _as_graph(graph: Any, names: tuple[str, ...]) -> sparse.csr_array | None:
    """A one for each pair of states that are neighbours."""
    n = len(names)
    if graph is None:
        return None
    if isinstance(graph, Network):
        ends = graph.edges
        places = np.arange(len(graph.state_nodes)), graph.state_nodes
        at = sparse.csr_array((np.ones(len(places[0])), places), (len(places[0]), len(graph.nodes)))
        edges = sparse.csr_array((np.ones(len(ends)), ends.T), (len(graph.nodes),) * 2)
        graph = at @ (edges + sparse.eye_array(len(graph.nodes))) @ at.T
    elif hasattr(graph, "edges"):
        index = {str(i): i for i in range(n)} if names[0] == "x0" else {}
        index |= {name: i for i, name in enumerate(names)}
        # Other nodes may be grounds, but a graph that joins no states is a mistake.
        pairs = [(str(edge[0]), str(edge[1])) for edge in graph.edges]
        known = [(index[a], index[b]) for a, b in pairs if a in index and b in index]
        if not known:
            raise InputError(
                f"no edge of the graph joins two states, whose names are {names[0]}, …"
            )
        graph = sparse.csr_array((np.ones(len(known)), np.transpose(known)), (n, n))
    matrix = as_sparse("graph", graph)
    if matrix.shape != (n, n):
        raise InputError(f"the graph is for {matrix.shape[0]:,} states, but there are {n:,}")
    return sparse.csr_array(abs(matrix) + abs(matrix.T) != 0, dtype=float)
