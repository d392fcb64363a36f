"""Turns the assessment of a learned gain into its Estimate, warnings and errors."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from sparsegain.agents.estimators.intervals import CONFIDENCE, Assessment, Interval
from sparsegain.agents.estimators.selection import Fitted, roughly
from sparsegain.arrays import Array
from sparsegain.errors import NotEnoughDataError, NotStabilizableError, UnstableGainError
from sparsegain.results import Estimate

# An interval that reaches this share above the cost draws a warning.
_WIDE = 0.5


class Judge:
    """Judges gains by one fit. Steps needed are extrapolated: errors fall as their square root."""

    def __init__(self, fitted: Fitted, steps_per_row: float) -> None:
        self.learner, self.reason, self.warnings = fitted.learner, fitted.reason, fitted.warnings
        self._steps = round(len(self.learner.fit.data) * steps_per_row)
        self._last: Assessment | None = None

    def require_optimum(self) -> None:
        """Raises ``NotEnoughDataError`` unless the data supports a stabilizing gain."""
        if self.dense.unstable_share > 0.5:
            needed = self._steps_for_stability(self.dense)
            raise NotEnoughDataError(
                "the steps are too few: the gain that they give is unstable under most fits to "
                f"half of them. If the plant can be stabilized, try about {needed:,} steps",
                needed,
            )

    @cached_property
    def dense(self) -> Assessment:
        """The learned optimum."""
        try:
            return self.assess(self.learner.oracle.stabilizing_gain())
        except NotStabilizableError as error:
            needed = self.steps_to_shrink(math.inf)
            raise NotEnoughDataError(
                "no gain stabilizes the plant as it was learned. If the true "
                f"plant can be stabilized, try about {needed:,} steps",
                needed,
            ) from error

    def assess(self, K: Array) -> Assessment:
        if self._last is None or not np.array_equal(self._last.evaluation.gain, K):
            self._last = Assessment(self.learner, K.copy())
        return self._last

    def gradient_doubts(self, K: Array) -> list[str]:
        found = self.assess(K)
        if found.unstable_share:
            return [self._stability_doubt(found)]
        if (error := found.gradient_error) <= _WIDE:
            return []
        return [
            f"The gradient's error is about {error:.0%} of its size, as is usual near an optimum. "
            f"About {self.steps_to_shrink(error / 0.2):,} steps would bring that to a fifth."
        ]

    def no_gradient(self, K: Array, estimator: str) -> UnstableGainError:
        found = self.assess(K)
        radii = found.radius_interval
        doubt = ""
        if radii.low < 1:
            needed = self.steps_to_shrink(math.inf)
            doubt = f". It may yet be stable, which about {needed:,} steps could show"
        return UnstableGainError(
            f"{estimator} needs a stabilizing gain for a gradient, but by the data this one is not "
            f"(mean-square radius {radii.low:.4g} to {radii.high:.4g}); mind that u = Kx, or "
            f"start from design().gain{doubt}"
        )

    def estimate(
        self, found: Assessment, estimator: str, steps: int, warnings: tuple[str, ...]
    ) -> Estimate:
        costs, radii = found.cost_interval, found.radius_interval
        doubts = []
        if self.learner.fit.curved:
            costs = radii = Interval(0.0, math.inf)
        elif math.isinf(costs.high):
            doubts.append(self._stability_doubt(found))
        elif costs.high > (1 + _WIDE) * found.cost:
            needed = self.steps_to_shrink((1 - found.cost / costs.high) / 0.1)
            doubts.append(
                f"The cost is uncertain: it may be as high as {costs.high:.4g}. "
                f"About {needed:,} steps would pin it to a tenth."
            )
        return Estimate(
            estimator,
            steps,
            (costs.low, costs.high),
            (radii.low, radii.high),
            CONFIDENCE,
            (*warnings, *doubts),
        )

    def steps_to_shrink(self, factor: float) -> int:
        """Roughly the steps at which errors are smaller by this factor."""
        steps = self._steps * (min(max(factor**2, 2.0), 1e4) if math.isfinite(factor) else 10.0)
        return roughly(steps)

    def _stability_doubt(self, found: Assessment) -> str:
        radii = found.radius_interval
        return (
            f"Stability is in doubt: the mean-square radius lies between {radii.low:.4g} and "
            f"{radii.high:.4g}, and the cost may be far higher than estimated. "
            f"About {self._steps_for_stability(found):,} steps may settle it."
        )

    def _steps_for_stability(self, found: Assessment) -> int:
        room = 1 - found.radius
        error = found.radius_interval.high - found.radius
        return self.steps_to_shrink(min(2 * error / room, 10.0) if room > 0 else math.inf)
