"""A folder of finished jobs, which makes a sweep resumable."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Store:
    """The products of jobs, in `folder`. If `fresh`, those already there are made again."""

    folder: Path
    executor: Executor
    fresh: bool = False

    def complete(
        self, jobs: Sequence[Job], is_whole: Callable[[bytes], bool]
    ) -> dict[Job, Outcome]:
        """Every job's outcome: read from the folder, or else made, and written there as it ends.

        Jobs with one file name run once. A failure is not kept, so the next call tries again.
        """
        names = {job: job.file_name for job in jobs}
        distinct = {names[job] or job: job for job in jobs}
        outcomes: dict[Job, Outcome] = {}
        for job in distinct.values():
            path = self.folder / (names[job] or "")
            if not self.fresh and path.is_file() and is_whole(data := path.read_bytes()):
                outcomes[job] = data
        for job, outcome in self._run([job for job in distinct.values() if job not in outcomes]):
            outcomes[job] = outcome
            # A job loses its name if the source is edited while it runs.
            if (name := names[job]) and name == job.file_name and isinstance(outcome, bytes):
                with atomic_write(self.folder / name) as file:
                    file.write(outcome)
        return {job: outcomes[distinct[names[job] or job]] for job in jobs}

    def _run(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        """Each job and its outcome as it ends, under a progress bar."""
        if not jobs:
            return
        require_writable(self.folder)
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=len(jobs), bar_format=layout, leave=False, disable=None) as bar:
            done = 0
            bar.set_description_str(f"0 of {len(jobs)} done")

            def report(fraction: float) -> None:
                bar.set_description_str(jobs[done].title, refresh=False)
                bar.update(done + 0.999 * fraction - bar.n)

            for index, outcome in self.executor.run(jobs, report):
                yield jobs[index], outcome
                done += 1
                bar.set_description_str(f"{done} of {len(jobs)} done", refresh=False)
                bar.update(done - bar.n)
