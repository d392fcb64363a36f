import numpy as np
import pytest

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.envs.loading.laws import law_for
from sparsegain.errors import InputError, UnstableGainError
from sparsegain.model_based import OutputFeedbackOracle, optimal_gain
from sparsegain.model_based.failures import rank_failures
from sparsegain.model_based.solver import solver_for
from sparsegain.plant.network import Network
from support import kronecker_cost, kronecker_radius, random_system


def true_costs(system, K, wiring, failures, C=None):
    costs = []
    for failure in failures:
        columns = (wiring.sensor_of_column == failure.sensor) | (failure.sensor is None)
        rows = (wiring.actuator_of_row == failure.actuator) | (failure.actuator is None)
        left = K * ~np.outer(rows, columns)
        left = left if C is None else left @ C
        costs.append(kronecker_cost(system, left) if kronecker_radius(system, left) < 1 else np.inf)
    return np.array(costs)


def hard_case(seed):
    """Unstable without feedback; in turns with blocks, with outputs, and with a singular weight."""
    system, rng = random_system(seed, radius=1.3), np.random.default_rng(seed)
    if seed % 4 == 1:
        nodes = Network(("a", "b"), [[0, 1]], [1.0], np.array([0, 1, 0, 1]), np.array([0, 1, 0]))
        system = system.replace(network=nodes)
    if seed % 4 == 2:
        system = system.replace(C=rng.normal(size=(5, 4)))
        return system, OutputFeedbackOracle(system, starts=1).optimal_gain(), "output"
    K = optimal_gain(system)
    return (system.replace(Q=0, N=None) if seed % 4 == 3 else system), K, "state"


@pytest.mark.parametrize("seed", range(8))
def test_each_loss_costs_what_a_kronecker_solve_says(seed):
    system, K, feedback = hard_case(seed)
    wiring, C = (system.wiring, None) if feedback == "state" else (system.output_wiring, system.C)
    failures = rank_failures(system, K, feedback)
    assert failures.exact and len(failures.links) == wiring.total("links")
    for ranking in failures.links, failures.actuators, failures.sensors:
        costs = true_costs(system, K, wiring, ranking, C)
        assert np.allclose([failure.cost for failure in ranking], costs, rtol=1e-8)
        assert [failure.stable for failure in ranking] == np.isfinite(costs).tolist()
        assert costs.tolist() == sorted(costs, reverse=True)


def test_without_a_solve_no_loss_is_wrongly_called_stable():
    verdicts = []
    for seed in range(40):
        system, K, feedback = hard_case(seed)
        wiring, C = (system.output_wiring, system.C) if seed % 4 == 2 else (system.wiring, None)
        failures = rank_failures(system, K, feedback, effort=0)
        losses = [*failures.links, *failures.actuators, *failures.sensors]
        assert not failures.exact and not any(loss.exact for loss in losses)
        stable = np.isfinite(true_costs(system, K, wiring, losses, C)).tolist()
        verdicts += zip([loss.stable for loss in losses], stable, strict=True)
    assert set(verdicts) == {(True, True), (None, True), (None, False)}


@pytest.mark.parametrize(("a", "stable"), [(0.99, True), (1.01, None)])
def test_the_lyapunov_test_is_sharp_for_one_state(a, stable):
    assert rank_failures(System(a, 1), [[-0.5]], effort=0).links[0].stable is stable


def test_the_worst_losses_are_exact_and_the_rest_are_marked():
    system = load_system("chain", dynamics="swing")
    K = optimal_gain(system)
    exact, hasty = rank_failures(system, K), rank_failures(system, K, effort=0.0015)
    assert len(hasty.links) == 36 and 0 < sum(link.exact for link in hasty.links) < 12
    assert hasty.links[0] == exact.links[0] and hasty.actuators[0] == exact.actuators[0]
    assert "estimates" in hasty.notes[0]
    rises = {link[:2]: link.cost - exact.cost for link in exact.links}
    for link in hasty.links[10:]:
        assert link.cost - hasty.cost == pytest.approx(rises[link[:2]], rel=0.25)


@pytest.mark.parametrize("wires", [{"delay": 1, "packet_loss": 0.1}, {"memory": 1}])
def test_under_any_law_a_loss_costs_what_the_controller_without_that_part_does(wires):
    system = random_system(0, n=3, m=2, radius=0.7)
    law = law_for(system, **wires)
    K, solver = 0.03 * np.random.default_rng(0).normal(size=law.shape), solver_for(system, law)
    failures = rank_failures(system, K, law)
    assert [len(r) for r in (failures.links, failures.actuators, failures.sensors)] == [6, 2, 3]
    for failure in failures.sensors:
        left = K.copy()
        left[:, failure.sensor] = 0
        assert failure.cost == pytest.approx(solver.cost(left), rel=1e-8)
    estimates = {f.sensor: f.cost for f in rank_failures(system, K, law, effort=0).sensors}
    for failure in failures.sensors:
        rise = estimates[failure.sensor] - failures.cost
        assert rise == pytest.approx(
            failure.cost - failures.cost, rel=0.3, abs=1e-3 * failures.cost
        )


def test_a_gain_with_no_links_has_no_failures():
    failures = rank_failures(System(0.5, 1), [[0]])
    assert (list(failures.links), list(failures.actuators), failures.exact) == ([], [], True)


def test_bad_input_is_named():
    with pytest.raises(UnstableGainError, match="nothing lost"):
        rank_failures(System(2, 1), [[0]])
    with pytest.raises(InputError, match="shape"):
        rank_failures(System(0.5, 1), np.zeros((2, 2)))
    with pytest.raises(InputError, match="feedback"):
        rank_failures(System(0.5, 1), [[0]], "outputs")
    with pytest.raises(InputError, match="C"):
        rank_failures(System(0.5, 1), [[0]], "output")
