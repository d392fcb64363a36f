"""The options of ``sparsegain train`` that say what to learn from, and how."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    source: str | None
    log: str | None
    env: str | None
    states: str | None
    inputs: str | None
    time: str | None
    env_options: tuple[str, ...]
    history: int
    set_point: str | None
    initial_covariance: str | None
    steps: int
    max_resets: int | None
    estimator: str
    algorithm: str | None
    seed: int
    one_point: bool
    start: str | None
    additive_noise: float | None
    jobs: int
    scheduler: str | None
