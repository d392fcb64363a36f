import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsegain.errors import InputError
from sparsegain.regularizers import (
    L1,
    REGULARIZERS,
    GroupLasso,
    MaxNorm,
    Regularizer,
    SparseGroupLasso,
    WeightedSum,
    get_regularizer,
)
from support import finite_differences

BLOCKS = np.array([[7, 7, 2, 2], [7, 7, 2, 2], [4, 9, 9, 9]])
WEIGHTS = np.arange(12.0).reshape(3, 4) / 6


class Ridge(Regularizer):
    def value(self, K):
        return float(np.sum(K**2))

    def subgradient(self, K):
        return 2 * K

    def prox(self, K, step):
        return K / (1 + 2 * step)


def norms(cp, X, p, axis):
    return cp.sum(cp.norm(X, p, axis=axis))


def blocks(cp, X, p, weights):
    return sum(w * cp.norm(X[g == BLOCKS], p) for w, g in zip(weights, [2, 4, 7, 9], strict=True))


# Each regularizer, beside its definition written for a general convex solver.
CASES = {
    "l1": ("l1", lambda cp, X: cp.norm1(X)),
    "row-max": ("row-max", lambda cp, X: norms(cp, X, "inf", 1)),
    "column-max": ("column-max", lambda cp, X: norms(cp, X, "inf", 0)),
    "row-group": ("row-group", lambda cp, X: norms(cp, X, 2, 1)),
    "column-group": ("column-group", lambda cp, X: norms(cp, X, 2, 0)),
    "sparse-row-group": ("sparse-row-group", lambda cp, X: (cp.norm1(X) + norms(cp, X, 2, 1)) / 2),
    "sparse-column-group": (
        SparseGroupLasso("columns", mu=0.8),
        lambda cp, X: 0.2 * cp.norm1(X) + 0.8 * norms(cp, X, 2, 0),
    ),
    "weighted l1": (L1(WEIGHTS), lambda cp, X: cp.norm1(cp.multiply(WEIGHTS, X))),
    "blocks": (GroupLasso(BLOCKS, [1, 0, 2, 3]), lambda cp, X: blocks(cp, X, 2, [1, 0, 2, 3])),
    "block max": (MaxNorm(BLOCKS, [1, 2, 0, 3]), lambda cp, X: blocks(cp, X, "inf", [1, 2, 0, 3])),
    "l1 and max": (
        MaxNorm("rows") + 0.3 * L1(),
        lambda cp, X: norms(cp, X, "inf", 1) + 0.3 * cp.norm1(X),
    ),
    "overlapping": (
        0.5 * (GroupLasso("rows") + GroupLasso("columns") + L1() * 0.2),
        lambda cp, X: (norms(cp, X, 2, 1) + norms(cp, X, 2, 0) + 0.2 * cp.norm1(X)) / 2,
    ),
    "user's": (Ridge() + L1(), lambda cp, X: cp.sum_squares(X) + cp.norm1(X)),
}
every_case = pytest.mark.parametrize("case", CASES)


def gain(seed):
    return np.random.default_rng(seed).normal(size=(3, 4)) * [[1], [0.2], [2]] * [1, 1, 0.1, 1]


def test_the_cases_cover_every_name():
    assert set(REGULARIZERS) <= set(CASES)


@every_case
def test_value_and_prox_match_a_brute_force_minimization(case):
    cp = pytest.importorskip("cvxpy")
    regularizer, definition = get_regularizer(CASES[case][0]), CASES[case][1]
    uneven = 10 ** np.random.default_rng(0).uniform(-2, 1, (3, 4))
    for seed, step in enumerate([0.05, 0.7, 30.0, uneven]):
        K, X = gain(seed), cp.Variable((3, 4))
        distance = cp.sum(cp.multiply(np.ones((3, 4)) / (2 * step), cp.square(X - K)))
        least = cp.Problem(cp.Minimize(definition(cp, X) + distance)).solve(cp.CLARABEL)
        assert regularizer.value(X.value) == pytest.approx(definition(cp, X).value, abs=1e-12)
        ours = regularizer.prox(K, step)
        assert regularizer.value(ours) + np.sum((ours - K) ** 2 / (2 * step)) <= least + 1e-8
        np.testing.assert_allclose(ours, X.value, atol=1e-3)
        np.testing.assert_array_equal(K, gain(seed))


