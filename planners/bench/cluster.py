"""Run jobs on a Dask cluster."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Sequence
from concurrent import futures
from typing import Any

from planners.bench.executors import Executor, Finished, Processes, pack, software
from planners.bench.jobs import Failure, Job, Outcome, Report
from tsa_gym.extras import require

_POLL_SECONDS = 0.1
_worker_thread = threading.local()


class Cluster(Executor):
    """Dask gives a dead worker's jobs to the others. `patience` is how long there may be none."""

    is_local = False

    def __init__(self, address: str, patience: float) -> None:
        dask, self._address, self._patience = require("distributed", "cluster"), address, patience
        try:
            self._client = dask.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {address} ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from None

    def run(self, jobs: Sequence[Job], report: Report) -> Finished:
        indices, expected = {}, software()
        for index, job in enumerate(jobs):
            if isinstance(packed := pack(job), Failure):
                yield index, packed
            else:
                indices[self._client.submit(_run_on_worker, packed, expected, pure=False)] = index
        while indices:
            future = self._next_finished(list(indices))
            try:
                outcome = future.result()
            except futures.CancelledError:
                raise self._lost() from None
            except Exception as error:  # such as a job whose workers have all been killed
                outcome = Failure.of(error)
            yield indices.pop(future), outcome

    def close(self) -> None:
        self._client.close()

    def _next_finished(self, pending: list[Any]) -> Any:
        deadline = None
        while not (finished := [future for future in pending if future.done()]):
            if self._has_workers():
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + self._patience
                print(
                    f"The cluster has no workers. Waiting up to {self._patience:g} s for "
                    f"`dask worker {self._address}`.",
                    file=sys.stderr,
                )
            elif time.monotonic() > deadline:
                raise ConnectionError(
                    f"The cluster at {self._address} has had no workers for {self._patience:g} s. "
                    "Start some, or raise worker_timeout (--worker-timeout), and run the same "
                    "command to resume."
                )
            time.sleep(_POLL_SECONDS)
        return finished[0]

    def _has_workers(self) -> bool:
        if self._client.status != "running":
            raise self._lost()
        try:
            return bool(self._client.nthreads())
        except (OSError, AttributeError):  # the second if the client has just dropped its link
            raise self._lost() from None

    def _lost(self) -> ConnectionError:
        return ConnectionError(
            f"The scheduler at {self._address} was lost. Run the same command to resume."
        )


def _run_on_worker(packed: bytes, expected: dict[str, str]) -> Outcome:
    """In a child process: if a job killed its worker, Dask would pass it on to kill the next."""
    if not hasattr(_worker_thread, "child"):
        # A nanny's worker is a daemon, and may have no child lest it be orphaned. Ours never is.
        multiprocessing.current_process().daemon = False
        _worker_thread.child = Processes(1)
    return _worker_thread.child.run_packed(packed, expected)
