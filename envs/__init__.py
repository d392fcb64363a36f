"""The Gymnasium environments. Importing this package registers ``NoisyNetwork-v0``."""

from sparsegain.envs.environment import NoisyNetworkEnv
from sparsegain.envs.registration import register_environments
from sparsegain.envs.vector import NoisyNetworkVectorEnv

__all__ = ["NoisyNetworkEnv", "NoisyNetworkVectorEnv"]

register_environments()
