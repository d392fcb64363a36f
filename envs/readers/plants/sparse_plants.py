"""Plants whose files hold sparse matrices, and that stay sparse for the sparse solver."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import as_array
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.plants.sparse_gains import sparse_from_arrays
from sparsegain.errors import InputError
from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant
from sparsegain.runtime.archive import about

_PARTS = ("shape", "format", "data", "indices", "indptr", "row", "col")
_PLAIN = ("A", "B", "Q", "R", "initial_covariance", "A_variance", "B_variance")
_TEXTS = ("state_names", "input_names", "notes")


def joined(arrays: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """The arrays of an .npz file, with A_shape, A_data and so on made into one sparse A.

    An .npz file holds a sparse matrix only as its parts, since the object would need pickle.
    """
    found = dict(arrays)
    for name in [key.removesuffix("_shape") for key in arrays if key.endswith("_shape")]:
        parts = {part: found.pop(key) for part in _PARTS if (key := f"{name}_{part}") in found}
        if name in found:
            raise InputError(f"it has both {name} and {name}_shape; keep one of the two")
        if "indptr" in parts and "format" not in parts:
            notes.append(f"Took {name} as stored by rows (CSR); {name}_format can say 'csc'.")
        with about(name):
            found[name] = sparse_from_arrays(
                {"format": "csr" if "indptr" in parts else "coo"} | parts
            )
    return found


def stays_sparse(arrays: Mapping[str, Any], options: Options) -> bool:
    """Whether A is sparse, and the sparse solver is asked for or the dense one would refuse."""
    if not sparse.issparse(A := arrays.get("A")) or options.solver == "dense":
        return False
    too_large = options.max_states is None and A.shape[0] > options.dense_limit  # type: ignore[union-attr]
    return too_large or options.solver == "sparse"


def sparse_plant(unread: dict[str, Any], options: Options, notes: list[str]) -> SparsePlant:
    """The plant of these named arrays, which are taken out of ``unread``."""
    if "B" not in unread:
        raise InputError("it has no matrix B; the sparse solver needs A and B under those names")
    options.require_states(max((*unread["A"].shape, *np.shape(unread["B"]))))
    for key in sorted(unread.keys() & {"N", "noise_correlation", "noise_correlation_pairs"}):
        if key != "N" or sparse.coo_array(unread.pop(key)).count_nonzero():
            raise InputError(f"the sparse solver cannot take its {key}; use --solver dense")
    keywords = {key: unread.pop(key) for key in _PLAIN if key in unread}
    if not sparse.issparse(keywords["B"]) and np.ndim(keywords["B"]) == 1:
        keywords["B"] = as_array("B", keywords["B"])[:, None]
    for key in unread.keys() & {*_TEXTS}:
        keywords[key] = np.ravel(np.array(unread.pop(key), dtype=object))
    for name in ("A_noise", "B_noise"):
        factors = [unread.pop(key) for key in (f"{name}_left", f"{name}_right") if key in unread]
        if len(factors) == 1 or (factors and name in unread):
            raise InputError(f"it needs either {name}, or both {name}_left and {name}_right")
        if factors and f"{name[0]}_variance" not in keywords:
            raise InputError(f"it has {name}_left without {name[0]}_variance")
        keywords[name] = SparseNoise(*factors, 0) if factors else unread.pop(name, None)  # type: ignore[call-arg]
    if options.solver != "sparse":
        notes.append(
            f"Took the sparse solver, as {keywords['A'].shape[0]:,} states are past the dense "
            f"solver's {options.dense_limit:,}."
        )
    return SparsePlant(**keywords)
