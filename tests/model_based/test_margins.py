"""Margins against Kronecker matrices that are built here, link by link and step by step."""

import math
from functools import cache

import numpy as np
import pytest

from sparsegain import Controller, System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.envs.loading.laws import law_for
from sparsegain.errors import InputError, UnstableGainError
from sparsegain.model_based import cost, optimal_gain
from sparsegain.model_based.margins import stability_margins
from sparsegain.plant.network import Network
from sparsegain.results import Margins
from support import joint_terms, random_system

REMOTE = ~np.eye(2, dtype=bool)


def is_stable(system, K, delay=0, loss=0.0, factor=1.0):
    """Two nodes, whose links to each other are late and lossy. The state is x now and before."""
    size = 2 * (delay + 1)
    now, then = np.eye(2, size), np.eye(2, size, size - 2)
    K = factor * K
    mean = np.vstack([now, (K * ~REMOTE) @ now + (1 - loss) * (K * REMOTE) @ then])
    lost = [
        np.vstack([0 * now, math.sqrt(loss * (1 - loss)) * (K * link) @ then])
        for link in (np.eye(2, k=1), np.eye(2, k=-1))
    ]
    directions, covariance = joint_terms(system)
    plant = np.hstack([system.A, system.B])
    noises = np.sqrt(covariance.diagonal())[:, None, None] * directions
    terms = [now.T @ M @ T for M in (plant, *noises) for T in (mean, *lost)]
    terms[0] = terms[0] + np.eye(size, k=-2)
    return np.abs(np.linalg.eigvals(sum(np.kron(M, M) for M in terms))).max() < 1


def two_nodes(seed):
    system = random_system(seed, n=2, m=2, radius=(0.8, 1.3)[seed % 2])
    system = system.replace(network=Network(("a", "b"), [[0, 1]], [1.0], [0, 1], [0, 1]))
    return system, optimal_gain(system)


@cache
def margins_of_two_nodes(seed):
    return stability_margins(*two_nodes(seed), effort=0.1)


@pytest.mark.parametrize("seed", range(16))
def test_each_margin_is_the_edge_of_stability(seed):
    system, K = two_nodes(seed)
    margins = margins_of_two_nodes(seed)
    delay, loss, (low, high) = margins.delay_margin, margins.packet_loss_margin, margins.gain_margin
    assert margins.remote_links == 2 and set(margins.capped) <= {"delay"}
    assert all(is_stable(system, K, delay=d) for d in range(int(min(delay, 5)) + 1))
    assert delay > 5 or not is_stable(system, K, delay=delay + 1)
    assert all(is_stable(system, K, loss=p) for p in np.linspace(0, loss, 9))
    assert loss == 1 or not is_stable(system, K, loss=loss + 1e-3)
    assert all(is_stable(system, K, factor=g) for g in np.linspace(low, high, 9))
    assert low == 0 or not is_stable(system, K, factor=low - 1e-3)
    assert not is_stable(system, K, factor=1.001 * high)


def test_those_cases_have_every_kind_of_delay_margin():
    delays = {margins_of_two_nodes(seed).delay_margin for seed in range(16)}
    assert {0, math.inf} < delays


@pytest.mark.parametrize("k", [0.02, 0.1, 0.5])
def test_an_integrator_stands_the_delay_that_levin_and_may_give(k):
    # x' = x − k·x(t − d) is stable exactly while k < 2 cos(dπ / (2d + 1)).
    expected = max(d for d in range(200) if k < 2 * math.cos(d * math.pi / (2 * d + 1)))
    margins = stability_margins(System(1, 1), -k)
    assert (margins.delay_margin, margins.capped) == (expected, ())
    assert margins.gain_margin == pytest.approx((0, 2 / k), rel=1e-3, abs=1e-3)


def test_every_delay_is_stood_exactly_while_the_two_sizes_sum_to_less_than_one():
    assert stability_margins(System(0.6, 1), -0.39).delay_margin == math.inf
    assert stability_margins(System(0.6, 1), -0.45).delay_margin < 20


def test_on_real_wires_the_delay_is_further_and_the_loss_is_the_whole():
    system, K = System(1.05, 1), -0.2
    lossy = stability_margins(system, K, law_for(system, packet_loss=0.2))
    ideal = stability_margins(system, K)
    assert lossy.packet_loss_margin == pytest.approx(ideal.packet_loss_margin, abs=1e-3)
    late = stability_margins(system, K, law_for(system, delay=2))
    assert late.delay_margin == ideal.delay_margin - 2 > 0


def test_a_controller_with_memory_has_the_margins_of_its_transfer_function():
    import control

    system, pi = System(0.9, 0.5), Controller(A=1, B=1, C=-0.05, D=-0.5)
    loop = -control.ss(0.9, 0.5, 1, 0, 1) * pi.to_statespace()

    def stable(factor=1.0, delay=0):
        late = control.tf([1], [1] + [0] * delay, 1)
        return max(abs(control.feedback(factor * loop * late).poles())) < 1

    margins = stability_margins(system, pi)
    delay, high = margins.delay_margin, margins.gain_margin[1]
    assert stable(delay=delay) and not stable(delay=delay + 1)
    assert stable(high) and not stable(1.001 * high)


@pytest.mark.parametrize("memory", [{"memory": 1}, {"memory": "full"}, {"washout": 5.0}])
def test_the_gain_margin_of_any_law_is_for_a_factor_on_the_actions(memory):
    system = System([[0.9, 0.2], [0, 0.7]], [0, 1], A_noise=np.eye(2), A_variance=0.02)
    design = ModelBasedAgent(system, sensor_variance=1, **memory).design()
    high = stability_margins(system, design.gain, design.law, effort=0.01).gain_margin[1]
    costs = [cost(system.replace(B=g * system.B), design.controller) for g in (high, 1.002 * high)]
    assert np.isfinite(costs).tolist() == [True, False]


def test_a_search_that_runs_out_says_so_and_is_still_true():
    system = load_system("chain", dynamics="swing")
    K = optimal_gain(system)
    whole, hasty = (stability_margins(system, K, effort=effort) for effort in (0.01, 2e-5))
    assert "gain_high" in hasty.capped and "gain_high" not in whole.capped
    assert 1 < hasty.gain_margin[1] < whole.gain_margin[1]
    assert "delay" in hasty.capped and hasty.delay_margin <= whole.delay_margin


def test_local_links_and_no_links_stand_any_wires():
    chain = load_system("chain")
    local = stability_margins(chain, -0.3 * np.eye(6))
    assert (local.delay_margin, local.packet_loss_margin, local.remote_links) == (math.inf, 1, 0)
    assert stability_margins(chain, np.zeros((6, 6))) == Margins(math.inf, 1, (0, math.inf))


def test_the_worst_of_several_is_a_bound_only_where_the_least_is():
    found = Margins.worst([Margins(3, 1, (0, 2), ("delay", "gain_high")), Margins(1, 1, (0, 5))])
    assert found == Margins(1, 1, (0, 2), ("gain_high",))


def test_bad_input_is_named():
    with pytest.raises(UnstableGainError):
        stability_margins(System(2, 1), 0)
    with pytest.raises(InputError, match="effort"):
        stability_margins(System(0.5, 1), 0, effort=0)
    with pytest.raises(InputError, match="SparseSystem"):
        stability_margins(load_system("chain", solver="sparse"), np.zeros((6, 6)))
