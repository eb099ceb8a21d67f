"""Run jobs in this process, or on local cores."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any

import cloudpickle

from planners.bench.identity import source_digest, versions
from planners.bench.jobs import Failure, Job, Outcome, Report, attempt

Finished = Iterator[tuple[int, Outcome]]  # each job's index and outcome, as it ends


class Executor:
    """Runs jobs here, one after another."""

    is_local = True  # whether jobs see the packages that are installed here

    def run(self, jobs: Sequence[Job], report: Report) -> Finished:
        """Run every job. `report` hears of a job's progress only from this process."""
        for index, job in enumerate(jobs):
            yield index, attempt(job, report)

    def close(self) -> None:
        """Stop whatever is still running."""


class Processes(Executor):
    """A pool per process, because a crash breaks its whole pool and must cost one job only."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pools: list[Any] = []

    def run(self, jobs: Sequence[Job], report: Report) -> Finished:
        running: dict[futures.Future, tuple[int, Any]] = {}
        for index, job in enumerate(jobs):
            if isinstance(packed := pack(job), Failure):
                yield index, packed
                continue
            if len(running) == self._count:
                yield self._collect(running)
            pool = self._idle_pool([pool for _, pool in running.values()])
            running[pool.submit(_run_packed, packed)] = index, pool
        while running:
            yield self._collect(running)

    def run_packed(self, packed: bytes, expected: dict[str, str]) -> Outcome:
        """Run one job from another machine, whose `software` is `expected`."""
        pool = self._idle_pool([])
        return self._collect({pool.submit(_run_packed, packed, expected): (0, pool)})[1]

    def _idle_pool(self, busy: list[Any]) -> Any:
        # Unlike the standard pool, loky's needs no `if __name__` guard in the user's script.
        from joblib.externals.loky import ProcessPoolExecutor

        if len(self._pools) == len(busy):
            pool = ProcessPoolExecutor(1, initializer=_follow_parent, initargs=(os.getpid(),))
            self._pools.append(pool)
        return next(pool for pool in self._pools if pool not in busy)

    def _collect(self, running: dict[futures.Future, tuple[int, Any]]) -> tuple[int, Outcome]:
        future = next(futures.as_completed(running))
        index, pool = running.pop(future)
        if future.exception() is None:
            return index, future.result()
        self._pools.remove(pool)
        pool.shutdown(kill_workers=True)
        return index, Failure("Its process died: it crashed, was killed, or ran out of memory.")

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown(kill_workers=True)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


def pack(job: Job) -> Outcome:
    """A job as bytes for another process."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        return Failure(f"It cannot be sent to another process ({error}). Run it in-process.")


def software() -> dict[str, str]:
    """What two machines must share to give the same costs."""
    releases = {name: version.partition("+")[0] for name, version in versions().items()}
    return releases | {"tsa-gym's source": source_digest()}


def _run_packed(packed: bytes, expected: dict[str, str] | None = None) -> Outcome:
    """Results are stored under the sender's versions, so a worker with others must refuse."""
    for name, wanted in (expected or {}).items():
        if (found := software().get(name, wanted)) != wanted:
            return Failure(f"A worker has {name} {found}, not {wanted}. Install the same there.")
    return attempt(lambda report: cloudpickle.loads(packed)(report))
