"""Turns a gain's costs under the half-sample fits into its assessment, warnings and errors."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.evidence import HIDDEN
from sparsegain.agents.statistics.resampling import round_up
from sparsegain.agents.uncertainty.diagnosis import (
    bound_warnings,
    intervals_valid,
    structural_causes,
)
from sparsegain.agents.uncertainty.half_samples import CONFIDENCE, HalfSamples, Interval
from sparsegain.arrays import Array
from sparsegain.errors import (
    InfeasibleError,
    InputError,
    NotEnoughDataError,
    SparsegainError,
    UnstableGainError,
)
from sparsegain.model_based import optimal_gain
from sparsegain.model_based.plants import MeanOracle
from sparsegain.oracle import Oracle, starting_gain
from sparsegain.plant.system import System
from sparsegain.results import Assessment, Estimate
from sparsegain.results.assessment import OPTIMUM, Baseline

# An interval that reaches this share above the cost draws a warning.
_WIDE = 0.5
# A weight this far below the largest is what single-precision rewards leave of a zero.
_SINGULAR = 1e-5
# Such a weight leaves an integrator about this close to instability.
_EDGE = 1 - 1e-4
# The share of a search's cost that comes from other models, which keeps the gain off their edge.
_OTHERS = 0.1


def _destabilized(oracles: list[Oracle], K: Array) -> list[Oracle]:
    return [oracle for oracle in oracles if math.isinf(oracle.cost(K))]


class Assessor:
    """Assesses gains by one fit. Steps needed are extrapolated: errors fall as their root."""

    def __init__(self, estimator: Estimator, log: Log) -> None:
        self.estimator, self._log = estimator, log
        self._structural = structural_causes(estimator.evidence, log)
        self._steps = round(log.steps * estimator.steps_per_row)
        self._last: HalfSamples | None = None

    def require_optimum(self) -> None:
        """Raises ``NotEnoughDataError`` unless the data supports a stabilizing gain."""
        self._require_most_halves(self.dense)

    def require_stable(self, K: Array) -> None:
        """Raises ``NotEnoughDataError`` if K is probably unstable."""
        self._require_most_halves(self.resampled(K))
        unfitted = self.estimator.evidence.dynamics.form is None
        if unfitted and _destabilized(self.estimator.rivals, K):
            problem = "the learned gain is unstable on the model that predicts best"
            raise NotEnoughDataError(f"{problem}. {self._structural}")

    def _require_most_halves(self, found: HalfSamples) -> None:
        if found.unstable_share > 0.5:
            raise self._refusal(
                "the learned gain is unstable under most fits to half of the steps",
                self._steps_for_stability(found),
            )

    @cached_property
    def oracle(self) -> Oracle:
        """The fit's, joined by each model as good as it that its optimum would destabilize.

        Those are the rivals, and with a history the half-samples, which differ in any mode that
        the inputs did not excite.
        """
        estimator, own = self.estimator, self.estimator.oracle
        if not estimator.hidden_states:
            return own
        halves = estimator.replicates() if estimator.evidence.dynamics.history.length else []
        joined, found = [own], own
        with suppress(SparsegainError):
            while halves or estimator.rivals:
                K = starting_gain(found)
                # Halves err more than the whole does, so a few of them are no reason to yield.
                lost = _destabilized(halves, K)
                lost = lost * (3 * len(lost) > len(halves)) + _destabilized(estimator.rivals, K)
                if not lost:
                    break
                joined += lost
                shares = [1 - _OTHERS, *[_OTHERS / len(joined[1:])] * len(joined[1:])]
                (mean := MeanOracle(joined, shares)).starting_gain()  # raises if there is none
                found = mean
        return found

    @cached_property
    def dense(self) -> HalfSamples:
        """The learned optimum."""
        try:
            return self.resampled(starting_gain(self.oracle))
        except InfeasibleError as error:
            problem = "no gain on these readings was found that stabilizes the plant as learned"
            cause = self.estimator.causes.get(HIDDEN, "")
            raise NotEnoughDataError(f"{problem}. {cause}".strip()) from error
        except InputError as error:
            problem = "no gain stabilizes the plant as it was learned"
            raise self._refusal(problem, self.steps_to_shrink(math.inf)) from error

    def least_loss_bound(self, max_loss: float) -> float:
        """Raises ``NotEnoughDataError`` if even the learned optimum may lose more than this."""
        self.require_optimum()
        if not intervals_valid(self.estimator.evidence, self._log):
            raise NotEnoughDataError(f"the data cannot vouch for any loss. {self._structural}")
        least = self.dense.loss_bound(self.dense)
        if least > max_loss:
            needed = self.steps_to_shrink(math.sqrt(4 * least / max_loss) if max_loss else math.inf)
            risk = f"may lose {least:.3%}" if math.isfinite(least) else "may be unstable"
            raise NotEnoughDataError(
                f"the data cannot vouch for a loss of at most {max_loss:.3%}: even the learned "
                f"dense gain {risk}. Allow about {needed:,} steps, or more loss",
                needed,
            )
        return least

    def resampled(self, K: Array) -> HalfSamples:
        if self._last is None or not np.array_equal(self._last.evaluation.gain, K):
            self._last = HalfSamples(self.estimator, K.copy())
        return self._last

    def gradient_warnings(self, K: Array) -> list[str]:
        if self.estimator.sampled:
            return []  # its error is that of the rollouts, which the fit's halves do not show
        found = self.resampled(K)
        if found.unstable_share:
            return [self._stability_warning(found)]
        if (error := found.gradient_error) <= _WIDE:
            return []
        return [
            f"The gradient's error is about {error:.0%} of its size, as is usual near an optimum. "
            f"About {self.steps_to_shrink(error / 0.2):,} steps would bring that to a fifth."
        ]

    def no_gradient(self, K: Array) -> UnstableGainError:
        found = self.resampled(K)
        radii = found.radius_interval
        doubt = ""
        if radii.low < 1:
            needed = self.steps_to_shrink(math.inf)
            doubt = f". It may yet be stable, which about {needed:,} steps could show"
        return UnstableGainError(
            f"{self.estimator.name} needs a stabilizing gain for a gradient, but by the data "
            f"this one is not (mean-square radius {radii.low:.4g} to {radii.high:.4g}); mind that "
            f"u = Kx, or start from design().gain{doubt}"
        )

    def assess(self, K: Array, steps: int, warnings: tuple[str, ...]) -> Assessment:
        """``stable`` is None while the interval for the radius holds 1."""
        optimum, found = Baseline(self.dense.cost, self.dense.evaluation.gain), self.resampled(K)
        costs, radii = found.cost_interval, found.radius_interval
        evidence = self.estimator.evidence
        more = [*warnings, *bound_warnings(self._log, evidence, K)]
        if not intervals_valid(evidence, self._log):
            costs = radii = Interval(0.0, math.inf)
        elif math.isinf(costs.high):
            more.append(self._stability_warning(found))
        elif radii.high > _EDGE and self._cause:
            more.append(f"The mean-square radius is all but 1. {self._cause}")
        elif costs.high > (1 + _WIDE) * found.cost:
            needed = self.steps_to_shrink((1 - found.cost / costs.high) / 0.1)
            more.append(
                f"The cost is uncertain: it may be as high as {costs.high:.4g}. "
                f"About {needed:,} steps would pin it to a tenth."
            )
        if evidence.off_equilibrium or evidence.inferred_starts:
            costs = Interval(0.0, math.inf)
        return Assessment(
            found.cost,
            standard_error=found.standard_error,
            stable=None if radii.low < 1 <= radii.high else radii.high < 1,
            warnings=tuple(more),
            gain=K,
            radius=found.radius,
            baselines={OPTIMUM: optimum},
            estimate=Estimate(
                self.estimator.name, steps, (*costs,), (*radii,), CONFIDENCE, (*more,)
            ),
        )

    def steps_to_shrink(self, factor: float) -> int:
        """Roughly the steps at which errors are smaller by this factor."""
        steps = self._steps * (min(max(factor**2, 2.0), 1e4) if math.isfinite(factor) else 10.0)
        return round_up(steps)

    def _stability_warning(self, found: HalfSamples) -> str:
        radii = found.radius_interval
        return (
            f"Stability is in doubt: the mean-square radius lies between {radii.low:.4g} and "
            f"{radii.high:.4g}, and the cost may be far higher than estimated. "
            + (self._cause or f"About {self._steps_for_stability(found):,} steps may settle it.")
        )

    def _refusal(self, problem: str, needed: int) -> NotEnoughDataError:
        if self._cause:
            return NotEnoughDataError(f"{problem}. {self._cause}")
        remedy = f"If the true plant can be stabilized, try about {needed:,} steps"
        return NotEnoughDataError(f"{problem}. {remedy}", needed)

    @cached_property
    def _cause(self) -> str:
        """Why stability is in doubt, if more steps would not help."""
        if self._structural or not self._ignores_a_mode():
            return self._structural
        return (
            "The likely cause is a singular Q: the cost ignores a mode at the edge of stability, "
            "so the best gain leaves it there. Give every state some weight in Q."
        )

    def _ignores_a_mode(self) -> bool:
        """Whether Q is singular, and a weight on every state would leave no doubt."""
        estimator, fit = self.estimator, self.estimator.fit
        n, size = estimator.evidence.dynamics.history.observed, fit.data.shape[1]
        weight = estimator.objective.weight() * np.outer(fit.scale, fit.scale)
        if (
            np.linalg.matrix_rank(weight[:size, :size], rtol=_SINGULAR) >= n
            or fit.data.shape != estimator.oracle.shape
        ):
            return False
        A, B, units = fit.theta[:, :size], fit.theta[:, size:], fit.scale**-2.0
        with suppress(InputError):
            K = optimal_gain(System(A, B, units[:size], units[size:]))
            return (
                HalfSamples(estimator, K).radius_interval.high < _EDGE and self._optimum_in_doubt()
            )
        return False

    def _optimum_in_doubt(self) -> bool:
        """Whether the learned optimum itself, and not only a sparser gain, is in doubt."""
        try:
            K = starting_gain(self.estimator.oracle)
        except (InputError, InfeasibleError):
            return True
        return HalfSamples(self.estimator, K).radius_interval.high > _EDGE

    def _steps_for_stability(self, found: HalfSamples) -> int:
        room = 1 - found.radius
        error = found.radius_interval.high - found.radius
        return self.steps_to_shrink(min(2 * error / room, 10.0) if room > 0 else math.inf)
