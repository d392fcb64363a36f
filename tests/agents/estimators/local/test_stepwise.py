import numpy as np

from sparsegain.agents.estimators.local.stepwise import Candidates, most_correlated, select


def test_a_proxy_that_entered_first_leaves_again_and_the_rest_is_least_squares():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(12, 500))
    Z[2], Z[3] = Z[0] + Z[1] + 0.3 * Z[2], Z[0]  # a proxy for the target, and a twin
    Y, weights = (Z[0] + Z[1] + 0.01 * rng.normal(size=500))[None], rng.uniform(1, 3, 500)
    assert next(most_correlated(Z, Y, 1)) == [2]
    theta, _, residuals = select(Z, Y, [Candidates(np.arange(12), np.full(12, 4.0), weights)])
    assert theta.indices.tolist() in ([0, 1], [1, 3])
    exact = np.linalg.lstsq((Z[theta.indices] * weights).T, Y[0] * weights)[0]
    np.testing.assert_allclose(theta.data, exact)
    np.testing.assert_allclose(residuals, Y - theta @ Z, atol=1e-12)
