"""Environments, and systems from names, files and graphs. Registers ``NoisyNetwork-v0``."""

from sparsegain.envs.environment import NoisyNetworkEnv
from sparsegain.envs.loading import load_system
from sparsegain.envs.loading.builtin import BUILTIN_NAMES
from sparsegain.envs.networks import allowed_links
from sparsegain.envs.readers.plants.gains import load_gain, save_gain
from sparsegain.envs.registration import register_environments
from sparsegain.envs.vector import NoisyNetworkVectorEnv

__all__ = [
    "BUILTIN_NAMES",
    "NoisyNetworkEnv",
    "NoisyNetworkVectorEnv",
    "allowed_links",
    "load_gain",
    "load_system",
    "save_gain",
]

register_environments()
