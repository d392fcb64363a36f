"""What sparsegain raises. Every error is a ``ValueError`` whose message says what to change."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


class SparsegainError(ValueError):
    """The base of all our errors."""


class InputError(SparsegainError):
    """Bad input. The command exits with status 2."""


class NotStabilizableError(InputError):
    """No gain makes the system mean-square stable."""


class UnstableGainError(InputError):
    """A gain that has to be mean-square stabilizing is not."""


class InfeasibleError(SparsegainError):
    """A well-formed request that cannot be met. The command exits with status 3."""


class BudgetError(InfeasibleError):
    """No gain was found within the budget. ``design`` is the nearest stabilizing one, if any."""

    def __init__(self, message: str, design: Any = None) -> None:
        super().__init__(message)
        self.design = design


class TooLargeError(InfeasibleError):
    """The problem is past a stated limit, or past the machine's memory."""


class NotEnoughDataError(InfeasibleError):
    """The rollouts are too few to answer. ``steps_needed`` is a rough figure, if there is one."""

    def __init__(self, message: str, steps_needed: int | None = None) -> None:
        super().__init__(message)
        self.steps_needed = steps_needed


class OutOfStepsError(NotEnoughDataError):
    """An oracle has spent its environment steps. A search that gets this stops where it is."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a design or a sweep. ``partial`` is the result so far."""

    def __init__(self, partial: Any) -> None:
        super().__init__(partial)
        self.partial = partial

    def __str__(self) -> str:
        return "interrupted; the result so far is in .partial"


class SparsegainWarning(UserWarning):
    """A result needs care, such as a learned gain whose stability is in doubt."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, which lists those that do."""
    return InputError(f"unknown {kind} {name!r}; choose one of: {', '.join(known)}")
