"""Every law's cost against a simulation of its wires, and its gradient against differences."""

import numpy as np
import pytest

from sparsegain import Controller, System
from sparsegain.envs.loading.laws import law_for
from sparsegain.model_based.solver import solver_and_gain, solver_for

LINKS = {("u0", "*"): (1, 0.3), ("u1", "y0"): (2, 0.0), ("u1", "y1"): (0, 0.4)}
LINKS_OF_STATES = {("u0", "*"): (2, 0.2), ("u1", "x1"): (1, 0.3)}
NOISE = {"sensor_variance": [[0.5, 0.2], [0.2, 0.8]]}
LAWS = {
    "delay": {"delay": 2},
    "loss": {"packet_loss": 0.3},
    "noise": NOISE,
    "wires": {"links": LINKS, **NOISE},
    "sums under way": {"feedback": "state", "links": LINKS_OF_STATES, "sensor_variance": 0.3},
    "memory": {"memory": 2},
    "memory on wires": {"memory": 2, "links": LINKS, **NOISE},
    "washout on wires": {"washout": 3.0, "links": LINKS, **NOISE},
    "all": {"memory": 1, "washout": 3.0, "integrate": "y0", "links": LINKS, **NOISE},
    "full on wires": {"memory": "full", "links": LINKS, **NOISE},
}


def plant(states=3):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(states, states))
    return System(
        0.85 * A / np.abs(np.linalg.eigvals(A)).max(),
        rng.normal(size=(states, 2)),
        N=0.1 * np.eye(states, 2),
        A_noise=rng.normal(size=(1, states, states)) / states,
        A_variance=0.05,
        B_noise=rng.normal(size=(1, states, 2)),
        B_variance=0.1,
        noise_correlation=[[1, 0.5], [0.5, 1]],
        C=rng.normal(size=(2, states)),
    )


def designed(system, feedback="output", **options):
    solver = solver_for(system, law_for(system, feedback, **options))
    oracle = solver.oracle()
    oracle._starts = 2
    return solver, oracle.optimal_gain()


@pytest.fixture(scope="module", params=LAWS)
def case(request):
    return LAWS[request.param], *designed(plant(), **LAWS[request.param])


def simulated(system, options, K, copies=3000, steps=160):
    """The mean cost of a step and of u², from the manual's description of each law alone."""
    rng, m = np.random.default_rng(0), system.inputs
    C = np.eye(system.states) if options.get("feedback") == "state" else system.C
    p, memory, summed = len(C), options.get("memory", 0), "integrate" in options
    delay = np.full((m, p), options.get("delay", 0))
    loss = np.full((m, p), float(options.get("packet_loss", 0)))
    for (actuator, sensor), figures in options.get("links", {}).items():
        link = int(actuator[1]), slice(None) if sensor == "*" else int(sensor[1])
        delay[link], loss[link] = figures
    V = np.array(options.get("sensor_variance", 0.0))
    root = np.linalg.cholesky(V) if V.ndim else np.sqrt(V) * np.eye(p)
    sender = [*range(p), *[0] * summed]
    x, low, total = np.zeros((copies, system.states)), np.zeros((copies, p)), np.zeros((copies, 1))
    s = np.zeros((copies, len(K) - m))
    sent, costs, squares = [np.zeros((copies, len(sender)))] * 3, [], []

    def received(delays, losses):
        arrived = rng.random((copies, p)) >= losses
        return np.stack([sent[delays[j]][:, c] * arrived[:, j] for c, j in enumerate(sender)], 1)

    for _ in range(steps):
        y = x @ C.T + rng.normal(size=(copies, p)) @ root.T
        sent = [np.hstack([y - low, total][: 1 + summed]), *sent[:2]]
        total = total + y[:, :1]
        if "washout" in options:
            low = low + (1 - np.exp(-1 / options["washout"])) * (y - low)
        if memory == "full":
            out = np.hstack([received(delay.max(0), loss.max(0)), s]) @ K.T
        else:
            out = np.hstack([s, np.zeros((copies, m))])
            for a in range(m):
                out[:, a::m] += received(delay[a], loss[a]) @ K[a::m, : len(sender)].T
                if memory:
                    out[:, m + a :: m] += s[:, [a]] * K[m + a :: m, -1]
        u, s = out[:, :m], out[:, m:]
        costs.append(((x @ system.Q + 2 * u @ system.N.T) * x).sum(1) + (u @ system.R * u).sum(1))
        squares.append((u**2).mean(0))
        first, second = rng.normal(size=(2, copies, 1))
        x = (
            x @ system.A.T
            + u @ system.B.T
            + 0.05**0.5 * first * (x @ system.A_noise[0].T)
            + 0.1**0.5 * (0.5 * first + 0.75**0.5 * second) * (u @ system.B_noise[0].T)
            + rng.normal(size=x.shape)
        )
    return np.mean(costs[60:]), np.mean(squares[60:], axis=0)


