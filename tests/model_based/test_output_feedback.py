import numpy as np
import pytest

from sparsegain import System, meet_budget
from sparsegain.envs import load_system
from sparsegain.errors import InfeasibleError, InputError, NotStabilizableError
from sparsegain.model_based import OutputFeedbackOracle, optimal_gain
from support import correlated_system, finite_differences, kronecker_cost, kronecker_radius


def measured(seed, outputs, radius=0.8):
    C = np.random.default_rng(seed).normal(size=(outputs, 4))
    return correlated_system(seed, radius=radius).replace(C=C)


def test_cost_gradient_and_radius_are_those_of_KC():
    system, K = measured(0, 2), np.full((3, 2), 0.01)
    oracle = OutputFeedbackOracle(system)
    slopes = finite_differences(lambda K: kronecker_cost(system, K @ system.C), K)
    assert np.allclose(oracle.evaluate(K).gradient, slopes, rtol=1e-5)
    assert oracle.cost(K) == pytest.approx(kronecker_cost(system, K @ system.C))
    assert oracle.radius(K) == pytest.approx(kronecker_radius(system, K @ system.C))


def test_outputs_that_tell_the_whole_state_lose_nothing():
    system = measured(1, 5, radius=1.3)
    assert np.allclose(OutputFeedbackOracle(system).optimal_gain() @ system.C, optimal_gain(system))


@pytest.mark.parametrize(
    ("name", "dt", "reference"),
    [("he1", 0.1, 0.10669481), ("dis1", 0.1, 71.770709), ("je1", 0.01, 717770.6)],
)
def test_the_reference_plants(data, name, dt, reference):
    design = meet_budget(OutputFeedbackOracle(load_system(data / "plants" / f"{name}.mat", dt=dt)))
    assert design.cost == design.optimal_cost == pytest.approx(reference, rel=1e-6)


def test_it_finds_a_stabilizing_gain_wherever_a_scan_does_and_none_better():
    needed_a_search = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        system = System(rng.normal(size=(3, 3)) * 0.7, rng.normal(size=3), C=rng.normal(size=3))
        gains = np.tan(np.linspace(-1.5, 1.5, 601))
        poles = np.linalg.eigvals(system.A + gains[:, None, None] * (system.B @ system.C))
        stable = gains[np.abs(poles).max(axis=1) < 1]
        if len(stable):
            least = min(kronecker_cost(system, k * system.C) for k in stable[::3])
            K = OutputFeedbackOracle(system, starts=6).optimal_gain()
            assert 0 < kronecker_cost(system, K @ system.C) <= least * (1 + 1e-9)
            needed_a_search += 0 not in stable.round(9)
    assert needed_a_search >= 3


def test_a_budget_counts_rows_of_C_as_sensors():
    system = measured(2, 3).replace(output_names=["a", "b", "c"])
    design = meet_budget(OutputFeedbackOracle(system), keep=1, structure="sensors")
    assert design.wiring.sensor_names == ("a", "b", "c")
    assert design.gain.any(axis=0).sum() == 1
    alone = [OutputFeedbackOracle(system.replace(C=row), starts=2) for row in system.C]
    assert design.cost == pytest.approx(min(each.cost(each.optimal_gain()) for each in alone))


def test_a_double_integrator_cannot_be_stabilized_from_its_position():
    system = System([[1, 0.1], [0, 1]], [0.005, 0.1], C=[1, 0])
    with pytest.raises(InfeasibleError, match=r"no stabilizing output gain was found.*radius"):
        OutputFeedbackOracle(system, starts=4).optimal_gain()


def test_what_is_refused():
    with pytest.raises(InputError, match=r"needs the matrix C.*replace\(C="):
        OutputFeedbackOracle(System(0.5, 1))
    with pytest.raises(InputError, match=r"\(3, 4\).*\(3, 2\)"):
        OutputFeedbackOracle(measured(0, 2)).cost(np.zeros((3, 4)))
    with pytest.raises(NotStabilizableError):
        OutputFeedbackOracle(System(2, 0, C=1)).optimal_gain()
