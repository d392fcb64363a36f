import numpy as np
import pytest

from sparsegain import System
from sparsegain.errors import NotStabilizableError
from sparsegain.model_based import (
    cost,
    expected_stage_costs,
    gradient,
    mean_square_radius,
    noise_blind_gain,
    noise_margin,
    optimal_gain,
)
from support import (
    correlated_system,
    finite_differences,
    joint_terms,
    kronecker_cost,
    kronecker_radius,
)

KINDS = ["dense", "rank one", "mixed", "paired"]


def scalar(a, b, alpha, beta, rho):
    noises = {"A_noise": 1, "A_variance": alpha, "B_noise": 1, "B_variance": beta}
    return System(a, b, **noises, noise_correlation=[[1, rho], [rho, 1]])


@pytest.mark.parametrize("rho", [-1, -0.4, 0.7, 1])
def test_the_scalar_closed_form(rho):
    a, b, alpha, beta, k = 0.9, 2.0, 0.16, 0.25, -0.3
    system, both = scalar(a, b, alpha, beta, rho), rho * (alpha * beta) ** 0.5
    noise = alpha + 2 * both * k + beta * k**2
    radius = (a + b * k) ** 2 + noise
    assert mean_square_radius(system, k) == pytest.approx(radius)
    assert cost(system, k) == pytest.approx((1 + k**2) / (1 - radius))
    assert noise_margin(system, k) == pytest.approx((1 - (a + b * k) ** 2) / noise)
    assert expected_stage_costs(system, k, 3) == pytest.approx((1 + k**2) * radius ** np.arange(3))
    xx, ux, uu = a**2 + alpha, a * b + both, b**2 + beta
    P = np.roots([(1 - xx) * uu + ux**2, 1 - xx - uu, -1]).max()
    assert optimal_gain(system) == pytest.approx(-ux * P / (1 + uu * P))
    assert noise_blind_gain(system) == pytest.approx(optimal_gain(System(a, b)))


def test_feedback_can_cancel_a_noise_that_it_shares():
    assert mean_square_radius(scalar(1, 1, 4, 4, 1), -1) == pytest.approx(0, abs=1e-12)
    assert cost(scalar(1, 1, 4, 4, 1), optimal_gain(scalar(1, 1, 4, 4, 1))) < 2
    with pytest.raises(NotStabilizableError, match="noise is the cause"):
        optimal_gain(scalar(1, 1, 4, 4, 0.5))


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_system_agrees_with_kronecker_solves(kind):
    system = correlated_system(3, kind=kind, radius=1.1)
    best = optimal_gain(system)
    slopes = finite_differences(lambda K: kronecker_cost(system, K), best)
    assert np.abs(slopes).max() < 1e-6 * cost(system, best)
    K = 0.9 * best
    assert cost(system, K) == pytest.approx(kronecker_cost(system, K), rel=1e-10)
    assert cost(system, K) != pytest.approx(cost(system.replace(noise_correlation=None), K), 1e-4)
    slopes = finite_differences(lambda K: kronecker_cost(system, K), K)
    assert np.allclose(gradient(system, K), slopes, atol=1e-6 * np.abs(slopes).max())
    assert mean_square_radius(system, K) == pytest.approx(kronecker_radius(system, K), rel=1e-7)
    margin = noise_margin(system, K)
    edge = system.replace(
        A_variance=margin * system.A_variance, B_variance=margin * system.B_variance
    )
    assert kronecker_radius(edge, K) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_system_that_is_solved_iteratively_agrees_too(kind):
    system = correlated_system(4, n=24, kind=kind, radius=0.9)
    best, direction = optimal_gain(system), np.random.default_rng(0).normal(size=(3, 24))
    for K in (best, best / 2):
        up, down = (kronecker_cost(system, K + step * direction) for step in (1e-6, -1e-6))
        assert cost(system, K) == pytest.approx((up + down) / 2, rel=1e-8)
        slope = np.vdot(gradient(system, K), direction)
        assert slope == pytest.approx((up - down) / 2e-6, abs=1e-5 * up)
        assert (abs(slope) < 1e-6 * up) == (K is best)


def test_stage_costs_agree_with_a_simulation():
    system, rng, runs = correlated_system(5, n=2, m=2), np.random.default_rng(0), 200_000
    system = system.replace(A_variance=0.3, B_variance=0.3)
    K, (directions, covariance) = np.array([[-0.5, 0.3], [0.2, 0.6]]), joint_terms(system)
    weight = np.block([[system.Q, system.N], [system.N.T, system.R]])
    x = rng.multivariate_normal(np.zeros(2), system.initial_covariance, runs)
    for _ in range(3):
        z = np.hstack([x, x @ K.T])
        costs = np.vecdot(z @ weight, z)
        draws = rng.multivariate_normal(np.zeros(5), covariance, runs)
        x = z @ np.hstack([system.A, system.B]).T + np.einsum("rk,kij,rj->ri", draws, directions, z)
    error = 4 * costs.std() / runs**0.5
    assert abs(expected_stage_costs(system, K, 3)[-1] - costs.mean()) < error
    independent = system.replace(noise_correlation=None)
    assert abs(expected_stage_costs(independent, K, 3)[-1] - costs.mean()) > 2 * error
