"""Which reader takes which file."""

from __future__ import annotations

from sparsegain.archive import FilePath
from sparsegain.envs.readers.graph import Graph
from sparsegain.envs.readers.matpower import read_matpower
from sparsegain.envs.readers.options import NETWORK_OPTIONS, PLANT_OPTIONS, Options
from sparsegain.envs.readers.plants import PLANT_KEYS, plant_system
from sparsegain.envs.readers.text import format_suffix, read_text
from sparsegain.system import System
from sparsegain.system_file import read_plant_arrays


def read_file(path: FilePath, options: Options) -> Graph | System:
    if format_suffix(path) == ".npz":
        options.allow_only(PLANT_OPTIONS, "a plant")
        arrays = read_plant_arrays(path, PLANT_KEYS, options.max_states)
        return plant_system(arrays, options, discrete_unless_said=True)
    options.allow_only(NETWORK_OPTIONS, "a MATPOWER case")
    return read_matpower(read_text(path, options), options)
