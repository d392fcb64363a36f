"""Against a real scheduler and real worker processes, all on 127.0.0.1."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from importlib import import_module

import dask
import numpy as np
import pytest
from click.testing import CliRunner
from distributed import LocalCluster

from sparsegain.errors import InfeasibleError, InputError
from sparsegain.runtime import cluster
from sparsegain.runtime.parallel import run_tasks
from sparsegain.scripts.cli import main

WORKER = """
import asyncio, sys, distributed

async def serve():
    async with distributed.Worker(
        sys.argv[1], nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
        local_directory=sys.argv[2],
    ) as worker:
        await worker.finished()

asyncio.run(serve())
"""


@contextmanager
def running_cluster(folder, workers):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as local,
    ):
        command = [sys.executable, "-c", WORKER, local.scheduler_address, str(folder)]
        processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(workers)]
        try:
            if workers:
                local.wait_for_workers(workers, timeout=120)
            yield local
        finally:
            for process in processes:
                process.kill()
                process.wait()


@contextmanager
def no_loop_left_running():
    before = set(threading.enumerate())
    yield
    assert "IO loop" not in {thread.name for thread in set(threading.enumerate()) - before}


def test_a_worker_that_dies_in_mid_run_changes_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", lambda *_: b"picture")
    mark = tmp_path / "died"

    def draw(task):
        index, seed, ballast = task
        if index == 3 and not mark.exists():
            mark.touch()
            os._exit(1)
        return np.random.default_rng(seed).normal(size=3) + ballast.sum()

    seeds = np.random.SeedSequence(1).spawn(8)
    tasks = [(index, seed, np.ones(5000)) for index, seed in enumerate(seeds)]
    with running_cluster(tmp_path, workers=2) as local:
        address = local.scheduler_address
        results = run_tasks(draw, tasks, scheduler=address)
        assert mark.exists()
        assert len(local.scheduler.workers) == 1
        assert np.array_equal(results, run_tasks(draw, tasks))

        with pytest.raises(ZeroDivisionError):
            run_tasks(lambda task: 1 / task, [1, 0], scheduler=address)

        (tmp_path / "only_here.py").write_text("def work(task): pass")
        monkeypatch.syspath_prepend(tmp_path)
        with pytest.raises(InputError, match="install the same packages"):
            run_tasks(import_module("only_here").work, [1], scheduler=address)

        for name, options in {"here": [], "there": ["--scheduler", address]}.items():
            arguments = ["design", "chain", "--keep", "3", "--out", str(tmp_path / name)]
            assert CliRunner().invoke(main, arguments + options).exit_code == 0
    here, there = (np.load(tmp_path / name / "gain.npy") for name in ("here", "there"))
    np.testing.assert_allclose(there, here, rtol=1e-9)


def test_a_task_that_kills_every_worker_is_an_error(tmp_path):
    with (
        running_cluster(tmp_path, workers=2) as local,
        pytest.raises(InfeasibleError, match="every worker that tried"),
    ):
        run_tasks(os._exit, [1], scheduler=local.scheduler_address)


def test_a_scheduler_without_workers_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_TIMEOUT", 0.3)
    with (
        running_cluster(tmp_path, workers=0) as local,
        pytest.raises(InfeasibleError, match=r"no worker.*dask worker"),
    ):
        run_tasks(abs, [1, 2], scheduler=local.scheduler_address)


def test_a_scheduler_that_stops_in_mid_run_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 1.0)
    with running_cluster(tmp_path, workers=0) as local:

        def stop_once_busy():
            while not local.scheduler.tasks:
                time.sleep(0.02)
            local.close()

        stopper = threading.Thread(target=stop_once_busy, daemon=True)
        stopper.start()
        with pytest.raises(InfeasibleError, match="lost the scheduler"):
            run_tasks(abs, [1, 2], scheduler=local.scheduler_address)
        stopper.join()


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 0.3)
    # Bound but not listening: the port is ours, and refuses connections.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        message = f"cannot reach a Dask scheduler at '{address}'"
        with no_loop_left_running(), pytest.raises(InputError, match=message):
            run_tasks(abs, [1], scheduler=address)


@pytest.mark.parametrize("address", ["", "tcp://127.0.0.1:port", "nonsense://127.0.0.1"])
def test_a_malformed_address_is_a_clear_error(address):
    with no_loop_left_running(), pytest.raises(InputError, match="tcp://HOST:PORT"):
        run_tasks(abs, [1], scheduler=address)
