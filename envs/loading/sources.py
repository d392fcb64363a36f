"""One door for everything that can become a ``System``."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import sparse

from sparsegain.arrays import as_count
from sparsegain.envs.loading.builtin import BUILTIN_NAMES, builtin_source
from sparsegain.envs.loading.formats import read_file
from sparsegain.envs.networks.build import is_stiff, network_system
from sparsegain.envs.networks.noises import actuator_noise as noise_of_actuators
from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.graphs.graph_objects import from_matrix, from_networkx
from sparsegain.envs.readers.options import NETWORK_OPTIONS, PLANT_OPTIONS, WEIGHT_OPTIONS, Options
from sparsegain.envs.readers.plants.state_space import from_state_space
from sparsegain.errors import InputError
from sparsegain.plant.system import System
from sparsegain.runtime.archive import about
from sparsegain.runtime.limits import MAX_STATES, require_room

_FLAGS = ("discrete", "unweighted", "edge_noise_on_inputs")


def load_system(
    source: Any,
    *,
    dt: float | None = None,
    discrete: bool = False,
    sampling: str | None = None,
    dynamics: str | None = None,
    inertia: float | None = None,
    damping: float | None = None,
    ground: Any = None,
    actuated: Any = None,
    Q: Any = None,
    R: Any = None,
    nodes: Any = None,
    edges: Any = None,
    noise: str | None = None,
    edge_noise: float | None = None,
    edge_noise_on_inputs: bool = False,
    actuator_noise: float | None = None,
    open_loop_radius: float | None = None,
    noise_seed: int | None = None,
    columns: str | Sequence[str | int] | None = None,
    weight: str | None = None,
    unweighted: bool = False,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    solver: str | None = None,
    max_states: int | None = None,
) -> System:
    """Make a system from a built-in name, a file or a Python object.

    The keywords are the command line's options, and messages spell them that way. One that does
    not apply to the source is an error. What was merged, dropped or assumed is in ``notes``.

    Parameters
    ----------
    source
        A built-in name, the path of a plant or network file, a networkx graph, a SciPy sparse
        adjacency or Laplacian matrix, a python-control or SciPy state-space object, or a System.
    dt
        The time step. A continuous-time plant needs it; for a network it is 1 under diffusion
        and 0.1 under swing dynamics.
    discrete
        The plant is discrete-time, although its file does not say so.
    dynamics, inertia, damping
        "diffusion" (the default) or "swing", whose inertia and damping are 1 and 0.5.
    ground, actuated
        The reference nodes, and the nodes with an actuator (all others by default): a name, a
        list of names, a file of names, or "generators" in a MATPOWER case.
    noise
        "edge" (the default) or "dense".
    edge_noise, actuator_noise
        Relative standard deviations, 0.3 on a network. A plant takes ``actuator_noise`` too.
    open_loop_radius, noise_seed
        The mean-square radius that sets the variance of dense noise (0.994), and its seed (0).
    weight, unweighted
        The column or edge attribute that holds the weights; or that every link has weight 1.
    header, decimal, encoding
        For a file that leaves them in doubt: whether an edge list has a header, its decimal
        mark ("." or ","), and the encoding of any text file.
    max_states
        Larger systems are refused before anything large is allocated.

    Raises
    ------
    InputError
        If the source cannot be read, or an option does not apply to it.
    TooLargeError
        If the system is past a limit, or too large to solve in the free memory.
    """
    keywords = dict(locals())
    del keywords["source"]
    options = _checked(keywords)
    with _opened(source, options) as (read, options):
        if isinstance(read, Graph):
            return network_system(read, options, "tustin" if _is_builtin(source) else "auto")
        return _finished_plant(read, options)


def exact_counterpart(source: Any, **keywords: Any) -> System | None:
    """The exactly sampled network, where ``load_system`` keeps Tustin's rule without being told to.

    A gain's loss on it shows what that rule hides.

    Parameters
    ----------
    source, **keywords
        As they were given to ``load_system``.

    Returns
    -------
    System, SparseSystem or None
        None for a plant, for a network that is sampled exactly or by ``sampling="tustin"``, and
        for the paper's networks, which are defined in discrete time.

    Raises
    ------
    InputError, TooLargeError
        As ``load_system`` does.

    Examples
    --------
    >>> from sparsegain.envs.loading import exact_counterpart
    >>> exact_counterpart("chain").notes[0]
    'Sampled exactly, as asked.'
    >>> exact_counterpart("chain", sampling="tustin") is None
    True
    """
    if keywords.get("sampling") in ("exact", "tustin"):
        return None
    with _opened(source, _checked(keywords)) as (read, options):
        if not isinstance(read, Graph):
            return None
        if _is_builtin(source) and options.sampling is None:
            kept = options.open_loop_radius is None
        else:
            kept = not is_stiff(read, options)
        return network_system(read, replace(options, sampling="exact")) if kept else None


def _checked(keywords: dict[str, Any]) -> Options:
    flags = {name: keywords.get(name) or None for name in _FLAGS}
    limit = MAX_STATES if keywords.get("max_states") is None else keywords["max_states"]
    limit = as_count("--max-states", limit, positive=True)
    options = Options(**keywords | flags | {"max_states": limit})
    if options.unweighted:
        options.refuse(["weight"], "a network that is --unweighted")
    return options


def _is_builtin(source: Any) -> bool:
    return isinstance(source, str) and source in BUILTIN_NAMES


@contextmanager
def _opened(source: Any, options: Options) -> Iterator[tuple[Graph | System, Options]]:
    """What the source holds, and its options. Errors inside the block name the source's file."""
    if _is_builtin(source):
        read, options = builtin_source(source, options)
        if isinstance(read, System):
            require_room(read.states, read.inputs, 0, options.dense_limit)
        yield read, options
    elif not isinstance(source, str | os.PathLike):
        yield _read_object(source, options), options
    elif not Path(source).suffix and not os.path.lexists(source):
        raise InputError(
            f"{os.fspath(source)!r} is neither a file nor a built-in system; "
            f"those are: {', '.join(BUILTIN_NAMES)}"
        )
    else:
        with about(source):
            yield read_file(source, options), options


def _read_object(source: Any, options: Options) -> Graph | System:
    if isinstance(source, System):
        options.allow_only(("discrete", "actuator_noise"), "a System")
        if options.max_states != MAX_STATES:  # one that exists already needs no default limit
            require_room(source.states, source.inputs, 0, options.max_states)
        return source
    if sparse.issparse(source):
        options.allow_only((*NETWORK_OPTIONS, "unweighted"), "a sparse matrix")
        return from_matrix(source, options)
    if all(hasattr(source, name) for name in ("A", "B", "dt")):
        options.allow_only(PLANT_OPTIONS, "a state-space object")
        return from_state_space(source, options)
    if all(hasattr(source, name) for name in ("edges", "graph", "is_multigraph")):
        options.allow_only((*NETWORK_OPTIONS, *WEIGHT_OPTIONS), "a networkx graph")
        return from_networkx(source, options)
    raise InputError(
        f"cannot make a system from a {type(source).__name__}; give a System, a built-in name, "
        "a path, a networkx graph, a SciPy sparse matrix or a state-space object"
    )


def _finished_plant(read: System, options: Options) -> System:
    if options.actuator_noise is None:
        return read
    if len(read.input_noise):
        options.refuse(["actuator_noise"], "a plant that has its own noise on B")
    return read.replace(B_noise=noise_of_actuators(read.B, options.actuator_noise))
