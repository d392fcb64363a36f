import numpy as np
import pytest

from sparsegain import System
from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError, Interrupted, UnstableGainError
from sparsegain.model_based import ExactOracle, gradient
from sparsegain.optimizers import FixedSteps, minimize
from sparsegain.regularizers import L1, REGULARIZERS
from sparsegain.sweeps import sweep
from support import kronecker_cost, kronecker_radius, random_system

SYSTEM = random_system(0)
UNSTABLE = random_system(1, radius=1.4)
GAMMAS = [1.0, 2.0, 4.0, 8.0, 16.0]


def swept(regularizer="l1", gammas=GAMMAS, system=SYSTEM, **options):
    return sweep(ExactOracle(system), regularizer, gammas, **options)


def test_points_rise_in_gamma_and_match_cold_solves_in_fewer_iterations():
    seen = []
    result = swept(gammas=[4, 16, 1, 8, 2], progress=seen.append)
    assert result.gammas.tolist() == GAMMAS and result.converged and seen == list(result)
    cold = [minimize(ExactOracle(SYSTEM), "l1", gamma) for gamma in GAMMAS]
    for point, run in zip(result, cold, strict=True):
        assert point.objective == pytest.approx(run.objective, rel=1e-5)
        assert point.cost == pytest.approx(kronecker_cost(SYSTEM, point.gain), rel=1e-9)
        assert point.links == np.count_nonzero(point.gain)
    assert sum(point.iterations for point in result) < sum(run.iterations for run in cold)


@pytest.mark.parametrize("system", [SYSTEM, UNSTABLE], ids=["stable", "unstable"])
def test_a_downward_sweep_starts_at_the_sparse_end_and_finds_the_same_path(system):
    seen = []
    down, up = swept(system=system, direction="down", progress=seen.append), swept(system=system)
    assert [point.gamma for point in seen] == GAMMAS[::-1]
    assert seen[0].history.cost[0] > seen[0].cost
    # At the sparse end of an unstable plant, the two may reach different local minima.
    np.testing.assert_allclose(down.costs[:-1], up.costs[:-1], rtol=2e-3)
    assert down[-1].objective == pytest.approx(up[-1].objective, rel=0.02)


@pytest.mark.parametrize("name", REGULARIZERS)
def test_chosen_gammas_run_from_nearly_dense_to_nothing(name):
    result = swept(name, None, points=6)
    assert len(result) == 6 and result.converged
    assert result[0].links >= 10 and result[-1].links == 0 < result[-2].links


def test_chosen_gammas_on_an_unstable_plant_keep_it_stable():
    result = swept("l1", None, UNSTABLE, points=6)
    assert result.converged and result[-1].links < result[0].links / 2
    assert all(kronecker_radius(UNSTABLE, K) < 1 for K in result.gains)


def test_where_the_optimum_is_zero_there_is_nothing_to_sweep():
    (point,) = swept("l1", None, System([[0, 1], [0, 0]], [[0], [1]]))
    assert (point.gamma, point.links, point.cost) == (0, 0, pytest.approx(3))


def test_entries_without_weight_survive_every_gamma():
    result = swept(L1(1 - np.eye(3, 4)), [0, 0, 1, 1e4])
    assert [point.links for point in result][:2] == [12, 12]
    np.testing.assert_array_equal(result[-1].gain != 0, np.eye(3, 4))


@pytest.mark.parametrize("method", ["proximal", "huber", "subgradient"])
def test_polishing_minimizes_the_cost_on_the_pattern(method):
    (plain,), (polished,) = (
        swept(gammas=8),
        swept(gammas=8, method=method, polish=True, tolerance=1e-3),
    )
    np.testing.assert_array_equal(polished.gain != 0, plain.gain != 0)
    assert polished.cost < 0.99 * plain.cost
    assert np.abs(gradient(SYSTEM, polished.gain)[polished.gain != 0]).max() < 1e-4
    assert polished.objective == pytest.approx(polished.cost + 8 * np.abs(polished.gain).sum())


def test_reweighting_is_sparser():
    plain, reweighted = swept(), swept(reweight=3)
    assert reweighted.converged
    assert sum(point.links for point in reweighted) < sum(point.links for point in plain)


def test_the_papers_schedule_shortens_the_step_as_gamma_grows():
    first, second = swept(gammas=[2, 2**1.5], fixed_steps=FixedSteps(1e-4), max_iterations=1)
    eta = 1e-4 * np.sqrt(2) ** -(2**0.25)
    slope = gradient(SYSTEM, first.gain) + 2**1.5 * np.sign(first.gain)
    np.testing.assert_allclose((first.gain - second.gain) / eta, slope, rtol=0.02)


def test_links_are_blocks_under_swing_dynamics():
    system = load_system("chain", dynamics="swing")
    (point,) = swept(gammas=0, system=system, wiring=system.wiring)
    assert (point.links, point.sensors, np.count_nonzero(point.gain)) == (36, 6, 72)


def test_ctrl_c_keeps_the_finished_points():
    class Impatient(ExactOracle):
        def evaluate(self, K, **options):
            if len(seen) == 2:
                raise KeyboardInterrupt
            return super().evaluate(K, **options)

    seen = []
    with pytest.raises(Interrupted) as caught:
        sweep(Impatient(SYSTEM), "l1", GAMMAS, progress=seen.append)
    assert caught.value.partial.gammas.tolist() == [1, 2]
    assert caught.value.partial.unfinished == (4, 8, 16)


def test_the_suspension_stays_stable_under_any_gamma(data):
    system = System.load(data / "paper" / "suspension.npz")
    result = swept("l1", None, system, points=6)
    assert result.converged and all(kronecker_radius(system, K) < 1 for K in result.gains)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gammas": [1, -2]}, InputError, "gamma must not be negative"),
        ({"gammas": []}, InputError, "empty"),
        ({"direction": "left"}, InputError, "up, down"),
        ({"method": "admm"}, InputError, "proximal, subgradient"),
        ({"reweight": -1}, InputError, "reweight"),
        ({"start": np.full((3, 4), 9)}, UnstableGainError, "not mean-square stabilizing"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        swept(**options)
