"""Environments, and systems from names, files and graphs. Importing it registers the ids."""

from sparsegain.envs.environment import NoisyNetworkEnv
from sparsegain.envs.links import LinkedController
from sparsegain.envs.loading import load_system
from sparsegain.envs.loading.builtin import BUILTIN_NAMES
from sparsegain.envs.loading.laws import law_for
from sparsegain.envs.networks import allowed_links
from sparsegain.envs.picking import PickObservations
from sparsegain.envs.readers.plants.gains import load_gain, save_gain
from sparsegain.envs.registration import parallel_env, register_environments
from sparsegain.envs.tasks import TASKS, Task
from sparsegain.envs.vector import NoisyNetworkVectorEnv

__all__ = [
    "BUILTIN_NAMES",
    "TASKS",
    "LinkedController",
    "NoisyNetworkEnv",
    "NoisyNetworkVectorEnv",
    "PickObservations",
    "Task",
    "allowed_links",
    "law_for",
    "load_gain",
    "load_system",
    "parallel_env",
    "save_gain",
]

register_environments()