def test_the_cost_and_the_actions_match_a_simulation(case):
    options, solver, K = case
    cost, squares = simulated(plant(), options, K)
    assert solver.cost(K) == pytest.approx(cost, rel=0.01)
    assert solver.loop.action_covariance(K).diagonal() == pytest.approx(squares, rel=0.025)
    assert solver.stage_costs(K, 600).sum() == pytest.approx(solver.cost(K), rel=1e-6)


def assert_gradient(oracle, K):
    gradient = oracle.evaluate(K, tolerance=1e-11).gradient
    for D in np.random.default_rng(2).normal(size=(3, *K.shape)):
        slope = (oracle.cost(K + 1e-6 * D) - oracle.cost(K - 1e-6 * D)) / 2e-6
        assert np.vdot(gradient, D) == pytest.approx(slope, rel=2e-5, abs=1e-6)


def test_the_gradient_matches_differences(case):
    _, solver, K = case
    assert_gradient(solver.oracle(), K * np.random.default_rng(3).uniform(0.9, 1, K.shape))


def test_the_controller_has_the_same_cost_and_links_on_the_same_wires(case):
    options, solver, K = case
    wires = {name: options[name] for name in options.keys() - {"memory", "washout", "integrate"}}
    law = law_for(plant(), **{"feedback": "output"} | wires)
    again, gain = solver_and_gain(plant(), solver.law.controller(K), law)
    assert again.cost(gain) == pytest.approx(solver.cost(K), rel=1e-8)
    assert again.law.wiring.count(gain, "links") == solver.law.wiring.count(K, "links")


def test_the_curvature_is_one_operator(case):
    _, solver, K = case
    curvature, rng = solver.oracle().evaluate(K).curvature(), np.random.default_rng(4)
    pattern = rng.random(K.shape) < 0.7
    D, H = rng.normal(size=K.shape) * pattern, curvature.between(pattern)
    assert curvature(D)[pattern] == pytest.approx(H @ D[pattern], rel=1e-6, abs=1e-6)
    assert curvature.diagonal[pattern] == pytest.approx(H.diagonal())


def test_the_mean_loop_pulls_its_gradient_back(case):
    _, solver, K = case
    F, rng = solver.loop.closed_loop(K).F, np.random.default_rng(5)
    W, D = rng.normal(size=F.shape), rng.normal(size=K.shape)
    change = np.vdot(W, solver.loop.closed_loop(K + D).F - F)
    assert np.vdot(solver.loop.pull_back(W), D) == pytest.approx(change)


def test_a_loop_too_large_to_factor_agrees_with_its_kronecker_matrix():
    system = plant(26)
    solver = solver_for(system, law_for(system, "output", memory=1, links=LINKS, **NOISE))
    K = 0.004 * np.random.default_rng(6).normal(size=solver.law.shape)
    loop, (weight, source, direct) = solver.loop.closed_loop(K), solver.loop.sources(K)
    matrix = sum(np.kron(M, M) for M in loop.directions())
    Sigma = np.linalg.solve(np.eye(len(matrix)) - matrix, source.ravel())
    assert solver.cost(K) == pytest.approx(weight.ravel() @ Sigma + direct, rel=1e-9)
    assert_gradient(solver.oracle(), K)


@pytest.mark.parametrize(("a", "b", "k", "loss"), [(1.2, 1, -1.2, 0.3), (0.5, 2, 0.1, 0.6)])
def test_a_scalar_loop_has_the_textbook_radius_and_noise_margin(a, b, k, loss):
    system = System(a, b, A_noise=1, A_variance=0.1)
    solver = solver_for(system, law_for(system, packet_loss=loss))
    rate = loss * a**2 + (1 - loss) * (a + b * k) ** 2
    assert solver.oracle().radius([[k]]) == pytest.approx(rate + 0.1)
    assert solver.noise_margin([[k]]) == pytest.approx((1 - rate) / 0.1)


def test_further_faults_add_to_the_wires_and_need_states_only_for_the_links_in_use():
    system, K = plant(), np.array([[0.05, 0, 0], [0, 0, 0]])
    solver = solver_for(system, law_for(system, delay=1, packet_loss=0.2))
    worse = solver.with_wires(delay=2, packet_loss=0.5, used=K != 0)
    direct = solver_for(system, law_for(system, delay=3, packet_loss=0.6))
    assert worse.cost(K) == pytest.approx(direct.cost(K))
    assert len(worse.loop.model.A) == 3 + 3


def test_a_given_integrator_that_serves_two_actuators_runs_at_its_sensor():
    system = System(0.5, [[1, 1]])
    shared = Controller(D=[[0], [0]], A=1, B=1, C=[[-0.02], [-0.03]])
    law = law_for(system, links={("u0", "*"): (1, 0.0)})
    solver, gain = solver_and_gain(system, shared, law)
    # The states are x, the sum, and the sum one step ago.
    F = np.array([[0.5, -0.03, -0.02], [1, 1, 0], [0, 1, 0]])
    assert solver.oracle().radius(gain) == pytest.approx(np.abs(np.linalg.eigvals(F)).max() ** 2)
