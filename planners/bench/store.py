"""A folder of finished jobs, which makes a sweep resumable."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from tqdm import tqdm

from planners.bench.executors import Executor
from planners.bench.jobs import Job, Outcome
from planners.core.atomic import atomic_write


def require_writable(folder: Path) -> None:
    """Refuse a folder before the work, not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to. Choose another.")


def complete(
    jobs: Sequence[Job], folder: Path, executor: Executor, is_whole: Callable[[bytes], bool]
) -> dict[Job, Outcome]:
    """Every job's outcome: read from `folder`, or else made, and written there as it ends.

    Jobs with one file name run once. A failure is not kept, so the next call tries again.
    """
    distinct = {job.file_name or job: job for job in jobs}
    outcomes: dict[Job, Outcome] = {}
    for job in distinct.values():
        path = folder / (job.file_name or "")
        if path.is_file() and is_whole(data := path.read_bytes()):
            outcomes[job] = data
    if missing := [job for job in distinct.values() if job not in outcomes]:
        require_writable(folder)
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=len(missing), bar_format=layout, leave=False, disable=None) as bar:
            done = 0
            bar.set_description_str(f"0 of {len(missing)} done")

            def report(fraction: float) -> None:
                bar.set_description_str(missing[done].title, refresh=False)
                bar.update(done + 0.999 * fraction - bar.n)

            for index, outcome in executor.run(missing, report):
                job = missing[index]
                outcomes[job] = outcome
                if job.file_name and isinstance(outcome, bytes):
                    with atomic_write(folder / job.file_name) as file:
                        file.write(outcome)
                done += 1
                bar.set_description_str(f"{done} of {len(missing)} done", refresh=False)
                bar.update(done - bar.n)
    return {job: outcomes[distinct[job.file_name or job]] for job in jobs}
