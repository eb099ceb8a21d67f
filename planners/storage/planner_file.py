"""What of a planner goes into its file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.fingerprint import difference, fingerprint
from planners.planning.cache import PlanCache
from planners.planning.pipeline import Pipeline
from planners.planning.stats import Stats
from planners.storage.archive import Arrays, damaged, read_archive, write_archive
from planners.storage.plans import plan_arrays, plan_from
from tsa_gym.problem import Problem


def save_planner(
    path: str | os.PathLike[str],
    arguments: dict[str, Any],
    stats: Stats,
    pipeline: Pipeline,
    cache: PlanCache,
) -> None:
    """Write the planner's arguments, its problem's fingerprint and all its plans."""
    header = {
        "arguments": {name: np.asarray(value).tolist() for name, value in arguments.items()},
        "stats": asdict(stats),
        "plans": len(cache.plans),
        "rows": [[row, cache.plans.index(plan)] for row, plan in cache.by_row.items()],
    }
    groups = {"problem": fingerprint(pipeline.problem, pipeline.space.members)}
    groups |= {f"plan{i}": plan_arrays(plan) for i, plan in enumerate(cache.plans)}
    arrays = {f"{group}/{name}": a for group, named in groups.items() for name, a in named.items()}
    write_archive(path, header, arrays | {"disturbances": pipeline.disturbances})


class SavedPlanner:
    """A planner's file, read."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path
        self._header, self._arrays = read_archive(path)
        with self._reading():
            self.arguments = dict(self._header["arguments"])
            self.stats = Stats(**self._header["stats"])

    def require_problem(self, problem: Problem, space: ControlSpace) -> None:
        """Refuse any problem but the one that the planner was saved for."""
        with self._reading():
            differs = difference(self._group("problem"), problem, space.members)
        if differs:
            raise ValueError(
                f"{self._path} was saved for a different problem: it differs in its {differs}. "
                "Make the environment with the same keywords, or make a new TSAPlanner."
            )

    def restore(self, pipeline: Pipeline, cache: PlanCache) -> None:
        """Put the plans into a new planner's parts."""
        with self._reading():
            count = self._header["plans"]
            cache.plans = [plan_from(self._group(f"plan{i}"), pipeline) for i in range(count)]
            cache.by_row = {row: cache.plans[i] for row, i in self._header["rows"]}
            pipeline.disturbances = self._arrays["disturbances"].reshape(
                -1, pipeline.problem.state_dim
            )
            pipeline.nodes = self.stats.nodes

    def _group(self, group: str) -> Arrays:
        prefix = f"{group}/"
        return {k.removeprefix(prefix): a for k, a in self._arrays.items() if k.startswith(prefix)}

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(self._path) from error