@every_case
@pytest.mark.parametrize("phi", [0.01, 0.5, 10.0])
def test_huber_gradient_matches_finite_differences(case, phi):
    regularizer, K = get_regularizer(CASES[case][0]), gain(1)
    K[0, :2] = 3.0, -3.0  # a tie, where the max-norm itself has a corner
    slopes = finite_differences(lambda X: regularizer.huber(X, phi), K)
    np.testing.assert_allclose(regularizer.huber_gradient(K, phi), slopes, atol=1e-6)


@every_case
@given(seed=st.integers(0, 10**6))
def test_a_subgradient_supports_the_penalty_from_below(case, seed):
    regularizer = get_regularizer(CASES[case][0])
    K = np.round(gain(seed))  # many zeros and ties
    for X in (gain(seed + 1), K + 1e-3 * gain(seed + 1), 0 * K):
        bound = regularizer.value(K) + np.vdot(regularizer.subgradient(K), X - K)
        assert regularizer.value(X) >= bound - 1e-12


@pytest.mark.parametrize("name", ["l1", "row-group"])
def test_huber_is_the_papers_form(name):
    K, phi = gain(2), 0.6
    sizes = np.abs(K) if name == "l1" else np.linalg.norm(K, axis=1, keepdims=True)
    value = np.where(sizes > phi, sizes - phi / 2, sizes**2 / (2 * phi)).sum()
    assert get_regularizer(name).huber(K, phi) == pytest.approx(value)
    slope = get_regularizer(name).huber_gradient(K, phi)
    np.testing.assert_allclose(slope, K / np.maximum(sizes, phi))


@every_case
def test_prox_at_zero_gain_and_zero_step(case):
    regularizer = pickle.loads(pickle.dumps(get_regularizer(CASES[case][0])))
    assert not regularizer.prox(np.zeros((3, 4)), np.ones((3, 4))).any()
    for step in (0.0, np.zeros((3, 4))):
        np.testing.assert_allclose(regularizer.prox(gain(3), step), gain(3), rtol=1e-14)


def test_overlapping_groups_give_exact_zeros_in_rows_and_columns():
    X = (GroupLasso("rows") + GroupLasso("columns")).prox(gain(0), 0.3)
    assert not X[1].any() and not X[:, 2].any() and X.any()


def test_reweighting_presses_hardest_on_what_is_smallest():
    K = np.array([[4.0, 0.0], [1.0, 1.0]])
    weights = L1(2.0).reweighted(K).weights
    assert weights[0, 0] < 2 < weights[1, 0] < weights[0, 1] < np.inf
    np.testing.assert_allclose(L1(2.0).reweighted(1e6 * K).weights, weights)
    rows = GroupLasso("rows").reweighted(K)
    assert rows.weights[0] < 1 < rows.weights[1] and rows.structure == "actuators"
    assert SparseGroupLasso().reweighted(0 * K).value(K) == SparseGroupLasso().value(K)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: get_regularizer("lasso"), "l1, row-max, column-max, row-group"),
        (lambda: get_regularizer("sparse-row-group", mu=1.5), "between 0 and 1"),
        (lambda: L1([-1.0]), "negative"),
        (lambda: L1(np.ones((2, 2))).value(gain(0)), r"\(2, 2\).*\(3, 4\)"),
        (lambda: L1().prox(gain(0), -1.0), "negative"),
        (lambda: L1().huber(gain(0), 0.0), "phi must be positive"),
        (lambda: -1 * L1(), "negative"),
        (lambda: GroupLasso("diagonals"), "rows, columns"),
        (lambda: GroupLasso([[0.5, 1]]), "whole-number"),
        (lambda: GroupLasso(BLOCKS).value(np.eye(2)), r"\(3, 4\).*\(2, 2\)"),
        (lambda: MaxNorm("rows", [1, 2]).value(gain(0)), "2 weights for 3 groups"),
        (lambda: WeightedSum(["l1"]), "Regularizer objects"),
        (lambda: WeightedSum([L1()], [1, 2]), "2 weights for 1"),
        (lambda: Ridge().reweighted(gain(0)), "Ridge cannot be reweighted"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
