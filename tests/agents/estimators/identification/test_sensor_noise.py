"""The use of a plant's zeros."""

import numpy as np

from sparsegain.agents.estimators.identification.sensor_noise import shift_to_zeros


def errors_before_and_after(truth, seed):
    rng = np.random.default_rng(seed)
    # One combination of the entries is all but unknown, as in closed loop.
    root = np.column_stack([0.002 * np.eye(truth.size), 0.03 * rng.normal(size=truth.size)])
    error = (root @ rng.normal(size=root.shape[1])).reshape(truth.shape)
    return error, error + shift_to_zeros(truth + error, root @ root.T)


def test_zeros_pin_down_what_the_data_leaves_open():
    truth = 0.9 * np.eye(5, 7) + 0.2 * np.eye(5, 7, 1)
    before, after = np.swapaxes([errors_before_and_after(truth, seed) for seed in range(8)], 0, 1)
    assert np.linalg.norm(after) < 0.15 * np.linalg.norm(before)


def test_a_dense_plant_keeps_its_fit():
    for seed in range(8):
        truth = 0.2 * np.random.default_rng(100 + seed).normal(size=(5, 7))
        np.testing.assert_array_equal(*errors_before_and_after(truth, seed))
