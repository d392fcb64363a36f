import numpy as np
import pytest

from sparsegain.agents.collection.rollouts import Span


def test_tail_weights_sum_a_geometric_series_and_its_slope():
    t, rate = np.arange(21), 0.9
    assert Span(21, rate, 1.0, False).weights(21) @ rate**t == pytest.approx(1 / (1 - rate))
    slopes = t * rate ** (t - 1.0)
    assert Span(21, rate, 1.0, True).weights(21) @ slopes == pytest.approx(1 / (1 - rate) ** 2)
