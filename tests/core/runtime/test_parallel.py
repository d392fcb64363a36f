import os
import sys
import warnings

import numpy as np
import pytest

from sparsegain.errors import BudgetError, InfeasibleError, InputError, SparsegainWarning
from sparsegain.runtime.parallel import run_tasks


def draw(seed):
    return np.random.default_rng(seed).normal(size=3)


def test_processes_give_the_serial_results_in_order():
    seeds = np.random.SeedSequence(0).spawn(7)
    seen = []
    # A lambda travels by value: the workers cannot import this file.
    results = run_tasks(
        lambda seed: (os.getpid(), np.random.default_rng(seed).normal(size=3)),
        seeds,
        jobs=2,
        progress=seen.append,
    )
    assert np.array_equal([values for _, values in results], run_tasks(draw, seeds))
    assert os.getpid() not in {pid for pid, _ in results}
    assert len(seen) == 7


def test_one_job_stays_in_this_process_and_reports_as_it_goes():
    events = []
    run_tasks(lambda task: events.append(task) or -task, [1, 2], progress=events.append)
    assert events == [1, -1, 2, -2]
    assert run_tasks(abs, [], jobs=2) == []


def test_errors_and_warnings_of_workers_arrive_whole():
    def fail(task):
        raise BudgetError("too few links", design=task)

    with pytest.raises(BudgetError, match="too few links") as caught:
        run_tasks(fail, ["kept", "kept"], jobs=2)
    assert caught.value.design == "kept"
    with pytest.warns(SparsegainWarning, match="doubt"):
        run_tasks(
            lambda text: warnings.warn(SparsegainWarning(text), stacklevel=1), ["doubt"] * 2, jobs=2
        )


def test_a_process_that_dies_is_a_clear_error():
    with pytest.raises(InfeasibleError, match="worker process died"):
        run_tasks(os._exit, [1, 1], jobs=2)


@pytest.mark.parametrize("jobs", [0, -2, 1.5, True, "2"])
def test_bad_job_counts_are_refused(jobs):
    with pytest.raises(InputError, match="jobs must be"):
        run_tasks(abs, [1], jobs=jobs)


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "sparsegain.runtime.cluster", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[cluster\]"):
        run_tasks(abs, [1], scheduler="tcp://127.0.0.1:1")
