"""From a name, a file or an object to a system. ``formats`` lists the readers."""

from sparsegain.envs.loading.sources import load_system

__all__ = ["load_system"]
