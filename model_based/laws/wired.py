"""The closed loop under a law with late or lossy links, noisy sensors or memory.

The law's layout makes it static output feedback on a larger plant. With v for the sensor noise
and ΔG for the losses::

    x' = (A + ΔA) x + (B + ΔB) w + E v,    z = Cx + Dv,    w = (G + ΔG) z

The cost is the long-run mean of one step's cost, under a white disturbance of covariance Σ_0.
With Y = E zz', and R_K and the cross term X as for state feedback, its gradient in G is::

    2 (R_K G Y + X Σ C' + B'P E cov(v) D')
"""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from sparsegain.arrays import Array, congruence, symmetrized
from sparsegain.laws import Law
from sparsegain.laws.filters import taller
from sparsegain.laws.layout import Layout
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments, own_units, solve_directly, solve_loop
from sparsegain.model_based.dense.oracle import dense_model
from sparsegain.model_based.dense.stability import loop_margin
from sparsegain.model_based.laws.curvature import PlacedCurvature
from sparsegain.model_based.laws.loop import Loop
from sparsegain.model_based.laws.losses import Losses, LossNoise
from sparsegain.oracle import Evaluation
from sparsegain.plant.joint_noise import JointNoise
from sparsegain.plant.noise import DenseNoise, Noise, combined
from sparsegain.plant.system import System
from sparsegain.runtime.limits import require_memory

# A Lyapunov solve holds about this many matrices of the loop's size.
_MATRICES = 60
# See ``_evaluation``.
_IDLE = 1e-4
# A shared filter may have more states than it needs. Both factors of the curvature are then
# singular, and are damped by this share, so that rounding does not pass for a gradient.
_REDUNDANT = 1e-6


def loop_for(plant: System, law: Law, *, penalized: bool = True) -> Loop:
    """The loop of any law. ``plant`` is ``law.plant`` of the system to control.

    Unless it is ``penalized``, its cost leaves out what the law adds for the search.
    """
    if law.penalized and not penalized:
        own = plant.states - len(law.noise_paths()[0])
        kept = np.outer(*[np.arange(plant.states) < own] * 2)
        plant = plant.replace(Q=kept * plant.Q, initial_covariance=kept * plant.initial_covariance)
    return (Loop if law.plain else WiredLoop)(dense_model(plant), law)


