"""Sparse designs meet their budgets, and are about as good as the dense search's."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from sparse_support import dense_twin, sparse_system

from sparsegain import meet_budget
from sparsegain.envs import allowed_links, load_system
from sparsegain.errors import BudgetError, InfeasibleError, InputError, Interrupted, TooLargeError
from sparsegain.model_based import ExactOracle, cost, optimal_gain
from sparsegain.model_based.sparse import (
    SparseAnalysis,
    SparseOracle,
    certify,
    design_sparse,
    oracle,
)
from sparsegain.model_based.sparse.blocks.response import DivergedError
from sparsegain.results import Status


@pytest.mark.parametrize(
    ("model", "budget"),
    [
        ({}, {"keep": 20}),
        ({}, {"keep": 3}),
        ({}, {"keep": 150}),
        ({"sampling": "tustin"}, {"keep": 4, "structure": "actuators"}),
        ({}, {"keep": 4, "structure": "sensors"}),
        ({"every": 7}, {"keep": 6}),
        ({"kind": "mixed"}, {"keep": 20}),
        ({}, {"keep": 12, "max_actuators": 5, "links_per_actuator": 3}),
    ],
)
def test_it_is_close_to_the_dense_search(model, budget):
    system = sparse_system(20, **model)
    design, dense = design_sparse(system, **budget), dense_twin(system)
    rival = meet_budget(ExactOracle(dense), effort=0.02, **budget)
    assert sparse.issparse(design.gain)
    assert system.wiring.count(design.gain, design.structure) == budget["keep"]
    assert design.cost == pytest.approx(cost(dense, design.gain.toarray()), rel=1e-6)
    assert design.cost < 1.02 * rival.cost
    assert design.optimal_cost == pytest.approx(rival.optimal_cost, rel=1e-3)
    assert (design.status, design.accuracy.optimum) == (Status.CONVERGED, "the dense optimum")


@pytest.fixture(scope="module")
def grid():
    return sparse_system(nx.grid_2d_graph(17, 17), decades=4)


def test_max_loss_holds_on_fresh_probes_against_the_stated_stand_in(grid):
    design, dense = design_sparse(grid, max_loss=0.03), dense_twin(grid)
    assert 0.027 < design.loss <= 0.03
    assert "24 nearest sensors" in design.accuracy.optimum
    assert design.optimal_cost == pytest.approx(cost(dense, optimal_gain(dense)), rel=0.003)
    true = cost(dense, design.gain.toarray())
    assert design.cost == pytest.approx(true, rel=0.002)
    assert {point.count: point.cost for point in design.frontier}[design.links] == design.cost
    certified = certify(grid, design)
    assert certified.cost == pytest.approx(true, rel=1e-6)
    assert (certified.accuracy.cost_exact, certified.accuracy.stability) == (True, "certified")


def test_one_link_a_node_beats_the_best_diagonal_gain(grid):
    diagonal = design_sparse(grid, keep=288, allow=allowed_links(grid, 0))
    assert (diagonal.gain != sparse.diags_array(diagonal.gain.diagonal())).nnz == 0
    assert design_sparse(grid, keep=288).cost < 0.998 * diagonal.cost


def test_more_links_than_any_neighbourhood_holds():
    system = sparse_system(nx.path_graph(121), decades=0, every=10)
    assert design_sparse(system, keep=400).links == 400


def test_a_loss_out_of_reach_comes_with_the_judged_design():
    system = sparse_system(20)
    with pytest.raises(BudgetError, match="allow more links") as raised:
        design_sparse(system, max_loss=0.001, allow=np.eye(20))
    assert raised.value.design.accuracy.stability == "certified"


@pytest.mark.parametrize("calls", [3, 12, None], ids=["start", "pruning", "judging"])
def test_ctrl_c_keeps_the_best_design_so_far(monkeypatch, calls):
    system, evaluate, made = sparse_system(20), SparseOracle.evaluate, []

    def interrupted(*arguments, **options):
        made.append(None)
        if calls is None or len(made) > calls:
            raise KeyboardInterrupt
        return evaluate(*arguments, **options)

    monkeypatch.setattr(
        *(SparseOracle, "evaluate") if calls else (SparseAnalysis, "assess"), interrupted
    )
    with pytest.raises(Interrupted) as raised:
        design_sparse(system, keep=10)
    design = raised.value.partial
    assert design.status is Status.INTERRUPTED
    assert design.cost == pytest.approx(cost(dense_twin(system), design.gain.toarray()), rel=0.005)
    assert math.isnan(design.accuracy.standard_error)
    assert (design.links == 10) == (calls is None)


def test_what_it_cannot_do_is_refused_at_once():
    with pytest.raises(InputError, match="needs a SparseSystem"):
        design_sparse(load_system("chain"))
    with pytest.raises(TooLargeError, match="sensors an actuator"):
        design_sparse(sparse_system(nx.path_graph(30_000)), keep=5e8)


def test_it_keeps_the_links_that_hold_down_slow_modes():
    system = sparse_system(nx.random_labeled_tree(40, seed=2), decades=6)
    rival = meet_budget(ExactOracle(dense_twin(system)), effort=0.1, keep=8, structure="actuators")
    assert design_sparse(system, keep=8, structure="actuators").cost < 1.05 * rival.cost


def test_the_optimum_is_reached_or_a_warning_says_that_it_was_not(monkeypatch):
    system = sparse_system(nx.path_graph(6), "swing", R=1e-3, actuator_variance=0.01)
    design, dense = design_sparse(system, keep=20), dense_twin(system)
    assert design.optimal_cost == pytest.approx(cost(dense, optimal_gain(dense)), rel=1e-3)
    assert not design.accuracy.warnings
    monkeypatch.setattr(oracle, "EFFORT", replace(oracle.EFFORT, start_steps=1))
    (warning,) = certify(system, design_sparse(system, keep=20)).accuracy.warnings
    assert "the true loss may be larger" in warning


def test_states_that_only_the_noise_excites_do_not_stall_it():
    system = sparse_system(nx.star_graph(6), initial_covariance=[0, 1, 0, 9, 0, 1], Q=50, R=0.1)
    weak = sparse_system(nx.path_graph(7), decades=6, initial_covariance=[0, 0, 0, 0, 0, 1], Q=50)
    for each in (system, weak):
        design, dense = design_sparse(each, keep=6), dense_twin(each)
        assert design.optimal_status is design.status is Status.CONVERGED
        assert design.optimal_cost == pytest.approx(cost(dense, optimal_gain(dense)), rel=1e-3)


def test_a_response_that_diverges_in_mid_search_is_a_refusal_with_its_cause(monkeypatch):
    def diverge(loop, W):
        raise DivergedError(W)

    monkeypatch.setattr("sparsegain.model_based.sparse.curvature.adi_steps", diverge)
    with pytest.raises(InfeasibleError, match=r"edge of stability.*grows without bound.*noise"):
        design_sparse(sparse_system(40), keep=10)
