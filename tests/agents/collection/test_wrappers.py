"""Every vector wrapper that Gymnasium ships, under each autoreset mode."""

import contextlib
import itertools
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as wrappers
from real_plants import STABLE, RealPlant, true_loss

from sparsegain.agents import ModelFreeAgent
from sparsegain.envs import NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError
from sparsegain.model_based import cost, optimal_gain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
A, B = STABLE


# Each with the factors from its observations to the states, and from its actions to the inputs.
FAITHFUL = {
    "DictInfoToList": (wrappers.DictInfoToList, 1, 1),
    "RecordEpisodeStatistics": (wrappers.RecordEpisodeStatistics, 1, 1),
    "FlattenObservation": (wrappers.FlattenObservation, 1, 1),
    "ReshapeObservation": (partial(wrappers.ReshapeObservation, shape=(2, 1)), 1, 1),
    "DtypeObservation": (partial(wrappers.DtypeObservation, dtype=np.float32), 1, 1),
    "RescaleObservation": (partial(wrappers.RescaleObservation, min_obs=-1, max_obs=1), 1000, 1),
    "TransformObservation": (partial(wrappers.TransformObservation, func=lambda x: x / 4), 4, 1),
    "ClipAction": (wrappers.ClipAction, 1, 1),
    "RescaleAction": (partial(wrappers.RescaleAction, min_action=-1, max_action=1), 1, 8),
    "TransformAction": (partial(wrappers.TransformAction, func=lambda u: u / 2), 1, 0.5),
    "TransformReward": (partial(wrappers.TransformReward, func=lambda r: 3 * r + 1), 1, 1),
}
REFUSED = {
    "NormalizeObservation": wrappers.NormalizeObservation,
    "NormalizeReward": wrappers.NormalizeReward,
    "ClipReward": partial(wrappers.ClipReward, min_reward=-1),
}
# These need images, dictionaries or a screen, convert between array libraries, or are base classes.
OTHERS = """FilterObservation GrayscaleObservation ResizeObservation RecordVideo HumanRendering
ArrayConversion JaxToNumpy JaxToTorch NumpyToTorch VectorizeTransformObservation
VectorizeTransformAction VectorizeTransformReward"""


def plant():
    env = RealPlant(A, B, bound=8, process=np.zeros((2, 1)), horizon=3)
    env.observation_space = Box(-1000, 1000, (2,), np.float64)
    return env


def wrapped(wrapper, mode):
    return wrapper(SyncVectorEnv([plant] * 5, autoreset_mode=mode))


def combinations(named):
    """Without those that Gymnasium itself refuses."""
    for name, mode in itertools.product(named, AutoresetMode):
        with contextlib.suppress(AssertionError, ValueError):
            wrapped(named[name], mode)
            yield name, mode


def test_no_wrapper_is_left_out():
    assert set(wrappers.__all__) <= {*FAITHFUL, *REFUSED, *OTHERS.split()}


@pytest.mark.parametrize(
    ("name", "mode"), list(combinations({k: v[0] for k, v in FAITHFUL.items()}))
)
def test_a_faithful_wrapper_gives_the_optimum(name, mode):
    # Without noise, one reset that is taken for a transition spoils the fit.
    wrapper, state, action = FAITHFUL[name]
    K = ModelFreeAgent(wrapped(wrapper, mode), 1000, seed=0).design().gain
    assert true_loss(A, B, action * K / state) < 1e-6


@pytest.mark.parametrize(("name", "mode"), list(combinations(REFUSED)))
def test_a_wrapper_that_spoils_the_data_is_named(name, mode):
    with pytest.raises(InputError, match=name):
        ModelFreeAgent(wrapped(REFUSED[name], mode), 1000, seed=0).design()


def test_torch_tensors():
    for mode in (AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED):
        K = ModelFreeAgent(wrapped(wrappers.NumpyToTorch, mode), 1000, seed=0).design().gain
        assert true_loss(A, B, K) < 1e-6
    with pytest.raises(InputError, match="NumpyToTorch"):
        ModelFreeAgent(wrapped(wrappers.NumpyToTorch, AutoresetMode.SAME_STEP), 1000).design()


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_infos_as_a_list_over_the_native_environment(mode):
    system = load_system("chain")
    envs = NoisyNetworkVectorEnv(20, system, horizon=3, autoreset_mode=mode)
    K = ModelFreeAgent(wrappers.DictInfoToList(envs), 10_000, seed=0).design().gain
    assert cost(system, K) < 1.01 * cost(system, optimal_gain(system))
