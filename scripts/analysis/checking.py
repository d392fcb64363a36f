"""The former names of the one assessment, for the commands that still use them."""

from typing import Any

from sparsegain.model_based.solver import solver_for
from sparsegain.results import Assessment

CheckedGain = Assessment


def check_gain(system: Any, K: Any = None) -> Assessment:
    return solver_for(system).assess(K)


def with_risks(found: Assessment, exact: Any = None) -> Assessment:
    return solver_for(found.system).with_risks(found, exact)


def resample(exact: Any, K: Any) -> Any:
    return solver_for(exact).resampled(K)
