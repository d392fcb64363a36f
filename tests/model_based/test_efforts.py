"""Efforts against a plain simulation."""

import numpy as np
import pytest

from sparsegain import System
from sparsegain.envs.loading.laws import law_for
from sparsegain.model_based import optimal_gain
from sparsegain.model_based.efforts import actuator_efforts
from support import kronecker_solutions, random_system


def test_the_rms_is_that_of_a_kronecker_solve_and_an_idle_input_has_none():
    system = random_system(0)
    K = optimal_gain(system) * [[1], [1], [0]]
    efforts = actuator_efforts(system, K)
    Sigma = kronecker_solutions(system, K)[1]
    np.testing.assert_allclose(efforts.rms**2, np.diag(K @ Sigma @ K.T), rtol=1e-8)
    assert efforts.peak[2] == 0 and efforts.simulated


@pytest.mark.parametrize(
    ("variance", "delay", "loss", "sensor"), [(0, 0, 0, 0), (0.5, 0, 0, 0), (0.2, 1, 0.4, 0.5)]
)
def test_the_rms_and_the_peak_are_those_of_a_long_run(variance, delay, loss, sensor):
    rng, copies, k = np.random.default_rng(1), 5000, -0.3
    x, readings, actions = np.zeros(copies), [np.zeros(copies)] * delay, []
    for _ in range(130):
        readings.append(x + sensor**0.5 * rng.normal(size=copies))
        actions.append(u := k * readings.pop(0) * (rng.random(copies) >= loss))
        x = (0.6 + variance**0.5 * rng.normal(size=copies)) * x + u + rng.normal(size=copies)
    sizes = np.abs(actions[30:])
    system = System(0.6, 1, A_noise=1, A_variance=variance)
    law = law_for(system, delay=delay, packet_loss=loss, sensor_variance=sensor or None)
    efforts = actuator_efforts(system, k, law)
    assert efforts.rms[0] == pytest.approx(np.sqrt(np.mean(sizes**2)), rel=0.02)
    assert efforts.peak[0] == pytest.approx(np.quantile(sizes, 0.999), rel=0.12)
