import numpy as np
import pytest

from sparsegain.agents.statistics.least_squares import QuadraticRegression, Triangle


def test_congruence_matches_the_matrix_product():
    rng = np.random.default_rng(0)
    M, X, small, large = rng.normal(size=(3, 5)), rng.normal(size=(5, 5)), Triangle(3), Triangle(5)
    packed = small.congruence(M, large) @ large.pack(X + X.T)
    np.testing.assert_allclose(small.unpack(packed), M @ (X + X.T) @ M.T)


@pytest.mark.parametrize("size", [4, 40], ids=["direct", "iterative"])
def test_quadratic_regression_recovers_a_form_beside_a_constant(size):
    rng = np.random.default_rng(0)
    z, H = rng.normal(size=(3000, size)), np.cov(rng.normal(size=(size, 9)))
    targets, regression = np.vecdot(z @ H, z) + 7, QuadraticRegression(z, np.ones(3000))
    np.testing.assert_allclose(regression.fit(targets)[0], H, atol=1e-6)
    assert regression.weights(np.eye(size)) @ targets == pytest.approx(np.trace(H))
