"""From a name, a file or an object to a system. ``formats`` lists the readers."""

from sparsegain.envs.loading.sources import exact_counterpart, load_system

__all__ = ["exact_counterpart", "load_system"]
