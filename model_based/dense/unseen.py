"""Modes that never die away, and that the cost or the sensors do not see.

A linearized grid has one: turning all its angles together changes no flow of power.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import matrix_balance, qr

from sparsegain.arrays import Array, is_definite
from sparsegain.plant.system import System

# Rounding moves a double eigenvalue by about this much, so any as near the unit circle is tested.
_NEAR_THE_CIRCLE = 1e-6
# A mode is unseen if every row that could see it, scaled to length 1, gives less than this.
# That allows for a linearization that was saved with six digits.
_BLIND = 1e-7
# A state is named if it takes this share of the largest part in a mode.
_NAMED_SHARE, _MOST_NAMED = 0.25, 4
# None stands for the system itself, which as a value would keep its own key alive.
_SEEN: WeakKeyDictionary[System, System | None] = WeakKeyDictionary()


def seen_part(system: System) -> System:
    """The system without its undamped modes that Q, N, C and the noise are all blind to.

    The cost and the outputs stay the same under every controller. Each such mode takes one state
    with it, and the other states in it are then measured from that one. A mode that grows is
    kept, since no loop that leaves it alone should be called stable.
    """
    if not isinstance(system, System) or system.C is None:
        return system
    if system not in _SEEN:
        seen = system
        while seen.states > 1 and (basis := _undamped_and_unseen(seen)) is not None:
            seen = _quotient(seen, basis)
        _SEEN[system] = None if seen is system else seen
    return _SEEN[system] or system


def hidden_modes(system: System, output: bool = False) -> str:
    """A clause for an error, which names a lasting mode that C, or else the cost, does not see."""
    rows = system.C if output else np.vstack([system.Q, system.N.T])
    for z, basis in () if rows is None else _unseen(system.A, rows):
        kind = "grows" if abs(z) > 1 + _NEAR_THE_CIRCLE else "never dies away"
        mode = f"a mode of {_names(system, basis)} that {kind}"
        if output:
            return f". No sensor sees {mode}: add one that does to C"
        if abs(z) <= 1 + _NEAR_THE_CIRCLE:
            return (
                f". The cost does not see {mode}; output feedback takes such a mode out, if C "
                "does not see it either"
            )
    return ""


def leading_states(parts: Array, names: Sequence[str]) -> tuple[str, ...]:
    """The few states that take the largest parts in a mode."""
    order = np.argsort(-np.round(parts / parts.max(), 6), kind="stable")[:_MOST_NAMED]
    return tuple(names[i] for i in order if parts[i] >= _NAMED_SHARE * parts.max())


def _undamped_and_unseen(system: System) -> Array | None:
    if is_definite(system.Q - _BLIND * np.diag(system.Q.diagonal())):
        return None
    noise = system.state_noise.adjoint(np.eye(system.states))
    rows = np.vstack([system.Q, system.N.T, np.asarray(system.C), noise])
    undamped = (basis for z, basis in _unseen(system.A, rows) if abs(z) <= 1 + _NEAR_THE_CIRCLE)
    return next((basis for basis in undamped if basis.shape[1] < system.states), None)


def _unseen(A: Array, rows: Array) -> Iterator[tuple[complex, Array]]:
    """The Popov–Belevitch–Hautus test: each lasting z with a v for which Av = zv and rows·v = 0.

    Yields z, and a real basis of the mode. Balancing frees the test from the states' units.
    """
    balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
    rows = rows[rows.any(axis=1)] * units
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    poles = np.linalg.eigvals(balanced)
    poles = poles[(np.abs(poles) > 1 - _NEAR_THE_CIRCLE) & (poles.imag >= 0)]
    # A pole at 1 is tested there, and not where rounding has put it.
    for z in np.unique(np.where(np.abs(poles - 1) < _NEAR_THE_CIRCLE, 1, poles)):
        shifted = balanced - (z if z.imag else z.real) * np.eye(len(A))
        # With a very short step, A is so near to I that every vector would pass.
        shifted /= min(float(np.linalg.norm(shifted)), 1.0) or 1.0
        _, sizes, vectors = np.linalg.svd(np.vstack([shifted, rows]), full_matrices=False)
        if sizes[-1] < _BLIND:
            v = units * np.where(np.abs(vectors[-1]) > _BLIND, vectors[-1].conj(), 0)
            yield z, np.column_stack([v.real, v.imag] if z.imag else [v.real])


def _quotient(system: System, basis: Array) -> System:
    """The system in the states z = Tx, where T·basis = 0, and x = Sz up to the mode."""
    dropped = qr(basis.T.round(12), mode="r", pivoting=True)[1][: basis.shape[1]]
    kept = np.setdiff1d(np.arange(system.states), dropped)
    S = np.eye(system.states)[:, kept]
    T = S.T.copy()
    T[:, dropped] = -np.linalg.solve(basis[dropped].T, basis[kept].T).T
    gone = " and ".join(system.state_names[i] for i in dropped)
    note = (
        f"Took out a mode of {_names(system, basis)} that never dies away, since neither the cost "
        f"nor any sensor sees it. It is left to drift. The states are now relative to {gone}."
    )
    network = system.network
    return system.replace(
        A=T @ system.A @ S,
        B=T @ system.B,
        Q=S.T @ system.Q @ S,
        N=S.T @ system.N,
        initial_covariance=T @ system.initial_covariance @ T.T,
        A_noise=system.state_noise.times(S).transposed().times(T.T).transposed(),
        B_noise=system.input_noise.transposed().times(T.T).transposed(),
        C=np.asarray(system.C) @ S,
        output_names=system.output_names,
        state_names=[system.state_names[i] for i in kept],
        network=network and replace(network, state_nodes=network.state_nodes[kept]),
        notes=(*system.notes, note),
    )


def _names(system: System, basis: Array) -> str:
    parts = np.linalg.norm(basis, axis=1)
    names = leading_states(parts, system.state_names)
    more = np.count_nonzero(parts >= _NAMED_SHARE * parts.max()) - len(names)
    return ", ".join(names) + (f" and {more:,} more states" if more else "")
