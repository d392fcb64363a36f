import numpy as np
import pytest
import scipy.sparse

from sparsegain import RankOneNoise, System
from sparsegain.errors import InputError
from support import correlated_system, joint_terms, random_system

KINDS = ["dense", "rank one", "mixed", "paired"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_independent_terms_have_the_moments_of_the_correlated_ones(kind):
    system = correlated_system(0, kind=kind)
    n, noise = system.states, system.noise
    directions, covariance = joint_terms(system)
    P, K = system.Q, np.random.default_rng(0).normal(size=system.B.T.shape)
    expected = np.einsum("kl,kia,ij,ljb->ab", covariance, directions, P, directions)
    stack, T = noise.directions(), np.vstack([np.eye(n), K])
    assert np.allclose(np.einsum("kia,ij,kjb->ab", stack, P, stack), expected)
    assert np.allclose(noise.state_term(P), expected[:n, :n])
    assert np.allclose(noise.input_terms(P)[0], expected[n:, n:])
    assert np.allclose(noise.input_terms(P)[1], expected[n:, :n])
    assert np.allclose(sum(part.adjoint(P) for part in noise.under(K)), T.T @ expected @ T)


def test_an_edge_on_both_matrices_stays_of_rank_one():
    noise = correlated_system(0, kind="paired").noise
    assert isinstance(noise.on_both, RankOneNoise)
    assert (len(noise.on_state), len(noise.on_input), len(noise.on_both)) == (0, 1, 2)


def test_the_part_that_no_gain_can_cancel_is_kept_apart():
    noises = {"A_noise": 1, "A_variance": 2, "B_noise": 1, "B_variance": 3}
    system = System(1, 1, **noises, noise_correlation=[[1, 0.6], [0.6, 1]])
    assert system.noise.on_state.adjoint(np.eye(1)) == pytest.approx(2 * (1 - 0.6**2))


@pytest.mark.parametrize("kind", KINDS)
def test_draws_get_the_correlation(kind):
    system = correlated_system(1, kind=kind)
    mixing = system.correlate(np.eye(5))
    assert np.allclose(mixing.T @ mixing, system.noise_correlation)


def test_fully_correlated_draws_keep_their_law():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (20, 5))
    assert (np.abs(correlated_system(0, kind="paired").correlate(signs)) == 1).all()
    assert random_system(0).correlate(signs) is signs


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.eye(3), r"shape \(3, 3\), but needs \(2, 2\).*1 noises on A.*1 on B"),
        (0.5, r"shape \(\)"),
        ([[2, 0], [0, 1]], "ones on its diagonal.*variances belong"),
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        ([[1, 1.001], [1.001, 1]], "semidefinite.*-0.001"),
        ([[1, 1e200], [1e200, 1]], "semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
    ],
)
def test_a_bad_correlation_is_refused(correlation, message):
    system = System(1, 1, A_noise=1, A_variance=1, B_noise=1, B_variance=1)
    with pytest.raises(InputError, match=message):
        system.replace(noise_correlation=correlation)
    if np.ndim(correlation):
        with pytest.raises(InputError, match=message):
            system.replace(noise_correlation=scipy.sparse.coo_array(np.array(correlation)))


def test_the_identity_is_no_correlation():
    system = random_system(0).replace(noise_correlation=np.eye(5))
    assert not system.correlated
    assert np.array_equal(system.noise_correlation, np.eye(5))


def test_replace_carries_the_correlation_of_the_noises_that_stay():
    system = correlated_system(2)
    whole = system.noise_correlation
    assert np.array_equal(system.replace(R=50, A_variance=1).noise_correlation, whole)
    assert np.array_equal(system.replace(B_noise=-system.B_noise).noise_correlation, whole)
    assert np.array_equal(system.replace(A_noise=None).noise_correlation, whole[2:, 2:])
    assert not system.replace(A_noise=None, B_noise=None).correlated
    assert not system.replace(noise_correlation=None).correlated
    other = system.replace(B_noise=None).replace(B_noise=system.B, B_variance=0.1)
    assert np.array_equal(other.noise_correlation, scipy.linalg.block_diag(whole[:2, :2], 1))
    with pytest.raises(InputError, match="from 3 correlated directions to 1; give noise_corr"):
        system.replace(B_noise=system.B, B_variance=0.1)
