"""The network itself, integrated finely with the input held: it shares no code with the model.

In each step every edge's weight and every actuator's strength is off by plus or minus its
deviation. Gaussian draws would now and then make a stiff edge negative, and the truth explode.
"""

import numpy as np
from scipy import linalg


class ContinuousNetwork:
    """m·θ'' + d·θ' = −Lθ + u on the graph of a system, with Q = R = Σ0 = I.

    ``steps`` holds [A B] for each of a set of draws that has the exact means and covariances.
    """

    def __init__(self, network, dt, inertia=0.0, damping=1.0, edge_noise=0.3, actuator_noise=0.3):
        self.network, self.dt, self.actuator_noise = network, dt, actuator_noise
        self.free = list(dict.fromkeys(network.state_nodes.tolist()))
        self.inertia, self.damping, _ = np.broadcast_arrays(inertia, damping, self.free)
        edges = len(network.edges)
        signs = linalg.hadamard(2 ** int(np.ceil(np.log2(edges))))[:, :edges]
        draws = np.vstack([signs, -signs]) * edge_noise if np.any(edge_noise) else [0]
        self.steps = np.array([self.step(network.weights * (1 + draw)) for draw in draws])
        self.states = self.steps.shape[1]

    def step(self, weights):
        """[A B] for these weights, by classical Runge–Kutta steps far shorter than any mode."""
        L = np.zeros((len(self.network.nodes),) * 2)
        for (i, j), weight in zip(self.network.edges, weights, strict=True):
            L[[i, j, i, j], [i, j, j, i]] += [weight, weight, -weight, -weight]
        size, massive = len(self.free), np.flatnonzero(self.inertia)
        n = size + len(massive)
        actuators = np.equal.outer(self.free, self.network.input_nodes)
        forces = np.hstack(
            [-L[np.ix_(self.free, self.free)], np.zeros((size, n - size)), actuators]
        )
        rates = np.zeros((forces.shape[1],) * 2)
        rates[:size] = forces / np.where(self.inertia > 0, np.inf, self.damping)[:, None]
        for frequency, node in enumerate(massive, start=size):
            rates[node, frequency] = 1
            rates[frequency] = forces[node] / self.inertia[node]
            rates[frequency, frequency] = -self.damping[node] / self.inertia[node]
        halvings = max(0, int(np.log2(100 * self.dt * np.abs(rates).sum(axis=1).max())) + 1)
        h, identity = rates * self.dt / 2**halvings, np.eye(len(rates))
        fine = identity + h @ (identity + h / 2 @ (identity + h / 3 @ (identity + h / 4)))
        return np.linalg.matrix_power(fine, 2**halvings)[:n]

    def _next_cost(self, P):
        """E x'Px one step on, as a quadratic form in the state and the input."""
        flat = self.steps.reshape(-1, self.steps.shape[2])
        form = flat.T @ (P @ self.steps).reshape(flat.shape) / len(self.steps)
        inputs = np.arange(self.states, len(form))
        form[inputs, inputs] *= 1 + np.square(self.actuator_noise)
        return form

    def _solved(self, K=None):
        """The cost of K, or the least of any gain, by iterating on what the noise adds."""
        n, mean = self.states, self.steps.mean(axis=0)
        A, B = mean[:, :n], mean[:, n:]
        P = np.zeros((n, n))
        for _ in range(200):
            weight = np.eye(mean.shape[1]) + self._next_cost(P) - mean.T @ P @ mean
            weight, before = (weight + weight.T) / 2, np.trace(P)
            if K is None:
                Q, R, N = weight[:n, :n], weight[n:, n:], weight[:n, n:]
                P = linalg.solve_discrete_are(A, B, Q, R, s=N)
            else:
                assert np.abs(np.linalg.eigvals(A + B @ K)).max() < 1
                both = np.vstack([np.eye(n), K])
                P = linalg.solve_discrete_lyapunov((A + B @ K).T, both.T @ weight @ both)
            if abs(np.trace(P) - before) < 1e-6 * before:
                return np.trace(P)
        return np.inf

    def cost(self, K):
        return self._solved(K)

    def optimal_cost(self):
        return self._solved()
