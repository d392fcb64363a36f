"""Plants in .npz, .mat and .json files."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.plants.matlab import MatFile
from sparsegain.envs.readers.plants.state_space import PLANT_KEYS, has_A, plant_system
from sparsegain.envs.readers.text.json_file import JsonFile, without_repeats
from sparsegain.errors import InputError
from sparsegain.plant.system import System
from sparsegain.plant.system_file import read_plant_arrays
from sparsegain.runtime.archive import FilePath, require_array_bytes


def read_npz_plant(path: FilePath, options: Options) -> System:
    arrays = read_plant_arrays(path, PLANT_KEYS, options.dense_limit)
    return plant_system(arrays, options, discrete_unless_said=True)


def json_plant(file: JsonFile, options: Options) -> System:
    """An object whose keys name the matrices, each a list of rows."""
    notes = list(file.notes)
    return plant_system(_unwrapped(file.document, notes), options, notes)


def mat_plant(file: MatFile, options: Options) -> System:
    notes = list(file.notes)
    arrays = _unwrapped(file.variables, notes)
    for key in PLANT_KEYS:
        if sparse.issparse(arrays.get(key)):  # a plant's matrices are all made dense
            require_array_bytes(8 * math.prod(arrays[key].shape), options.dense_limit)
    for matrix in "AB":
        noise, shape = arrays.get(f"{matrix}_noise"), getattr(arrays.get(matrix), "shape", None)
        if isinstance(noise, np.ndarray) and noise.ndim == 3 and noise.shape[:2] == shape:
            if noise.shape[1:] == shape:
                notes.append(
                    f"Took direction i of {matrix}_noise as (i, :, :); if it is (:, :, i), "
                    "save the directions as a cell array."
                )
            else:  # MATLAB's habit is to stack matrices along the last axis
                arrays[f"{matrix}_noise"] = np.moveaxis(noise, 2, 0)
    return plant_system(arrays, options, notes, workspace=True)


def _unwrapped(variables: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The variables that are not empty, with the fields of a struct that holds A among them."""
    plants = [key for key, value in variables.items() if isinstance(value, dict) and has_A(value)]
    if plants and not has_A(variables):
        if len(plants) > 1:
            raise InputError(f"it holds several plants ({listed(plants)}); save one to a file")
        fields = variables[plants[0]]
        rest = [item for item in variables.items() if item[0] != plants[0]]
        variables = without_repeats([*fields.items(), *rest])
        notes.append(f"Took the plant from {plants[0]!r}.")
    return {
        key: value
        for key, value in variables.items()
        if value is not None and 0 not in getattr(value, "shape", ())
    }
