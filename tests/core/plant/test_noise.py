import numpy as np
import pytest

from sparsegain import RankOneNoise
from sparsegain.arrays import congruence, quadratic_forms
from sparsegain.plant.noise import DenseNoise, combined

rng = np.random.default_rng(0)
LEFT, RIGHT, VARIANCE = rng.normal(size=(5, 4)), rng.normal(size=(5, 3)), rng.random(5)
M = np.einsum("ki,kj->kij", LEFT, RIGHT)
FORMS = [RankOneNoise(LEFT, RIGHT, VARIANCE), DenseNoise(M, VARIANCE)]


def symmetric(n):
    root = np.random.default_rng(n).normal(size=(n, n))
    return root + root.T


@pytest.mark.parametrize("noise", FORMS, ids=repr)
def test_both_forms_follow_the_definition(noise):
    P, X, K = symmetric(4), symmetric(3), symmetric(6)[:3]
    draws, vectors = symmetric(5), symmetric(5)[:, :3]
    assert np.allclose(noise.directions(), M)
    assert np.allclose(noise.sizes(), (M**2).sum(axis=(1, 2)))
    assert np.allclose(noise.adjoint(P), np.einsum("k,kia,ij,kjb->ab", VARIANCE, M, P, M))
    assert np.allclose(noise.forward(X), np.einsum("k,kai,ij,kbj->ab", VARIANCE, M, X, M))
    assert np.allclose(noise.act(draws, vectors), np.einsum("bk,kij,bj->bi", draws, M, vectors))
    assert np.allclose(noise.times(K).directions(), M @ K)
    assert np.allclose(noise.with_variance(2 * VARIANCE).adjoint(P), 2 * noise.adjoint(P))
    assert len(noise.times(0 * K)) == 0


def test_combining_keeps_the_total():
    terms = combined(*FORMS, FORMS[1])
    assert len(terms) == 2
    P = symmetric(4)
    assert np.allclose(sum(term.adjoint(P) for term in terms), 3 * FORMS[0].adjoint(P))


@pytest.mark.parametrize("n", [7, 384, 450])
def test_products_by_panels_equal_plain_ones(n):
    X, factor = symmetric(n), np.random.default_rng(1).normal(size=(n, n))
    assert np.allclose(congruence(factor.T, X), factor @ X @ factor.T)
    assert np.allclose(quadratic_forms(factor[:9], X), np.diag(factor[:9] @ X @ factor[:9].T))
