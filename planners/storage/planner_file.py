"""What of a planner goes into its file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.fingerprint import difference, fingerprint
from planners.planning.cache import PlanCache
from planners.planning.policies import Policies, Verdicts
from planners.planning.stats import Stats
from planners.storage.archive import damaged, group, grouped, read_archive, write_archive
from planners.storage.plans import plan_arrays, plan_from
from planners.storage.trees import tree_arrays, tree_from
from tsa_gym.problem import Problem


def save_planner(
    path: str | os.PathLike[str],
    arguments: dict[str, Any],
    stats: Stats,
    cache: PlanCache,
    policies: Policies,
) -> None:
    """Write the planner's arguments, its problem's fingerprint and all its plans and trees."""
    pipeline = policies.pipeline
    header = {
        "arguments": {name: np.asarray(value).tolist() for name, value in arguments.items()},
        "stats": asdict(stats),
        "plans": len(cache.plans),
        "rows": [[row, cache.plans.index(plan)] for row, plan in cache.by_row.items()],
        "trees": len(policies.trees),
        "noise": policies.noise.sizes,
        "verdicts": asdict(policies.verdicts),
    }
    groups = {"problem": fingerprint(pipeline.problem, pipeline.space.members)}
    groups |= {f"plan{i}": plan_arrays(plan) for i, plan in enumerate(cache.plans)}
    groups |= {f"tree{i}": tree_arrays(tree) for i, tree in enumerate(policies.trees)}
    write_archive(path, header, grouped(groups) | {"disturbances": pipeline.disturbances})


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
            differs = difference(group(self._arrays, "problem"), problem, space.members)
        if differs:
            raise ValueError(
                f"{self._path} was saved for a different problem: it differs in its {differs}. "
                "Make the environment with the same keywords, or make a new TSAPlanner."
            )

    def restore(self, cache: PlanCache, policies: Policies) -> None:
        """Put the plans and the trees into a new planner's parts."""
        pipeline = policies.pipeline
        with self._reading():
            self._restore_trees(policies)
            plans = [group(self._arrays, f"plan{i}") for i in range(self._header["plans"])]
            cache.plans = [plan_from(arrays, pipeline) for arrays in plans]
            cache.by_row = {row: cache.plans[i] for row, i in self._header["rows"]}
            pipeline.disturbances = self._arrays["disturbances"].reshape(
                -1, pipeline.problem.state_dim
            )
            pipeline.nodes = self.stats.nodes

    def _restore_trees(self, policies: Policies) -> None:
        """Trees hold for one size of noise. Under another they are left out, to be grown anew.

        An environment with no noise at all says nothing against the saved noise, which then stays.
        """
        header = self._header
        if header["format_version"] == 1:
            policies.verdicts.dormant = header["plans"] > 0
        elif policies.noise.sizes in (header["noise"], [0, 0, 0]):
            step, start, sensor = map(float, header["noise"])
            policies.noise = replace(policies.noise, step=step, start=start, sensor=sensor)
            policies.verdicts = Verdicts(**header["verdicts"])
            trees = [group(self._arrays, f"tree{i}") for i in range(header["trees"])]
            policies.trees = [tree_from(arrays, policies.pipeline) for arrays in trees]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(self._path) from error
