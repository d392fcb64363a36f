"""Whether a network is held as dense matrices or as sparse operators."""

from __future__ import annotations

from sparsegain.envs.networks.fill import require_sparse_factors
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.runtime.limits import require_room

# A dense design takes half a minute at 300 states, and five times as long for each doubling.
_SLOW_STATES = 600


def needs_dense(options: Options, matrices: list[str]) -> str | None:
    """Why the sparse solver cannot take a network, if so. ``matrices`` are not diagonal."""
    if options.noise == "dense":
        return "dense noise has n × n directions, which the sparse solver cannot hold"
    if options.edge_noise_on_inputs:
        return "the sparse solver does not model --edge-noise-on-inputs"
    if matrices:
        return f"the sparse solver takes only diagonal weights, and --{matrices[0]} is not"
    return None


def choose_solver(
    system: SparseSystem, options: Options, obstacle: str | None, notes: list[str]
) -> str:
    """Either "dense" or "sparse", once the system is known to fit. Adds to ``notes``.

    The choice never depends on the free memory, so that every machine gives the same results.
    """
    states, automatic = system.states, options.solver in (None, "auto")
    if options.solver == "sparse" and obstacle:
        raise InputError(f"{obstacle}; use --solver dense")
    too_large = automatic and options.max_states is None and states > options.dense_limit
    if options.solver == "sparse" or (too_large and not obstacle):
        options.require_states(states)
        if options.max_states is None:
            require_sparse_factors(system.continuous.laplacian)
        if automatic:
            notes.append(
                f"Took the sparse solver, as {states:,} states are past the dense solver's "
                f"{options.dense_limit:,}."
            )
        return "sparse"
    edges = len(system.network.edges) * (2 if options.edge_noise_on_inputs else 1)
    directions = 2 * states if options.noise == "dense" else edges + system.inputs
    try:
        require_room(states, system.inputs, 2 * directions * states, options.dense_limit)
    except TooLargeError as error:
        if automatic and (obstacle or states <= options.dense_limit):
            advice = obstacle or "--solver sparse needs far less"
            raise TooLargeError(f"{error}; {advice}") from None
        raise
    if automatic and states > _SLOW_STATES and not obstacle:
        notes.append(
            f"The dense solver takes minutes or more for a design on {states:,} states; "
            "--solver sparse is much faster."
        )
    return "dense"
