"""Plants with what real ones have, and references from SciPy. Nothing here uses a System."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from scipy import linalg, signal

TWO_STATES = np.array([[1.05, 0.1], [0, 1.02]]), np.array([[0], [0.1]])
STABLE = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.1], [0.5]])


def lqr(A, B, Q=None):
    P = linalg.solve_discrete_are(A, B, np.eye(len(A)) if Q is None else Q, np.eye(B.shape[1]))
    return -np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)


def true_cost(A, B, K, Q=None, start=None):
    if np.abs(np.linalg.eigvals(A + B @ K)).max() >= 1:
        return np.inf
    Q, start = (np.eye(len(A)) if M is None else M for M in (Q, start))
    return np.vdot(linalg.solve_discrete_lyapunov((A + B @ K).T, Q + K.T @ K), start)


def true_loss(A, B, K, Q=None, start=None):
    return true_cost(A, B, K, Q, start) / true_cost(A, B, lqr(A, B, Q), Q, start) - 1


def six_states(seed, radius=1.03):
    rng = np.random.default_rng(seed)
    A = linalg.expm(0.1 * rng.normal(size=(6, 6)))
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), 0.2 * rng.normal(size=(6, 2))


def closed_loop_log(A, B, K, steps, seed, sensor=0.0, pole=0.0):
    """Observations and actions under feedback on noisy sensors. ``pole`` colours the process."""
    rng, n = np.random.default_rng(seed), len(A)
    w = signal.lfilter([0.1 * (1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=(n, steps))).T
    y, u = sensor * rng.normal(size=(steps, n)), 0.3 * rng.normal(size=(steps, B.shape[1]))
    x = np.zeros(n)
    for t in range(steps):
        y[t] += x
        u[t] += K @ y[t]
        x = A @ x + B @ u[t] + w[t]
    return y, u


class RealPlant(gymnasium.Env):
    """x' = Ax + Bu + w, with the faults that the keywords give it."""

    def __init__(self, A, B, bound=np.inf, shown=None, **faults):
        self.metadata, self.A, self.B, self.shown = {}, A, B, shown or len(A)
        self.observation_space = Box(-np.inf, np.inf, (self.shown,), np.float64)
        self.action_space = Box(-bound, bound, (B.shape[1],), np.float64)
        self.process, self.sensor, self.delay = 0.1 * np.eye(len(A)), 0.0, 0
        self.target, self.curve, self.spread = np.zeros(self.shown), 0.0, 1.0
        self.Q, self.horizon = np.eye(self.shown), np.inf
        vars(self).update(faults)
        self.resets = self.steps = self.largest = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.spread * self.np_random.normal(size=len(self.A))
        self.x[self.shown :], self.time, self.resets = 0, 0, self.resets + 1
        self.waiting = [np.zeros(self.B.shape[1])] * self.delay
        return self.observe(), {}

    def step(self, action):
        error = self.x[: self.shown] - self.target
        reward = -error @ self.Q @ error - action @ action
        applied, *self.waiting = [*self.waiting, np.array(action, float)]
        noise = self.process @ self.np_random.normal(size=self.process.shape[1])
        self.x = self.A @ self.x + self.B @ applied - self.curve * np.tanh(self.x) + noise
        self.time, self.steps = self.time + 1, self.steps + 1
        self.largest = max(self.largest, np.abs(self.x).max())
        return self.observe(), reward, False, self.time >= self.horizon, {}

    def observe(self):
        return self.x[: self.shown] + self.sensor * self.np_random.normal(size=self.shown)


def arx_radius(y, u, K, most=20):
    """The closed loop's spectral radius on a least-squares ARX fit, whose order BIC chooses."""
    count, n = y.shape

    def fit(order, first):
        past = [each[first - j : count - j] for j in range(1, order + 1) for each in (y, u)]
        z = np.hstack([np.ones((count - first, 1)), *past])
        theta = np.linalg.lstsq(z, y[first:])[0]
        r = y[first:] - z @ theta
        return len(r) * np.linalg.slogdet(r.T @ r)[1] + np.log(len(r)) * theta.size, theta

    order = min(range(1, most + 1), key=lambda order: fit(order, most)[0])
    loop = np.eye(n * order, k=-n)
    lags = fit(order, order)[1][1:].reshape(order, -1, n)
    loop[:n] = np.hstack([lag[:n].T + lag[n:].T @ K for lag in lags])
    return np.abs(np.linalg.eigvals(loop)).max()