class WiredLoop(Loop):
    """``C``, ``E`` and ``D`` are as in the equations above, and ``V`` is cov(v) or None."""

    def __init__(self, plant: Model, law: Law) -> None:
        delay, loss, link = law.entry_wires()
        n, longest = len(plant.A), int(delay.max())
        most = n + longest * min(delay.any(axis=0).sum(), delay.any(axis=1).sum())
        require_memory(8.0 * _MATRICES * most**2, f"a loop with a delay of {longest:,} steps")
        layout = self.layout = law.layout().delayed(delay)
        f, (E, D) = layout.filter, law.noise_paths()
        C = np.eye(n) if law.C is None else law.C
        super().__init__(_extended(plant, layout, C), law)
        self.C, self.D = np.hstack([f.D @ C, f.C]), f.D @ D
        self.E = np.vstack([np.zeros((n - len(E), E.shape[1])), E, f.B @ D])
        self.V = law.wires.sensor_covariance if law.wires else None
        self.kept, self._deviation = 1 - loss, np.sqrt(loss * (1 - loss))
        self._lossy = bool(loss.any())
        receivers, senders = (-1 - np.arange(size) for size in layout.fixed.shape)
        ends = np.divmod(link[loss > 0], law.wiring.total("sensors"))
        receivers[layout.rows[loss > 0]], senders[layout.columns[loss > 0]] = ends
        self._links = receivers[:, None] == receivers, senders[:, None] == senders
        self._lossy_rows, self._lossy_columns = receivers >= 0, senders >= 0
        self._prepare()

    def mean_gain(self, K: Array) -> Array:
        """G."""
        return self.layout.fixed + self.layout.placed(self.kept * K)

    def losses(self, K: Array) -> Losses:
        """ΔG."""
        return Losses(self.layout.placed(self._deviation * K), *self._links)

    def state_gain(self, K: Array) -> Array:
        return self.mean_gain(K) @ self.C

    def closed_loop(self, K: Array) -> LyapunovOperator:
        loop = super().closed_loop(K)
        return replace(loop, noises=(*loop.noises, *self._loss_noise(K)))

    def pull_back(self, gradient: Array) -> Array:
        return self.kept * self.layout.picked(self.model.B.T @ gradient @ self.C.T)

    def solve(
        self, K: Array, tolerance: float, guess: Moments | None = None, *, warn: bool = False
    ) -> Moments | None:
        if not self._lossy and self.V is None:
            return super().solve(K, tolerance, guess, warn=warn)
        with np.errstate(all="ignore"):
            loop, (weight, source, direct) = self.closed_loop(K), self.sources(K)
            moments, trusted, units = None, False, guess and guess.units
            for _ in range(2 * self.model.is_small):
                moments, trusted = solve_directly(loop.directions(), weight, source, units, True)
                if trusted or moments is None or (units := own_units(moments)) is None:
                    break
            if not trusted:
                moments = solve_loop(loop, weight, source, tolerance, guess, warn=warn)
        return moments and moments._replace(cost=moments.cost + direct)

    def noise_margin(self, K: Array) -> float:
        """The losses stay as they are, and take up a part of the margin on ideal links."""
        most = super().noise_margin(K)
        if not (self._loss_noise(K) and most):
            return most
        if not self.model.noise:
            return most if self.is_stable(K) else 0.0

        from scipy.optimize import brentq  # slow to load

        def excess(factor: float) -> float:
            loop = self._on(replace(self.model, noise=self.model.noise.scaled(factor)))
            return 1 / loop_margin(loop.closed_loop(K)) - 1

        with self.model.threads():
            if excess(0.0) >= 0:
                return 0.0
            most = min(most, 1e12)
            return most if excess(most) <= 0 else float(brentq(excess, 0, most, rtol=1e-7))

    def reading_covariance(self, Sigma: Array) -> Array:
        """Y."""
        Y = congruence(self.C.T, Sigma)
        return Y if self.V is None else Y + self._noise_on_readings

    def _on(self, model: Model) -> Self:
        (loop := super()._on(model))._prepare()
        return loop

    def _prepare(self) -> None:
        """What every evaluation needs of the model."""
        model, n = self.model, len(self.model.A)
        on_B = [model.noise.on_input]
        if (both := model.noise.on_both) is not None:
            on_B.append(both.times(np.eye(both.shape[1])[:, n:]))
        self._noisy_B = combined(DenseNoise(model.B[None], 1), *on_B)
        self._noisy_B_transposed = tuple(term.transposed() for term in self._noisy_B)
        lossy = np.eye(len(self._lossy_rows))[:, self._lossy_rows]
        self._from_links = tuple(term.times(lossy) for term in self._noisy_B)
        self._to_links = (DenseNoise(self.C[None, self._lossy_columns], 1),)
        if self.V is not None:
            self._noise_on_readings = congruence(self.D.T, self.V)
            self._noise_across = self.E @ self.V @ self.D.T
            self._noise_on_states = model.initial_covariance + congruence(self.E.T, self.V)

    def _loss_noise(self, K: Array) -> tuple[Noise, ...]:
        if not self._lossy or not (S := self.losses(K).S).any():
            return ()
        rows, columns, (receivers, senders) = self._lossy_rows, self._lossy_columns, self._links
        lost = Losses(S[rows][:, columns], receivers[rows][:, rows], senders[columns][:, columns])
        return (LossNoise(self._from_links, lost, self._to_links),)

    def sources(self, K: Array) -> tuple[Array, Array, float]:
        model, (weight, source, direct) = self.model, super().sources(K)
        if self._lossy:
            weight = weight + symmetrized(congruence(self.C, self.losses(K).adjoint(model.R)))
        if self.V is not None:
            # Sensor noise reaches the state through the action, whose own noise it feeds too.
            actions = self._passed(K, self._noise_on_readings)
            source = self._noise_on_states + 2 * model.B @ self.mean_gain(K) @ self._noise_across.T
            source += sum(term.adjoint(actions) for term in self._noisy_B_transposed)
            source, direct = symmetrized(source), float(np.vdot(model.R, actions))
        return weight, source, direct

    def _passed(self, K: Array, Y: Array) -> Array:
        """E ww', for readings with the second moment Y."""
        mean = congruence(self.mean_gain(K).T, Y)
        return mean + self.losses(K).forward(Y) if self._lossy else mean

    def input_covariance(self, K: Array, Sigma: Array) -> Array:
        return self._passed(K, self.reading_covariance(Sigma))

    def _evaluation(self, K: Array, moments: Moments) -> Evaluation:
        layout, losses = self.layout, self.losses(K)
        R_K, cross = self.model.input_terms(moments.P)
        Y = symmetrized(self.reading_covariance(moments.Sigma))
        mean = R_K @ self.mean_gain(K) @ Y + cross @ moments.Sigma @ self.C.T
        if self.V is not None:
            mean += self.model.B.T @ moments.P @ self._noise_across
        gradient = 2 * self.kept * layout.picked(mean)
        if self._lossy:
            lost = (R_K * losses.receivers) @ losses.S @ (Y * losses.senders)
            gradient += 2 * self._deviation * layout.picked(lost)
        # The poles of a filter that is all but idle have no curvature, which would make the steps
        # in them endless. So its output counts as large enough to cost a small share of J.
        m = self.law.wiring.static.shape[0]
        Y += np.diag(_IDLE * moments.cost / (m * R_K.diagonal()[:m]) @ layout.fixed[:m])
        if self.law.wiring.shared:
            R_K, Y = (M + _REDUNDANT * np.diag(M.diagonal()) for M in (R_K, Y))
        curvature = PlacedCurvature(R_K, Y, layout, self.kept, losses)
        return Evaluation(K, moments.cost, gradient, *curvature.nearest_factors(), curvature)


def _extended(plant: Model, layout: Layout, C: Array) -> Model:
    """The plant with the layout's states and inputs, which have no noise and no weight."""
    f, (n, m) = layout.filter, plant.B.shape
    k, inputs = f.B_u.shape
    if not k:
        return plant
    states, own = np.eye(n, n + k), np.eye(m, inputs)
    noise, both = plant.noise, plant.noise.on_both
    both = None if both is None else taller(both.times(block_diag(states, own)), k)
    on_state, on_input = (
        taller(noise.on_state.times(states), k),
        taller(noise.on_input.times(own), k),
    )
    return Model(
        A=np.block([[plant.A, np.zeros((n, k))], [f.B @ C, f.A]]),
        B=np.vstack([plant.B @ own, f.B_u]),
        Q=np.pad(plant.Q, (0, k)),
        R=np.pad(plant.R, (0, inputs - m)),
        N=np.pad(plant.N, ((0, k), (0, inputs - m))),
        initial_covariance=np.pad(plant.initial_covariance, (0, k)),
        noise=JointNoise(on_state, on_input, both),
    )
