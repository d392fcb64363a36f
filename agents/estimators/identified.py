"""Learns a System from the transitions, and then asks its exact oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sparsegain.agents.estimators.estimator import Estimator, Misfit
from sparsegain.agents.estimators.evidence import HIDDEN, Evidence
from sparsegain.agents.estimators.identification.masked_sensors import (
    MaskedSensors,
    find_masked_sensors,
)
from sparsegain.agents.estimators.identification.noise_factors import (
    Factors,
    find_factors,
    is_complete,
    leftovers,
    most_directions,
    refine,
)
from sparsegain.agents.estimators.identification.noise_moments import (
    SecondMoments,
    is_small,
    noise_grows,
)
from sparsegain.agents.estimators.identification.noise_rank_one import above, find_rank_one
from sparsegain.agents.estimators.identification.noise_variances import NoiseModel, fit_variances
from sparsegain.agents.estimators.identification.regression import Scaled
from sparsegain.agents.statistics.least_squares import QuadraticRegression
from sparsegain.agents.statistics.resampling import ALL, GROUPS, HALVES, chunks, rows_in
from sparsegain.arrays import Array, Mask
from sparsegain.errors import InfeasibleError, SparsegainError
from sparsegain.model_based import ExactOracle
from sparsegain.oracle import Evaluation, Oracle, starting_gain
from sparsegain.plant.noise import DenseNoise, Noise, RankOneNoise
from sparsegain.plant.system import System

# A model of the exact form is rejected only once the data is this many standard errors from it.
_REFUTED = 3.0
# The variances of this many noise terms take a second or so to fit.
_MOST_TERMS = 1500

# The correction for masked sensor noise is of first order, and was up to a third too large.
_ALTERNATIVE_SHARES = (0.6, 1.1)
_MASKED = (
    "The observations hold sensor noise, which the multiplicative noise all but hides. The fit is "
    "corrected for it to first order, and the intervals are widened."
)
_HIDDEN = (
    "Earlier samples help to predict the next, as under a delay or a hidden state. So the model "
    "keeps {} of them, and the gain is designed on it as output feedback."
)
_UNEVEN = (
    "The model's errors grow with the signals. Multiplicative noise of that size would have made "
    "the logged run diverge, so the model has none."
)

Refit = Callable[[Scaled, Mask], NoiseModel]


class Identified(Estimator):
    """[A B] by regression, and the noise by the method that suits it."""

    name = "identified"
    hidden_states = True

    def __init__(self, evidence: Evidence, rng: np.random.Generator) -> None:
        super().__init__(evidence, rng)
        # A fixed filter passes part of one step's multiplicative noise on to the next, where it
        # would be counted again. The noise is therefore learned from least squares' own residuals.
        self._seen = evidence.dynamics.fit if evidence.dynamics.instrumented else self.fit
        fit, directions = self._seen, self.objective.priors.directions
        data = fit.scaled(fit.rows, fit.theta)
        # Whether the noise model may be an approximation, with a bias that no data removes.
        self._approximate = False
        self._refit_noise: Refit
        self._sensors: MaskedSensors | None = None
        # A noise model may refine [A B], but only where least squares is unbiased.
        self._refines_theta = (
            evidence.dynamics.plain
            and not evidence.alternatives
            and not any(map(np.any, evidence.point))
        )
        if directions is not None:
            model = self._known_noise(data, directions)
        elif fit.noiseless or fit.steady:
            model, self._refit_noise = NoiseModel.zero(data), lambda half, _: model
        else:
            model = self._unknown_noise(data, rng)
        self._refuted = directions is None and self._outgrows_the_log(model)
        if self._refuted:
            model, self._approximate = NoiseModel.zero(data), False
            self._refit_noise = lambda half, _: model
        self._uncorrected = self._system(self.fit.theta, model, ALL)
        self.model = self.system = self._corrected(self._uncorrected)
        self.oracle = evidence.feedback.oracle(self.system)

    @staticmethod
    def fewest_steps(shape: tuple[int, int]) -> int:
        return 8 * sum(shape) + 2 * GROUPS

    def refit(self, groups: Mask, theta: Array) -> Oracle:
        return self.evidence.feedback.oracle(self.system_from(groups, theta))

    def system_from(self, groups: Mask, theta: Array) -> System:
        rows = rows_in(groups, len(self._seen.data))
        model = self._refit_noise(self._seen.scaled(rows, self._seen.theta), groups)
        if self._refines_theta and model.shift is not None:
            theta = self.fit.theta
        return self._corrected(self._system(theta, model, groups))

    @cached_property
    def alternatives(self) -> list[Oracle]:
        shares = _ALTERNATIVE_SHARES if self._sensors else ()
        others = (self._corrected(self._uncorrected, share) for share in shares)
        return [*super().alternatives, *map(self.evidence.feedback.oracle, others)]

    @cached_property
    def causes(self) -> dict[str, str]:
        dynamics, found = self.evidence.dynamics, {}
        if dynamics.hidden and dynamics.form is not None:
            found[HIDDEN] = _HIDDEN.format(dynamics.history.length) + self._advice()
        if self._sensors is not None:
            found["sensor noise"] = _MASKED
        if self._refuted:
            found["uneven errors"] = _UNEVEN
        return found

    def _outgrows_the_log(self, model: NoiseModel) -> bool:
        """Whether this noise, on a model with a history, would have made the logged run diverge."""
        dynamics, data = self.evidence.dynamics, self.fit.data
        if not (len(model) and dynamics.logged and dynamics.history.length):
            return False
        oracle = ExactOracle(self._system(self.fit.theta, model, ALL))
        running = np.linalg.lstsq(data.states, data.actions)[0].T
        return all(math.isinf(oracle.cost(K)) for K in (running, 0 * running))

    def _advice(self) -> str:
        """What a gain on the whole history would win, if every half-sample finds that it works."""
        if self.evidence.feedback.law is not None:
            return ""
        remedy, whole = (
            f" history={self.evidence.dynamics.history.length}",
            ExactOracle(self.system),
        )
        try:
            K = whole.optimal_gain()
        except SparsegainError:
            return ""
        halves = (self.system_from(half, self.fit.refit(half)) for half in HALVES)
        if any(math.isinf(ExactOracle(half).cost(K)) for half in halves):
            return " The steps are too few to vouch for a gain that feeds back the past too."
        try:
            won = 1 - whole.cost(K) / self.oracle.cost(starting_gain(self.oracle))
        except InfeasibleError:
            return f" It takes{remedy} to stabilize that model."
        if won < 0.001:
            return f" With{remedy} the best gain would cost no less, so it is not needed."
        return f" With{remedy} the best gain would cost {won:.1%} less."

    def misfit(self, evaluation: Evaluation) -> Misfit:
        """Compares r'Pr with what the model expects, where this gain keeps the state.

        To first order the cost is off by tr(Σ_z D), where z'Dz is the difference of the two. The
        regression that gives D assumes nothing about the noise.
        """
        fit, system, K = self._seen, self._uncorrected, evaluation.gain
        if not isinstance(self.oracle, ExactOracle):
            return Misfit()
        P = self.oracle.cost_matrix(K)
        if P is None or fit.noiseless:
            return Misfit()
        on_state, on_input = system.state_noise.adjoint(P), system.input_noise.adjoint(P)
        theta = np.hstack([system.A, system.B]) if fit is self.fit else fit.theta
        excess = np.empty(len(fit.data))
        for rows in chunks(fit.rows, len(fit.scale)):
            x, u, r = fit.data.states[rows], fit.data.actions[rows], fit.residuals(rows, theta)
            expected = np.vecdot(x @ on_state, x) + np.vecdot(u @ on_input, u)
            excess[rows] = (np.vecdot(r @ P, r) - expected) / fit.level[rows]
        lift = fit.joint.forward.T @ np.vstack([np.eye(system.states), K])
        weights = self._check.weights(lift @ evaluation.Sigma_K @ lift.T)
        # Additive noise is in the excess too. Its mean is no error: the weights cancel it.
        constant = 1 / fit.level
        excess -= constant * (excess @ constant) / (constant @ constant)
        shift, error = float(weights @ excess), float(np.linalg.norm(weights * excess))
        if not self._approximate and abs(shift) < _REFUTED * error:
            return Misfit()
        return Misfit(shift, error, float(np.vdot(P, evaluation.Sigma_K)))

    @cached_property
    def _check(self) -> QuadraticRegression:
        one = 1 / np.sqrt(self._seen.level)
        z = self._seen.data.joint(slice(None)) @ self._seen.joint.forward
        z *= one[:, None]
        return QuadraticRegression(z, one, exact=False)

    def _known_noise(self, data: Scaled, directions: tuple[Noise, Noise]) -> NoiseModel:
        fit = self._seen
        state, input = (
            _transformed(noise, fit.noise.forward.T, frame.back.T)
            for noise, frame in zip(directions, (fit.states, fit.actions), strict=True)
        )
        given = NoiseModel(state, input)
        if not 0 < len(given) <= most_directions(data.r.shape[1]):
            given = NoiseModel(_factored(state), _factored(input))
            self._refit_noise = lambda half, _: fit_variances(half, given)
            return fit_variances(data, given)
        factors = refine(data, Factors.start(data, fit_variances(data, given)), fixed=True)
        self._refit_noise = lambda half, _: refine(half, factors, fixed=True).model()
        self._find_sensor_noise(data, factors)
        return factors.model()

    def _unknown_noise(self, data: Scaled, rng: np.random.Generator) -> NoiseModel:
        history = self.evidence.dynamics.history
        if (
            history.length
            and not is_small(data.r.shape[1], data.u.shape[1])
            and history.observed * history.shape[1] <= _MOST_TERMS
        ):
            return self._noise_on_readings(data, history.observed)
        # A few directions would explain any residuals that lie in as few dimensions.
        factors = None if history.length else find_factors(data, rng)
        if factors is not None and factors.additive_share(data) < self._seen.additive_share / 2:
            factors = None  # they only mimic additive noise of low rank
        if factors is not None:
            self._find_sensor_noise(data, factors)
        if factors is not None and is_complete(data, factors):
            self._refit_noise = lambda half, _: refine(half, factors).model()
            return factors.model()
        self._approximate = True
        if is_small(data.r.shape[1], data.u.shape[1]):
            if self._seen.additive_share and not noise_grows(data):
                # The search below would now and then find a direction in additive noise.
                self._approximate, model = False, NoiseModel.zero(data)
                self._refit_noise = lambda half, _: model
                return model
            moments = SecondMoments(data)
            model = moments.learn()
            self._refit_noise = lambda _, groups: moments.refit(model, groups)
            return model
        if factors is None:
            model = find_rank_one(data, rng)
            self._refit_noise = lambda half, _: fit_variances(half, model)
            return model
        rest = find_rank_one(leftovers(data, factors), rng)
        self._refit_noise = partial(_refit_both, factors, rest)
        return _joined(factors, rest)

    def _noise_on_readings(self, data: Scaled, observed: int) -> NoiseModel:
        """With a history only the readings have noise, whose variance may grow with each entry."""
        fit, self._approximate = self._seen, True
        if fit.level_helps():
            left = np.linalg.svd(fit.noise.forward[:observed], full_matrices=False)[2]
            rights = (
                frame.back.T / np.linalg.norm(frame.back, axis=0)[:, None]
                for frame in (fit.states, fit.actions)
            )
            pairs = ((np.repeat(left, len(v), axis=0), np.tile(v, (observed, 1))) for v in rights)
            state, input = (RankOneNoise(*pair, 1.0) for pair in pairs)
            model = fit_variances(data, NoiseModel(state, input))
            model = NoiseModel(above(model.state, 0.0), above(model.input, 0.0))
        else:
            model = NoiseModel.zero(data)
        self._refit_noise = lambda half, _: fit_variances(half, model)
        return model

    def _find_sensor_noise(self, data: Scaled, factors: Factors) -> None:
        if self.evidence.dynamics.plain:
            self._sensors = find_masked_sensors(self.fit, data, factors)

    def _corrected(self, system: System, share: float = 1) -> System:
        if self._sensors is None:
            return system
        return self._sensors.removed(system, self.objective.learns_starts, share)

    def _system(self, theta: Array, model: NoiseModel, groups: Mask) -> System:
        fit, n = self._seen, self.fit.data.shape[1]
        A, B, back = theta[:, :n], theta[:, n:], fit.noise.back.T
        if self._refines_theta and model.shift is not None:
            on_state, on_input = np.split(back @ model.shift, [fit.states.rank], axis=1)
            A, B = A + on_state @ fit.states.forward.T, B + on_input @ fit.actions.forward.T
        weight = self.objective.weight(groups)
        system = System(
            A,
            B,
            weight[:n, :n],
            weight[n:, n:],
            weight[:n, n:],
            self.objective.initial_covariance(groups),
            A_noise=_transformed(model.state, back, fit.states.forward.T),
            B_noise=_transformed(model.input, back, fit.actions.forward.T),
            notes=[f"An estimate, identified from {len(fit.data):,} transitions."],
        )
        return self.evidence.feedback.measured(system, self.evidence.dynamics.history)


def _refit_both(factors: Factors, rest: NoiseModel, half: Scaled, groups: Mask) -> NoiseModel:
    factors = refine(half, factors)
    return _joined(factors, fit_variances(leftovers(half, factors), rest))


def _joined(factors: Factors, rest: NoiseModel) -> NoiseModel:
    state, input = rest.stacks()
    both = np.vstack([factors.state, state]), np.vstack([factors.input, input])
    return replace(NoiseModel.dense(*both), shift=factors.shift)


def _transformed(noise: Noise, left: Array, right: Array) -> Noise:
    """The noise with directions left·M·right."""
    if isinstance(noise, RankOneNoise):
        return RankOneNoise(noise.left @ left.T, noise.right @ right, noise.variance)
    return DenseNoise(left @ noise.directions() @ right, noise.variance)


def _factored(noise: Noise) -> Noise:
    """The same noise as rank-one factors, if its directions have rank one."""
    if isinstance(noise, RankOneNoise):
        return noise
    left, sizes, right = np.linalg.svd(noise.directions(), full_matrices=False)
    if (sizes[:, 1:] > 1e-9 * sizes[:, :1]).any():
        return noise
    return RankOneNoise(left[:, :, 0] * sizes[:, :1], right[:, 0], noise.variance)
