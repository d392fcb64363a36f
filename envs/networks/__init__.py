"""From a graph to a system, and the links that a graph allows."""

from sparsegain.envs.networks.allowed import allowed_links

__all__ = ["allowed_links"]
