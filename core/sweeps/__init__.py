"""Paths of regularized gains over γ."""

from sparsegain.sweeps.path import Sweep, SweepPoint, sweep

__all__ = ["Sweep", "SweepPoint", "sweep"]
