"""A joblib backend on a Dask cluster, which fails clearly instead of waiting for ever.

joblib's own Dask backend never returns if a task keeps killing its workers, if the last worker
goes, or if the scheduler does.
"""

from __future__ import annotations

import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

import distributed
from distributed.protocol.pickle import dumps
from distributed.utils import silence_logging_cmgr
from joblib import parallel_config
from joblib.parallel import ParallelBackendBase

from sparsegain.errors import InfeasibleError, InputError

# In seconds: for the first answer of the scheduler, for a later one, and for a worker to join.
CONNECT_TIMEOUT = 3.0
ANSWER_TIMEOUT = 60.0
WORKER_TIMEOUT = 20.0
_POLL = 0.1


@contextmanager
def cluster_workers(address: str) -> Iterator[None]:
    """Within this block, joblib runs its tasks on the workers of the scheduler at ``address``."""
    with silence_logging_cmgr(logging.CRITICAL), warnings.catch_warnings():
        # A task carries its whole system on purpose, so that any worker can run it again.
        warnings.filterwarnings("ignore", "Sending large graph")
        with _connect(address) as client:
            backend = _ClusterBackend(client, address)
            watcher = threading.Thread(target=backend.watch, daemon=True)
            watcher.start()
            try:
                with parallel_config(backend, n_jobs=-1):
                    yield
            finally:
                backend.finished.set()
                watcher.join(CONNECT_TIMEOUT)


def _connect(address: str) -> distributed.Client:
    try:
        if not address.strip():
            # Given no address, Dask would start a cluster of its own.
            raise ValueError("the address is empty")
        return _Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address!r} ({error}); "
            "start one with `dask scheduler`, and give its address as tcp://HOST:PORT"
        ) from error


class _Client(distributed.Client):
    """A client that closes at once if it cannot connect.

    Dask leaves that to the garbage collector. Should it run while the next client starts, the two
    wait for one lock, and the new client fails.
    """

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except Exception:
            # After a refused connection the status is "closed" while the client's thread runs on.
            self.status = "closing"
            self.close()
            raise


class _ClusterBackend(ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, client: distributed.Client, address: str) -> None:
        super().__init__(nesting_level=0)
        self.finished = threading.Event()
        self._client = client
        self._address = address
        self._waiting: dict[Future[Any], distributed.Future] = {}
        self._staffed_at = time.monotonic()

    def effective_n_jobs(self, n_jobs: int) -> int:
        # Any number but 1, which would make joblib run the tasks here. The scheduler shares them.
        return 2

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        outcome: Future[Any] = Future()
        outcome.add_done_callback(callback)
        # Unpacked inside the task: a worker that cannot import a task on receipt shuts down.
        self._waiting[outcome] = self._client.submit(
            lambda packed: pickle.loads(packed)(), dumps(func), key=f"sparsegain-{uuid.uuid4()}"
        )
        return outcome

    def retrieve_result_callback(self, out: Future[Any]) -> Any:
        return out.result()

    def watch(self) -> None:
        """Hand on each task's result or error. A cluster that cannot go on fails them all."""
        while not self.finished.wait(_POLL):
            for outcome, remote in list(self._waiting.items()):
                if remote.done():
                    self._settle(outcome, remote)
            if trouble := self._trouble():
                for outcome in list(self._waiting):
                    del self._waiting[outcome]
                    outcome.set_exception(trouble)

    def _settle(self, outcome: Future[Any], remote: distributed.Future) -> None:
        try:
            # The worker may die before it hands the result over. The task then runs again.
            outcome.set_result(remote.result(timeout=WORKER_TIMEOUT))
        except TimeoutError as error:
            if remote.status != "error":
                return
            outcome.set_exception(error)
        except distributed.KilledWorker:
            message = "every worker that tried one of the tasks died; give the workers more memory"
            outcome.set_exception(InfeasibleError(message))
        except CancelledError:
            outcome.set_exception(self._lost())
        except ImportError as error:
            message = f"a worker cannot load a task ({error}); install the same packages on each"
            outcome.set_exception(InputError(message))
        except BaseException as error:
            outcome.set_exception(error)
        del self._waiting[outcome]

    def _trouble(self) -> InfeasibleError | None:
        try:
            scheduler: Any = self._client.scheduler
            if self._client.sync(scheduler.ncores, callback_timeout=ANSWER_TIMEOUT):
                self._staffed_at = time.monotonic()
        except Exception:
            return self._lost()
        if time.monotonic() - self._staffed_at < WORKER_TIMEOUT:
            return None
        return InfeasibleError(
            f"the scheduler at {self._address} has had no worker for {WORKER_TIMEOUT:g} s; "
            f"start some with `dask worker {self._address}`"
        )

    def _lost(self) -> InfeasibleError:
        return InfeasibleError(f"lost the scheduler at {self._address} before the work was done")
